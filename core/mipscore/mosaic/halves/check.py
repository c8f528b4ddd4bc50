"""Raise the stated large-scale error where the halves disagree by more than it allows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from mipscore.mosaic.halves.difference import WIDTHS, Halves, compare_halves
from mipscore.mosaic.halves.sums import sum_halves
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.mosaic.weights import Weights

_SIGNIFICANCE = 4.0
"""σ. The variance of a small map has a long upper tail."""
_TOLERANCE = 0.2
"""The share of the noise's variance by which the halves may exceed it, however significantly."""
# The mosaic's error beyond its noise, over that of the half-difference. Both come from simulated fields.
_UNFITTED = 1.7
"""The median. The halves share part of each error, such as that of a flat or of a slow drift."""
_FITTED = 3.5
"""A fit of the detector's faults has also made them agree. Faults that it lacks gave 2 to 5 at 24 µm, and 4 or
more for Ge."""
_LEAST_RISE = 1.03
"""A smaller factor is not worth a note."""
_DRAWS = 6
_GRAIN = 0.6
"""σ of each part of the added stripes, over that of the smoothing that measured it."""
_TILE = 128
"""Cells after which the added stripes repeat."""


@dataclass(frozen=True, eq=False)
class HalvesCheck:
    rms: float
    """Of half the difference of the halves, smoothed as for `Uncertainty.large_scale`, in MJy/sr."""
    raised: Uncertainty | None = None
    """None if the stated error stands."""


def check_halves(
    overlaps: Overlaps, weights: Weights, mosaic: Mosaic, *, fwhm: float, stated: Uncertainty | None
) -> HalvesCheck | None:
    """Compare the `stated` error, or else the noise, with the halves. None if too little of the map was seen twice.

    `fwhm` is the beam's, in arcsec.
    """
    sums = sum_halves(overlaps, weights, mosaic, fwhm)
    halves = compare_halves(sums, without_plane=bool(stated and stated.tilt))
    if halves is None:
        return None
    wide = np.zeros(len(WIDTHS))
    if halves.excess[0] > max(_SIGNIFICANCE * halves.excess_error, _TOLERANCE * halves.noise):
        wide = (_FITTED if stated else _UNFITTED) ** 2 * halves.excess
    elif halves.noise < (1 + _TOLERANCE) * halves.stated_noise:
        return HalvesCheck(halves.rms)

    before = stated.large_scale**2 if stated else halves.stated_noise
    variance = halves.noise + max(wide[0], before - halves.stated_noise)
    if variance < _LEAST_RISE**2 * before:
        return HalvesCheck(halves.rms)
    grid = _cell_grid(mosaic.grid, sums.side, sums.weight.shape[1:])
    if stated is None:
        stated = Uncertainty(math.nan, math.nan, 0.0, np.zeros((_DRAWS, *grid.shape), np.float32), grid)
    elif stated.grid.pixel_size > grid.pixel_size:
        stated = _regridded(stated, grid, _covered(mosaic, grid, sums.side))
    shape = _by_width(halves, wide)
    added = _random_stripes(stated.stripes.shape, (variance - before) * shape, beam=fwhm / stated.grid.pixel_size)
    return HalvesCheck(halves.rms, replace(stated, large_scale=math.sqrt(variance), stripes=stated.stripes + added))


def _by_width(halves: Halves, wide: np.ndarray) -> np.ndarray:
    """The variance that the stated noise lacks, after smoothing by each of `WIDTHS`, relative to the first."""
    missing = wide.clip(0) + (halves.noise - halves.stated_noise) * (WIDTHS[0] / WIDTHS) ** 2
    return missing / missing[0]


def _cell_grid(grid: Grid, side: float, shape: tuple[int, ...]) -> Grid:
    x, y = ((each - 1) / side + 0.5 for each in grid.crpix)
    (a, b), (c, d) = (np.array(grid.cd) * side).tolist()
    return Grid((shape[0], shape[1]), grid.crval, (x, y), ((a, b), (c, d)))


def _covered(mosaic: Mosaic, grid: Grid, side: float) -> np.ndarray:
    """The cells in which an aperture can have data, with a margin."""
    from scipy.ndimage import maximum_filter

    rows, columns = ((np.arange(size) * side).astype(int) for size in grid.shape)
    return maximum_filter(mosaic.cov[np.ix_(rows, columns)] > 0, 5)


def _regridded(stated: Uncertainty, grid: Grid, wanted: np.ndarray) -> Uncertainty:
    from scipy.ndimage import map_coordinates

    rows, columns = np.nonzero(wanted)
    x, y = stated.grid.to_pixel(*grid.to_sky(columns, rows))
    stripes = np.zeros((len(stated.stripes), *grid.shape), np.float32)
    stripes[:, wanted] = [map_coordinates(each, [y, x], order=1, mode="nearest") for each in stated.stripes]
    return replace(stated, stripes=stripes, grid=grid)


def _random_stripes(shape: tuple[int, ...], variances: np.ndarray, *, beam: float) -> np.ndarray:
    """(draw, y, x): random fields that have these variances after smoothing by `WIDTHS`. `beam` is in cells.

    The half-difference itself would not serve: it is one noisy draw, and has holes at the sources.
    """
    from scipy.fft import irfft2, rfft2
    from scipy.optimize import nnls

    sigmas = WIDTHS[:, None, None] * beam
    squared_frequency = np.fft.fftfreq(_TILE)[:, None] ** 2 + np.fft.fftfreq(_TILE) ** 2
    smoothings = np.exp(-4 * np.pi**2 * sigmas**2 * squared_frequency)
    parts = smoothings ** (_GRAIN**2)
    response = np.einsum("syx,pyx->sp", smoothings, parts) / _TILE**2
    powers = nnls(response, variances / variances[0])[0]
    powers *= variances[0] / (response[0] @ powers)
    amplitude = np.sqrt(np.einsum("p,pyx->yx", powers, parts[..., : _TILE // 2 + 1])).astype(np.float32)
    white = np.random.default_rng(0).standard_normal((shape[0], _TILE, _TILE), np.float32)
    tile = irfft2(rfft2(white) * amplitude)
    return tile.take(np.arange(shape[1]), axis=1, mode="wrap").take(np.arange(shape[2]), axis=2, mode="wrap")
