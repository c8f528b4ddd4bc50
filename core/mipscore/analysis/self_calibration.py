"""The terms of the self-calibration one by one: the switch of each, and what was found of it as a map or a history."""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.selfcal.findings import TITLES, SelfCalibrated
from mipscore.mosaic.selfcal.model import READOUTS, Fault
from mipscore.mosaic.selfcal.settings import JailbarSettings, SelfCalibrationSettings
from mipscore.mosaic.selfcal.step import self_calibrate
from mipscore.mosaic.source_mask import SourceMaskSettings
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.steps import MOSAIC, sequence_of

SETTINGS_IN_USE = {
    RedundancySettings.key: ("drift", "anchor", "keep_gradient", "significance", "iterations"),
    SourceMaskSettings.key: ("threshold", "margin"),
}
"""By step, the only settings that do anything where the self-calibration takes the place of the map-maker."""
_OTHER_SWITCHES = {"offsets": (RedundancySettings.key, "drift"), "jailbars": (JailbarSettings.key, "enabled")}


def is_self_calibrated(observation: Observation) -> bool:
    """Whether the self-calibration takes the place of the map-maker, as it does for every large array."""
    return self_calibrate in sequence_of(observation).get(MOSAIC, ())


def switch_of(fault: Fault) -> tuple[str, str]:
    """The key of the step, and the name of the setting, that switch this term."""
    name = fault if fault in SelfCalibrationSettings.model_fields else "enabled"
    return _OTHER_SWITCHES.get(fault, (SelfCalibrationSettings.key, name))


def is_on(plan: Plan, fault: Fault) -> bool:
    key, name = switch_of(fault)
    return all(getattr(plan.steps[key], each) for each in ("enabled", name))


def switched(plan: Plan, fault: Fault, *, on: bool) -> Plan:
    """The plan with this term on or off. If its whole step was off, the step's other terms stay off."""
    key, name = switch_of(fault)
    if not on:
        return plan.changed(key, **{name: False})
    values = {switch_of(other)[1]: is_on(plan, other) for other in TITLES if switch_of(other)[0] == key}
    return plan.changed(key, **(values | {"enabled": True, name: True}))


@dataclass(frozen=True, eq=False)
class TermMaps:
    """A gain on the array, in one map for each set of DCEs that share it."""

    percent: np.ndarray
    """(map, y, x): by how much each pixel read high."""
    names: list[str]
    of_dce: np.ndarray
    """(DCE,): the index of its map."""
    onset: np.ndarray | None = None
    """(map, y, x): the DCE from which the gain holds, if that is not the first."""


@dataclass(frozen=True, eq=False)
class TermHistory:
    """A term against DCE."""

    label: str
    """What the values are, with their unit."""
    series: dict[str, np.ndarray]
    """By name, (DCE,); NaN in the DCEs that were not fitted."""


def maps_of(found: SelfCalibrated, fault: Fault, observation: Observation) -> TermMaps | None:
    """None for a term that is better told by its history."""
    schedule = found.schedule
    aors = [f"AOR {key}" for key in np.unique(observation.dces["aorkey"])]
    if fault == "flat":
        return TermMaps(100 * found.flat, aors, schedule.aor)
    if fault == "dark_latents":
        begun = found.onset < len(observation)
        return TermMaps(100 * np.where(begun, found.dark_latents, 0), aors, schedule.aor, found.onset)
    if fault == "spots":
        counts = np.bincount(schedule.group, observation.dces["csm_pred"]) / np.bincount(schedule.group)
        names = [
            f"{aors[aor]}, mirror at {position:.0f} counts" if np.isfinite(position) else aors[aor]
            for aor, position in zip(schedule.aor_of_group, counts, strict=True)
        ]
        return TermMaps(100 * found.spots, names, schedule.group)
    return None


def history_of(found: SelfCalibrated, fault: Fault, pixel: tuple[int, int]) -> TermHistory:
    """For a term that the data showed. One that differs from pixel to pixel is given at `pixel`, (y, x)."""
    label = "Offset (MJy/sr)"
    if fault == "offsets":
        series = {"each DCE": found.offsets}
    elif fault == "gradient":
        label = "Top − bottom row (MJy/sr)"
        series = {"each DCE": 2 * found.gradient}
    elif fault == "early_dces":
        label = "Error of the response (%)"
        series = {"each DCE": 100 * found.early_dces}
    elif fault == "jailbars":
        means = found.jailbars.mean(axis=1)
        label = "Mean offset (MJy/sr)"
        series = {f"readout {readout + 1}": means[:, readout] for readout in range(READOUTS)}
    else:
        y, x = pixel
        label = "Removed (MJy/sr)"
        series = {f"pixel x {x + 1} y {y + 1}": found.history(y, x)[TITLES[fault]]}
    fitted = np.isin(np.arange(len(found.schedule.aor)), found.schedule.frames)
    return TermHistory(label, {name: np.where(fitted, values, np.nan) for name, values in series.items()})
