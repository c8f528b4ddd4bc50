"""Measure an array's noise on every time scale that its ramps span.

Four adjacent bins of L reads give one number that depends on neither the slope nor the curvature: the third
difference of their means. For noise whose power falls as f^−α, its variance goes as L^(α − 1). A fit over L gives
the white noise (α = 0), and the size and α of the coloured noise. The fitter knows only white noise and a random
walk (α = 2), so the coloured noise is shared between them in the way that gives a slope, and a jump, their right
errors.

1. The reads are averaged in bins of L = 1, 2, 4 and so on. The third difference of four adjacent bins depends on
   neither the slope nor the curvature. One second difference, of three bins that span the ramp, is added.
2. For noise whose power falls as f^−α, their variance goes as L^(α − 1). Photon noise is subtracted, and the rest
   is fitted as white noise and one term with α from 0.7 to 2. The fits are averaged by their likelihood.
3. The jump whose error is matched is a step in the middle of the ramp. With 1/f noise the match overstates the noise
   of one read, so χ² is below 1.
4. If the ramps are long enough to show that pixels differ, each ramp's white noise is moved toward its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import RampBlock, interval, is_linked, linked
from mipscore.robust import MAD_TO_SIGMA, nanmedian, robust_std

_MOST_WINDOWS = 16
_MOST_POINTS = 48
_CLIP = 3.5
_KEPT_VARIANCE = 0.99389
"""The variance of a unit normal distribution within ±`_CLIP`."""
_MODEL_ERROR = 0.03
"""No real noise follows two terms better than this, so the shortest scale does not decide the fit alone."""
_INDICES = np.array([0.7, 0.999, 1.3, 1.6])
"""The values of α that are tried between white noise and a random walk. The covariance is 0 / 0 at exactly 1."""
_TERMS = len(_INDICES) + 2
_WALK = _TERMS - 1
_EVIDENCE = 4.0
"""The fall in χ² at which coloured noise is as likely as none."""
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
    """(value, term): its variance for a unit of white noise, of each of `_INDICES`, and of a random walk."""
    photons: np.ndarray
    """Its variance from photon noise."""


def _unit_variances(weights: np.ndarray, times: np.ndarray, averaging: float) -> np.ndarray:
    """(..., term): the variance of a weighted sum of reads, for a unit of each noise. The weights add up to 0."""
    white = (weights**2).sum(axis=-1)
    later = np.cumsum(weights, axis=-1)[..., :-1]
    walk = (later**2 * np.diff(times, axis=-1)).sum(axis=-1) - averaging * white
    # Coloured noise is smooth, so neighbouring reads of a long window can be merged.
    merged = -(-weights.shape[-1] // _MOST_POINTS)
    starts = np.arange(0, weights.shape[-1], merged)
    weights = np.add.reduceat(weights, starts, axis=-1)
    times = times[..., starts]
    lags = 1 + (2 * (times[..., :, None] - times[..., None, :]) / merged) ** 2
    products = weights[..., :, None] * weights[..., None, :]
    coloured = [
        np.sum(products * lags ** ((index - 1) / 2), axis=(-2, -1)) * merged ** (index - 1) / (1 - index)
        for index in _INDICES
    ]
    return np.stack([white, *coloured, walk], axis=-1)


def _bin_weights(times: np.ndarray, bins: int) -> np.ndarray:
    """(window, bin): a divided difference of the bins' means, for windows whose reads are at `times` (window, read)."""
    centres = times.reshape(len(times), bins, -1).mean(axis=2)
    apart = centres[:, :, None] - centres[:, None, :] + np.eye(bins)
    weights = 1 / apart.prod(axis=2)
    return weights / np.abs(weights).max(axis=1, keepdims=True)


def _times(block: RampBlock) -> np.ndarray:
    return np.arange(len(block.reads), dtype=float) if block.intervals is None else np.cumsum(block.intervals, 0, float)


