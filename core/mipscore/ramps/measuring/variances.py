"""Measure an array's noise on every time scale that its ramps span.

Four adjacent bins of L reads give one number that depends on neither the slope nor the curvature: the third
difference of their means. Its variance falls as 1 / L for white noise, is constant for 1/f noise, and grows as L for
a random walk. A fit over L gives all three. The fitter knows only the first and the last, so the 1/f noise is shared
between them in the way that gives a slope, and a jump, their right errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import RampBlock, interval, is_linked, linked
from mipscore.robust import MAD_TO_SIGMA, nanmedian, robust_std

_MOST_WINDOWS = 16
_FLICKER_POINTS = 48
_FOUR_BINS = 8
"""Reads. A shorter ramp has room for three bins only, so its curvature counts as noise."""
_CLIP = 3.5
_KEPT_VARIANCE = 0.99389
"""The variance of a unit normal distribution within ±`_CLIP`."""
_MODEL_ERROR = 0.03
"""No real noise follows three terms better than this, so the shortest scale does not decide the fit alone."""
_MODELS = [0], [0, 1], [0, 2], [0, 1, 2], [2]
"""Which of white, 1/f and random-walk noise each has."""
_PENALTIES = np.array([0, 6, 9, 12, 9])
"""What each model must gain in χ². Real arrays have 1/f noise more often than a random walk."""
_OWN_CLIP = 5.0
_OVERLAP = 3.9
"""The variance of the mean of N squared second differences of white noise is this over N, not 2 over N."""


class Variances(NamedTuple):
    """DN², as in `RampBlock`."""

    white: float
    walk: float


@dataclass(frozen=True, eq=False)
class _Scale:
    """The windows of one bin length, as (window, ramp) where a ramp has all of a window's reads."""

    squares: np.ndarray
    terms: np.ndarray
    """(value, 3): its variance for a unit of white, 1/f and random-walk noise."""
    photons: np.ndarray
    """Its variance from photon noise."""


