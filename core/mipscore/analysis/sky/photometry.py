"""Measure a mosaic: the flux in an aperture, a cut along a line, and another image on the same grid."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mipscore.analysis.sky.apertures import Aperture, Correction, find_correction
from mipscore.analysis.sky.flux_errors import SKY_CLIP, flux_error
from mipscore.analysis.sky.psf import ModelPsf, Psf
from mipscore.instrument.arrays import Array
from mipscore.instrument.cautions import Caution
from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps, Window
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.mosaic.weights import Weights
from mipscore.robust import MAD_TO_SIGMA

JY_PER_SQUARE_ARCSEC = 1e6 * math.radians(1 / 3600) ** 2
"""Of a surface brightness of 1 MJy/sr."""
LARGEST_LOSS = 0.01
"""The fraction of the flux that empty pixels may seem to hold before the result is flagged."""
RESAMPLE_CHUNK = 1_000_000
_LARGEST_CORRECTION = 50.0


@dataclass(frozen=True)
class Photometry:
    """One aperture's result. `flux` and `error` are in Jy, before any aperture correction; NaN if there are no data."""

    flux: float = math.nan
    error: float = math.nan
    sky: float = math.nan
    """MJy/sr: the clipped mean of the annulus, or 0 without one."""
    covered: float = 0.0
    """The fraction of the aperture that holds data. The rest counts as sky."""
    correction: Correction | None = None
    """By the PSF, for a point source at the centre."""
    exact: bool = False
    """Whether the error was propagated through the overlaps, or else estimated from the mosaic alone."""
    core_missing: bool = False
    """Whether bright pixels of the source are empty or were dropped as saturated, so that `flux` is too low."""
    terms: tuple[Window, np.ndarray] | None = field(default=None, compare=False, repr=False)
    """A window of the mosaic, and the Jy that each of its pixels adds to `flux` per MJy/sr."""
    sky_covered: float = 1.0
    """As `covered`, for the annulus."""
    depth: float = math.nan
    """The mean coverage in the aperture, in frames."""
    peak: float = math.nan
    """The brightest pixel in the aperture, in MJy/sr above the sky."""
    sky_error: float = 0.0
    """The part of `error` that is `FluxError.sky`."""
    noise_only: bool = False
    """As `FluxError.noise_only`."""
    published: Correction | None = None
    saturated: bool = False
    """Whether measurements are known to have been dropped as saturated."""
    cautions: tuple[Caution, ...] = ()

    @property
    def corrected(self) -> tuple[float, float] | None:
        """Flux and error of a point source, if a correction applies."""
        return (self.flux * self.correction.factor, self.error * self.correction.factor) if self.correction else None

    @property
    def note(self) -> str:
        """Which correction applies, and what the error lacks or mostly is, as sentences."""
        if self.correction is None:
            return "No point-source correction applies."
        known = f" (published: {self.published.factor:g})" if self.published and self.published.confirmed else ""
        sentences = [f"Point-source correction ×{self.correction.factor:.3f}{known}."]
        if self.noise_only:
            sentences.append("The error is the noise alone.")
        if 2 * self.sky_error**2 > self.error**2:
            sentences.append("Most of the error is structure in the sky nearby.")
        return " ".join(sentences)


def measure_aperture(
    mosaic: Mosaic,
    x: float,
    y: float,
    aperture: Aperture,
    array: Array,
    overlaps: Overlaps | None = None,
    weights: Weights | None = None,
    drifts: Uncertainty | None = None,
) -> Photometry:
    """The flux above the sky around grid position (x, y). The last three arguments are those of `flux_error`."""
    window, inside, ring = aperture_shapes(mosaic.grid, x, y, aperture)
    shapes = window, inside, ring if aperture.outer else None
    found = measure_area(mosaic, *shapes, math.pi * aperture.radius**2, array, overlaps, weights, drifts)
    if aperture.outer and found.terms:
        seen = ring[np.isfinite(mosaic.sci[window])].sum() * abs(np.linalg.det(mosaic.grid.scale_at(x, y)))
        found = replace(found, sky_covered=min(float(seen) / (math.pi * (aperture.outer**2 - aperture.inner**2)), 1.0))
    correction = point_correction(found, aperture, ModelPsf.of(array, mosaic.grid), mosaic.grid, x, y)
    return replace(found, correction=correction, published=find_correction(array, aperture))


