"""What the self-calibration took out of the frames, and what it could not know."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.mosaic.selfcal.model import NEVER, READOUTS, Fault, Schedule
from mipscore.mosaic.selfcal.terms import tilt_of_rows

TITLES: dict[Fault, str] = {
    "flat": "flat errors",
    "dark_latents": "new dark latents",
    "spots": "spots",
    "gradient": "mirror gradient",
    "early_dces": "early DCEs",
    "offsets": "frame offsets",
    "jailbars": "jailbars",
}


@dataclass(frozen=True, eq=False)
class SelfCalibrated:
    """Gains are fractions of the signal, and the rest are in MJy/sr. A fault that was not shown is all zeros."""

    schedule: Schedule
    fitted: frozenset[Fault]
    """Those that were looked for."""
    flat: np.ndarray
    """(AOR, y, x)."""
    dark_latents: np.ndarray
    onset: np.ndarray
    """(AOR, y, x): the change of gain, and the DCE from which it holds."""
    spots: np.ndarray
    """(group, y, x)."""
    spot_rate: float
    """Pixels along y for each count of the scan mirror."""
    early_dces: np.ndarray
    """(DCE,): a gain."""
    gradient: np.ndarray
    """(DCE,): what was added to the top row, and taken from the bottom one."""
    offsets: np.ndarray
    """(DCE,)."""
    jailbars: np.ndarray
    """(DCE, y, readout)."""
    sky_level: float
    """The median sky, with the zodiacal light, on which the gains act."""
    uncertainty: Uncertainty

    @cached_property
    def sizes(self) -> dict[Fault, float]:
        """The rms effect on a measurement of each fault that was removed, in MJy/sr, on the median sky."""
        frames = self.schedule.frames
        late = (self.dark_latents * (self.onset < NEVER)) ** 2
        squares: dict[Fault, float] = {
            "flat": self.sky_level**2 * np.mean(self.flat**2),
            "dark_latents": self.sky_level**2 * np.mean(late),
            "spots": self.sky_level**2 * np.mean(self.spots**2),
            "gradient": np.mean(self.gradient[frames] ** 2) / 3,
            "early_dces": self.sky_level**2 * np.mean(self.early_dces[frames] ** 2),
            "offsets": np.mean(self.offsets[frames] ** 2),
            "jailbars": float(np.mean(self.jailbars[frames] ** 2)),
        }
        return {fault: float(np.sqrt(square)) for fault, square in squares.items() if square > 0}

    def history(self, y: int, x: int) -> dict[str, np.ndarray]:
        """Each fault of one pixel by DCE, in MJy/sr on the median sky."""
        aor = self.schedule.aor
        late = np.where(self.onset[aor, y, x] <= np.arange(len(aor)), self.dark_latents[aor, y, x], 0)
        series: dict[Fault, np.ndarray] = {
            "flat": self.sky_level * self.flat[aor, y, x],
            "dark_latents": self.sky_level * late,
            "spots": self.sky_level * self.spots[self.schedule.group, y, x],
            "gradient": self.gradient * tilt_of_rows(np.array(y), self.flat.shape[1]),
            "early_dces": self.sky_level * self.early_dces,
            "offsets": self.offsets,
            "jailbars": self.jailbars[:, y, x % READOUTS],
        }
        return {TITLES[fault]: series[fault] for fault in self.sizes}
