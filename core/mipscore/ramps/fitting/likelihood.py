"""Generalised least squares on read differences, after Brandt (2024, arXiv 2309.08753 and 2404.01326).

With white variance s per read and correlated variance w per interval, the differences have covariance C with
2s + w on the diagonal and −s beside it. One sweep down the ramp factors C = L D Lᵀ and gives the slope. One sweep
back gives r = C⁻¹ (d − slope) and the diagonal of P = C⁻¹ − C⁻¹ 1 1ᵀ C⁻¹ / (1ᵀ C⁻¹ 1). Freeing difference i then
lowers χ² by r_i² / P_ii, and the jump there is r_i / P_ii.

With uneven reads, difference i lasts τ_i. It has 2s + w τ_i on the diagonal, and τ takes the place of the vector 1.
Reads that average several frames have the same C with a smaller s; see `RampBlock.white_at`.

An event is taken for a spike if that is more significant than a jump. A fall at either end of a segment also counts
as a spike. If only two differences are left and they disagree, the higher is taken as a hit, unless the lower
clearly falls.
"""

from typing import Any

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import JumpKind
from mipscore.ramps.fitting.block import (
    AFTER_HIT,
    BREAK,
    KEEP,
    SPIKE,
    SWEEP_MATH,
    TINY_VARIANCE,
    USED,
    VETO,
    Search,
    differences,
    drop_after_hit,
    factor_step,
    interval,
    is_linked,
    record,
)
from mipscore.vectors import LANES, aligned_zeros, lanes_of, larger, largest, load_padded, single, store_padded, where

_JUMP = int(JumpKind.JUMP)
_SPIKE = int(JumpKind.SPIKE)
_SMALL = 1e-30
_FEW_BUSY = 1


# Difference i, between reads i − 1 and i, is step i; steps 0 and n stay zero. An unused difference is NaN. The sweep
# down leaves L⁻¹ 1 in `solved` and L⁻¹ d in `residual`. What is `queued` belongs to the ramps that get a lane next.
_STEP = lanes_of("queued", "diff", "vetoed", "lower", "pivot", "solved", "residual", "precision", "spikiness")
_LANE = lanes_of(
    *("queued_rate", "queued_vetoes", "white", "walk", "photon"),
    *("rate", "weight", "shift", "score", "best", "spike_score"),
)


def workspace(n: int) -> tuple[np.ndarray, ...]:
    """The last arguments of `search`. Made here, since Numba may free an array while its records are in use."""
    return aligned_zeros((n + 1,), _STEP), np.zeros(1, _LANE), np.full(LANES, -1, np.int64), np.zeros(LANES, np.int64)


@inner_kernel()
def _queue(
    steps: np.ndarray,
    lane: Any,
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    first: int,
    intervals: np.ndarray | None,
) -> None:
    """Take the differences and the mean rates of the ramps from `first` on, and note those with a vetoed jump."""
    rise = single(0)
    time = single(0)
    marked = load_padded(marks, 0, first)
    for i in range(1, len(reads)):
        diff, use = differences(reads, read_flags, marks, first, i)
        store_padded(where(use, diff, np.nan), steps[i].queued)
        rise += where(use, diff, 0)
        time += where(use, interval(intervals, i), 0)
        marked |= load_padded(marks, i, first)
    store_padded(rise / larger(time, _SMALL), lane.queued_rate)
    store_padded(single(marked & VETO), lane.queued_vetoes)


@inner_kernel()
def _fill_lanes(
    steps: np.ndarray, lane: Any, white: np.ndarray, walk: np.ndarray, photon: np.ndarray, first: int
) -> None:
    """Give each lane the ramp that is queued for it."""
    for i in range(1, len(steps) - 1):
        store_padded(load_padded(steps[i].queued), steps[i].diff)
    store_padded(load_padded(lane.queued_rate), lane.rate)
    store_padded(load_padded(white, first), lane.white)
    store_padded(load_padded(walk, first), lane.walk)
    store_padded(load_padded(photon, first), lane.photon)


