"""The jump search and line fit of Gordon et al. (2005), sections "Ramp Jumps" and "Line Fitting".

1. The worst difference is clipped, repeatedly, while it lies more than 4 √(2s + w) from the mean of the others.
2. A clipped difference is a spike if lines on either side of the stray read show no step, and otherwise a jump.
3. A jump is tried before every read by fitting a line to each side. The best is kept if it passes 4σ, and this
   repeats.

Here s and w are the white and the correlated variance of a read.
"""

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import JumpKind
from mipscore.ramps.fitting.block import (
    BREAK,
    KEEP,
    SPIKE,
    TINY_VARIANCE,
    VETO,
    Search,
    drop_after_hit,
    interval,
    is_linked,
    record,
)
from mipscore.ramps.fitting.lines import HALF_STEP, SLOPE
from mipscore.ramps.fitting.uneven_lines import clip_uneven, uneven_jump, uneven_slope

_JUMP = int(JumpKind.JUMP)
_SPIKE = int(JumpKind.SPIKE)


@kernel()
def _running_sums(reads: np.ndarray, ramp: int, sums: np.ndarray) -> None:
    """Σy and Σxy up to each read, which make a line through any run of reads cost the same."""
    for k in range(reads.shape[0]):
        sums[0, k + 1] = sums[0, k] + reads[k, ramp]
        sums[1, k + 1] = sums[1, k] + k * np.float64(reads[k, ramp])


@kernel(error_model="numpy")
def _line(sums: np.ndarray, start: int, stop: int, at: float) -> tuple[float, float]:
    """The slope of the line through reads start to stop − 1, and its value at read `at`."""
    m = stop - start
    centre = (start + stop - 1) / 2
    total = sums[0, stop] - sums[0, start]
    slope = (sums[1, stop] - sums[1, start] - centre * total) * 12 / (m * (m * m - 1))
    return slope, total / m + slope * (at - centre)


@kernel(error_model="numpy")
def _implied_jump(
    sums: np.ndarray,
    intervals: np.ndarray | None,
    table: np.ndarray,
    start: int,
    gap: int,
    resume: int,
    stop: int,
    white: float,
    correlated: float,
) -> tuple[float, float]:
    """The step between lines through reads [start, gap) and [resume, stop), and its significance."""
    if intervals is not None:
        return uneven_jump(sums[0], intervals, start, gap, resume, stop, white, correlated)
    at = (gap + resume - 1) / 2
    step = _line(sums, resume, stop, at)[1] - _line(sums, start, gap, at)[1]
    left = gap - start
    right = stop - resume
    variance = white * (table[HALF_STEP, left] + table[HALF_STEP, right])
    variance += correlated * (table[HALF_STEP + 1, left] + table[HALF_STEP + 1, right] + resume - gap + 1)
    return step, step / np.sqrt(variance)


@kernel(error_model="numpy")
def _clip_differences(
    diffs: np.ndarray,
    inside: np.ndarray,
    intervals: np.ndarray | None,
    white: float,
    walk: float,
    photon: float,
    options: Search,
) -> tuple[float, float]:
    """Clip the worst difference from `inside` until none deviates. Returns the rate and the correlated variance."""
    if intervals is not None:
        return clip_uneven(diffs, inside, intervals, white, walk, photon, options)
    while True:
        total = 0.0
        count = 0
        for i in range(len(diffs)):
            total += diffs[i] * inside[i]
            count += inside[i]
        rate = total / max(count, 1)
        worst = 0
        deviation = 0.0
        for i in range(len(diffs)):
            # Of two equally deviant differences, the higher is the likelier hit.
            distance = abs(diffs[i] - rate + 1e-3)
            if inside[i] and distance > deviation:
                worst = i
                deviation = distance
        others = (total - diffs[worst]) / (count - 1) if count > 1 else rate
        signal = max(others, 0.0)
        correlated = walk + photon * signal + (options.bend * signal) ** 2 + TINY_VARIANCE
        if count < 2 or abs(diffs[worst] - others) <= options.threshold * np.sqrt(2 * white + correlated):
            return rate, correlated
        inside[worst] = False


@kernel()
def _run_around(inside: np.ndarray, before: int, after: int) -> tuple[int, int]:
    """The first read of the clean run that ends at read `before`, and the end of the one that starts at `after`."""
    start = before
    stop = after + 1
    while start > 0 and inside[start]:
        start -= 1
    while stop < len(inside) and inside[stop]:
        stop += 1
    return start, stop


@kernel()
def _mark_jump(read_flags: np.ndarray, marks: np.ndarray, ramp: int, read: int, size: float, options: Search) -> None:
    marks[read, ramp] |= BREAK
    if size > 0:
        drop_after_hit(read_flags, marks, ramp, read, options.after_hit)


