"""Simulated observations for tests, each made once per test run, and the comparison of a mosaic with their truth.

folder = simulated(band=160, plan=Plan(legs=4), ge=GeEffects(hit_rate=0))   # shared between tests: never write here
figures = compare(mosaic_path, folder)                                      # or compare((image, wcs), folder)

Tests share their inputs, and must not change them. `support.simulated` makes each simulation once in a run, for all
workers, and `support.reductions` reduces it once in each worker. A test of the cache, or one that patches the
reduction, makes its own `Reduction`.
"""

import hashlib
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from scipy import ndimage

from mipscore.simulate.defaults import resolve
from mipscore.simulate.parameters import ObservingPlan, Simulation, Sky
from mipscore.simulate.run import simulate
from support.scratch import made_once

TINY = {
    24: Simulation(band=24, mode="photometry", plan=ObservingPlan(legs=2, leg_dces=4, dce_seconds=4), sky=Sky(stars=4)),
    70: Simulation(plan=ObservingPlan(legs=3, leg_dces=21, stim_period=10), sky=Sky(radius=70.0, stars=3)),
    160: Simulation(band=160, plan=ObservingPlan(legs=3, leg_dces=25), sky=Sky(radius=70.0, stars=2)),
}


def _key(simulation):
    """The same for equal simulations, whether or not their defaults are spelt out."""
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        return hashlib.sha256(repr(resolve(simulation)).encode()).hexdigest()[:16]


def simulated(simulation=None, **changes):
    """The folder of a simulation: by default the standard 70 µm scan, with any `Simulation` fields changed."""
    simulation = replace(simulation or Simulation(), **changes)
    return made_once(_key(simulation), lambda folder: simulate(folder, simulation))


def tiny(band=70, **changes):
    """A few dozen DCEs with every default effect, for tests of anything but accuracy."""
    return simulated(TINY[band], **changes)


def raw_files(folder):
    return sorted(Path(folder).rglob("*_raw.fits"))


def read_raw(folder):
    """The headers and the (DCE, plane, y, x) values as floats, read by astropy alone."""
    pairs = [fits.getdata(path, header=True, memmap=False) for path in raw_files(folder)]
    return [header for _, header in pairs], np.array([data for data, _ in pairs], float)


def cal(folder, kind, extension=0):
    """The data of a calibration file, such as "IC"."""
    (path,) = Path(folder).rglob(f"MIPS*_{kind}.fits")
    return fits.getdata(path, extension, memmap=False)


def _truth_path(folder):
    return Path(folder) / "truth.fits" if Path(folder).is_dir() else folder


def truth(folder, extension=0):
    """One extension of the truth, such as "HITS" or "LATENT_A1"; by default the sky."""
    return fits.getdata(_truth_path(folder), extension, memmap=False)


def truth_header(folder):
    return fits.getheader(_truth_path(folder))


def true_sky(folder, ra, dec):
    """MJy/sr at positions in degrees."""
    x, y = WCS(truth_header(folder)).all_world2pix(ra, dec, 0)
    return ndimage.map_coordinates(truth(folder).astype(float), [y, x], order=3, mode="nearest")


@dataclass(frozen=True)
class Comparison:
    """Flux ratios are 1 when right. Errors are in MJy/sr. What the sky or the coverage cannot give is NaN."""

    extended_flux: float
    point_flux: float
    """The median of `star_fluxes`."""
    brightest_flux: float
    star_fluxes: tuple[float, ...]
    position_fwhm: float
    """The median error of the stars' centroids, in FWHM."""
    background_error: float
    pixel_noise: float
    stripes: float
    """The rms error away from the nebula and the stars, once smoothed over 3.3 FWHM."""


def compare(mosaic, folder):
    """Compare a mosaic (a FITS path, or an image and its WCS or header) with a simulation's folder or truth file."""
    image, wcs = _open_mosaic(mosaic)
    header = truth_header(folder)
    stars = truth(folder, "STARS")
    beam = header["FWHM"] / (3600 * np.sqrt(proj_plane_pixel_area(wcs)))  # in pixels, as is every length below
    rows, columns = np.indices(image.shape)
    expected = true_sky(folder, *wcs.all_pix2world(columns, rows, 0))

    def offsets(ra, dec):
        x, y = wcs.all_world2pix(ra, dec, 0)
        return columns - x + 1j * (rows - y)

    from_centre = offsets(header["CRVAL1"], header["CRVAL2"])
    edge = (header["EXTRAD"] / header["FWHM"] + 1) * beam if header["EXTRAD"] else 0.0
    extended = _photometry(image, expected, from_centre, edge, (edge, 1.4 * edge))[0]
    empty = np.abs(from_centre) >= edge
    measured = []
    for star in stars:
        from_star = offsets(star["RA"], star["DEC"])
        measured.append(_photometry(image, expected, from_star, 1.7 * beam, (2 * beam, 3.5 * beam)))
        empty &= np.abs(from_star) > 3 * beam
    ratios, shifts = np.reshape(measured, (-1, 2)).T
    brightest = float(ratios[np.argmax(stars["JY"])]) if len(stars) else np.nan
    blank_errors = _blank_errors(image - expected, empty, max(3, round(3.3 * beam)))
    return Comparison(
        extended, _median(ratios), brightest, tuple(ratios.tolist()), _median(shifts) / beam, *blank_errors
    )


def _open_mosaic(mosaic):
    if isinstance(mosaic, tuple):
        image, wcs = mosaic
    else:
        with fits.open(mosaic, memmap=False) as hdus:
            hdu = hdus["SCI"] if "SCI" in hdus else hdus[0]
            image = hdu.data
            wcs = hdu.header
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(image, float), wcs if isinstance(wcs, WCS) else WCS(wcs)


def _median(values):
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else np.nan


def _photometry(image, expected, offset, radius, annulus):
    """The flux ratio and the centroid's error in an aperture, unless over a tenth of it is missing."""
    distance = np.abs(offset)
    seen = np.isfinite(image)
    inside = seen & (distance < radius)
    ring = seen & (distance > annulus[0]) & (distance < annulus[1])
    if not ring.any() or inside.sum() <= 0.9 * np.pi * radius**2:
        return np.nan, np.nan
    found, wanted = (values[inside] - np.median(values[ring]) for values in (image, expected))
    shift = found @ offset[inside] / found.sum() - wanted @ offset[inside] / wanted.sum()
    return float(found.sum() / wanted.sum()), float(abs(shift))


def _blank_errors(error, empty, box):
    """The median, the scatter and the smoothed scatter of the error, a box away from the map's edge."""
    seen = np.isfinite(error)
    share = ndimage.uniform_filter(seen * 1.0, box, mode="constant")
    use = empty & seen & ndimage.minimum_filter(share > 0.8, 2 * box + 1, mode="constant")
    if not use.any():
        return np.nan, np.nan, np.nan
    smooth = ndimage.uniform_filter(np.where(seen, error, 0), box, mode="constant")[use] / share[use]
    return float(np.median(error[use])), float(mad_std(error[use])), float(smooth.std())
