"""Generalised least squares on read differences, after Brandt (2024, arXiv 2309.08753 and 2404.01326).

With white variance s per read and correlated variance w per interval, the differences have covariance C with
2s + w on the diagonal and −s beside it. One sweep down the ramp factors C = L D Lᵀ and gives the slope. One sweep
back gives r = C⁻¹ (d − slope) and the diagonal of P = C⁻¹ − C⁻¹ 1 1ᵀ C⁻¹ / (1ᵀ C⁻¹ 1). Freeing difference i then
lowers χ² by r_i² / P_ii, and the jump there is r_i / P_ii.

With uneven reads, difference i lasts τ_i. It has 2s + w τ_i on the diagonal, and τ takes the place of the vector 1.
"""

from typing import Any

import numpy as np

from mipscore.compiling import inner_kernel, kernel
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

LANES = 32
"""Ramps that are solved side by side, so that the sweeps vectorise and stay in cache."""

_JUMP, _SPIKE = int(JumpKind.JUMP), int(JumpKind.SPIKE)
_ZERO, _ONE, _TWO, _NAN = np.float32(0), np.float32(1), np.float32(2), np.float32(np.nan)
_SMALL = np.float32(1e-30)
_FAST = {"contract", "arcp", "nsz"}


def _lanes_of(*names: str) -> np.dtype:
    """Records, unlike separate arrays, lie at offsets that the compiler knows, so it can fuse and vectorise."""
    return np.dtype([(name, "f4", LANES) for name in names], align=True)


# Difference i, between reads i − 1 and i, is step i; steps 0 and n stay zero. An unused difference is NaN.
_STEP = _lanes_of("diff", "vetoed", "lower", "pivot", "ones", "data", "solved", "residual", "precision", "spikiness")
_LANE = _lanes_of(
    *("white", "correlated", "bend", "diagonal", "rate", "weight", "shift"),
    *("lower", "solved", "residual", "inverse", "free", "score", "best", "spike_score"),
)


def workspace(n: int) -> tuple[np.ndarray, ...]:
    """The last arguments of `search`. Made here, since Numba may free an array while its records are in use."""
    return np.zeros(n + 1, _STEP), np.zeros(1, _LANE), np.full(LANES, -1, np.int64), np.zeros(LANES, np.int64)


@inner_kernel(fastmath=_FAST, error_model="numpy")
def _sweep_down(steps: np.ndarray, lane: Any, intervals: np.ndarray | None) -> None:
    """Factor C, and leave the slope as `rate` + `shift`, with its `weight`."""
    for j in range(LANES):
        lane.weight[j] = _SMALL
        lane.shift[j] = _ZERO
    for i in range(1, len(steps) - 1):
        step, before, span = steps[i], steps[i - 1], interval(intervals, i)
        for j in range(LANES):
            diff, diagonal = step.diff[j] - lane.rate[j] * span, lane.diagonal[j]
            if intervals is not None:
                diagonal = _TWO * lane.white[j] + span * (lane.correlated[j] + span * lane.bend[j])
            use = _ONE if diff == diff else _ZERO
            lower = use * lane.white[j] * before.pivot[j]
            pivot = use / (diagonal - lower * lane.white[j])
            ones = span + lower * before.ones[j]
            data = (diff if diff == diff else _ZERO) + lower * before.data[j]
            step.lower[j], step.pivot[j], step.ones[j], step.data[j] = lower, pivot, ones, data
            lane.weight[j] += ones * ones * pivot
            lane.shift[j] += ones * data * pivot
    for j in range(LANES):
        lane.shift[j] /= lane.weight[j]


