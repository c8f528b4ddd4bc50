"""The illumination correction at 70 and 160 µm."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mipscore.calibration.combine import flat_field
from mipscore.calibration.flux import Flats
from mipscore.instrument.observation import Frames, Observation
from mipscore.settings import Switchable, setting
from mipscore.step import Notify, step

FEWEST_FOR_ILLUMINATION = 8
"""Science DCEs: the median of fewer would take in the sources."""
_MOST_FOR_ILLUMINATION = 1000


class IlluminationSettings(Switchable):
    """Divide by the IC file: the telescope's illumination over the stim's."""

    key = "illumination"
    title = "Illumination"

    estimate: bool = setting(True, "Estimate if missing", "With no IC file, use the observation's own blank sky.")


def estimate_illumination(
    observation: Observation, frames: Frames, on_sources_of: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """The blank sky of dithered frames in stim units, with a median of 1; None if there are too few.

    `on_sources_of` is given flattened values and errors, and tells which of them fall on sources.
    """
    if np.sum(~observation.dces["stim"]) < FEWEST_FOR_ILLUMINATION or observation.mode in ("sed", "dark"):
        return None
    rows = np.flatnonzero(~observation.dces["stim"])
    rows = rows[:: len(rows) // _MOST_FOR_ILLUMINATION + 1]
    sci = frames.sci[rows]
    err = frames.err[rows]
    rough = flat_field(sci, err, np.zeros(sci.shape, bool), by_median=True).value.astype(np.float32)
    if not np.isfinite(rough).any():
        return None
    return flat_field(sci, err, on_sources_of(frames.sci / rough, frames.err / rough)[rows]).value


@step(IlluminationSettings, "flats", uses=("IC",))
def choose_illumination(
    observation: Observation,
    frames: Frames,
    settings: IlluminationSettings,
    on_sources_of: Callable[[np.ndarray, np.ndarray], np.ndarray],
    note: Notify,
) -> Flats | None:
    """Take the illumination correction from its file, or else estimate it. The flux conversion divides by it.

    Parameters
    ----------
    frames
        (DCE, y, x), in stim units less the dark.

    Returns
    -------
    Flats or None
        One image (y, x) near 1, if there is any.
    """
    if file := observation.calibration.get("IC"):
        note(Path(file.path).name)
        return Flats.same(file.data, len(observation))
    if settings.estimate and (flat := estimate_illumination(observation, frames, on_sources_of)) is not None:
        note("no IC file; estimated from the blank sky", "estimated")
        return Flats.same(flat, len(observation))
    note("no IC file", "skipped")
    return None
