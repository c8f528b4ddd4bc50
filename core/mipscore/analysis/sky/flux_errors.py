"""The error of a flux that is a weighted sum of mosaic pixels, as those of apertures and PSF fits are."""

import math
from typing import NamedTuple

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.overlaps import Overlaps, Tile, Window
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.mosaic.weights import Weights
from mipscore.robust import MAD_TO_SIGMA, nanmedian, robust_std

SKY_CLIP = 3.5
"""σ beyond which a pixel of sky is taken for a source."""
_PLACES_EACH_WAY = 8
_FEWEST_PLACES = 30
_LEAST_SEEN = 0.7
"""The share of its weight that must have data where a measurement is repeated."""
# Both are fractions of the change in brightness across one detector pixel, and were fitted to simulated stars.
_UNEVEN = {24: 0.02, 70: 0.11, 160: 0.03}
"""Neighbouring measurements differ in weight and gain, so the coadd does not quite conserve a source's flux."""
_MOVED = 0.065
"""A pixel spreads its light evenly, wherever in it that light fell."""


class FluxError(NamedTuple):
    total: float
    """1σ in Jy."""
    sky: float
    """The part of it that shows only as scatter on the sky nearby: confusion, cirrus and stripes."""
    noise_only: bool
    """Whether neither that scatter nor the error of the large-scale structure is known."""
    sampling: float = 0.0
    """The part that comes of where the detector's pixels fell on the source."""


def flux_error(
    terms: np.ndarray,
    window: Window,
    mosaic: Mosaic,
    array: Array,
    overlaps: Overlaps | None = None,
    weights: Weights | None = None,
    drifts: Uncertainty | None = None,
    scatter: float = math.nan,
) -> FluxError:
    """The error of Σ terms × mosaic[window].

    With the `overlaps` and `weights` that made the mosaic, the noise is propagated exactly. Without them it rests on
    `err`, or on the `scatter` of the pixels where there is none, and on the correlation that the array's pixels leave
    on this grid. `drifts` adds the error of the large-scale structure.
    """
    err = np.where(terms != 0, np.where(np.isfinite(mosaic.err[window]), mosaic.err[window], scatter), 0)
    if overlaps is not None and weights is not None:
        noise = _exact_variance(terms, window, overlaps, weights)
    else:
        noise = correlated_variance(terms * err, array.pixel_size / mosaic.grid.pixel_size)
    drift = 0.0
    if drifts is not None:
        rows, columns = np.nonzero(terms)
        places = mosaic.grid.to_sky(columns + window[1].start, rows + window[0].start)
        drift = drifts.variance_of(terms[rows, columns], *places)
    sampling = _sampling_variance(terms, window, mosaic, array)
    values, typical_err = _repeat_nearby(terms, window, mosaic)
    if len(values) < _FEWEST_PLACES:
        return FluxError(math.sqrt(noise + drift + sampling), 0.0, drifts is None, math.sqrt(sampling))
    seen = float(robust_std(values)) ** 2
    if math.isnan(noise):
        return FluxError(math.sqrt(seen + sampling), math.sqrt(seen), False, math.sqrt(sampling))
    # Blank sky lacks the source's own noise, and may be covered more or less often.
    own_err = math.sqrt(np.average(err**2, weights=terms**2))
    expected = drift + noise * ((typical_err / own_err) ** 2 if typical_err > 0 and own_err > 0 else 1.0)
    # A variance from the median deviation of n values is uncertain by 2.3/√n. An excess counts in full from twice
    # that. It comes in gradually, or a result and its file could fall on either side of a step.
    doubt = expected * 2.3 / math.sqrt(len(values))
    excess = max(seen - expected, 0.0)
    if excess < 2 * doubt:
        excess *= max(excess / doubt - 1, 0.0)
    return FluxError(math.sqrt(noise + drift + sampling + excess), math.sqrt(excess), False, math.sqrt(sampling))


