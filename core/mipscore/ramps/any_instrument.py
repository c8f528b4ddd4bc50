"""`fit_ramps`: the jump search and fit for ramps from any detector."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mipscore.instrument.flags import JumpKind
from mipscore.parallel import map_chunks
from mipscore.ramps.arguments import check_count, check_ramps, check_setting
from mipscore.ramps.fitting.fit import fit_block, upward_threshold
from mipscore.ramps.fitting.missed_hits import CLEAR, hit_density, variance_with_missed_hits
from mipscore.ramps.screening import screened_block
from mipscore.ramps.settings import JumpSettings, SlopeSettings

_CHUNK = 5000
"""Ramps at a time; four times as many if they are short."""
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
        True where a read was missing, clipped, saturated, a noise spike, in a bad pixel, or dropped by `reject_first`
        or `reject_after_hit`.
    """

    slope: np.ndarray
    error: np.ndarray
    jumps: np.ndarray
    rejected: np.ndarray


def fit_ramps(
    reads: ArrayLike,
    read_time: ArrayLike,
    gain: ArrayLike,
    read_noise: ArrayLike,
    *,
    method: Literal["likelihood", "paper"] = "likelihood",
    threshold: float = 4.0,
    upward_bonus: float | None = None,
    correlated_noise: ArrayLike = 0.0,
    saturation: ArrayLike | None = None,
    reject_first: int = 0,
    reject_after_hit: int = 0,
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
    read_noise : float or array_like, shape (...)
        The rms white noise of one read, in DN.
    method : {"likelihood", "paper"}, default "likelihood"
        Generalised least squares on the read differences (Brandt 2024), or the jump search and line fit of
        Gordon et al. (2005).
    threshold : float, default 4.0
        The significance that a jump must reach, from 2 to 20 σ.
    upward_bonus : float, optional
        How far the likelihood method lowers `threshold` for upward jumps, from 0 to 1.5 σ. The default is 0.7 if
        the ramps have more than one 5σ hit per 500 reads, and otherwise 0. By default `error` also allows for hits
        too small to find, judging by how many are found. Give a number to make each ramp's result independent of the
        others; `error` then holds the noise alone.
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

    Returns
    -------
    RampFit
        `slope` and `error` in DN/s, with shape (...), and the boolean `jumps` and `rejected`, shaped like `reads`.
        `slope` and `error` are Quantities if `reads` has a unit.

    Raises
    ------
    InputError
        If an argument has the wrong type, shape or unit, or is out of range.

    Notes
    -----
    The search of a ramp stops at 12 jumps and spikes, or at one for every 8 reads if that is more.
    """
    ramps = check_ramps(reads, read_time, gain, read_noise, correlated_noise, saturation)
    first = check_count("reject_first", reject_first)
    fitting = check_setting("method", method, SlopeSettings(), "method")
    search = check_setting("threshold", threshold, JumpSettings(), "threshold")
    search = check_setting("reject_after_hit", reject_after_hit, search, "after_hit")
    n, count = ramps.reads.shape
    slope, error = np.empty(count), np.empty(count)
    jumps, rejected = np.zeros((n, count), bool), np.empty((n, count), bool)

    density = 0.0
    if upward_bonus is None:
        sample, _ = screened_block(ramps, slice(None, None, count // _SAMPLED + 1), first)
        hits = fit_block(sample, JumpSettings(threshold=CLEAR, upward_bonus=0.0), fitting)
        density = hit_density(sample, hits)
        clear = np.count_nonzero((hits.found["kind"] == JumpKind.JUMP) & (hits.found["dn"] > 0))
        upward_bonus = search.upward_bonus if clear > _FREQUENT * n * np.isfinite(hits.slope).sum() else 0.0
    search = check_setting("upward_bonus", upward_bonus, search, "upward_bonus")
    # A long ramp may have more hits than the setting, which is made for MIPS, can allow.
    search = search.model_copy(update={"max_jumps": max(search.max_jumps, n // 8)})
    upward, bend = upward_threshold(search, fitting), search.bend / 100

    def work(chunk: slice) -> None:
        block, scale = screened_block(ramps, chunk, first)
        fit, per_second = fit_block(block, search, fitting), 1 / (scale * ramps.read_time)
        variance = variance_with_missed_hits(block, fit, density, upward, bend) if density else fit.variance
        slope[chunk], error[chunk] = fit.slope * per_second, np.sqrt(variance) * per_second
        found = fit.found.compress(fit.found["kind"] == JumpKind.JUMP.value)
        jumps.put(found["read"].astype(int) * count + found["ramp"] + chunk.start, True)
        rejected[:, chunk] = block.read_flags != 0

    map_chunks(work, count, _CHUNK * (4 if n <= 20 else 1))
    cube = (n, *ramps.shape)
    return RampFit(ramps.as_rate(slope), ramps.as_rate(error), jumps.reshape(cube), rejected.reshape(cube))
