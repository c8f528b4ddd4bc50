"""The step that self-calibrates the frames of a large array."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.selfcal.findings import TITLES, SelfCalibrated
from mipscore.mosaic.selfcal.fit import Options, SelfCalibration
from mipscore.mosaic.selfcal.model import Fault, Schedule
from mipscore.mosaic.selfcal.passes import corrected
from mipscore.mosaic.selfcal.settings import JailbarSettings, SelfCalibrationSettings
from mipscore.parallel import Progress
from mipscore.robust import nanmedian, robust_std
from mipscore.settings import Settings
from mipscore.spill import take_frames
from mipscore.step import Notify, step

_FEWEST_DCES = 4
_PAIRS_FOR_NOISE = 4
_SKY_FREEDOM = {"always": 0.03, "auto": 1.0, "never": 1e4}
"""By `redundancy.anchor`."""
_FREE_TO_BEND = 10.0
"""With `redundancy.keep_gradient`."""
_GAINS: tuple[Fault, ...] = "flat", "dark_latents", "spots", "gradient", "early_dces"


def _faults_by_row(
    observation: Observation,
    redundancy: RedundancySettings,
    gains: SelfCalibrationSettings | None,
    jailbars: JailbarSettings | None,
) -> dict[type[Settings], list[Fault]]:
    """For the rows that are on, and that the frames have not been through."""
    rows: dict[type[Settings], list[Fault]] = {}
    if gains and gains.enabled:
        rows[SelfCalibrationSettings] = [fault for fault in _GAINS if getattr(gains, fault)]
    if jailbars and jailbars.enabled:
        rows[JailbarSettings] = ["jailbars"]
    if redundancy.enabled:
        rows[RedundancySettings] = ["offsets"] if redundancy.drift else []
    return {row: faults for row, faults in rows.items() if observation.pending(row.key).any()}


def _measure_noise(frames: Frames, dces: np.ndarray) -> tuple[float, float]:
    """The noise of one measurement, and its stated error, in MJy/sr; NaN for either if it is not known.

    The flat cancels between two frames, and the smooth sky between pixels of one readout.
    """
    firsts = np.unique(np.linspace(0, len(dces) - 2, _PAIRS_FOR_NOISE).astype(int))
    change = take_frames(frames.sci, dces[firsts + 1]) - take_frames(frames.sci, dces[firsts])
    noise = float(robust_std(np.diff(change, axis=1))) / 2
    errors = take_frames(frames.err, dces[firsts])
    stated = float(nanmedian(errors[errors > 0]))
    # Coarse digitising can hide the noise.
    return noise or stated, stated


def _describe(found: SelfCalibrated, faults: Collection[Fault]) -> str:
    sizes = {fault: size for fault, size in found.sizes.items() if fault in faults}
    if not sizes:
        return "nothing significant to remove"
    each = ", ".join(f"{TITLES[fault]} {size:.2g}" for fault, size in sizes.items())
    return f"removed {np.linalg.norm(list(sizes.values())):.2g} MJy/sr rms; {each}"


@step(None, "frames", "self_calibration")
def self_calibrate(
    observation: Observation,
    frames: Frames,
    used: np.ndarray,
    redundancy: RedundancySettings,
    note: Notify,
    progress: Progress,
    gains: SelfCalibrationSettings | None = None,
    jailbars: JailbarSettings | None = None,
) -> tuple[Frames, SelfCalibrated | None]:
    """Fit the detector's faults together with the sky, and take out of the frames those that the data show.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.
    used
        (DCE,): true for those that go into the mosaic.
    gains, jailbars
        None for the frames of another instrument, which get only their offsets.

    Returns
    -------
    frames : Frames
        In MJy/sr.
    self_calibration : SelfCalibrated or None
        None if nothing was fitted.
    """
    rows = _faults_by_row(observation, redundancy, gains, jailbars)
    faults = frozenset(fault for each in rows.values() for fault in each)

    def skip(why: str) -> tuple[Frames, None]:
        for row in rows:
            note(why, "skipped", about=row)
        return frames, None

    if not faults:
        return skip("every term is switched off")
    cells = Cells(
        observation.pointing, np.ones(observation.shape, bool), used, fwhm=observation.array.fwhm, offsets=False
    )
    schedule = Schedule.of(observation, cells.used)
    if len(schedule.frames) < _FEWEST_DCES:
        return skip("needs a map or a dither of four DCEs or more")
    noise, stated = _measure_noise(frames, schedule.frames)
    if not noise > 0:
        return skip("the frames show no noise to judge a fault by")
    weighed = frames if stated > 0 else replace(frames, err=np.ones_like(frames.sci))
    options = Options(
        faults=faults,
        significance=redundancy.significance,
        sky_freedom=_SKY_FREEDOM[redundancy.anchor] * (_FREE_TO_BEND if redundancy.keep_gradient else 1),
        split_jailbars=bool(jailbars and jailbars.split),
        most_turns=redundancy.iterations,
    )
    factor = (noise / stated) ** 2 if stated > 0 else noise**2
    fit = SelfCalibration(weighed, cells, schedule, options, noise=noise, noise_factor=factor)
    found = fit.run(progress)
    for row, own in rows.items():
        text = _describe(found, own)
        if row is next(iter(rows)):
            known = found.uncertainty
            text += f"; large-scale structure is uncertain by {known.large_scale:.2g} MJy/sr"
            text += f", and a tilt by {known.tilt:.2g}"
        note(text, about=row)
    return corrected(frames, fit.faults()) if found.sizes else frames, found