def _scales(block: RampBlock, rates: np.ndarray, *, shortest_only: bool = False) -> list[_Scale]:
    """For four bins of 1, 2, 4 … reads, as far as there is room; and for three bins that span the ramp."""
    usable = linked(block)
    common = np.flatnonzero(usable.mean(axis=1) > 0.1)
    if len(common) < 2:
        return []
    first = common[0]
    reads = common[-1] + 2 - first
    lengths = [2**power for power in range(int(np.log2(max(reads / 5, 1))) + 1)]
    layouts = (
        [(3, 1)]
        if shortest_only
        else sorted({(3, reads // 3), *((4, each) for each in (*lengths, reads // 4) if reads > 4)})
    )
    sums = np.cumsum(np.pad(block.reads, ((1, 0), (0, 0))), axis=0, dtype=float)
    gaps = np.cumsum(np.pad(~usable, ((1, 0), (0, 0))), axis=0)
    photons = block.photon * np.maximum(rates, 0)
    scales = []
    for bins, length in layouts:
        count = min(2 * (reads - bins * length) // length + 1, max(_MOST_WINDOWS, 2000 // len(rates)))
        starts = first + np.unique(np.linspace(0, reads - bins * length, count).astype(int))
        times = _times(block)[starts[:, None] + np.arange(bins * length)]
        weights = _bin_weights(times, bins)
        means = np.diff(sums[starts[:, None] + length * np.arange(bins + 1)], axis=1) / length
        window, ramp = np.nonzero(gaps[starts + bins * length - 1] == gaps[starts])
        values = np.einsum("wb,wbr->wr", weights, means)[window, ramp]
        terms = _unit_variances(np.repeat(weights / length, length, axis=1), times, block.averaging)[window]
        if len(values):
            scales.append(_Scale(values**2, terms, photons[ramp] * terms[:, _WALK]))
    return scales


def first_guess(block: RampBlock) -> float | None:
    """The variance of one read if all the noise were white, from ramps with their jumps; None if none has 3 reads."""
    scales = _scales(block, np.zeros_like(block.photon), shortest_only=True)
    if not scales:
        return None
    squares = scales[0].squares / scales[0].terms[:, 0]
    # The median is 0 if the noise is less than the converter's step.
    return float(MAD_TO_SIGMA**2 * np.median(squares) or np.mean(squares[squares <= np.quantile(squares, 0.9)]))


def _fit_terms(scales: list[_Scale], guess: np.ndarray) -> np.ndarray:
    """One step of weighted least squares for white noise and one other term, averaged over the choice of that term."""
    rows = []
    for scale in scales:
        expected = (scale.terms @ guess + scale.photons).clip(1e-12)
        # Where the guess is too low, the values' own width sets the clip.
        width = max(MAD_TO_SIGMA**2 * np.median(scale.squares / expected), 1)
        kept = scale.squares < _CLIP**2 * width * expected
        relative = np.column_stack([scale.terms, scale.squares / _KEPT_VARIANCE - scale.photons]) / expected[:, None]
        rows.append(relative[kept].mean(axis=0) / np.sqrt(4 / kept.sum() + _MODEL_ERROR**2))
    design = np.array(rows)[:, :-1]
    measured = np.array(rows)[:, -1]
    fits = np.zeros((_TERMS, _TERMS))
    for term, fit in enumerate(fits):
        model = sorted({0, term})
        fit[model] = np.linalg.lstsq(design[:, model], measured, rcond=None)[0]
        if fit.min() < 0:
            alone = design[:, fit.argmax()]
            fit[:] = np.where(fit == fit.max(), max(alone @ measured / (alone @ alone), 0), 0)
    costs = np.sum((fits @ design.T - measured) ** 2, axis=1)
    costs[1:] += _EVIDENCE
    # Short ramps cannot tell one α from another, and a choice would then flip from sample to sample.
    return np.average(fits, axis=0, weights=np.exp((costs.min() - costs) / 2))


def _equivalents(times: np.ndarray) -> np.ndarray:
    """(2, term): the white and the random-walk variance that stand for a unit of each, in ramps read at these times."""
    step = np.arange(len(times)) >= len(times) // 2
    for_jump = _unit_variances(step - np.polyval(np.polyfit(times, step, 1), times), times, 0)
    for_slope = _unit_variances(times - times.mean(), times, 0)
    variances = np.array([for_jump / for_jump[0], for_slope / for_slope[0]])
    shares = np.linalg.lstsq(variances[:, [0, _WALK]], variances, rcond=None)[0].clip(0)
    shares[:, [0, _WALK]] = np.eye(2)
    return shares


def measure_variances(block: RampBlock, rates: np.ndarray) -> Variances | None:
    """From ramps that have been searched, and their slopes in DN per interval. None if no segment has three reads."""
    scales = _scales(block, rates)
    if not scales:
        return None
    terms = np.zeros(_TERMS)
    terms[[0, _WALK]] = np.median(block.white), np.median(block.walk)
    for _ in range(3):
        terms = _fit_terms(scales, terms)
    common = np.flatnonzero(linked(block).mean(axis=1) > 0.1)
    white, walk = _equivalents(_times(block)[common[0] : common[-1] + 2]) @ terms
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
