"""What the detector has added to the frames, in the form that the passes over them take.

measurement = (sky + level of the AOR) × (1 + gain) + offset
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from mipscore.instrument.observation import Observation

Fault = Literal["flat", "dark_latents", "spots", "gradient", "early_dces", "offsets", "jailbars"]

READOUTS = 4
"""Column x is read by readout x % 4."""
NEVER = np.iinfo(np.int32).max
_MOST_POSITIONS = 64
"""Of the scan mirror, in one AOR. A scan has about 25 for each direction."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """Which frames share which faults. A *group* is the frames of one AOR at one position of the scan mirror."""

    frames: np.ndarray
    """The indices of the DCEs that are fitted."""
    aor: np.ndarray
    exposure: np.ndarray
    group: np.ndarray
    """(DCE,): numbered from 0."""
    dcenum: np.ndarray
    aor_of_group: np.ndarray
    mirror: np.ndarray
    """(group,): counts from the middle of the mirror's range; 0 if it is unknown."""

    @classmethod
    def of(cls, observation: Observation, used: np.ndarray) -> Self:
        dces = observation.dces
        aor = np.unique(dces["aorkey"], return_inverse=True)[1]
        exposure = np.unique(np.column_stack([aor, dces["expid"]]), axis=0, return_inverse=True)[1].ravel()
        mirror = dces["csm_pred"]
        known = np.isfinite(mirror)
        middle = (mirror[known].min() + mirror[known].max()) / 2 if known.any() else 0.0
        mirror = np.where(known, mirror - middle, 0)
        position = mirror.copy()
        for number in range(aor.max() + 1):
            own = aor == number
            if len(np.unique(mirror[own])) > _MOST_POSITIONS:
                position[own] = np.rint(mirror[own] / np.ptp(mirror[own]) * _MOST_POSITIONS)
        keys, group = np.unique(np.column_stack([aor, position]), axis=0, return_inverse=True)
        group = group.ravel()
        return cls(
            frames=np.flatnonzero(used),
            aor=aor,
            exposure=exposure,
            group=group,
            dcenum=dces["dcenum"] if observation.numbered else np.full(len(dces), NEVER),
            aor_of_group=keys[:, 0].astype(int),
            mirror=np.bincount(group, mirror) / np.bincount(group),
        )

    @property
    def aors(self) -> int:
        return int(self.aor.max()) + 1

    @property
    def groups(self) -> int:
        return len(self.mirror)


class Faults(NamedTuple):
    """All are float32 but the indices. Gains are fractions, and the rest are in MJy/sr."""

    aor: np.ndarray
    group: np.ndarray
    """(DCE,), as in `Schedule`."""
    level: np.ndarray
    """(AOR,): of its sky above that of the others. It is no fault, and stays in the frames."""
    gain: np.ndarray
    """(group, y, x)."""
    frame_gain: np.ndarray
    """(DCE,)."""
    late_gain: np.ndarray
    """(AOR, y, x): added from the DCE `onset` on."""
    onset: np.ndarray
    """(AOR, y, x), int32; `NEVER` for most pixels."""
    offset: np.ndarray
    """(DCE, y, readout)."""
