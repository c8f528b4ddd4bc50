"""Search a block of ramps for jumps and fit it, by either method."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from mipscore.ramps.fitting import likelihood, paper
from mipscore.ramps.fitting.bends import may_be_curved, remove_curvature
from mipscore.ramps.fitting.block import FOUND_DTYPE, VETO, RampBlock, Search, drop_short_segments, join_rows
from mipscore.ramps.fitting.curves import (
    doubt_events,
    find_doubtful,
    find_lone_steps,
    find_runs,
    rate_scatter,
    with_weak_events,
    without_curves,
)
from mipscore.ramps.fitting.lines import line_variances
from mipscore.ramps.fitting.solution import Solution, solve
from mipscore.ramps.settings import JumpSettings, SlopeSettings

Allowance = Literal["nonlinearity", "curves"]
ALL_ALLOWANCES = get_args(Allowance)
_WHOLE_RAMP = 1 << 20


@dataclass(frozen=True, eq=False)
class BlockFit:
    """Per ramp: the slope and its variance in DN per read, and the variances of the noise that they assume."""

    slope: np.ndarray
    variance: np.ndarray
    white: np.ndarray
    """As `RampBlock.white_at` gives it."""
    correlated: np.ndarray
    chi2: np.ndarray
    """Reduced; NaN with fewer than two differences."""
    poor: np.ndarray
    """True where no line fits the ramp. Its variance then covers its scatter and the change in its rate."""
    doubtful: np.ndarray
    """The numbers of the ramps whose first search may have taken nonlinearity or a curve for jumps."""
    found: np.ndarray
    """`FOUND_DTYPE` rows."""
    significance: np.ndarray
    """(read, ramp): σ of a further jump before each read, NaN where none could be. Empty unless asked for."""


def upward_threshold(jumps: JumpSettings, slopes: SlopeSettings) -> float:
    return jumps.threshold - jumps.upward_bonus if slopes.method == "likelihood" else jumps.threshold


def reads_after_hit(jumps: JumpSettings) -> int:
    return _WHOLE_RAMP if jumps.until_reset else jumps.after_hit


@dataclass(eq=False)
class _Searched:
    """A block with the flags and marks that a search has left, and what that found."""

    block: RampBlock
    rates: np.ndarray
    found: np.ndarray
    significance: np.ndarray

    @property
    def events(self) -> np.ndarray:
        """(ramp,): how many."""
        return np.bincount(self.found["ramp"], minlength=len(self.rates))

    def take(self, ramps: np.ndarray) -> "_Searched":
        """A copy of some of the ramps, which must be in order."""
        place = np.full(len(self.rates), -1, np.int32)
        place[ramps] = np.arange(len(ramps))
        found = self.found.compress(place.take(self.found["ramp"]) >= 0)
        found["ramp"] = place[found["ramp"]]
        return _Searched(self.block.take(ramps), self.rates[ramps], found, self.significance[:, ramps])

    def put(self, ramps: np.ndarray, other: "_Searched") -> None:
        """The reverse of `take`. The reads and the noise stay as they are."""
        self.block.read_flags[:, ramps] = other.block.read_flags
        self.block.marks[:, ramps] = other.block.marks
        self.rates[ramps] = other.rates
        self.significance[:, ramps] = other.significance
        kept = np.ones(len(self.rates), bool)
        kept[ramps] = False
        new = other.found.copy()
        new["ramp"] = ramps[new["ramp"]]
        self.found = join_rows(self.found.compress(kept.take(self.found["ramp"])), new)


@dataclass(frozen=True)
class _Searcher:
    options: Search
    method: str
    explain: bool

    def search(self, block: RampBlock) -> _Searched:
        n, count = block.reads.shape
        rates = np.zeros(count, np.float32)
        found = np.empty(count * self.options.max_jumps, FOUND_DTYPE)
        significance = np.full((n if self.explain else 0, count), np.nan, np.float32)
        ramps = block.reads, block.read_flags, block.marks, block.white, block.walk, block.photon
        arguments = (*ramps, self.options, rates, found, significance, block.intervals)
        if self.method == "paper":
            events = paper.search(*arguments, line_variances(n))
        else:
            events = likelihood.search(*arguments, *likelihood.workspace(n))
        return _Searched(block, rates, join_rows(found[:events]), significance)

    def solve(self, searched: _Searched) -> Solution:
        block = searched.block
        return solve(block, block.correlated_at(searched.rates), searched.rates, bend=self.options.bend)

    def allow_for_nonlinearity(self, unsearched: RampBlock, searched: _Searched, ramps: np.ndarray) -> None:
        """Search these bright ramps again without their nonlinearity, and keep that unless it needs more events."""
        bent = unsearched.take(ramps)
        second = self.search(replace(bent, reads=remove_curvature(bent, searched.rates[ramps])))
        better = np.flatnonzero(second.events <= searched.events[ramps])
        searched.put(ramps[better], second.take(better))

    def allow_for_curves(self, unsearched: RampBlock, searched: _Searched, misfit: np.ndarray) -> None:
        """Search again without each ramp's smooth curve, and keep that where it needs fewer events.

        Where the events were unlike hits, and the curve does not clear that up, search once more with the ramp's
        own scatter for its noise.
        """
        runs = find_runs(unsearched, searched.block, searched.rates)
        second = self.search(without_curves(unsearched, runs.smooth, searched.rates))
        rough = doubt_events(searched.block, searched.found, runs, misfit).grave
        uneven = with_weak_events(runs.smooth, searched.found)
        better = np.flatnonzero(second.events < searched.events)
        if len(better):
            second = second.take(better)
            searched.put(better, second)
            runs_left = find_runs(unsearched.take(better), second.block, second.rates)
            rough[better] &= doubt_events(second.block, second.found, runs_left, self.solve(second).misfit).slight
        rough = np.flatnonzero(rough)
        if len(rough):
            block = unsearched.take(rough)
            lone = find_lone_steps(block, uneven[:, rough])
            smooth = np.ascontiguousarray(uneven[:, rough] & ~lone)
            straight = without_curves(block, smooth, searched.rates[rough])
            vetoes = (runs.inside[:, rough] & ~lone) * np.uint8(VETO) & ~block.marks
            straight.marks[:] |= vetoes
            third = self.search(replace(straight, walk=block.walk + rate_scatter(block, smooth)))
            third.block.marks[:] ^= vetoes
            searched.put(rough, third)


def fit_block(
    block: RampBlock,
    jumps: JumpSettings,
    slopes: SlopeSettings,
    *,
    explain: bool = False,
    allow_for: Collection[Allowance] = ALL_ALLOWANCES,
) -> BlockFit:
    """Fit every ramp, updating the block's `read_flags` and `marks`.

    `explain` also keeps the significances. `allow_for` names the reasons for which a ramp may be searched again.
    """
    n = len(block.reads)
    options = Search(
        threshold=jumps.threshold,
        upward=upward_threshold(jumps, slopes),
        after_hit=reads_after_hit(jumps),
        bend=jumps.bend / 100,
        max_jumps=min(jumps.max_jumps, n) if jumps.enabled else 0,
        averaging=float(block.averaging),
    )
    searcher = _Searcher(options, slopes.method, explain)
    if not jumps.bend:
        allow_for = ()
    unsearched = block.with_own_flags() if allow_for else block
    searched = searcher.search(block)
    bent = may_be_curved(block, searched.rates, searched.found)
    if "nonlinearity" in allow_for and len(bent):
        searcher.allow_for_nonlinearity(unsearched, searched, bent)
    solution = searcher.solve(searched)
    # A ramp may have more or less of a shared curve than was taken out, so that casts doubt as its own would.
    misfit = solution.misfit
    if block.shared_curvature is not None:
        misfit = np.where(solution.excess > 0, misfit + 1, misfit)
    doubtful = find_doubtful(block, searched.found, misfit)
    if "curves" in allow_for and len(doubtful):
        again = searched.take(doubtful)
        searcher.allow_for_curves(unsearched.take(doubtful), again, solution.misfit[doubtful])
        searched.put(doubtful, again)
        for whole, part in zip(solution, searcher.solve(again), strict=True):
            whole[doubtful] = part
    # The fit cannot use a lone read anyway, so it is flagged only for `explain`.
    if explain or slopes.min_reads > 2:
        drop_short_segments(block.read_flags, block.marks, slopes.min_reads)
    if slopes.min_reads > 2:
        solution = searcher.solve(searched)
    correlated = block.correlated_at(searched.rates)
    white = block.white_at(correlated)
    slope, variance = solution[:2]
    if slopes.method == "paper":
        ramps = block.reads, block.read_flags, block.marks
        slope, variance = paper.fit(*ramps, white, correlated, block.intervals, line_variances(n))
    excess = solution.excess if slopes.cover_poor_fits else np.zeros_like(variance)
    return BlockFit(
        slope=slope,
        variance=variance + excess,
        white=white,
        correlated=correlated,
        chi2=solution.chi2,
        poor=excess > 0,
        doubtful=np.flatnonzero(np.bincount(np.concatenate([bent, doubtful]))),
        found=searched.found,
        significance=searched.significance,
    )
