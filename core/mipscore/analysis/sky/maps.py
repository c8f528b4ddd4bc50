"""A mosaic to look at, measure and compare: that of a result, or any FITS image with a WCS."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.photometry import Photometry, lost_to_saturation, measure_aperture, resample
from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.io.fits.header import Unreadable, plain
from mipscore.io.images import read_sky_image
from mipscore.mosaic.coadd import Mosaic, coadd_weights
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.weights import Weights
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result

Layer = Literal["image", "uncertainty", "coverage", "removed", "before", "halves"]
COADDED_LAYERS: dict[Layer, str] = {"removed": "removed_image", "before": "before_image", "halves": "halves_image"}
"""Those that take a moment on first use, and where `MosaicProducts` keeps them."""
MJY_PER_SR = "MJy/sr"


@dataclass(frozen=True, eq=False)
class SkyMap:
    mosaic: Mosaic
    result: Result | None = None
    """None for a file."""
    name: str = ""
    unit: str = MJY_PER_SR
    """Differs from MJy/sr only for a file whose unit cannot be converted."""

    @classmethod
    def of(cls, result: Result) -> Self:
        return cls(result.sky.mosaic, result)

    @classmethod
    def read(cls, path: Path) -> Self:
        """The image keeps its own pixels. One without BUNIT is taken to be in MJy/sr."""
        image = read_sky_image(path)
        name = plain(path.name) + ("" if image.unit else " (no BUNIT: taken as MJy/sr)")
        try:
            grid = Grid.from_wcs(image.wcs, image.sci.shape)
        except Unreadable as cause:
            raise InputError(f"{plain(str(path))}: {cause}") from None
        unknown = np.broadcast_to(np.float32(np.nan), image.sci.shape)
        mosaic = Mosaic(image.sci, unknown if image.err is None else image.err, unknown, grid)
        return cls(mosaic, None, name, image.unit[:30] or MJY_PER_SR)

    @property
    def grid(self) -> Grid:
        return self.mosaic.grid

    def layer(self, layer: Layer) -> np.ndarray:
        """NaN where there are no data, or a file has no such layer."""
        if layer in COADDED_LAYERS:
            return getattr(self.result.sky, COADDED_LAYERS[layer]) if self.result else self.mosaic.cov
        if layer == "coverage":
            return np.where(self.mosaic.cov > 0, self.mosaic.cov, np.nan)
        return self.mosaic.sci if layer == "image" else self.mosaic.err

    def layer_on(self, layer: Layer, grid: Grid) -> np.ndarray:
        return self.layer(layer) if grid == self.grid else resample(self.layer(layer), self.grid, grid)

    def pixel_of(self, position: tuple[float, float]) -> tuple[float, float]:
        """x and y of an RA and Dec."""
        x, y = self.grid.to_pixel(*position)
        return float(x), float(y)

    def position_of(self, x: float, y: float) -> tuple[float, float]:
        ra, dec = self.grid.to_sky(x, y)
        return float(ra), float(dec)

    def is_near(self, position: tuple[float, float]) -> bool:
        """Whether a position belongs to this field, though it may lie just off this band's mosaic."""
        (x, y), (rows, columns) = self.pixel_of(position), self.grid.shape
        return bool(np.hypot(x - columns / 2, y - rows / 2) < np.hypot(rows, columns))

    def measure(self, position: tuple[float, float], aperture: Aperture, array: Array) -> Photometry:
        """On the map's own pixels. There is no flux unless the unit is a surface brightness."""
        x, y = self.pixel_of(position)
        if self.unit != MJY_PER_SR or not np.isfinite(x + y):
            return Photometry()
        if self.result is None:
            return measure_aperture(self.mosaic, x, y, aperture, array)
        sky = self.result.sky
        found = measure_aperture(self.mosaic, x, y, aperture, array, sky.overlaps, self._weights, sky.uncertainty)
        return replace(found, core_missing=found.core_missing or lost_to_saturation(sky, x, y, aperture.radius))

    @cached_property
    def _weights(self) -> Weights | None:
        if self.result is None:
            return None
        sky = self.result.sky
        return coadd_weights(sky.frames.sci, sky.frames.err, sky.usable, sky.coadding)


def plan_changes(old: Plan, new: Plan) -> list[str]:
    """What differs, as phrases such as "Jumps threshold 4 → 5"."""

    def text(value: object) -> str:
        if isinstance(value, bool):
            return "on" if value else "off"
        return f"{value:g}" if isinstance(value, float) else str(value) or "none"

    changes = []
    for key, step in new.steps.items():
        for each in step.declarations() if old.steps.get(key, step) != step else ():
            before, after = getattr(old.steps[key], each.name), getattr(step, each.name)
            if before != after:
                label = "" if each.name == "enabled" else f" {each.label.lower()}"
                changes.append(f"{step.title}{label} {text(before)} → {text(after)}")
    lists = {"edits": "hand edits", "tunings": "latent values set by hand", "regions": "marks on the mask"}
    return changes + [label for name, label in lists.items() if getattr(old, name) != getattr(new, name)]
