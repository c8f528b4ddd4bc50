"""Reads of any type, scale and pedestal to a `RampBlock`, with the missing, clipped and saturated ones flagged."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.arguments import Ramps
from mipscore.ramps.fitting.block import USED, RampBlock
from mipscore.ramps.saturation import flag_plateau, flag_saturated_ramp
from mipscore.robust import nanmedian
from mipscore.vectors import LANES, larger, load_padded, smaller, store_padded, where

_MISSING = np.uint8(ReadFlag.MISSING)
_LOW = int(ReadFlag.LOW)
_SATURATED = int(ReadFlag.SATURATED)
_NOISE = 8.0
"""Ramps are scaled to a noise of 8 to 16, as in MIPS, for which the kernels' single precision and floors are made."""
_LARGEST = 1e18
"""A scaled read beyond this is a fill value, and its square would overflow."""
_NEAR = 4.0
"""σ: how close to the lower rail a read must be for noise to have decided whether it was clipped."""
_PLATEAU = 0.25
"""The lowest plateau that counts as saturation, as a fraction of the way from the first read to the limit."""


@kernel()
def _scale_reads(
    given: np.ndarray, offset: int, scale: np.ndarray, reads: np.ndarray, read_flags: np.ndarray, ranges: np.ndarray
) -> None:
    """Fill `reads` with the ramps of `given` from `offset` on, scaled, and flag what is no number.

    Fills `ranges` (3, ramp) with each ramp's lowest, highest and number of usable reads.
    """
    for first in range(0, reads.shape[1], LANES):
        factor = load_padded(scale, first)
        lowest = factor + np.inf
        highest = factor - np.inf
        usable = factor * 0
        for k in range(len(reads)):
            value = load_padded(given, k, offset + first) * factor
            flags = load_padded(read_flags, k, first)
            finite = value * value < _LARGEST * _LARGEST
            store_padded(where(finite, value, 0), reads, k, first)
            flags |= where(finite, flags & 0, _MISSING)
            store_padded(flags, read_flags, k, first)
            value = where(flags == 0, value, np.nan)
            lowest = smaller(value, lowest)
            highest = larger(value, highest)
            usable = where(flags == 0, usable + 1, usable)
        store_padded(lowest, ranges, 0, first)
        store_padded(highest, ranges, 1, first)
        store_padded(usable, ranges, 2, first)


@kernel()
def _rests_on(reads: np.ndarray, read_flags: np.ndarray, ramp: int, lowest: float, highest: float) -> bool:
    """Whether two or more reads lie at `lowest`, in a ramp that is more than a noiseless step."""
    count = 0
    varies = False
    for k in range(len(reads)):
        if read_flags[k, ramp] == USED:
            count += reads[k, ramp] == lowest
            varies |= lowest < reads[k, ramp] < highest
    return count > 1 and varies


@kernel()
def _ends_on(reads: np.ndarray, read_flags: np.ndarray, ramp: int, highest: float) -> bool:
    """Whether the last two usable reads lie at `highest`."""
    count = 0
    for k in range(len(reads) - 1, -1, -1):
        if read_flags[k, ramp] == USED:
            if reads[k, ramp] != highest:
                break
            count += 1
    return count > 1


@kernel()
def _flag_low(reads: np.ndarray, read_flags: np.ndarray, ramp: int, rail: float, near: float, highest: float) -> None:
    """Flag the reads at the lower rail, and those `near` it that upward noise may have kept off it."""
    n = len(reads)
    first = n
    last = 0
    for k in range(n):
        if read_flags[k, ramp] == USED and reads[k, ramp] == rail:
            first = min(first, k)
            last = k
    # A ramp that never gets clear of the rail would lose all its reads.
    if highest - rail > 2 * near:
        while first > 0 and abs(reads[first - 1, ramp] - rail) <= near:
            first -= 1
        while last < n - 1 and abs(reads[last + 1, ramp] - rail) <= near:
            last += 1
    for k in range(first, last + 1):
        if read_flags[k, ramp] == USED and reads[k, ramp] - rail <= near:
            read_flags[k, ramp] = _LOW
    # The first read to get clear of the rail has been selected for its noise too.
    for end, beyond in ((first, first - 1), (last, last + 1)):
        if 0 <= beyond < n and reads[end, ramp] != rail and read_flags[beyond, ramp] == USED:
            read_flags[beyond, ramp] = _LOW


