"""Made-up diffuse skies. Each is drawn north up on its own grid, so that it does not depend on how it is observed.

A galaxy has 75% of its flux in an exponential disc with two arms, 10% in a bulge and 15% in knots.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.simulate.parameters import Galaxy


@dataclass(frozen=True, eq=False)
class Pattern:
    image: np.ndarray
    """(north, east), centred on the field."""
    cell: float
    """Arcsec."""
    periodic: bool

    def at(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        index = np.array([north, east]) / self.cell + (len(self.image) - 1) / 2
        return map_coordinates(self.image, index, order=1, mode="grid-wrap" if self.periodic else "constant")


def power_law_noise(rng: np.random.Generator, size: int, index: float) -> np.ndarray:
    """A periodic Gaussian field of unit variance, whose power goes as the frequency to the `index`."""
    frequency = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    frequency[0, 0] = np.inf
    amplitude = np.where(np.isfinite(frequency), frequency ** (index / 2), 0)
    noise = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((size, size))) * amplitude)
    return noise / noise.std()


def nebula(rng: np.random.Generator, radius: float, peak: float, fwhm: float) -> Pattern:
    """A planetary nebula: two tilted, clumpy rings around a faint cavity, with radial wisps and outer arcs."""
    size = 512
    cell = 2 * (radius + 3 * fwhm) / size
    north, east = (np.indices((size, size)) - (size - 1) / 2) * cell / radius
    r = np.hypot(east, north)
    azimuth = np.arctan2(north, east) - rng.uniform(0, np.pi)
    warp = power_law_noise(rng, size, -4.0)
    clumps = power_law_noise(rng, size, -2.6)
    wisps = power_law_noise(rng, size, -2.2)

    def ring(major: float, flattening: float, tilt: float, width: float) -> np.ndarray:
        elliptical = r * np.hypot(np.cos(azimuth - tilt), np.sin(azimuth - tilt) / flattening)
        return np.exp(-0.5 * ((elliptical + 0.018 * warp - major) / width) ** 2)

    rays = map_coordinates(wisps, [r * 25, azimuth * size / (2 * np.pi)], order=1, mode="grid-wrap")
    image = ring(0.42, 0.80, 0.0, 0.06) * (1 + 0.35 * np.cos(2 * azimuth + np.pi))
    image += 0.55 * ring(0.66, 0.78, 0.7, 0.05) * (1 + 0.6 * np.cos(2 * azimuth - 2.8))
    image += 0.22 * ring(0.88, 0.90, 0.3, 0.025) * np.cos(azimuth - 0.5) ** 4
    image += 0.22 * np.exp(-0.5 * ((r - 0.55) / 0.2) ** 2) * np.exp(0.55 * rays)
    image = image * np.exp(0.25 * clumps) + 0.12 * np.exp(-0.5 * (r / 0.3) ** 2)
    image += 0.9 * np.exp(-0.5 * (r / 0.025) ** 2)
    image *= np.sin(np.pi / 2 * np.clip((1 - r) / 0.1, 0, 1)) ** 2
    image = gaussian_filter(image, fwhm / FWHM_PER_SIGMA / cell)
    return Pattern(image * peak / image.max(), cell, periodic=False)


def galaxy(rng: np.random.Generator, shape: Galaxy, fwhm: float) -> Pattern:
    """In Jy per square arcsec: 75% of the flux is in the disc and its arms, 10% in the bulge and 15% in knots."""
    cell = fwhm / 7
    half = int(shape.radius / cell) + 21
    offsets = np.arange(-half, half + 1, dtype=np.float32) * cell / shape.radius
    # A disc has some thickness, so even edge on it is a tenth as wide as it is long.
    flattening = np.hypot(0.995 * np.cos(np.radians(shape.inclination)), 0.1)
    angle = np.radians(shape.angle)
    turned = (offsets[:, None] + 1j * offsets) * np.exp(-1j * angle)
    in_disc = turned.real + 1j * turned.imag / flattening
    r = np.abs(in_disc)
    winding = rng.uniform(2.5, 5)
    phase = rng.uniform(0, np.pi)
    arms = np.cos(2 * (np.angle(in_disc) - winding * np.log(r + 0.05) - phase)) * r / (r + 0.1)
    disc = np.exp(-5 * r + arms) * np.clip(10 * (1 - r), 0, 1)
    bulge = np.exp(-np.abs(turned) / 0.03) * (np.abs(turned) < 1)
    knots = np.zeros_like(disc)
    out = rng.uniform(0.1, 0.8, 30)
    along = out * np.exp(1j * (winding * np.log(out + 0.05) + phase + rng.normal(np.pi * np.arange(30), 0.2)))
    place = (along.real + 1j * along.imag * flattening) * np.exp(1j * angle) * shape.radius / cell
    rows, columns = np.rint([place.real, place.imag]).astype(int) + half
    np.add.at(knots, (rows, columns), rng.lognormal(-2 * out, 0.7))
    image = sum(share * part / part.sum() for share, part in ((0.75, disc), (0.1, bulge), (0.15, knots)))
    return Pattern(gaussian_filter(image, 7 / FWHM_PER_SIGMA) * shape.flux / cell**2, cell, periodic=False)


def confusion(rng: np.random.Generator, rms: float, fwhm: float) -> Pattern:
    """One faint galaxy in every three beams, with fluxes that follow a power law over a factor of 100."""
    size = 1024
    cells_per_beam = 4
    count = size**2 // (3 * cells_per_beam**2)
    points = np.bincount(rng.integers(size**2, size=count), rng.uniform(0.002, 1, count) ** -0.75, size**2)
    image = gaussian_filter(points.reshape(size, size), cells_per_beam / FWHM_PER_SIGMA, mode="wrap")
    return Pattern(image * rms / image.std(), fwhm / cells_per_beam, periodic=True)


def cirrus(rng: np.random.Generator, rms: float, index: float, fwhm: float) -> Pattern:
    """Positive clouds everywhere, with the given rms over the central 64 beams."""
    size = 1024
    cells_per_beam = 3
    middle = (slice(size // 2 - 32 * cells_per_beam, size // 2 + 32 * cells_per_beam),) * 2
    noise = gaussian_filter(power_law_noise(rng, size, index), cells_per_beam / FWHM_PER_SIGMA, mode="wrap")
    clouds = np.logaddexp(0, 2 + (noise - noise[middle].mean()) / noise[middle].std())
    return Pattern(clouds * rms / clouds[middle].std(), fwhm / cells_per_beam, periodic=True)