def _sampling_variance(terms: np.ndarray, window: Window, mosaic: Mosaic, array: Array) -> float:
    """What comes of where the detector's pixels happened to fall on a source. It limits the brightest ones."""
    if not array.band or min(terms.shape) < 2:
        return 0.0
    ratio = array.pixel_size / mosaic.grid.pixel_size
    slope = np.nan_to_num(np.gradient(mosaic.sci[window])) * ratio / np.sqrt(np.fmax(mosaic.cov[window], 1))
    uneven = _UNEVEN[array.band] * terms * np.hypot(*slope)
    moved = _MOVED * ratio * (slope * np.gradient(terms)).sum(axis=0)
    return correlated_variance(uneven, ratio) + correlated_variance(moved, ratio)


def _repeat_nearby(terms: np.ndarray, window: Window, mosaic: Mosaic) -> tuple[np.ndarray, float]:
    """The same sum at the places of a lattice around the window that hold no source, and the median `err` there."""
    step = math.ceil(2 * math.sqrt(np.count_nonzero(terms > 0.1 * terms.max()) / math.pi)) or 1
    reach = _PLACES_EACH_WAY * step
    around = tuple(slice(max(each.start - reach, each.start % step), each.stop + reach) for each in window)
    image = mosaic.sci[around]
    if np.prod(np.subtract(image.shape, terms.shape) // step + 1) < _FEWEST_PLACES:
        return np.zeros(0), math.nan
    thinned = np.s_[:: image.shape[0] // 100 + 1, :: image.shape[1] // 100 + 1]
    level = nanmedian(image[thinned])
    bright = image - level > SKY_CLIP * MAD_TO_SIGMA * nanmedian(np.abs(image[thinned] - level))
    blank = np.isfinite(image) & ~bright
    planes = np.array([np.where(blank, image - level, 0), blank, bright], np.float32)
    places = np.lib.stride_tricks.sliding_window_view(planes, terms.shape, axis=(1, 2))[:, ::step, ::step]
    values = np.zeros(places.shape[1:3])
    good = np.ones(places.shape[1:3], bool)
    for sign in (1, -1):
        part = np.maximum(sign * terms, 0).astype(np.float32)
        if part.any():
            total, share, on_source = np.einsum("pabij,ij->pab", places, part / part.sum())
            values += sign * part.sum() * total / np.maximum(share, _LEAST_SEEN)
            good &= (share > _LEAST_SEEN) & ((on_source < 0.05) | (sign < 0))
    return values[good], float(nanmedian(mosaic.err[around][thinned]))


def _exact_variance(terms: np.ndarray, window: Window, overlaps: Overlaps, weights: Weights) -> float:
    """The variance of Σ terms·mosaic: the sum over measurements of (coefficient in that sum × uncertainty)²."""

    def work(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        local = on_tile(terms, window, tile)
        _, weight, sigma = weights.at(tile.samples).T
        total = tile.gather(weight)
        share = tile.spread(local / np.where((local != 0) & (total > 0), total, np.nan))[:, 0] * weight * sigma
        return tile.samples[share != 0], share[share != 0]

    parts = list(overlaps.sweep(work, within=window))
    samples, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    return float((np.bincount(np.unique(samples, return_inverse=True)[1], shares) ** 2).sum())


def on_tile(values: np.ndarray, window: Window, tile: Tile) -> np.ndarray:
    """An image of the tile with the `values` of a window, and 0 outside that."""
    local = np.zeros(tile.shape)
    shared = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(window, tile.window, strict=True)]
    local[_relative(shared, tile.window)] = values[_relative(shared, window)]
    return local


def _relative(part: list[slice], window: Window) -> tuple[slice, ...]:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, window, strict=True))


def correlated_variance(errors: np.ndarray, ratio: float) -> float:
    """The variance of a sum of pixels with these errors, when detector pixels `ratio` times as wide fall at random."""
    from scipy.ndimage import convolve1d

    # Along each axis the covariance is the convolution of two triangles, one for each size of pixel.
    lags = np.arange(-math.ceil(ratio), math.ceil(ratio) + 1)
    steps = np.linspace(-1, 1, 201)
    kernel = np.maximum(ratio - np.abs(lags[:, None] - steps), 0) @ (1 - np.abs(steps))
    smoothed = errors
    for axis in range(2):
        smoothed = convolve1d(smoothed, kernel / kernel.max(), axis=axis, mode="constant")
    return float((errors * smoothed).sum())
