"""Jailbars at 24 µm: offsets between the four interleaved readouts."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.robust import nanmedian
from mipscore.settings import Switchable, setting, switch
from mipscore.spill import new_cube, over_frames
from mipscore.step import Notify, step

READOUTS = 4
_FEWEST_ROWS = 8


class JailbarSettings(Switchable):
    """Level the four interleaved readouts in each DCE. A saturated source can offset one of them."""

    key = "jailbars"
    title = "Jailbars"

    enabled: bool = switch(False)
    split: bool = setting(True, "Split at saturation", "Level the rows above and below a saturated source apart.")


def _readout_levels(excess: np.ndarray) -> np.ndarray:
    levels = np.nan_to_num([nanmedian(excess[:, readout::READOUTS]) for readout in range(READOUTS)])
    # Usually one readout is off, and the median leaves the other three where they are.
    return levels - np.median(levels)


def jailbar_offsets(image: np.ndarray, saturated: np.ndarray, settings: JailbarSettings) -> np.ndarray:
    """(y, x): what to subtract from one frame."""
    # This mean takes each readout equally and follows a gradient, so the sky drops out of the excess.
    local = (image[:, :-4] + image[:, 4:] + 2 * (image[:, 1:-3] + image[:, 2:-2] + image[:, 3:-1])) / 8
    excess = np.full_like(image, np.nan)
    excess[:, 2:-2] = image[:, 2:-2] - local
    parts = [slice(None)]
    row = int(saturated.sum(axis=1).argmax())
    if settings.split and _FEWEST_ROWS <= row <= len(image) - _FEWEST_ROWS:
        parts = [slice(row), slice(row, None)]
    offsets = np.empty_like(image)
    for rows in parts:
        offsets[rows] = np.resize(_readout_levels(excess[rows]), image.shape[1])
    return offsets


@step(JailbarSettings, "frames")
def level_jailbars(
    observation: Observation,
    frames: Frames,
    flats: Flats,
    settings: JailbarSettings,
    note: Notify,
    flux_factor: float = 1.0,
) -> Frames:
    """Subtract each readout's offset from the others, frame by frame.

    Parameters
    ----------
    frames
        (DCE, y, x), in DN/s and not yet flat-fielded; or BCDs, in MJy/sr.
    flux_factor
        MJy/sr for one of that unit.

    Returns
    -------
    Frames
        In the same unit.
    """
    sci = new_cube(frames.sci.shape, np.float32)
    pending = observation.pending(settings.key)

    def level(dce: int) -> float:
        saturated = frames.mask[dce] & Flag.SATURATED.value > 0
        offsets = jailbar_offsets(frames.sci[dce] / flats[dce], saturated, settings) * pending[dce]
        sci[dce] = frames.sci[dce] - offsets
        return float(np.abs(offsets).max())

    largest = max(over_frames(lambda some: max(map(level, range(some.start, some.stop))), frames.sci, frames.mask, sci))
    note(f"offsets of up to {largest * flux_factor:.2g} MJy/sr")
    return replace(frames, sci=sci)