@inner_kernel(fastmath=_FAST, error_model="numpy")
def _sweep_back(steps: np.ndarray, lane: Any, up: np.float32, down: np.float32, intervals: np.ndarray | None) -> None:
    """Find r and P, and each ramp's best jump: `score` is (significance / threshold)² at difference `best`."""
    # One long interval may hold nearly all the weight, and must still be tested.
    least = np.float32(1e-3 if intervals is None else 1e-5)
    for j in range(LANES):
        lane.inverse[j] = lane.free[j] = lane.score[j] = lane.spike_score[j] = _ZERO
        lane.lower[j] = lane.solved[j] = lane.residual[j] = _ZERO
    # Counted upward, because LLVM does not vectorise the lanes within a loop that counts down. Nor does it if two
    # steps might overlap, so the lane carries what is needed of the step after.
    for done in range(len(steps) - 2):
        i = len(steps) - 2 - done
        step, index = steps[i], np.float32(i)
        for j in range(LANES):
            lower, pivot, ones, later = lane.lower[j], step.pivot[j], step.ones[j], lane.residual[j]
            solved = ones * pivot + lower * lane.solved[j]
            residual = (step.data[j] - lane.shift[j] * ones) * pivot + lower * later
            inverse = pivot + lower * lower * lane.inverse[j]
            # The floor gives a lone difference, which nothing can test, no significance.
            precision = inverse - solved * solved / lane.weight[j]
            floor = least * inverse + _SMALL
            precision = precision if precision > floor else floor
            free = _ONE if pivot > step.vetoed[j] else _ZERO
            score = free * residual * residual / precision * (up if residual > _ZERO else down)
            # A spike in read i raises difference i and lowers difference i + 1 by as much.
            spikiness = pivot + (_ONE - lower) * (_ONE - lower) * lane.inverse[j] + _SMALL
            if intervals is not None:
                # Between unequal intervals a spike also moves the slope.
                pull = solved - lane.solved[j]
                spikiness = max(spikiness - pull * pull / lane.weight[j], least * spikiness)
            spike_score = free * lane.free[j] * (residual - later) * (residual - later) / spikiness
            step.solved[j], step.residual[j], step.precision[j] = solved, residual, precision
            step.spikiness[j], lane.inverse[j], lane.free[j] = spikiness, inverse, free
            lane.lower[j], lane.solved[j], lane.residual[j] = step.lower[j], solved, residual
            # Written without branches, which would compile to masked stores. Those are slow on AMD processors.
            lane.best[j] += (_ONE if score > lane.score[j] else _ZERO) * (index - lane.best[j])
            lane.score[j], lane.spike_score[j] = max(lane.score[j], score), max(lane.spike_score[j], spike_score)