def point_correction(
    found: Photometry, aperture: Aperture, psf: Psf | None, grid: Grid, x: float, y: float
) -> Correction | None:
    """From the same sum over the PSF at (x, y), which allows for its light in the annulus and in empty pixels."""
    if psf is None or found.terms is None:
        return None
    window, terms = found.terms
    rows, columns = np.nonzero(terms)
    star = psf.at(columns + window[1].start - x, rows + window[0].start - y, grid.scale_at(x, y))
    share = float(terms[rows, columns] @ star) / JY_PER_SQUARE_ARCSEC
    return Correction(aperture, 1 / share) if share > 1 / _LARGEST_CORRECTION else None


def measure_area(
    mosaic: Mosaic,
    window: Window,
    inside: np.ndarray,
    ring: np.ndarray | None,
    area: float,
    array: Array,
    overlaps: Overlaps | None = None,
    weights: Weights | None = None,
    drifts: Uncertainty | None = None,
) -> Photometry:
    """As `measure_aperture`, for any shape of `area` square arcsec.

    `inside` and `ring` are the fraction of each pixel of the `window` that lies in the shape and in its sky, if any.
    """
    has_sky = ring is not None
    ring = np.zeros(inside.shape) if ring is None else ring
    sci = mosaic.sci[window].astype(np.float64)
    seen = np.isfinite(sci)
    inside = inside * np.nan_to_num(mosaic.grid.pixel_areas(window))
    ring = ring * seen
    empty = inside * ~seen
    inside = inside * seen
    covered = min(float(inside.sum()) / area, 1.0)
    if not inside.any() or (has_sky and not ring.any()):
        return Photometry(covered=covered)
    sci[~seen] = 0
    scatter = math.nan
    if has_sky:
        ring, scatter = _clip(sci, ring)
        ring /= ring.sum()
    # The flux is linear in the pixels, with these coefficients, so its variance follows from theirs.
    terms = (inside - inside.sum() * ring) * JY_PER_SQUARE_ARCSEC
    flux = float((terms * sci).sum())
    sky = float((ring * sci).sum())
    held = inside > 0
    error = flux_error(terms, window, mosaic, array, overlaps, weights, drifts, scatter)
    noise = math.sqrt(max(error.total**2 - error.sampling**2, 0))
    return Photometry(
        flux,
        error.total,
        sky,
        covered,
        exact=overlaps is not None and weights is not None,
        core_missing=bool(_light_in_gaps(sci - sky, seen, empty) > np.fmax(LARGEST_LOSS * abs(flux), noise)),
        terms=(window, terms),
        depth=float(np.average(mosaic.cov[window][held], weights=inside[held])),
        peak=float(sci[held].max()) - sky,
        sky_error=error.sky,
        noise_only=error.noise_only,
    )


def _light_in_gaps(excess: np.ndarray, seen: np.ndarray, empty: np.ndarray) -> float:
    """Jy in the `empty` square arcsec of each pixel, if it were as far above the sky as the nearest that is `seen`."""
    from scipy.ndimage import distance_transform_edt

    if not empty.any():
        return 0.0
    nearest = distance_transform_edt(~seen, return_distances=False, return_indices=True)
    return float((empty * excess[tuple(nearest)]).sum()) * JY_PER_SQUARE_ARCSEC


def mark_saturation(found: Photometry, grid: Grid, saturated: np.ndarray) -> Photometry:
    """Flag a result whose aperture holds any of the `saturated` pixels, given as RA and Dec."""
    if found.terms is None or not saturated.size:
        return found
    window, terms = found.terms
    x, y = grid.to_pixel(*saturated)
    at = np.rint([y - window[0].start, x - window[1].start])
    rows, columns = at[:, ((at >= 0) & (terms.shape > at.T).T).all(axis=0)].astype(int)
    return replace(found, core_missing=True, saturated=True) if (terms[rows, columns] > 0).any() else found