@kernel(error_model="numpy")
def _best_split(
    sums: np.ndarray,
    intervals: np.ndarray | None,
    table: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    ramp: int,
    white: float,
    correlated: float,
    significance: np.ndarray,
) -> tuple[int, float, float]:
    """Try a jump before every read that has two reads of its segment on either side; return the most significant."""
    n = read_flags.shape[0]
    best = 0
    size = 0.0
    sigma = 0.0
    start = 0
    for stop in range(1, n + 1):
        if stop < n and is_linked(read_flags, marks, ramp, stop):
            continue
        for read in range(start + 2, stop - 1):
            step, strength = _implied_jump(sums, intervals, table, start, read, read, stop, white, correlated)
            significance[read] = strength
            if abs(strength) > abs(sigma) and not marks[read, ramp] & VETO:
                best = read
                size = step
                sigma = strength
        start = stop
    return best, size, sigma


@kernel(error_model="numpy")
def search(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    white: np.ndarray,
    walk: np.ndarray,
    photon: np.ndarray,
    options: Search,
    rates: np.ndarray,
    found: np.ndarray,
    significance: np.ndarray,
    intervals: np.ndarray | None,
    table: np.ndarray,
) -> int:
    """Clipped two-point differences, then the two-line search. The results are those of `likelihood.search`."""
    n, ramps = reads.shape
    sums = np.zeros((2, n + 1))
    diffs = np.zeros(n)
    inside = np.zeros(n, np.bool_)
    strengths = np.zeros(n)
    excess = np.zeros(n)
    count = 0
    for ramp in range(ramps):
        limit = count + options.max_jumps
        _running_sums(reads, ramp, sums)
        for i in range(1, n):
            diffs[i] = reads[i, ramp] - reads[i - 1, ramp]
            inside[i] = is_linked(read_flags, marks, ramp, i)
        rate, correlated = _clip_differences(diffs, inside, intervals, white[ramp], walk[ramp], photon[ramp], options)
        rates[ramp] = rate
        noise = white[ramp] - options.averaging * (walk[ramp] + photon[ramp] * max(rate, 0.0))
        for i in range(n):
            excess[i] = diffs[i] - rate * interval(intervals, i)
        for i in range(1, n):
            if inside[i] or count == limit or marks[i, ramp] & VETO or not is_linked(read_flags, marks, ramp, i):
                continue
            size = excess[i]
            scatter = np.sqrt(2 * noise + correlated * interval(intervals, i))
            # The stray read, if there is one, is the one whose other difference makes up for this one.
            stray = i if i + 1 < n and size * excess[i + 1] < size * excess[i - 1] else i - 1
            if 0 < stray < n - 1 and not marks[stray, ramp] & KEEP:
                start, stop = _run_around(inside, stray - 1, stray + 1)
                whole = is_linked(read_flags, marks, ramp, stray) and is_linked(read_flags, marks, ramp, stray + 1)
                if whole and stray - start >= 2 and stop - stray >= 3:
                    step, strength = _implied_jump(
                        sums, intervals, table, start, stray, stray + 1, stop, noise, correlated
                    )
                else:
                    step = excess[stray] + excess[stray + 1]
                    strength = step / scatter
                if whole and abs(strength) < options.threshold and abs(step) < abs(size) / 2:
                    height = (excess[stray] - excess[stray + 1]) / 2
                    read_flags[stray, ramp] = SPIKE
                    record(found, count, ramp, stray, _SPIKE, height, np.sign(height) * abs(size) / scatter)
                    count += 1
                    continue
            _mark_jump(read_flags, marks, ramp, i, size, options)
            record(found, count, ramp, i, _JUMP, size, size / scatter)
            count += 1
        while True:
            for i in range(len(significance)):
                strengths[i] = excess[i] / np.sqrt(2 * noise + correlated * interval(intervals, i))
            read, size, sigma = _best_split(
                sums, intervals, table, read_flags, marks, ramp, noise, correlated, strengths
            )
            if abs(sigma) <= options.threshold or count == limit:
                break
            _mark_jump(read_flags, marks, ramp, read, size, options)
            record(found, count, ramp, read, _JUMP, size, sigma)
            count += 1
        for i in range(1, significance.shape[0]):
            if is_linked(read_flags, marks, ramp, i):
                significance[i, ramp] = strengths[i]
    return count


@kernel(error_model="numpy")
def fit(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    white: np.ndarray,
    correlated: np.ndarray,
    intervals: np.ndarray | None,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of the segments' slopes, and its variance, in DN per read. NaN if there is no segment."""
    n, ramps = reads.shape
    slopes = np.full(ramps, np.nan, np.float32)
    variances = np.full(ramps, np.nan, np.float32)
    sums = np.zeros((2, n + 1))
    for ramp in range(ramps):
        _running_sums(reads, ramp, sums)
        total = 0.0
        weight = 0.0
        start = 0
        for stop in range(1, n + 1):
            if stop < n and is_linked(read_flags, marks, ramp, stop):
                continue
            m = stop - start
            if m >= 2:
                walk = correlated[ramp] + TINY_VARIANCE
                if intervals is None:
                    slope = _line(sums, start, stop, 0.0)[0]
                    variance = white[ramp] * table[SLOPE, m] + walk * table[SLOPE + 1, m]
                else:
                    slope, variance = uneven_slope(sums[0], intervals, start, stop, white[ramp], walk)
                total += slope / variance
                weight += 1 / variance
            start = stop
        if weight > 0:
            slopes[ramp] = total / weight
            variances[ramp] = 1 / weight
    return slopes, variances
