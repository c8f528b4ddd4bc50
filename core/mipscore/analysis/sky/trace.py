"""Find the detector pixels that contribute to a mosaic pixel."""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.mosaic.products import MosaicProducts


@dataclass(frozen=True, eq=False)
class Stack:
    """The measurements on one sky pixel, in time order, as they went into the mosaic."""

    dce: np.ndarray
    y: np.ndarray
    x: np.ndarray
    area: np.ndarray
    """The fraction of the sky pixel that each covers."""
    value: np.ndarray
    error: np.ndarray
    mask: np.ndarray

    def __len__(self) -> int:
        return len(self.dce)

    @property
    def outlier(self) -> np.ndarray:
        return self.mask & Flag.OUTLIER.value > 0

    @property
    def used(self) -> np.ndarray:
        return np.isfinite(self.value) & ~self.outlier

    def best(self, dce: int) -> int:
        """The index of the largest overlap: in this DCE if it has any, and else among those in use."""
        return int(np.argmax(self.area + 2 * self.used + 4 * (self.dce == dce)))


def stack_at(sky: MosaicProducts, y: int, x: int) -> Stack:
    dce, row, column, area = sky.overlaps.measurements(x, y)
    cubes = sky.frames.sci, sky.frames.err, sky.frames.mask
    return Stack(dce, row, column, area, *(cube[dce, row, column] for cube in cubes))


@dataclass(frozen=True, eq=False)
class History:
    """One detector pixel by DCE, in MJy/sr; NaN in DCEs that are not in the mosaic."""

    difference: np.ndarray
    """As calibrated, minus the mosaic."""
    outlier: np.ndarray
    signatures: dict[str, np.ndarray]
    """The detector signatures that the redundancy step fitted and removed."""
    removed: np.ndarray
    """Their sum, with whatever the filters and background matching took out."""


def difference_history(sky: MosaicProducts, y: int, x: int) -> History:
    difference = np.where(sky.overlaps.used, sky.differences[:, y, x], np.nan)
    known = np.isfinite(difference)
    found = sky.redundancy or sky.self_calibration
    signatures = found.history(y, x) if found else {}
    return History(
        difference,
        sky.frames.mask[:, y, x] & Flag.OUTLIER.value > 0,
        {name: np.where(known, values, np.nan) for name, values in signatures.items()},
        np.where(known, sky.before.sci[:, y, x] - sky.frames.sci[:, y, x], np.nan),
    )
