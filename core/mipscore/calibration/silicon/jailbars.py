"""Optional 24 µm corrections that the frames themselves supply: jailbars and self-calibration."""

import numpy as np

from mipscore.robust import divide, nanmedian
from mipscore.settings import Switchable, setting, switch

READOUTS = 4
FEWEST_BLANK = 5
"""Looks at blank sky that a pixel needs for self-calibration."""
_FEWEST_ROWS = 8


class JailbarSettings(Switchable):
    """Level the four interleaved readouts in each DCE. A saturated source can offset one of them."""

    key = "jailbars"
    title = "Jailbars"

    enabled: bool = switch(False)
    split: bool = setting(True, "Split at saturation", "Level the rows above and below a saturated source apart.")


class SelfCalibrationSettings(Switchable):
    """Divide by the source-masked median of the DCEs. This removes long-lived latents and errors of the flat."""

    key = "self_calibration"
    title = "Self-calibration"

    enabled: bool = switch(False)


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
    parts, row = [slice(None)], int(saturated.sum(axis=1).argmax())
    if settings.split and _FEWEST_ROWS <= row <= len(image) - _FEWEST_ROWS:
        parts = [slice(row), slice(row, None)]
    offsets = np.empty_like(image)
    for rows in parts:
        offsets[rows] = np.resize(_readout_levels(excess[rows]), image.shape[1])
    return offsets


def residual_flat(blank: np.ndarray) -> np.ndarray:
    """(y, x) with a median of 1, from frames that are NaN on sources. NaN where a pixel saw too little blank sky."""
    levels = nanmedian(blank.reshape(len(blank), -1), axis=1)
    relative = divide(blank, levels[:, None, None])
    flat = nanmedian(relative, axis=0)
    flat[(np.isfinite(relative).sum(axis=0) < FEWEST_BLANK) | ~(flat > 0)] = np.nan
    return divide(flat, nanmedian(flat))