@kernel()
def _flag_rails(
    reads: np.ndarray,
    read_flags: np.ndarray,
    scale: np.ndarray,
    noise: np.ndarray,
    bottom: float,
    tops: np.ndarray,
    first: int,
    intervals: np.ndarray | None,
    lowest: np.ndarray,
    highest: np.ndarray,
    usable: np.ndarray,
) -> None:
    """Flag clipped and saturated reads. `noise`, `bottom` and `tops` are in the unit of the reads before scaling.

    Reads are often kept in a wider type than the converter's, so a ramp that stays at a usual rail is clipped too.
    """
    n = len(reads)
    for ramp in range(reads.shape[1]):
        if not usable[ramp]:
            continue
        low = lowest[ramp] / scale[ramp]
        high = highest[ramp] / scale[ramp]
        top = tops[ramp] * scale[ramp]
        whole = usable[ramp] == n - first
        usual = (low == 0 or low == -(2**15)) and noise[ramp] > 0
        if low == bottom or (usual and _rests_on(reads, read_flags, ramp, lowest[ramp], highest[ramp])):
            _flag_low(reads, read_flags, ramp, lowest[ramp], _NEAR * noise[ramp] * scale[ramp], highest[ramp])
            whole = False
        usual = 2**12 - 1 <= high < 2**32 and high == int(high) and int(high) & (int(high) + 1) == 0
        if usual and _ends_on(reads, read_flags, ramp, highest[ramp]):
            top = min(top, highest[ramp])
        if highest[ramp] - lowest[ramp] < _PLATEAU * (top - lowest[ramp]):
            continue
        start = first
        while start < n - 1 and read_flags[start, ramp] != USED:
            start += 1
        zero = np.float64(reads[start, ramp])
        if whole and highest[ramp] < top:
            flag_plateau(reads, read_flags, ramp, first, n, zero, _PLATEAU * (top - zero), intervals)
            continue
        for k in range(start, n):
            if read_flags[k, ramp] == USED and reads[k, ramp] >= top:
                read_flags[k, ramp] = _SATURATED
        flag_saturated_ramp(reads, read_flags, ramp, zero, _PLATEAU * (top - zero), intervals)


def _scales(reads: np.ndarray, gain: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The factor for each ramp: a power of two, which rounds nothing."""
    if not noise.all():
        gain = np.full(reads.shape[1], gain)
        noise = np.full(reads.shape[1], noise)
        noiseless = np.flatnonzero(noise == 0)
        some = reads[:: len(reads) // 8 + 1, noiseless].astype(float)
        typical = nanmedian(np.abs(np.diff(np.where(np.isfinite(some), some, np.nan), axis=0)), axis=0)
        noise[noiseless] = np.where(typical > 0, 1e-3 * typical, 1 / gain[noiseless])
    # Keeping only the exponent's bits rounds down to a power of two, many times faster than `frexp` and `ldexp`.
    return _NOISE / (np.maximum(noise, 1e-6 / gain).view(np.int64) >> 52 << 52).view(np.float64)


def screened_block(ramps: Ramps, chunk: slice, reject_first: int) -> tuple[RampBlock, np.ndarray]:
    """A block of some of the ramps, and the factor by which each has been multiplied, or one for all."""
    dtype = ramps.reads.dtype
    # Single precision would round away the signal on a large pedestal.
    precision = np.float32 if np.can_cast(dtype, np.float32) else np.float64
    if chunk.step is None and dtype == precision and ramps.reads.flags.c_contiguous and ramps.reads.flags.aligned:
        given = ramps.reads.view()
        offset = chunk.start
        reads = np.empty(ramps.reads[:, chunk].shape, precision)
    else:
        reads = np.array(ramps.reads[:, chunk], precision, order="C")
        given = reads.view()
        offset = 0
    given.flags.writeable = False  # so that one kernel serves whether or not the caller's array is
    read_flags = np.zeros(reads.shape, np.uint8)
    if ramps.masked is not None:
        np.multiply(ramps.masked[:, chunk], _MISSING, out=read_flags)
    read_flags[:reject_first] = _MISSING
    count = len(reads[0])
    # A number that holds for all ramps stays one number for as long as it can.
    maps = ramps.gain, ramps.read_noise, ramps.correlated_noise, ramps.saturation
    gain, noise, correlated_noise, tops = (each[chunk] if any(each.strides) else each[:1] for each in maps)
    bad = np.isnan(gain + noise + correlated_noise + tops)
    if bad.any():
        read_flags[:, np.broadcast_to(bad, count)] = _MISSING
        gain, noise, correlated_noise, tops = (
            np.where(bad, 1.0, each) for each in (gain, noise, correlated_noise, tops)
        )
    bottom, top = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    scale = _scales(ramps.reads[:, chunk], gain, np.maximum(noise, correlated_noise))
    ranges = np.empty((3, count), precision)
    _scale_reads(given, offset, np.full(count, scale, precision), reads, read_flags, ranges)
    factors = np.full(count, scale)
    noises = np.full(count, noise)
    tops = np.full(count, np.minimum(tops, float(top)))
    first = min(reject_first, len(reads))
    _flag_rails(reads, read_flags, factors, noises, float(bottom), tops, first, ramps.intervals, *ranges)
    white = np.full(count, (noise * scale) ** 2 / ramps.frames, np.float32)
    walk = np.full(count, (correlated_noise * scale) ** 2, np.float32)
    photon = np.full(count, scale / gain, np.float32)
    marks = np.zeros_like(read_flags)
    return RampBlock(reads, read_flags, marks, white, walk, photon, ramps.intervals, ramps.averaging), scale
