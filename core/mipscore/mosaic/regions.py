"""Marks that the user draws on the source mask. They are kept in sky coordinates, so they outlast the grid."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from mipscore.mosaic.geometry.grid import Grid


class SkyRegion(BaseModel):
    """A circle that is a source, or blank sky, whatever the automatic mask says. A later one covers an earlier one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: Literal["source", "blank"]
    ra: float = Field(ge=0, le=360)
    dec: float = Field(ge=-90, le=90)
    radius: float = Field(gt=0, le=36000)
    """Arcsec."""


def paint(mask: np.ndarray, grid: Grid, regions: Iterable[SkyRegion]) -> np.ndarray:
    """A copy of the source mask on `grid` with the regions drawn on it."""
    mask = mask.copy()
    for region in regions:
        x, y = map(float, grid.to_pixel(region.ra, region.dec))
        if np.isfinite(x + y):
            radius = region.radius / grid.pixel_size
            rows = np.flatnonzero(np.abs(np.arange(mask.shape[0]) - y) <= radius)
            columns = np.flatnonzero(np.abs(np.arange(mask.shape[1]) - x) <= radius)
            inside = np.hypot(rows[:, None] - y, columns - x) <= radius
            window = np.ix_(rows, columns)
            mask[window] = np.where(inside, region.kind == "source", mask[window])
    return mask