@kernel(error_model="numpy")
def differences(
    reads: np.ndarray, read_flags: np.ndarray, marks: np.ndarray, intervals: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The differences (NaN where unused), each ramp's mean rate, and all its marks together."""
    n, ramps = reads.shape
    diffs = np.empty((n, ramps), np.float32)
    total, count, marked = np.zeros(ramps, np.float32), np.zeros(ramps, np.float32), np.zeros(ramps, np.uint8)
    for i in range(1, n):
        now, before, read_flag, flag_before, mark, row = (
            reads[i],
            reads[i - 1],
            read_flags[i],
            read_flags[i - 1],
            marks[i],
            diffs[i],
        )
        span = interval(intervals, i)
        for j in range(ramps):
            use = (read_flag[j] | flag_before[j] | (mark[j] & np.uint8(BREAK))) == 0
            diff = np.float32(now[j] - before[j])
            row[j] = diff if use else _NAN
            total[j] += diff if use else _ZERO
            count[j] += span if use else _ZERO
            marked[j] |= mark[j]
    for j in range(ramps):
        total[j] /= max(count[j], _SMALL)
    return diffs, total, marked


@inner_kernel(error_model="numpy")
def _strongest_spike(steps: np.ndarray, j: int, marks: np.ndarray, ramp: int) -> tuple[int, float, float]:
    read, size, sigma = 0, 0.0, 0.0
    for i in range(1, len(steps) - 2):
        step, after = steps[i], steps[i + 1]
        if step.pivot[j] > step.vetoed[j] and after.pivot[j] > after.vetoed[j] and not marks[i, ramp] & KEEP:
            gap = step.residual[j] - after.residual[j]
            significance = gap / np.sqrt(step.spikiness[j])
            if abs(significance) > abs(sigma):
                read, size, sigma = i, gap / step.spikiness[j], significance
    return read, size, sigma


@inner_kernel()
def _only_pair(steps: np.ndarray, j: int) -> tuple[int, int]:
    """If lane j has just two differences, the one with the lower rate and the one with the higher. Otherwise zeros."""
    first, second = 0, 0
    for i in range(1, len(steps) - 1):
        if steps[i].pivot[j] > 0:
            if first:
                return 0, 0
            first, second = second, i
    if not first:
        return 0, 0
    return (first, second) if steps[second].residual[j] > 0 else (second, first)


@inner_kernel(error_model="numpy", forceinline=True)
def _best_event(
    steps: np.ndarray, lane: Any, j: int, marks: np.ndarray, ramp: int, threshold: float
) -> tuple[int, int, float, float]:
    """The kind (0 for none), read, size and significance of the most likely event in lane j."""
    kind, read, size, sigma = 0, int(lane.best[j]), 0.0, 0.0
    if lane.score[j] > 1:
        kind = _JUMP
        size = steps[read].residual[j] / steps[read].precision[j]
        sigma = steps[read].residual[j] / np.sqrt(steps[read].precision[j])
        # Of two differences that disagree, either may be wrong, or the read between them, and χ² cannot tell.
        # A hit is the likeliest, unless it would leave a ramp that clearly falls.
        low, high = _only_pair(steps, j)
        if high and not (marks[low, ramp] | marks[high, ramp]) & VETO:
            excess = steps[high].residual[j] / steps[high].precision[j]
            strength = steps[high].residual[j] / np.sqrt(steps[high].precision[j])
            if steps[low].diff[j] * np.sqrt(steps[low].pivot[j]) > -threshold:
                return _JUMP, high, excess, strength
            if abs(high - low) == 1 and not marks[min(low, high), ramp] & KEEP:
                return _SPIKE, min(low, high), (low - high) * excess / 2, (low - high) * strength
    needed = max(abs(sigma), threshold)
    if lane.spike_score[j] > needed * needed:
        spike_read, spike_size, spike_sigma = _strongest_spike(steps, j, marks, ramp)
        if abs(spike_sigma) > needed:
            return _SPIKE, spike_read, spike_size, spike_sigma
    if kind == _JUMP and size < 0:
        # Hits never go down, so a fall at the end of a segment is a one-read spike.
        if steps[read + 1].pivot[j] == 0 and not marks[read, ramp] & KEEP:
            return _SPIKE, read, size, sigma
        if steps[read - 1].pivot[j] == 0 and not marks[read - 1, ramp] & KEEP:
            return _SPIKE, read - 1, -size, -sigma
    return kind, read, size, sigma


@kernel(error_model="numpy", _nrt=False)
def search(
    diffs: np.ndarray,
    means: np.ndarray,
    marked: np.ndarray,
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
    steps: np.ndarray,
    lanes: np.ndarray,
    ramp_of: np.ndarray,
    events: np.ndarray,
) -> int:
    """Take out each ramp's most significant jump or spike until none is left, and return how many were `found`.

    The first three arguments come from `differences`. Fills `rates` (DN per read), and `significance` (read, ramp)
    unless it is empty. A lane takes the next ramp as soon as its own is clean, so ramps with many hits do not hold up
    the others.
    """
    n, ramps = diffs.shape
    lane = lanes[0]
    up, down = np.float32(options.upward**-2), np.float32(options.threshold**-2)
    waiting, done, count = 0, 0, 0
    while done < ramps:
        for j in range(LANES):
            if ramp_of[j] < 0 and waiting < ramps:
                ramp_of[j], events[j], lane.rate[j], lane.white[j] = waiting, 0, means[waiting], white[waiting]
                for i in range(1, n):
                    steps[i].diff[j] = diffs[i, waiting]
                for i in range(1, n if marked[waiting] & VETO else 0):
                    steps[i].vetoed[j] = np.inf if marks[i, waiting] & VETO else 0
                waiting += 1
            ramp, rate = ramp_of[j], max(lane.rate[j], _ZERO)
            correlated, bend = walk[ramp] + photon[ramp] * rate, (options.bend * rate) ** 2
            lane.diagonal[j] = 2 * lane.white[j] + (correlated + bend) + TINY_VARIANCE
            lane.correlated[j], lane.bend[j] = correlated + TINY_VARIANCE, bend
        _sweep_down(steps, lane, intervals)
        _sweep_back(steps, lane, up, down, intervals)
        for j in range(LANES):
            ramp = ramp_of[j]
            if ramp < 0:
                continue
            kind, read, size, sigma = _best_event(steps, lane, j, marks, ramp, options.threshold)
            lane.rate[j] += lane.shift[j]
            if kind == 0 or events[j] == options.max_jumps:
                rates[ramp], ramp_of[j] = lane.rate[j], -1
                done += 1
                for i in range(1, significance.shape[0]):
                    if steps[i].pivot[j] > 0:
                        significance[i, ramp] = steps[i].residual[j] / np.sqrt(steps[i].precision[j])
                for i in range(1, n if marked[ramp] & VETO else 0):
                    steps[i].vetoed[j] = 0
                continue
            record(found, count, ramp, read, kind, size, sigma)
            count += 1
            events[j] += 1
            reach = 1
            if kind == _SPIKE:
                read_flags[read, ramp] = SPIKE
            else:
                marks[read, ramp] |= BREAK
                lane.rate[j] -= size * steps[read].solved[j] / lane.weight[j]
                if size > 0 and options.after_hit:
                    drop_after_hit(read_flags, marks, ramp, read, options.after_hit)
                    reach = options.after_hit
            for i in range(max(read, 1), min(read + reach + 1, n)):
                if not is_linked(read_flags, marks, ramp, i):
                    steps[i].diff[j] = _NAN
    return count


@kernel(fastmath=_FAST, error_model="numpy")
def fit(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    white: np.ndarray,
    correlated: np.ndarray,
    rates: np.ndarray,
    intervals: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slope and its variance (DN per read, NaN if no difference is left) and χ², about the first guess `rates`."""
    n, ramps = reads.shape
    pivot, ones, data = np.zeros(ramps, np.float32), np.zeros(ramps, np.float32), np.zeros(ramps, np.float32)
    weight, shift, squares = np.zeros(ramps, np.float32), np.zeros(ramps, np.float32), np.zeros(ramps, np.float32)
    diagonal = _TWO * white + correlated + np.float32(TINY_VARIANCE)
    for i in range(1, n):
        now, before, read_flag, flag_before, mark = reads[i], reads[i - 1], read_flags[i], read_flags[i - 1], marks[i]
        span = _ONE
        if intervals is not None:
            span = intervals[i]
            diagonal = _TWO * white + span * (correlated + np.float32(TINY_VARIANCE))
        for j in range(ramps):
            use = _ONE if (read_flag[j] | flag_before[j] | (mark[j] & np.uint8(BREAK))) == 0 else _ZERO
            lower = use * white[j] * pivot[j]
            pivot[j] = use / (diagonal[j] - lower * white[j])
            ones[j] = span + lower * ones[j]
            data[j] = np.float32(now[j] - before[j]) - rates[j] * span + lower * data[j]
            weight[j] += ones[j] * ones[j] * pivot[j]
            shift[j] += ones[j] * data[j] * pivot[j]
            squares[j] += data[j] * data[j] * pivot[j]
    for j in range(ramps):
        variance = _ONE / weight[j] if weight[j] > 0 else np.float32(np.nan)
        squares[j] -= shift[j] * shift[j] * variance
        shift[j] = rates[j] + shift[j] * variance
        weight[j] = variance
    return shift, weight, squares
