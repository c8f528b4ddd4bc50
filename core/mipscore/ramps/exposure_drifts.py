"""Measure the drifts of another instrument's readout electronics from its reference pixels.

Each level is a mean clipped at 3σ. The levels that are subtracted from each read are these:

- Near-infrared JWST, four outputs: one for the odd and one for the even columns of each amplifier, from the top and
  bottom reference rows. Then one for each row: the median of the side reference pixels over 11 rows. For NIRISS and
  NIRSpec, swap rows and columns.
- Near-infrared JWST, one output: one for odd and one for even columns, if the subarray has reference pixels.
- MIRI, full frame: one for the odd and one for the even rows of each amplifier.
- WFC3/IR: one for the array, from the inner four reference pixels at each end of each row.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mipscore.instrument.exposure import Amplifiers, Exposure
from mipscore.instrument.observation import MISSING, Observation

_CLIP = 3.0
"""Standard deviations, as in the jwst pipeline and calwf3."""
_CLIPPING_ROUNDS = 4
_LINES_SMOOTHED = 11
"""The length of the running median along the sides, as in the jwst pipeline."""
_SAMPLES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Drifts:
    """What to subtract from each read, in DN since the first read of its integration."""

    of_channels: np.ndarray
    """(integration, read, channel) float32."""
    of_lines: np.ndarray
    """(integration, read, line) float32; with no lines if the sides are not used."""


_measured: WeakKeyDictionary[Exposure, Drifts] = WeakKeyDictionary()
"""They depend on no setting, and every preview needs them."""


def drifts_of(observation: Observation) -> Drifts:
    exposure = observation.exposure
    assert exposure is not None
    assert exposure.amplifiers is not None
    if exposure not in _measured:
        _measured[exposure] = _measure(observation.reads, exposure.amplifiers, exposure.scale)
    return _measured[exposure]


def _measure(reads: np.ndarray, amplifiers: Amplifiers, scale: float) -> Drifts:
    of_channels = _channel_levels(reads, amplifiers)
    of_lines = np.zeros((*reads.shape[:2], 0), np.float32)
    if amplifiers.side_pixels:
        sides = [_line_levels(reads, amplifiers, side, of_channels) for side in amplifiers.side_pixels]
        of_lines = np.mean(sides, axis=0)
    return Drifts(of_channels * np.float32(scale), of_lines * np.float32(scale))


def _since_first_read(stored: np.ndarray) -> np.ndarray:
    """Of (integration, read, ...), which removes each pixel's own bias. NaN where a read is missing."""
    values = stored.astype(np.float32)
    if stored.dtype.kind != "f":
        values[stored == MISSING] = np.nan
    first_present = np.isfinite(values).argmax(axis=1, keepdims=True)
    return values - np.take_along_axis(values, first_present, axis=1)


def _clipped_mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis; 0 where there are no values."""
    kept = np.isfinite(values)
    values = np.where(kept, values, 0)
    for _ in range(_CLIPPING_ROUNDS):
        number = np.count_nonzero(kept, axis=-1, keepdims=True).clip(1).astype(np.float32)
        mean = (values * kept).sum(axis=-1, keepdims=True) / number
        squares = (values - mean) ** 2
        kept &= squares <= _CLIP**2 * (squares * kept).sum(axis=-1, keepdims=True) / number
    return mean[..., 0]


def _channel_levels(reads: np.ndarray, amplifiers: Amplifiers) -> np.ndarray:
    levels = np.zeros((*reads.shape[:2], int(amplifiers.channel.max()) + 1), np.float32)
    pixels = np.flatnonzero(amplifiers.level_pixels)
    channels = amplifiers.channel.ravel()[pixels]
    flat = reads.reshape(*reads.shape[:2], -1)
    for channel in np.unique(channels):
        own = pixels[channels == channel]
        step = _SAMPLES_AT_ONCE // (len(own) * reads.shape[1]) + 1
        for start in range(0, len(reads), step):
            some = slice(start, start + step)
            levels[some, :, channel] = _clipped_mean(_since_first_read(flat[some].take(own, axis=-1)))
    return levels


def _line_levels(reads: np.ndarray, amplifiers: Amplifiers, side: slice, of_channels: np.ndarray) -> np.ndarray:
    """(integration, read, line): the running median of what the channels' levels leave in one side's pixels."""
    by_line = reads if amplifiers.lines_are_rows else reads.swapaxes(2, 3)
    channel = (amplifiers.channel if amplifiers.lines_are_rows else amplifiers.channel.T)[:, side]
    levels = np.empty(by_line.shape[:3], np.float32)
    margin = _LINES_SMOOTHED // 2
    for index in range(len(reads)):
        left = _since_first_read(by_line[index : index + 1, :, :, side])[0] - of_channels[index][:, channel]
        padded = np.pad(np.nan_to_num(left), ((0, 0), (margin, margin), (0, 0)), mode="reflect")
        windows = sliding_window_view(padded, _LINES_SMOOTHED, axis=1).reshape(*left.shape[:2], -1)
        # Sorting these short rows is several times faster than `np.median`.
        windows = np.sort(windows, axis=-1)
        middle = windows.shape[-1] // 2
        levels[index] = (windows[..., middle - 1] + windows[..., middle]) / 2
    return levels
