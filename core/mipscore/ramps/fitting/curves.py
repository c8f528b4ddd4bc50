"""Tell a change in a ramp's rate from a run of jumps.

A *stretch* is a series of consecutive differences that the search has cut out of a ramp. It is a *run* if it has more
events than hits would put side by side, unless its first step dwarfs the rest, for that is a hit with a tail.

Three things keep a curved ramp from being cut into jumps.

1. The search adds (1.5% of the signal)² to the variance of each difference. A bright ramp with small jumps is
   searched again without the trend of its differences with its level, which is its nonlinearity.
2. A ramp that has a jump and is still curved, or has several weak or falling jumps, is fitted with a smooth curve.
   Its rate is a parabola in time plus a decay. The ramp is searched again without the curve, and that result is
   kept if it has fewer events.
3. If the events are still unlike hits, the scatter of the ramp's own differences becomes its noise in a last
   search. A *run* is never taken for hits: that is four jumps in a row, or three in a ramp of up to 16 reads. A
   first step that holds 80% of the run is a hit with a tail. A step that dwarfs all others, such as a reset, is no
   part of the scatter or of a run, wherever it lies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import JumpKind
from mipscore.ramps.fitting.block import BREAK, RESET, SPIKE, TINY_VARIANCE, RampBlock, interval, is_linked, sum_down
from mipscore.robust import nanmedian

_JUMP = int(JumpKind.JUMP)
_WEAK = 8.0
"""σ. The search cuts a curve until what is left is just under the threshold, so its last jumps are weak."""
_DOUBTFUL_MISFIT = 0.75
_TAIL = 0.2
"""The largest share of a hit's step that its tail may hold."""
_DWARFS = 4.0
"""How many times further from the median rate than any other a difference must be to count as a lone step."""
_FEWEST_FOR_A_LONE_STEP = 6
_DECAY = 0.1
"""The time constant of the settling after a reset, as a fraction of the ramp."""
_SHORT_RAMP = 16
"""Reads. In a longer ramp, three hits in a row are too likely for them to be taken as a change of rate."""
_READS_PER_WEAK_HIT = 40
_CURVE_ERROR = 0.5
_TERMS = 4
_TERM_EVIDENCE = 4.0
"""The fall in χ² for which a further term is fitted."""
_DIFFERENCES_PER_TERM = 3


@inner_kernel()
def _oddness(kind: int, sigma: float) -> int:
    """How far an event is from a clear hit. A fall counts twice, since no hit makes one."""
    if sigma < 0 and kind == _JUMP:
        return 2
    return 1 if sigma < _WEAK else 0


