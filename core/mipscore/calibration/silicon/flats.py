"""The 24 µm flat field of each DCE, by scan-mirror position."""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.observation import CalibrationFile, Observation
from mipscore.robust import nanmedian
from mipscore.settings import Switchable, setting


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


class FirstDceSettings(Switchable):
    """Leave the first DCE of each exposure out of the mosaic: it follows a bias boost, and reads 10 to 15% low."""

    key = "first_dces"
    title = "Leave out first DCEs"

    count: int = setting(1, "DCEs", "Left out at the start of each exposure.", low=1, high=5)


@dataclass(frozen=True, eq=False)
class Flats:
    """Indexed by DCE, it gives that DCE's flat (y, x), which is NaN where it is unusable."""

    planes: np.ndarray
    plane_of: np.ndarray
    unmatched: int = 0
    """DCEs whose mirror position has no plane."""

    def __getitem__(self, dce: int) -> np.ndarray:
        return self.planes[self.plane_of[dce]]


def mirror_positions(mirror: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Indices in groups, each narrow enough for all its DCEs to find the plane at its middle."""
    groups: list[list[int]] = []
    for index in np.argsort(mirror)[: np.isfinite(mirror).sum()]:
        if not groups or mirror[index] - mirror[groups[-1][0]] > tolerance:
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in groups]


def choose_flats(observation: Observation, file: CalibrationFile | None, settings: FlatSettings) -> Flats:
    same = np.zeros(len(observation), int)
    if file is None or not settings.enabled:
        return Flats(np.ones((1, *observation.shape), np.float32), same)
    usable = np.isfinite(file.data) & (file.data > 0)
    planes = np.where(usable, file.data, np.nan).astype(np.float32).reshape(-1, *observation.shape)
    spotless = nanmedian(planes, axis=0)[None]
    if file.data.ndim == 2 or not settings.by_mirror:
        return Flats(spotless, same)
    distance = np.nan_to_num(np.abs(observation.dces["csm_pred"][:, None] - file.extensions["CSM_PRED"]), nan=np.inf)
    matched = distance.min(axis=1) <= settings.tolerance
    if np.shape(aorkeys := file.extensions.get("AORKEY", np.empty(0))) == (len(planes),):
        # The shadows shift between campaigns, so a plane from the DCE's own AOR comes first.
        distance = distance - 1e6 * (
            (observation.dces["aorkey"][:, None] == aorkeys) & (distance <= settings.tolerance)
        )
    plane_of = np.where(matched, distance.argmin(axis=1), len(planes))
    return Flats(np.concatenate([planes, spotless]), plane_of, int(np.sum(~matched)))
