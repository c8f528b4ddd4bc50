"""`fit_ramps`: the jump search and fit for ramps from any detector."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mipscore.errors import InputError
from mipscore.instrument.flags import JumpKind, ReadFlag
from mipscore.parallel import map_chunks
from mipscore.ramps.fitting.block import RampBlock
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.saturation import flag_saturation
from mipscore.ramps.settings import JumpSettings, SlopeSettings

_CHUNK = 4000
_SAMPLED = 1000
_FREQUENT = 1 / 500
"""Clear hits per read. Where they are rarer, a lower threshold adds more false jumps than it finds real ones."""


@dataclass(frozen=True, eq=False)
class RampFit:
    """The slopes, uncertainties and flags that `fit_ramps` returns for reads of shape (n_reads, ...).

    Attributes
    ----------
    slope : ndarray of float, shape (...)
        The slope of each ramp, in DN/s. NaN where no two consecutive reads are usable.
    error : ndarray of float, shape (...)
        The 1σ uncertainty of `slope`, in DN/s. NaN where `slope` is NaN.
    jumps : ndarray of bool, shape (n_reads, ...)
        True at the first read after each jump.
    rejected : ndarray of bool, shape (n_reads, ...)
        True where a read was missing, saturated, a noise spike, or dropped by `reject_first` or `reject_after_hit`.
    """

    slope: np.ndarray
    error: np.ndarray
    jumps: np.ndarray
    rejected: np.ndarray


def _per_ramp(name: str, value: ArrayLike, shape: tuple[int, ...], positive: bool = False) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(value, np.float32), shape).ravel()
    except ValueError:
        raise InputError(f"{name} must be a number or have the shape of one read, {shape}") from None
    if not np.all(np.isfinite(values) & ((values > 0) if positive else (values >= 0))):
        raise InputError(f"{name} must be finite and {'positive' if positive else 'not negative'}")
    return values


def fit_ramps(
    reads: ArrayLike,
    read_time: float,
    gain: ArrayLike,
    read_noise: ArrayLike,
    *,
    method: Literal["likelihood", "paper"] = "likelihood",
    threshold: float = 4.0,
    upward_bonus: float | None = None,
    correlated_noise: ArrayLike = 0.0,
    saturation: float | None = None,
    reject_first: int = 0,
    reject_after_hit: int = 0,
) -> RampFit:
    """Find the jumps in evenly sampled ramps and fit their slopes.

    Parameters
    ----------
    reads : array_like, shape (n_reads, ...)
        From 2 to 32767 non-destructive reads of each ramp, in data numbers (DN). NaN and masked reads are skipped.
    read_time : float
        The interval between reads, in s.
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
        the ramps have more than one 5σ hit per 500 reads, and otherwise 0. Give a number to make each ramp's result
        independent of the others.
    correlated_noise : float or array_like, shape (...), default 0.0
        The rms random walk that each read interval adds beyond photon noise, in DN.
    saturation : float, optional
        Reads at or above this level, in DN, are rejected with all later ones, as is a plateau above half of it.
        By default there is no saturation test.
    reject_first : int, default 0
        The number of reads to reject at the start of each ramp.
    reject_after_hit : int, default 0
        The number of reads to reject after each upward jump, from 0 to 20.

    Returns
    -------
    RampFit
        `slope` and `error` in DN/s, with shape (...), and the boolean `jumps` and `rejected`, shaped like `reads`.

    Raises
    ------
    InputError
        If an argument has the wrong shape or is out of range.

    Notes
    -----
    The search of a ramp stops at 12 jumps and spikes, or at one for every 8 reads if that is more.
    """
    cube = np.ma.filled(reads.astype(float), np.nan) if np.ma.isMaskedArray(reads) else np.asarray(reads)
    if cube.ndim == 0 or not 2 <= len(cube) <= np.iinfo(np.int16).max:
        raise InputError(f"reads must be shaped (reads, ...) with 2 to 32767 reads, not {cube.shape}")
    if not 0 < read_time < np.inf:
        raise InputError(f"read_time must be positive, not {read_time}")
    if reject_first < 0:
        raise InputError(f"reject_first must not be negative, not {reject_first}")
    shape = cube.shape[1:]
    flat = cube.reshape(len(cube), int(np.prod(shape)))
    photon = 1 / _per_ramp("gain", gain, shape, positive=True)
    white = _per_ramp("read_noise", read_noise, shape) ** 2
    walk = _per_ramp("correlated_noise", correlated_noise, shape) ** 2
    search = JumpSettings().changed(threshold=threshold, after_hit=reject_after_hit)
    fitting = SlopeSettings().changed(method=method)
    slope, error = np.empty(flat.shape[1]), np.empty(flat.shape[1])
    jumps, rejected = np.zeros(flat.shape, bool), np.empty(flat.shape, bool)

    def block_of(chunk: slice) -> RampBlock:
        values = np.array(flat[:, chunk], np.float32, order="C")
        missing = ~np.isfinite(values)
        if missing.any():
            values[missing] = 0
        read_flags = missing.view(np.uint8) * np.uint8(ReadFlag.MISSING)
        read_flags[:reject_first] = ReadFlag.RESET
        if saturation is not None:
            read_flags[values >= saturation] = ReadFlag.SATURATED
            flag_saturation(values, read_flags, saturation / 2)
        return RampBlock(
            values, read_flags, np.zeros_like(read_flags), *(each[chunk].copy() for each in (white, walk, photon))
        )

    if upward_bonus is None:
        sample = block_of(slice(None, None, flat.shape[1] // _SAMPLED + 1))
        hits = fit_block(sample, JumpSettings(threshold=5.0, upward_bonus=0.0), fitting).found
        count = np.count_nonzero((hits["kind"] == JumpKind.JUMP) & (hits["dn"] > 0))
        upward_bonus = search.upward_bonus if count > _FREQUENT * sample.reads.size else 0.0
    # A long ramp may have more hits than the setting, which is made for MIPS, can allow.
    most = max(search.max_jumps, len(cube) // 8)
    search = search.changed(upward_bonus=upward_bonus).model_copy(update={"max_jumps": most})

    def work(chunk: slice) -> None:
        block = block_of(chunk)
        fit = fit_block(block, search, fitting)
        slope[chunk], error[chunk] = fit.slope / read_time, np.sqrt(fit.variance) / read_time
        found = fit.found[fit.found["kind"] == JumpKind.JUMP]
        jumps[found["read"], found["ramp"] + chunk.start] = True
        np.not_equal(block.read_flags, 0, out=rejected[:, chunk])

    map_chunks(work, flat.shape[1], _CHUNK)
    return RampFit(slope.reshape(shape), error.reshape(shape), jumps.reshape(cube.shape), rejected.reshape(cube.shape))