@kernel()
def _tally_events(found: np.ndarray, read_flags: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """(3, ramp): the number of events, the sum of their oddness, and the most jumps in a row."""
    tally = np.zeros((3, marks.shape[1]), np.int16)
    for event in found:
        ramp = event["ramp"]
        tally[0, ramp] += 1
        tally[1, ramp] += _oddness(event["kind"], event["sigma"])
        in_a_row = 1
        read = event["read"] + 1
        while read < len(marks) and not is_linked(read_flags, marks, ramp, read):
            in_a_row += 1 if marks[read, ramp] & BREAK or read_flags[read, ramp] == SPIKE else 0
            read += 1
        tally[2, ramp] = max(tally[2, ramp], in_a_row)
    return tally


def find_doubtful(block: RampBlock, found: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """The ramps of a searched block that have an event and a doubtful fit, many odd events, or three in a row."""
    events, oddness, in_a_row = _tally_events(found, block.read_flags, block.marks)
    many_odd = oddness > len(block.reads) // _READS_PER_WEAK_HIT
    many_odd &= oddness > 1
    return np.flatnonzero(((events > 0) & (misfit > _DOUBTFUL_MISFIT)) | many_odd | (in_a_row > 2))


class Runs(NamedTuple):
    inside: np.ndarray
    """(read, ramp): true if the difference before the read lies in a run."""
    smooth: np.ndarray
    """(read, ramp): true if it lies in a run or in a segment."""


def find_runs(unsearched: RampBlock, searched: RampBlock, rates: np.ndarray) -> Runs:
    """From the same ramps before and after the search, which found these `rates` in DN per interval."""
    # A hit in the middle of an averaged group steps up twice.
    onset = 2 if searched.averaging else 1
    shortest = 3 if len(searched.reads) <= _SHORT_RAMP else 4
    before = unsearched.read_flags, unsearched.marks
    after = searched.read_flags, searched.marks
    return Runs(*_find_runs(unsearched.reads, *before, *after, rates, onset, shortest, searched.intervals))


@kernel()
def _find_runs(
    reads: np.ndarray,
    old_flags: np.ndarray,
    old_marks: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    rates: np.ndarray,
    onset: int,
    shortest: int,
    intervals: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    n, ramps = reads.shape
    inside = np.zeros((n, ramps), np.bool_)
    smooth = np.zeros((n, ramps), np.bool_)
    for ramp in range(ramps):
        length = events = 0
        head = tail = 0.0
        for i in range(1, n + 1):
            kept = i < n and is_linked(read_flags, marks, ramp, i)
            if i < n and not kept and is_linked(old_flags, old_marks, ramp, i):
                step = reads[i, ramp] - reads[i - 1, ramp] - rates[ramp] * interval(intervals, i)
                if length < onset:
                    head += step
                else:
                    tail += abs(step)
                if marks[i, ramp] & BREAK or read_flags[i, ramp] == SPIKE:
                    events += 1
                length += 1
                continue
            if events >= shortest and tail > _TAIL * (head + tail):
                for k in range(i - length, i):
                    inside[k, ramp] = smooth[k, ramp] = True
            if kept:
                smooth[i, ramp] = True
            length = events = 0
            head = tail = 0.0
    return inside, smooth


def without_curves(block: RampBlock, smooth: np.ndarray, rates: np.ndarray) -> RampBlock:
    """A copy of the block, less the changes of rate that a fit to the `smooth` differences finds.

    The rate is a parabola in the time since the last reset, plus a decay. Terms that a ramp does not show are left out.
    No real curve is quite of that form, so a share of the rate's variance is added to the ramp's correlated noise.
    """
    correlated = block.correlated_at(rates)
    straight = replace(block.with_own_flags(), reads=block.reads.copy(), walk=block.walk.copy())
    ramps = straight.reads, straight.walk, block.read_flags, smooth
    room = np.zeros((_TERMS, len(smooth))), np.empty((_TERMS, _TERMS + 1)), np.empty(_TERMS + 1)
    _subtract_curves(*ramps, block.white_at(correlated), correlated, block.intervals, *room)
    return straight


@inner_kernel(error_model="numpy")
def _fill_terms(terms: np.ndarray, read_flags: np.ndarray, ramp: int, intervals: np.ndarray | None) -> None:
    """(term, read): what each term of the rate adds to the difference before the read."""
    n = len(read_flags)
    start = 0.0
    for i in range(1, n):
        span = interval(intervals, i)
        time = (start + span / 2) / (n - 1)
        start = 0.0 if read_flags[i, ramp] == RESET else start + span
        if terms[1, i] == span * time:
            continue  # as for the ramp before
        terms[0, i] = span
        terms[1, i] = span * time
        terms[2, i] = span * np.exp(-time / _DECAY)
        terms[3, i] = span * time * time


@inner_kernel(error_model="numpy")
def _solve_in_place(equations: np.ndarray, most: int) -> int:
    """Solve the normal equations of the first two terms, and of those others up to `most` that the data call for.

    Returns their number. The last column becomes the solution.
    """
    count = 2
    for row in range(most):
        # The ridge leaves out a term that the others can stand for.
        equations[row, row] += 1e-12 * equations[0, 0]
        if equations[row, _TERMS] ** 2 > _TERM_EVIDENCE * equations[row, row]:
            count = max(count, row + 1)
        for below in range(row + 1, most):
            factor = equations[below, row] / equations[row, row]
            for column in range(_TERMS + 1):
                equations[below, column] -= factor * equations[row, column]
    for row in range(count - 1, -1, -1):
        for column in range(row + 1, count):
            equations[row, _TERMS] -= equations[row, column] * equations[column, _TERMS]
        equations[row, _TERMS] /= equations[row, row]
    return count


@kernel(error_model="numpy")
def _subtract_curves(
    reads: np.ndarray,
    walk: np.ndarray,
    read_flags: np.ndarray,
    smooth: np.ndarray,
    white: np.ndarray,
    correlated: np.ndarray,
    intervals: np.ndarray | None,
    terms: np.ndarray,
    equations: np.ndarray,
    swept: np.ndarray,
) -> None:
    """Generalised least squares by the sweep of `likelihood`. `swept` holds L⁻¹ of each term, and then of the data."""
    n, ramps = reads.shape
    for ramp in range(ramps):
        _fill_terms(terms, read_flags, ramp, intervals)
        for column in range(_TERMS + 1):
            swept[column] = 0
            for row in range(_TERMS):
                equations[row, column] = 0
        used = 0
        pivot = 0.0
        for i in range(1, n):
            if not smooth[i, ramp]:
                pivot = 0.0
                continue
            used += 1
            lower = white[ramp] * pivot
            pivot = 1 / ((2 - lower) * white[ramp] + (correlated[ramp] + TINY_VARIANCE) * interval(intervals, i))
            for row in range(_TERMS):
                swept[row] = terms[row, i] + lower * swept[row]
            swept[_TERMS] = reads[i, ramp] - reads[i - 1, ramp] + lower * swept[_TERMS]
            for row in range(_TERMS):
                for column in range(_TERMS + 1):
                    equations[row, column] += swept[row] * pivot * swept[column]
        if used < _DIFFERENCES_PER_TERM:
            continue
        count = _solve_in_place(equations, min(1 + used // _DIFFERENCES_PER_TERM, _TERMS))
        # The mean rate stays in the ramp, since it sets the photon noise.
        rise = 0.0
        for i in range(1, n):
            for row in range(1, count):
                rise += equations[row, _TERMS] * terms[row, i]
        curve = total = squares = 0.0
        for i in range(1, n):
            change = -rise * terms[0, i] / (n - 1)
            for row in range(1, count):
                change += equations[row, _TERMS] * terms[row, i]
            curve += change
            reads[i, ramp] -= curve
            if smooth[i, ramp]:
                total += change
                squares += change * change
        variance = (squares - total * total / used) / used
        # The form matters only for a curve that stands clear of the noise.
        walk[ramp] += (
            _CURVE_ERROR * variance * variance / (variance + abs(white[ramp]) + correlated[ramp] + TINY_VARIANCE)
        )


class Doubts(NamedTuple):
    """Each is (ramp,), and true where the events of a search are unlike hits."""

    slight: np.ndarray
    """One is weak or falls, some make a run, or the fit is poor even with them."""
    grave: np.ndarray
    """Too many are weak or fall, some make a run, or the fit is poor even with several."""


def doubt_events(block: RampBlock, found: np.ndarray, runs: Runs, misfit: np.ndarray) -> Doubts:
    """From a searched block, the events `found` in it, their runs, and `Solution.misfit`."""
    events, oddness, _ = _tally_events(found, block.read_flags, block.marks)
    too_odd = oddness > max(len(block.reads) // _READS_PER_WEAK_HIT, 1) + np.where(events > 2, 1, 2)
    has_run = runs.inside.any(axis=0)
    poor = misfit > 1
    slight = (oddness > 0) | has_run | (poor & (events > 0))
    return Doubts(slight=slight, grave=too_odd | has_run | (poor & (events > 2)))


def with_weak_events(smooth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A copy of `Runs.smooth` that also has the differences in which a weak or a falling jump was `found`."""
    weak = found[(found["sigma"] < _WEAK) & (found["kind"] == JumpKind.JUMP)]
    wider = smooth.copy()
    wider[weak["read"], weak["ramp"]] = True
    return wider


def find_lone_steps(block: RampBlock, smooth: np.ndarray) -> np.ndarray:
    """(read, ramp): true for a `smooth` difference that dwarfs the ramp's others, as no change of rate would."""
    spans = 1.0 if block.intervals is None else block.intervals[1:, None]
    rates = np.where(smooth[1:], np.diff(block.reads, axis=0) / spans, np.nan)
    distance = np.zeros(smooth.shape, np.float32)
    distance[1:] = np.nan_to_num(np.abs(rates - nanmedian(rates, axis=0)))
    next_furthest = np.sort(distance, axis=0)[-2]
    return (distance > _DWARFS * next_furthest) & (smooth.sum(axis=0) >= _FEWEST_FOR_A_LONE_STEP)


def rate_scatter(block: RampBlock, smooth: np.ndarray) -> np.ndarray:
    """(ramp,): the variance of the `smooth` differences about their mean rate, in DN² per interval."""
    spans = smooth[1:] * (1.0 if block.intervals is None else block.intervals[1:, None].astype(float))
    diffs = np.where(smooth[1:], np.diff(block.reads, axis=0), 0).astype(float)
    time = sum_down(spans).clip(1e-9)
    rate = sum_down(diffs) / time
    return (sum_down((diffs - rate * spans) ** 2) / time).astype(np.float32)
