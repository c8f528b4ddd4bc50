"""Search a block of ramps for jumps and fit it, by either method."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mipscore.ramps.fitting import likelihood, paper
from mipscore.ramps.fitting.bends import may_be_curved, remove_curvature
from mipscore.ramps.fitting.block import FOUND_DTYPE, RampBlock, Search, drop_short_segments, join_rows, linked
from mipscore.ramps.fitting.lines import line_variances
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.robust import divide

_WHOLE_RAMP = 1 << 20


@dataclass(frozen=True, eq=False)
class BlockFit:
    """Per ramp: the slope and its variance in DN per read, and the correlated variance that they assume."""

    slope: np.ndarray
    variance: np.ndarray
    correlated: np.ndarray
    chi2: np.ndarray
    """Reduced; NaN with fewer than two differences."""
    poor: np.ndarray
    """True where no line fits the ramp. Its variance then covers the change in its rate."""
    found: np.ndarray
    """`FOUND_DTYPE` rows."""
    significance: np.ndarray
    """(read, ramp): σ of a further jump before each read, NaN where none could be. Empty unless asked for."""


def upward_threshold(jumps: JumpSettings, slopes: SlopeSettings) -> float:
    return jumps.threshold - jumps.upward_bonus if slopes.method == "likelihood" else jumps.threshold


def reads_after_hit(jumps: JumpSettings) -> int:
    return _WHOLE_RAMP if jumps.until_reset else jumps.after_hit


class _Searched(NamedTuple):
    rates: np.ndarray
    found: np.ndarray
    significance: np.ndarray


def _search(block: RampBlock, options: Search, method: str, explain: bool) -> _Searched:
    n, count = block.reads.shape
    rates = np.zeros(count, np.float32)
    found = np.empty(count * options.max_jumps, FOUND_DTYPE)
    significance = np.full((n if explain else 0, count), np.nan, np.float32)
    noise = block.white, block.walk, block.photon
    arguments = (block.read_flags, block.marks, *noise, options, rates, found, significance, block.intervals)
    if method == "paper":
        events = paper.search(block.reads, *arguments, line_variances(n))
    else:
        events = likelihood.search(block.reads, *arguments, *likelihood.workspace(n))
    return _Searched(rates, join_rows(found[:events]), significance)


def _search_allowing_curvature(block: RampBlock, options: Search, method: str, explain: bool) -> _Searched:
    """Search bright ramps with small jumps again without their curvature, and keep that unless it finds more."""
    unsearched = replace(block, read_flags=block.read_flags.copy(), marks=block.marks.copy())
    rates, found, significance = first = _search(block, options, method, explain)
    ramps = may_be_curved(block, rates, found)
    if not len(ramps):
        return first
    curved = unsearched.take(ramps)
    second = _search(replace(curved, reads=remove_curvature(curved, rates[ramps])), options, method, explain)
    before = np.bincount(found["ramp"], minlength=len(rates))[ramps]
    better = np.bincount(second.found["ramp"], minlength=len(ramps)) <= before
    redone = (curved.read_flags, curved.marks, second.rates, second.significance)
    for whole, part in zip((block.read_flags, block.marks, rates, significance), redone, strict=True):
        whole[..., ramps[better]] = part[..., better]
    new = second.found.compress(better[second.found["ramp"]])
    new["ramp"] = ramps[new["ramp"]]
    kept = np.ones(len(rates), bool)
    kept[ramps[better]] = False
    return _Searched(rates, join_rows(found.compress(kept.take(found["ramp"])), new), significance)


def fit_block(block: RampBlock, jumps: JumpSettings, slopes: SlopeSettings, explain: bool = False) -> BlockFit:
    """Fit every ramp, updating the block's `read_flags`. `explain` also keeps the significances."""
    n = len(block.reads)
    most = min(jumps.max_jumps, n) if jumps.enabled else 0
    options = Search(jumps.threshold, upward_threshold(jumps, slopes), reads_after_hit(jumps), jumps.bend / 100, most)
    search = _search_allowing_curvature if jumps.bend else _search
    rates, found, significance = search(block, options, slopes.method, explain)
    # The fit cannot use a lone read anyway, so it is flagged only for `explain`.
    if explain or slopes.min_reads > 2:
        drop_short_segments(block.read_flags, block.marks, slopes.min_reads)
    ramps, correlated = (block.reads, block.read_flags, block.marks), block.walk + block.photon * np.maximum(rates, 0)
    if slopes.method == "paper":
        slope, variance = paper.fit(*ramps, block.white, correlated, block.intervals, line_variances(n))
        chi2 = likelihood.fit(*ramps, block.white, correlated, rates, block.intervals)[2]
    else:
        slope, variance, chi2 = likelihood.fit(*ramps, block.white, correlated, rates, block.intervals)
    chi2 = divide(np.maximum(chi2, 0), (linked(block).sum(axis=0) - 1).astype(np.float32))
    return BlockFit(slope, variance, correlated, chi2, np.zeros(len(slope), bool), found, significance)