def _unit_variances(weights: np.ndarray, times: np.ndarray, averaging: float) -> np.ndarray:
    """(..., 3): the variance of a weighted sum of reads, for a unit of each noise. The weights add up to 0."""
    white = (weights**2).sum(axis=-1)
    later = np.cumsum(weights, axis=-1)[..., :-1]
    walk = (later**2 * np.diff(times, axis=-1)).sum(axis=-1) - averaging * white
    # 1/f noise is smooth, so neighbouring reads of a long window can be merged.
    merged = -(-weights.shape[-1] // _FLICKER_POINTS)
    starts = np.arange(0, weights.shape[-1], merged)
    weights = np.add.reduceat(weights, starts, axis=-1)
    times = times[..., starts]
    covariance = -np.log1p((2 * (times[..., :, None] - times[..., None, :]) / merged) ** 2) / 2
    flicker = np.einsum("...i,...ij,...j", weights, covariance, weights)
    return np.stack([white, flicker, walk], axis=-1)


def _bin_weights(times: np.ndarray, bins: int) -> np.ndarray:
    """(window, bin): a divided difference of the bins' means, for windows whose reads are at `times` (window, read)."""
    centres = times.reshape(len(times), bins, -1).mean(axis=2)
    apart = centres[:, :, None] - centres[:, None, :] + np.eye(bins)
    weights = 1 / apart.prod(axis=2)
    return weights / np.abs(weights).max(axis=1, keepdims=True)


def _times(block: RampBlock) -> np.ndarray:
    return np.arange(len(block.reads), dtype=float) if block.intervals is None else np.cumsum(block.intervals, 0, float)


def _scales(block: RampBlock, rates: np.ndarray, *, longest: int) -> list[_Scale]:
    """For bins of 1, 2, 4 … reads, up to `longest` or as many as the commonly used reads have room for."""
    usable = linked(block)
    common = np.flatnonzero(usable.mean(axis=1) > 0.1)
    if len(common) < 2:
        return []
    first = common[0]
    reads = common[-1] + 2 - first
    bins = 4 if reads >= _FOUR_BINS else 3
    longest = min(longest, reads // bins)
    sums = np.cumsum(np.pad(block.reads, ((1, 0), (0, 0))), axis=0, dtype=float)
    gaps = np.cumsum(np.pad(~usable, ((1, 0), (0, 0))), axis=0)
    photons = block.photon * np.maximum(rates, 0)
    scales = []
    for length in sorted({longest, *(2**power for power in range(int(np.log2(max(longest / 1.3, 1))) + 1))}):
        count = min(2 * (reads - bins * length) // length + 1, max(_MOST_WINDOWS, 2000 // len(rates)))
        starts = first + np.unique(np.linspace(0, reads - bins * length, count).astype(int))
        times = _times(block)[starts[:, None] + np.arange(bins * length)]
        weights = _bin_weights(times, bins)
        means = np.diff(sums[starts[:, None] + length * np.arange(bins + 1)], axis=1) / length
        window, ramp = np.nonzero(gaps[starts + bins * length - 1] == gaps[starts])
        values = np.einsum("wb,wbr->wr", weights, means)[window, ramp]
        terms = _unit_variances(np.repeat(weights / length, length, axis=1), times, block.averaging)[window]
        if len(values):
            scales.append(_Scale(values**2, terms, photons[ramp] * terms[:, 2]))
    return scales


def first_guess(block: RampBlock) -> float | None:
    """The variance of one read if all the noise were white, from ramps with their jumps; None if none has 3 reads."""
    scales = _scales(block, np.zeros_like(block.photon), longest=1)
    if not scales:
        return None
    squares = scales[0].squares / scales[0].terms[:, 0]
    # The median is 0 if the noise is less than the converter's step.
    return float(MAD_TO_SIGMA**2 * np.median(squares) or np.mean(squares[squares <= np.quantile(squares, 0.9)]))


def _fit_terms(scales: list[_Scale], guess: np.ndarray) -> np.ndarray:
    """One step of weighted least squares for the three terms, averaged over the models by how well they fit."""
    rows = []
    for scale in scales:
        expected = (scale.terms @ guess + scale.photons).clip(1e-12)
        # Where the guess is too low, the values' own width sets the clip.
        width = max(MAD_TO_SIGMA**2 * np.median(scale.squares / expected), 1)
        kept = scale.squares < _CLIP**2 * width * expected
        relative = np.column_stack([scale.terms, scale.squares / _KEPT_VARIANCE - scale.photons]) / expected[:, None]
        rows.append(relative[kept].mean(axis=0) / np.sqrt(4 / kept.sum() + _MODEL_ERROR**2))
    design = np.array(rows)[:, :3]
    measured = np.array(rows)[:, 3]
    fits = np.zeros((len(_MODELS), 3))
    for terms, model in zip(fits, _MODELS, strict=True):
        terms[model] = np.linalg.lstsq(design[:, model], measured, rcond=None)[0].clip(0)
    costs = np.sum((fits @ design.T - measured) ** 2, axis=1) + _PENALTIES
    # The data often cannot tell 1/f noise from a random walk, and a choice would then flip from sample to sample.
    return np.average(fits, axis=0, weights=np.exp((costs.min() - costs) / 2))


def _share_of_flicker(times: np.ndarray) -> np.ndarray:
    """The white and the random-walk variance that stand for a unit of 1/f noise, in a ramp read at these times."""
    step = np.arange(len(times)) >= len(times) // 2
    for_jump = _unit_variances(step - np.polyval(np.polyfit(times, step, 1), times), times, 0)
    for_slope = _unit_variances(times - times.mean(), times, 0)
    equations = np.array([for_jump, for_slope])
    return np.linalg.lstsq(equations[:, ::2] / equations[:, 1:2], np.ones(2), rcond=None)[0].clip(0)


def measure_variances(block: RampBlock, rates: np.ndarray) -> Variances | None:
    """From ramps that have been searched, and their slopes in DN per interval. None if no segment has three reads."""
    scales = _scales(block, rates, longest=len(block.reads))
    if not scales:
        return None
    terms = np.array([np.median(block.white), 0, np.median(block.walk)], float)
    for _ in range(3):
        terms = _fit_terms(scales, terms)
    common = np.flatnonzero(linked(block).mean(axis=1) > 0.1)
    white, walk = terms[::2] + terms[1] * _share_of_flicker(_times(block)[common[0] : common[-1] + 2])
    return Variances(float(white), float(walk))


@kernel(error_model="numpy", fastmath={"contract", "arcp"})
def _white_scores(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    noise: tuple[np.ndarray, np.ndarray, np.ndarray],
    intervals: np.ndarray | None,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (2, ramp) the score and the information for a fractional change in each ramp's white variance."""
    white, walk, photon = noise
    score = sums[0]
    information = sums[1]
    for i in range(2, len(reads)):
        early = np.float32(1) / interval(intervals, i - 1)
        late = np.float32(1) / interval(intervals, i)
        per_white = early * early + (early + late) * (early + late) + late * late
        for ramp in range(reads.shape[1]):
            before = np.float32(reads[i - 1, ramp] - reads[i - 2, ramp]) * early
            after = np.float32(reads[i, ramp] - reads[i - 1, ramp]) * late
            signal = max(np.float32(0.5) * (before + after), np.float32(0))
            own = per_white * white[ramp]
            inverse = np.float32(1) / (own + (early + late) * (walk[ramp] + photon[ramp] * signal))
            ratio = (after - before) * (after - before) * inverse
            whole = is_linked(read_flags, marks, ramp, i) & is_linked(read_flags, marks, ramp, i - 1)
            counts = whole & (ratio < np.float32(_OWN_CLIP**2))
            share = own * inverse
            score[ramp] += share * (ratio - np.float32(1)) if counts else np.float32(0)
            information[ramp] += share * share if counts else np.float32(0)


def _own_white(block: RampBlock) -> tuple[np.ndarray, np.ndarray]:
    """(ramp,): each ramp's white variance as a fraction above the block's, and the variance of that fraction."""
    sums = np.zeros((2, len(block.white)), np.float32)
    noise = block.white, block.walk, block.photon
    _white_scores(block.reads, block.read_flags, block.marks, noise, block.intervals, sums)
    information = np.maximum(sums[1], np.float32(1e-6))
    return sums[0] / information, np.float32(_OVERLAP) / information


def measure_spread(block: RampBlock) -> float:
    """The variance of the pixels' white variances, over their square; 0 if single ramps are too short to show it."""
    excess, error = _own_white(block)
    typical = float(nanmedian(error))
    spread = float(robust_std(excess)) ** 2 - typical
    return spread if spread > typical * (0.25 + 10 / np.sqrt(len(excess))) else 0.0


def own_white(block: RampBlock, spread: float) -> np.ndarray:
    """(ramp,): the block's white variance, moved toward each ramp's own by as much as `spread` outweighs its error."""
    excess, error = _own_white(block)
    # A ramp far above the rest is really noisy, however few its reads.
    trust = np.where(excess > 5 * np.sqrt(spread + error), 1, spread / (spread + error))
    return (block.white * np.maximum(1 + trust * excess, 0.25)).astype(np.float32)
