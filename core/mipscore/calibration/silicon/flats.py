"""The 24 µm flat field of each DCE, by scan-mirror position."""

from pathlib import Path

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.instrument.observation import CalibrationFile, Observation
from mipscore.robust import nanmedian
from mipscore.settings import Switchable, setting
from mipscore.step import Notify, step


class FlatSettings(Switchable):
    """Divide by the FLAT file. Dust shadows move with the scan mirror, so each position has its own plane."""

    key = "flat"
    title = "Flat field"

    by_mirror: bool = setting(True, "By mirror position", "Off, every DCE takes the median of the planes.")
    tolerance: float = setting(
        5.0,
        "Mirror tolerance",
        "A DCE with no plane this near its CSM_PRED takes the median of the planes, which has no spots.",
        unit="counts",
        low=0.0,
        high=200.0,
    )


def mirror_positions(mirror: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Indices in groups, each narrow enough for all its DCEs to find the plane at its middle."""
    groups: list[list[int]] = []
    for index in np.argsort(mirror)[: np.isfinite(mirror).sum()]:
        if not groups or mirror[index] - mirror[groups[-1][0]] > tolerance:
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in groups]


def choose_flats(observation: Observation, file: CalibrationFile | None, settings: FlatSettings) -> Flats:
    if file is None or not settings.enabled:
        return Flats.same(np.ones(observation.shape, np.float32), len(observation))
    usable = np.isfinite(file.data) & (file.data > 0)
    planes = np.where(usable, file.data, np.nan).astype(np.float32).reshape(-1, *observation.shape)
    spotless = nanmedian(planes, axis=0)[None]
    if file.data.ndim == 2 or not settings.by_mirror:
        return Flats.same(spotless[0], len(observation))
    distance = np.nan_to_num(np.abs(observation.dces["csm_pred"][:, None] - file.extensions["CSM_PRED"]), nan=np.inf)
    matched = distance.min(axis=1) <= settings.tolerance
    if np.shape(aorkeys := file.extensions.get("AORKEY", np.empty(0))) == (len(planes),):
        # The shadows shift between campaigns, so a plane from the DCE's own AOR comes first.
        own = (observation.dces["aorkey"][:, None] == aorkeys) & (distance <= settings.tolerance)
        distance = np.where(own, distance - 1e6, distance)
    plane_of = np.where(matched, distance.argmin(axis=1), len(planes))
    return Flats(np.concatenate([planes, spotless]), plane_of, int(np.sum(~matched)))


@step(None, "flats", uses=("FLAT",))
def choose_flats_by_mirror(observation: Observation, settings: FlatSettings, note: Notify) -> Flats:
    """Choose each DCE's flat. The latents need it, and the flux conversion divides by it.

    Returns
    -------
    Flats
        Images (y, x) near 1; all 1 if there is no file or the step is off.
    """
    file = observation.calibration.get("FLAT")
    flats = choose_flats(observation, file, settings)
    if file is None:
        note("no FLAT file", "skipped", about=FlatSettings)
    elif flats.unmatched:
        text = f"{Path(file.path).name}; its median for {flats.unmatched} DCEs at other mirror positions"
        note(text, "estimated", about=FlatSettings)
    else:
        note(Path(file.path).name, about=FlatSettings)
    return flats
