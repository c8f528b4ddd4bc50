"""The ramps that are corrected and fitted at one time: a few small DCEs, or some rows of a large one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.ramps.fitting.block import Corrector

EVERY_ROW = slice(None)
_READS_PER_PART = 900_000


@dataclass(frozen=True, eq=False)
class Part:
    """The same rows of some DCEs. Its ramps are the live pixels of those rows, one DCE after another."""

    dces: np.ndarray
    rows: slice
    dead: np.ndarray
    """(y, x), of the whole array."""

    @classmethod
    def of(cls, observation: Observation, dces: np.ndarray, rows: slice = EVERY_ROW) -> Self:
        return cls(np.asarray(dces), rows, observation.dead)

    @cached_property
    def live(self) -> np.ndarray:
        """(row, x)."""
        return ~self.dead[self.rows]

    @cached_property
    def pixels(self) -> np.ndarray:
        """The index of each live pixel in the flattened array."""
        height, width = self.dead.shape
        first_of_row = np.arange(height)[self.rows] * width
        return (first_of_row[:, None] + np.arange(width))[self.live]

    def read(self, corrector: Corrector) -> tuple[np.ndarray, np.ndarray]:
        """The corrected reads and their flags, each (read, ramp)."""
        return corrector(self.dces) if self.rows == EVERY_ROW else corrector(self.dces, self.rows)

    def locate(self, ramps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The DCE, y and x of some of the ramps."""
        position, pixel = np.divmod(ramps, len(self.pixels))
        y, x = np.divmod(self.pixels[pixel], self.dead.shape[1])
        return self.dces[position], y, x

    def ramp_at(self, y: int, x: int) -> int | None:
        """The ramp of a pixel in the first DCE; None if the pixel is dead or in another row."""
        pixel = y * self.dead.shape[1] + x
        ramp = int(np.searchsorted(self.pixels, pixel))
        return ramp if ramp < len(self.pixels) and self.pixels[ramp] == pixel else None

    def images(self, per_ramp: np.ndarray, *, fill: float = np.nan) -> np.ndarray:
        """(DCE, row, x) from a value for each ramp, or (read, row, x) from those of one DCE's reads."""
        count = len(per_ramp) if per_ramp.ndim == 2 else len(self.dces)
        images = np.full((count, *self.live.shape), fill, per_ramp.dtype)
        images[np.tile(self.live, (count, 1, 1))] = per_ramp.ravel()
        return images


def rows_per_part(observation: Observation) -> int:
    """All the rows, unless one DCE of an exposure has too many reads to fit at once."""
    height, width = observation.shape
    if observation.exposure is None:
        return height
    return int(np.clip(_READS_PER_PART // (observation.reads.shape[1] * width), 1, height))


def dces_per_part(observation: Observation) -> int:
    return max(1, _READS_PER_PART // max(1, observation.reads.shape[1] * int((~observation.dead).sum())))


def parts_of(observation: Observation, dces: np.ndarray) -> list[Part]:
    """These DCEs, in order. The parts do not depend on the number of threads."""
    height = observation.shape[0]
    rows = rows_per_part(observation)
    if rows < height:
        strips = [slice(start, min(start + rows, height)) for start in range(0, height, rows)]
        return [Part.of(observation, dces[k : k + 1], strip) for k in range(len(dces)) for strip in strips]
    count = dces_per_part(observation)
    return [Part.of(observation, dces[start : start + count]) for start in range(0, len(dces), count)]
