"""The paper's clipping and lines for unevenly spaced reads, where no table by number of reads applies.

`sums` is the running sum of one ramp's reads. `white` is the variance of a read, and `correlated` that of one mean
interval.
"""

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import TINY_VARIANCE, Search, elapsed


@kernel(error_model="numpy")
def _line(
    sums: np.ndarray, intervals: np.ndarray, start: int, stop: int, at: float | None, white: float, correlated: float
) -> tuple[float, float]:
    """Of the line through reads [start, stop): the value `at` a time after the first, or the slope; and its variance.

    A value lies outside the reads, and its variance is about the charge at the nearest of them.
    """
    m = stop - start
    time = 0.0
    centre = 0.0
    squares = 0.0
    for k in range(start + 1, stop):
        time += intervals[k]
        centre += time / m
        squares += time * time
    level = 0.0
    tilt = 1 / (squares - m * centre * centre)
    later = 0.0
    if at is not None:
        level = 1 / m
        tilt = tilt * (at - centre)
        later = -1.0 if at > 0 else 0.0
    value = 0.0
    variance = 0.0
    origin = sums[start + 1] - sums[start]
    for k in range(stop - 1, start - 1, -1):
        weight = level + tilt * (time - centre)
        value += weight * (sums[k + 1] - sums[k] - origin)
        # The charge gathered in an interval is in every later read.
        later += weight
        variance += white * weight * weight + (correlated * intervals[k] * later * later if k > start else 0.0)
        time -= intervals[k]
    return value + m * level * origin, variance


@kernel()
def uneven_slope(
    sums: np.ndarray, intervals: np.ndarray, start: int, stop: int, white: float, correlated: float
) -> tuple[float, float]:
    """The slope of the line through reads [start, stop), and its variance."""
    return _line(sums, intervals, start, stop, None, white, correlated)


@kernel(error_model="numpy")
def uneven_jump(
    sums: np.ndarray,
    intervals: np.ndarray,
    start: int,
    gap: int,
    resume: int,
    stop: int,
    white: float,
    correlated: float,
) -> tuple[float, float]:
    """The step between lines through reads [start, gap) and [resume, stop), and its significance."""
    between = elapsed(intervals, gap - 1, resume)
    left = _line(sums, intervals, start, gap, elapsed(intervals, start, gap - 1) + between / 2, white, correlated)
    right = _line(sums, intervals, resume, stop, -between / 2, white, correlated)
    step = right[0] - left[0]
    return step, step / np.sqrt(left[1] + right[1] + correlated * between)


@kernel(error_model="numpy")
def clip_uneven(
    diffs: np.ndarray,
    inside: np.ndarray,
    intervals: np.ndarray,
    white: float,
    walk: float,
    photon: float,
    options: Search,
) -> tuple[float, float]:
    """Clip the worst difference from `inside` until none deviates. Returns the rate and the correlated variance."""
    while True:
        total = 0.0
        time = 0.0
        count = 0
        for i in range(len(diffs)):
            if inside[i]:
                total = total + diffs[i]
                time = time + intervals[i]
                count = count + 1
        worst = 0
        deviation = options.threshold
        for i in range(len(diffs) if count > 1 else 0):
            if inside[i]:
                # The rate of the others is itself uncertain, the more so beside a long interval.
                span = intervals[i]
                widening = time / (time - intervals[i])
                expected = (total - diffs[i]) * span / (time - span)
                signal = max(expected, 0.0)
                variance = 2 * white * (widening**2 + (widening - 1) ** 2)
                variance += (walk * span + photon * signal + TINY_VARIANCE) * widening
                sigma = (diffs[i] - expected) / np.sqrt(variance + (options.bend * signal) ** 2)
                # Of two differences, the higher is the likelier hit.
                if abs(sigma) > deviation and (count > 2 or sigma > 0):
                    worst = i
                    deviation = abs(sigma)
        if not worst:
            rate = total / time if count else 0.0
            signal = max(rate, 0.0)
            return rate, walk + photon * signal + (options.bend * signal) ** 2 + TINY_VARIANCE
        inside[worst] = False
