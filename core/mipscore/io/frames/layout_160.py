"""Bring the three layouts of a 160 µm frame, 20×3, 20×2 and 28×2, onto the 20×3 grid of the sky."""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.findings import Report
from mipscore.instrument.pointing import Pointing
from mipscore.io.frames.wcs_cards import remap_axis
from mipscore.io.import_settings import ImportSettings

_DETECTORS = 20
_ENGINEERING = 8


@dataclass(frozen=True)
class Layout:
    """Where the 2×20 detectors lie in a stored frame."""

    rows: tuple[int, int]
    first_column: int = 0

    @classmethod
    def usual(cls, shape: tuple[int, ...]) -> "Layout":
        return cls((0, shape[-2] - 1))

    @property
    def has_gap(self) -> bool:
        return self.rows == (0, 2)

    def detectors(self, stored: np.ndarray) -> np.ndarray:
        top, bottom = self.rows
        return stored[..., top : bottom + 1 : bottom - top, self.first_column : self.first_column + _DETECTORS]

    def on_grid(self, stored: np.ndarray, gap: float) -> np.ndarray:
        grid = np.full((*stored.shape[:-2], 3, _DETECTORS), gap, stored.dtype)
        grid[..., ::2, :] = self.detectors(stored)
        return grid


def detect_layout(cubes: list[np.ndarray], settings: ImportSettings, report: Report) -> Layout:
    """From a few DCEs, each (read, y, x)."""
    rows, columns = cubes[0].shape[1:]
    read_range = np.max([np.ptp(cube, axis=0) for cube in cubes], axis=0).astype(float)
    if rows == 3:
        blank = np.flatnonzero(~read_range.any(axis=1)).tolist()
        if blank in ([0], [2]):
            report.add("assumed", f"Row {blank[0] + 1} of the 160 µm frames is blank: the other two are the detectors")
            return Layout((1, 2) if blank == [0] else (0, 1))
        if 1 not in blank:
            report.add("assumed", "The middle row of the 160 µm frames is not blank, but is left out as the gap")
        return Layout((0, 2))
    if columns == _DETECTORS:
        report.add("found", "160 µm frames of 20×2, placed on the 20×3 grid")
        return Layout((0, 1))
    side = settings.engineering_160
    if side == "auto":
        left = np.percentile(read_range[:, :_ENGINEERING], 75)
        right = np.percentile(read_range[:, _DETECTORS:], 75)
        side = "left" if left < 0.1 * right else "right"
    report.add(
        "assumed",
        f"160 µm frames of 28×2 have their engineering columns on the {side}",
        setting="import.engineering_160",
    )
    return Layout((0, 1), _ENGINEERING if side == "left" else 0)


def move_pointing(
    pointing: Pointing, frames: np.ndarray, layout: Layout, *, settings: ImportSettings, report: Report
) -> None:
    """Make the WCS of `frames` describe the 20×3 grid."""
    first = next((frame for frame in frames if np.isfinite(pointing.crval[frame, 0])), frames[0])
    if layout.first_column and pointing.crpix[first, 0] > (_DETECTORS + _ENGINEERING) / 2:
        pointing.crpix[frames, 0] -= layout.first_column
    if layout.has_gap:
        return
    meaning = settings.wcs_160
    if meaning == "auto":
        width, height = np.hypot(*pointing.cd[first])
        is_centred = abs(pointing.crpix[first, 1] - layout.rows[0] - 1.5) < 0.25
        meaning = "two_rows" if height > 1.5 * width else "no_gap" if is_centred else "three_rows"
    if meaning == "two_rows":
        remap_axis(pointing, frames, axis=1, scale=2, shift=-1 - 2 * layout.rows[0])
    elif meaning == "no_gap":
        pointing.crpix[frames, 1] += 0.5 - layout.rows[0]
    report.add("assumed", f'The WCS of the two-row frames is of the kind "{meaning}"', setting="import.wcs_160")