def aperture_shapes(grid: Grid, x: float, y: float, aperture: Aperture) -> tuple[Window, np.ndarray, np.ndarray]:
    """A window of the grid, and the fraction of each of its pixels that lies in the circle and in the annulus.

    A circle on the sky is an ellipse on the grid, with the shape that the pixels have at its centre.
    """
    from photutils.aperture import EllipticalAperture

    scale = grid.scale_at(x, y)
    if not np.isfinite(scale).all():
        return (slice(0, 0), slice(0, 0)), np.zeros((0, 0)), np.zeros((0, 0))
    _, (coarse, fine), (_, long_axis) = np.linalg.svd(scale)
    reach = max(aperture.radius, aperture.outer) / fine + 1
    rows, columns = (
        slice(*np.clip(np.nan_to_num([at - reach, at + reach + 1]), 0, size).astype(int).tolist())
        for at, size in zip((y, x), grid.shape, strict=True)
    )
    shape = rows.stop - rows.start, columns.stop - columns.start

    def disc(radius: float) -> np.ndarray:
        if not (radius and all(shape)):
            return np.zeros(shape)
        # A circle far larger than the image covers it just the same, and costs less.
        centre = x - columns.start, y - rows.start
        farthest = math.hypot(abs(centre[0]) + shape[1], abs(centre[1]) + shape[0])
        radius = min(radius, farthest * coarse)
        angle = math.atan2(long_axis[1], long_axis[0])
        image = EllipticalAperture(centre, radius / fine, radius / coarse, theta=angle).to_mask().to_image(shape)
        return np.zeros(shape) if image is None else image

    ring = disc(aperture.outer) - disc(aperture.inner) if aperture.outer else np.zeros(shape)
    return (rows, columns), disc(aperture.radius), np.where(ring > 1e-9, ring, 0)


def _clip(sci: np.ndarray, ring: np.ndarray) -> tuple[np.ndarray, float]:
    """The annulus without other sources, and the scatter of its pixels."""
    kept = ring > 0
    for _ in range(3):
        distance = np.abs(sci - np.median(sci[kept]))
        scatter = MAD_TO_SIGMA * float(np.median(distance[kept]))
        kept &= distance <= SKY_CLIP * scatter
    return ring * kept, scatter


def cut(
    image: np.ndarray, grid: Grid, start: tuple[float, float], end: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Arcsec from `start` and the image's value there, about once per pixel along a line between two (x, y)."""
    length = math.dist(start, end)
    along = np.linspace(0, 1, min(math.ceil(length), 4 * sum(image.shape)) + 1)
    x = start[0] + along * (end[0] - start[0])
    y = start[1] + along * (end[1] - start[1])
    return grid.separation(start, (x, y)), interpolate(image, x, y)


def interpolate(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear values among an image's finite pixels; NaN off the image and inside a pixel that has no value."""
    rows, columns = image.shape
    inside = (x >= -0.5) & (x <= columns - 0.5) & (y >= -0.5) & (y <= rows - 0.5)
    x = np.clip(np.where(inside, x, 0), 0, columns - 1)
    y = np.clip(np.where(inside, y, 0), 0, rows - 1)
    left = x.astype(np.intp)
    bottom = y.astype(np.intp)
    total = np.zeros(x.shape)
    norm = np.zeros(x.shape)
    for row, up in ((bottom, 1 - (y - bottom)), (np.minimum(bottom + 1, rows - 1), y - bottom)):
        for column, across in ((left, 1 - (x - left)), (np.minimum(left + 1, columns - 1), x - left)):
            values = image[row, column]
            weight = np.where(np.isfinite(values), up * across, 0)
            total += weight * np.where(weight > 0, values, 0)
            norm += weight
    known = inside & np.isfinite(image[np.rint(y).astype(np.intp), np.rint(x).astype(np.intp)])
    return total / np.where(known, norm, np.nan)


def resample(image: np.ndarray, source: Grid, grid: Grid) -> np.ndarray:
    """Any image of surface brightness on `grid`, as float32: interpolated, and averaged where it is the finer."""
    split = int(np.clip(math.ceil(grid.pixel_size / source.pixel_size - 0.1), 1, 8))
    rows, columns = grid.shape
    result = np.empty(grid.shape, np.float32)
    step = max(RESAMPLE_CHUNK // (columns * split**2), 1)
    for first in range(0, rows, step):
        count = min(step, rows - first)
        y, x = (np.indices((count * split, columns * split)) + 0.5) / split - 0.5
        at = source.to_pixel(*grid.to_sky(x, y + first))
        values = interpolate(image, *at).reshape(count, split, columns, split)
        seen = np.isfinite(values).sum(axis=(1, 3))
        result[first : first + count] = np.nansum(values, axis=(1, 3)) / np.where(2 * seen >= split**2, seen, np.nan)
    return result
