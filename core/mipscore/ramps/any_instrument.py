"""`fit_ramps`: the jump search and fit for ramps from any detector."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mipscore.instrument.flags import JumpKind
from mipscore.parallel import map_chunks
from mipscore.ramps.arguments import check_count, check_groups, check_ramps, check_setting
from mipscore.ramps.fitting.block import RampBlock
from mipscore.ramps.fitting.fit import ALL_ALLOWANCES, Allowance, fit_block, upward_threshold
from mipscore.ramps.fitting.missed_hits import CLEAR, hit_density, variance_with_missed_hits
from mipscore.ramps.measuring.arrays import measure_ramps
from mipscore.ramps.screening import screened_block
from mipscore.ramps.settings import JumpSettings, SlopeSettings

_CHUNK = 10_000
"""Ramps at a time; twice as many if they are short."""
_SAMPLED = 1000
_FREQUENT = 1 / 500
"""Clear hits per read. Where they are rarer, a lower threshold adds more false jumps than it finds real ones."""


@dataclass(frozen=True, eq=False)
class RampFit:
    """The slopes, uncertainties and flags that `fit_ramps` returns for reads of shape (n_reads, ...).

    Attributes
    ----------
    slope : ndarray of float or Quantity, shape (...)
        The slope of each ramp, in DN/s, or in the reads' unit per second if they have one. NaN where no two
        consecutive reads are usable.
    error : ndarray of float or Quantity, shape (...)
        The 1σ uncertainty of `slope`, in the same unit. NaN where `slope` is NaN.
    jumps : ndarray of bool, shape (n_reads, ...)
        True at the first read after each jump.
    rejected : ndarray of bool, shape (n_reads, ...)
        True where a read was missing, clipped, saturated, a noise spike, in a bad pixel, off the line in every pixel,
        or dropped by `reject_first` or `reject_after_hit`.
    chi2 : ndarray of float, shape (...)
        The reduced χ² of each ramp about its line. NaN where fewer than two differences of reads are left.
    poor_fit : ndarray of bool, shape (...)
        True where no line fits the ramp. `error` then covers its scatter and the change in its rate.
    """

    slope: np.ndarray
    error: np.ndarray
    jumps: np.ndarray
    rejected: np.ndarray
    chi2: np.ndarray
    poor_fit: np.ndarray


def fit_ramps(
    reads: ArrayLike,
    read_time: ArrayLike,
    gain: ArrayLike,
    read_noise: ArrayLike | None = None,
    *,
    method: Literal["likelihood", "paper"] = "likelihood",
    threshold: float = 4.0,
    upward_bonus: float | None = None,
    correlated_noise: ArrayLike = 0.0,
    saturation: ArrayLike | None = None,
    reject_first: int = 0,
    reject_after_hit: int = 0,
    frames_per_group: int = 1,
    frame_time: ArrayLike | None = None,
) -> RampFit:
    """Find the jumps in ramps and fit their slopes.

    The reads, times, gain, noise and saturation level may be astropy Quantities. Where a map of gain, noise or
    saturation is NaN, masked or out of range, that pixel alone gets a NaN slope.

    Parameters
    ----------
    reads : array_like, shape (n_reads, ...)
        From 2 to 32767 non-destructive reads of each ramp, in data numbers (DN). NaN and masked reads are skipped,
        and so are reads clipped at either end of the converter's range.
    read_time : float or array_like, shape (n_reads,)
        The interval between reads, or the time of each read, in s. The times may be unevenly spaced.
    gain : float or array_like, shape (...)
        Electrons per DN.
    read_noise : float or array_like, shape (...), optional
        The rms white noise of one frame, in DN. With None, the white and correlated noise are measured from the ramps,
        the shape that they all share is taken out, and first or last reads that are off the line in every pixel are
        rejected. In reads shaped (n_reads, ..., y, x), each image is an integration with a shape of its own.
    method : {"likelihood", "paper"}, default "likelihood"
        Generalised least squares on the read differences (Brandt 2024), or the jump search and line fit of
        Gordon et al. (2005).
    threshold : float, default 4.0
        The significance that a jump must reach, from 2 to 20 σ.
    upward_bonus : float, optional
        How far the likelihood method lowers `threshold` for upward jumps, from 0 to 1.5 σ. The default is 0.7 if
        the ramps have more than one 5σ hit per 500 reads, and otherwise 0. By default `error` also allows for hits
        too small to find, judging by how many are found. Give a number to make each ramp's result independent of the
        others; `error` then has no such allowance.
    correlated_noise : float or array_like, shape (...), default 0.0
        The rms random walk that each read interval adds beyond photon noise, in DN. With uneven reads this is for
        the mean interval, and its variance grows in proportion to time.
    saturation : float or array_like, shape (...), optional
        Reads at or above this level, in DN, are rejected with all later ones, as is a plateau more than a quarter of
        the way up to it. The default is the largest value of an integer type, and no limit for floats.
    reject_first : int, default 0
        The number of reads to reject at the start of each ramp.
    reject_after_hit : int, default 0
        The number of reads to reject after each upward jump, from 0 to 20.
    frames_per_group : int, default 1
        The number of consecutive frames that are averaged into each read, as in JWST's groups.
    frame_time : float, optional
        The time between those frames, in s. By default no frame is skipped between groups.

    Returns
    -------
    RampFit
        `slope` and `error` in DN/s, `chi2` and `poor_fit`, with shape (...), and the boolean `jumps` and `rejected`,
        shaped like `reads`. `slope` and `error` are Quantities if `reads` has a unit.

    Raises
    ------
    InputError
        If an argument has the wrong type, shape or unit, or is out of range.

    Notes
    -----
    The search of a ramp stops at 12 jumps and spikes, or at one for every 8 reads if that is more.

    Errors hold read noise, photon noise and the random walk. With a given noise and `upward_bonus=None` they also
    allow for hits too small to find. Those are taken to be as frequent, per logarithm of size, as the hits found
    between 5σ and 20σ.

    `gain`, `read_noise`, `correlated_noise` and `saturation` are numbers, or have the shape of one read. Use
    infinity for a pixel with no saturation level. A map with no good pixel is refused.

    In astropy Quantities, DN, ADU and counts are taken as the same unit, and the gain converts between them and
    electrons. A plain number is in the unit of the reads.

    Integers at either end of their type are rejected. In a wider type, so are two or more reads at 0 or −32768 in a
    ramp that never goes lower, and a ramp's end that stays at 4095, 65535 or another such 2ⁿ − 1.

    If a ramp's only two differences disagree, the higher is taken as a hit. If the lower one clearly falls, the
    likelihood method rejects the read between them instead, and the slope is NaN.

    Scale and pedestal do not matter, provided that the type of `reads` can hold the signal. Float32 cannot on a
    pedestal of 2³¹, where its steps are 256 DN.
    """
    ramps = check_ramps(reads, read_time, gain, 1.0 if read_noise is None else read_noise, correlated_noise, saturation)
    ramps = check_groups(ramps, frames_per_group, frame_time)
    first = check_count("reject_first", reject_first)
    fitting = check_setting("method", method, SlopeSettings(), "method")
    search = check_setting("threshold", threshold, JumpSettings(), "threshold")
    search = check_setting("reject_after_hit", reject_after_hit, search, "after_hit")
    if upward_bonus is not None:
        search = check_setting("upward_bonus", upward_bonus, search, "upward_bonus")
    n, count = ramps.reads.shape
    # A long ramp may have more hits than the setting, which is made for MIPS, can allow.
    search = search.model_copy(update={"max_jumps": max(search.max_jumps, n // 8)})
    measured = measure_ramps(ramps, first) if read_noise is None and count else None

    ramps = measured.ramps if measured else ramps

    def block_of(chosen: slice | np.ndarray) -> tuple[RampBlock, np.ndarray]:
        some, chunk = (ramps, chosen) if isinstance(chosen, slice) else (ramps.take(chosen), slice(0, None))
        block, scale = screened_block(some, chunk, first)
        return measured.prepare(block, chosen, scale) if measured else block, scale

    density = 0.0
    if upward_bonus is None:
        sample, _ = block_of(slice(None, None, count // _SAMPLED + 1))
        hits = fit_block(sample, JumpSettings(threshold=CLEAR, upward_bonus=0.0), fitting)
        # A measured noise has the missed hits in it already.
        density = 0.0 if measured else hit_density(sample, hits)
        clear = np.count_nonzero((hits.found["kind"] == JumpKind.JUMP) & (hits.found["dn"] > 0))
        if clear <= _FREQUENT * n * np.isfinite(hits.slope).sum():
            search = search.model_copy(update={"upward_bonus": 0.0})
    upward = upward_threshold(search, fitting)

    slope = np.empty(count)
    error = np.empty(count)
    chi2 = np.empty(count, np.float32)
    poor_fit = np.empty(count, bool)
    jumps = np.empty((n, count), bool)
    rejected = np.empty((n, count), bool)

    def fit_into_place(chosen: slice | np.ndarray, *, allow_for: Collection[Allowance]) -> np.ndarray:
        """Returns the doubtful ones."""
        block, scale = block_of(chosen)
        fit = fit_block(block, search, fitting, allow_for=allow_for)
        variance = fit.variance
        if density:
            variance = variance_with_missed_hits(block, fit, density, upward, search.bend / 100)
        per_second = 1 / (scale * ramps.read_time)
        slope[chosen] = fit.slope * per_second
        error[chosen] = np.sqrt(variance) * per_second
        chi2[chosen] = fit.chi2
        poor_fit[chosen] = fit.poor
        # With no hand edits, the only marks are the jumps.
        jumps[:, chosen] = block.marks.view(bool)
        rejected[:, chosen] = block.read_flags != 0
        return chosen.start + fit.doubtful if isinstance(chosen, slice) else chosen[fit.doubtful]

    # The few ramps that may be curved are gathered and fitted again, which is quicker than a few in every chunk.
    size = _CHUNK * (2 if n <= 20 else 1)
    doubtful = np.concatenate([np.empty(0, int), *map_chunks(partial(fit_into_place, allow_for=()), count, size)])
    map_chunks(lambda chunk: fit_into_place(doubtful[chunk], allow_for=ALL_ALLOWANCES), len(doubtful), _CHUNK // 8)
    return RampFit(
        slope=ramps.as_rate(slope),
        error=ramps.as_rate(error),
        jumps=jumps.reshape(n, *ramps.shape),
        rejected=rejected.reshape(n, *ramps.shape),
        chi2=chi2.reshape(ramps.shape),
        poor_fit=poor_fit.reshape(ramps.shape),
    )