@inner_kernel(fastmath=SWEEP_MATH)
def _sweep_down(steps: np.ndarray, lane: Any, bend: float, averaging: float, intervals: np.ndarray | None) -> None:
    """Factor C, and leave the slope as `rate` + `shift`, with its `weight`."""
    rate = load_padded(lane.rate)
    signal = larger(rate, 0.0)
    correlated = load_padded(lane.walk) + load_padded(lane.photon) * signal + TINY_VARIANCE
    white = load_padded(lane.white) - averaging * correlated
    allowed = (bend * signal) * (bend * signal)
    pivot = single(0)
    ones = single(0)
    data = single(0)
    weight = single(_SMALL)
    shift = single(0)
    for i in range(1, len(steps) - 1):
        step = steps[i]
        span = interval(intervals, i)
        diff = load_padded(step.diff) - rate * span
        use = diff == diff
        lower, pivot = factor_step(pivot, use, white, span * (correlated + span * allowed))
        ones = span + lower * ones
        data = where(use, diff, 0) + lower * data
        weight += ones * pivot * ones
        shift += ones * pivot * data
        store_padded(lower, step.lower)
        store_padded(pivot, step.pivot)
        store_padded(ones, step.solved)
        store_padded(data, step.residual)
    store_padded(weight, lane.weight)
    store_padded(shift / weight, lane.shift)


@inner_kernel(fastmath=SWEEP_MATH)
def _sweep_back(steps: np.ndarray, lane: Any, up: float, down: float, intervals: np.ndarray | None) -> None:
    """Find r and P, and each ramp's best jump: `score` is (significance / threshold)² at difference `best`."""
    # One long interval may hold nearly all the weight, and must still be tested.
    least = 1e-3 if intervals is None else 1e-5
    variance = 1 / load_padded(lane.weight)
    shift = load_padded(lane.shift)
    solved = residual = inverse = single(0)
    for i in range(len(steps) - 2, 0, -1):
        step = steps[i]
        later_solved = solved
        later_residual = residual
        later_inverse = inverse
        lower = load_padded(steps[i + 1].lower)
        pivot = load_padded(step.pivot)
        ones = load_padded(step.solved)
        solved = ones * pivot + lower * later_solved
        residual = (load_padded(step.residual) - shift * ones) * pivot + lower * later_residual
        inverse = pivot + lower * lower * later_inverse
        # The floor gives a lone difference, which nothing can test, no significance.
        precision = larger(inverse - solved * solved * variance, least * inverse + _SMALL)
        # A spike in read i raises difference i and lowers difference i + 1 by as much.
        spikiness = (pivot + _SMALL) + (1 - lower) * (1 - lower) * later_inverse
        if intervals is not None:
            # Between unequal intervals a spike also moves the slope.
            pull = solved - later_solved
            spikiness = larger(spikiness - pull * pull * variance, least * spikiness)
        store_padded(solved, step.solved)
        store_padded(residual, step.residual)
        store_padded(precision, step.precision)
        store_padded(spikiness, step.spikiness)
    # A loop of its own, so that the recurrence does not wait for the divisions.
    residual = free = best = top_score = top_spike_score = single(0)
    for i in range(len(steps) - 2, 0, -1):
        step = steps[i]
        later_residual = residual
        later_free = free
        residual = load_padded(step.residual)
        free = where(load_padded(step.pivot) > load_padded(step.vetoed), 1, 0)
        gap = residual - later_residual
        spikiness = load_padded(step.spikiness)
        score = residual * residual * (free * where(residual > 0, up, down)) / load_padded(step.precision)
        best = where(score > top_score, i, best)
        top_score = larger(score, top_score)
        top_spike_score = larger(free * later_free * (gap * gap) / spikiness, top_spike_score)
    store_padded(best, lane.best)
    store_padded(top_score, lane.score)
    store_padded(top_spike_score, lane.spike_score)


@inner_kernel(error_model="numpy")
def _strongest_spike(steps: np.ndarray, j: int, marks: np.ndarray, ramp: int) -> tuple[int, float, float]:
    read = 0
    size = 0.0
    sigma = 0.0
    for i in range(1, len(steps) - 2):
        step = steps[i]
        after = steps[i + 1]
        if step.pivot[j] > step.vetoed[j] and after.pivot[j] > after.vetoed[j] and not marks[i, ramp] & KEEP:
            gap = step.residual[j] - after.residual[j]
            significance = gap / np.sqrt(step.spikiness[j])
            if abs(significance) > abs(sigma):
                read = i
                size = gap / step.spikiness[j]
                sigma = significance
    return read, size, sigma


@inner_kernel()
def _only_pair(steps: np.ndarray, j: int) -> tuple[int, int]:
    """If lane j has just two differences, the one with the lower rate and the one with the higher. Otherwise zeros."""
    first = 0
    second = 0
    for i in range(1, len(steps) - 1):
        if steps[i].pivot[j] > 0:
            if first:
                return 0, 0
            first = second
            second = i
    if not first:
        return 0, 0
    return (first, second) if steps[second].residual[j] > 0 else (second, first)


@inner_kernel(error_model="numpy", forceinline=True)
def _best_event(
    steps: np.ndarray, lane: Any, j: int, marks: np.ndarray, ramp: int, threshold: float
) -> tuple[int, int, float, float]:
    """The kind (0 for none), read, size and significance of the most likely event in lane j."""
    kind = 0
    read = int(lane.best[j])
    size = 0.0
    sigma = 0.0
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


@inner_kernel()
def _drop_struck_group(
    steps: np.ndarray, j: int, rate: float, read_flags: np.ndarray, marks: np.ndarray, ramp: int, read: int
) -> None:
    """A hit among a group's frames raises the differences on both sides of it, often one of them too little to find."""
    before = steps[read - 1].diff[j] if steps[read - 1].pivot[j] > 0 else -np.inf
    after = steps[read + 1].diff[j] if steps[read + 1].pivot[j] > 0 else -np.inf
    struck = read - 1 if before > after else read
    if max(before, after) > rate and read_flags[struck, ramp] == USED and not marks[struck, ramp] & KEEP:
        read_flags[struck, ramp] = AFTER_HIT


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
    steps: np.ndarray,
    lanes: np.ndarray,
    ramp_of: np.ndarray,
    events: np.ndarray,
) -> int:
    """Take out each ramp's most significant jump or spike until none is left, and return how many were `found`.

    Fills `rates` (DN per read), and `significance` (read, ramp) unless it is empty. A lane takes the next ramp as soon
    as its own is clean, so ramps with many hits do not hold up the others.
    """
    n, ramps = reads.shape
    lane = lanes[0]
    up = 1 / (options.upward * options.upward)
    down = 1 / (options.threshold * options.threshold)
    waiting = 0
    done = 0
    count = 0
    any_vetoed = False
    clean_spike = options.threshold * options.threshold
    explain = len(significance) > 0
    while done < ramps:
        busy = waiting - done
        # Where hits are rare, it is quicker to finish the few ramps that have one, and then to fill all lanes at once.
        in_step = waiting % LANES == 0 and waiting + LANES <= ramps and busy <= _FEW_BUSY and not any_vetoed
        if in_step and not busy:
            _queue(steps, lane, reads, read_flags, marks, waiting, intervals)
            in_step = largest(load_padded(lane.queued_vetoes)) == 0
            if in_step:
                _fill_lanes(steps, lane, white, walk, photon, waiting)
                for j in range(LANES):
                    ramp_of[j] = waiting + j
                    events[j] = 0
                waiting += LANES
        for j in range(0 if in_step else LANES):
            if ramp_of[j] >= 0 or waiting == ramps:
                continue
            place = waiting % LANES
            if place == 0:
                _queue(steps, lane, reads, read_flags, marks, waiting, intervals)
            ramp_of[j] = waiting
            events[j] = 0
            lane.rate[j] = lane.queued_rate[place]
            lane.white[j] = white[waiting]
            lane.walk[j] = walk[waiting]
            lane.photon[j] = photon[waiting]
            for i in range(1, n):
                steps[i].diff[j] = steps[i].queued[place]
            any_vetoed |= lane.queued_vetoes[place] > 0
            for i in range(1, n if any_vetoed else 0):
                steps[i].vetoed[j] = np.inf if marks[i, waiting] & VETO else 0
            waiting += 1
        _sweep_down(steps, lane, options.bend, options.averaging, intervals)
        _sweep_back(steps, lane, up, down, intervals)
        for j in range(LANES):
            ramp = ramp_of[j]
            if ramp < 0:
                continue
            lane.rate[j] += lane.shift[j]
            if lane.score[j] <= 1 and lane.spike_score[j] <= clean_spike and not explain:
                rates[ramp] = lane.rate[j]
                ramp_of[j] = -1
                done += 1
                continue
            kind, read, size, sigma = _best_event(steps, lane, j, marks, ramp, options.threshold)
            if kind == 0 or events[j] == options.max_jumps:
                rates[ramp] = lane.rate[j]
                ramp_of[j] = -1
                done += 1
                for i in range(1, significance.shape[0]):
                    if steps[i].pivot[j] > 0:
                        significance[i, ramp] = steps[i].residual[j] / np.sqrt(steps[i].precision[j])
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
                if size > 0 and options.averaging:
                    _drop_struck_group(steps, j, lane.rate[j], read_flags, marks, ramp, read)
            for i in range(max(read - 1, 1), min(read + reach + 1, n)):
                if not is_linked(read_flags, marks, ramp, i):
                    steps[i].diff[j] = np.nan
    return count
