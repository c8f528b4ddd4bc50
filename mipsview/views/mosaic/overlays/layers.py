"""What can lie over a mosaic. Each overlay is fixed on the sky, and is worked out for a grid off the GUI thread."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from mipscore.analysis.sky.contours import trace_contours
from mipscore.analysis.sky.maps import SkyMap
from mipscore.io.regions import shapes
from mipscore.io.regions.files import read_regions
from mipscore.io.tables.positions import read_positions
from mipscore.mosaic.geometry.grid import Grid

if TYPE_CHECKING:
    from regions import SkyRegion

_BREAK = np.full((2, 1), np.nan)


@dataclass(frozen=True, eq=False)
class Drawing:
    """An overlay in the pixels of one grid, counted from 0."""

    summary: str
    lines: dict[tuple[str, bool], np.ndarray] = field(default_factory=dict)
    """(x and y, point), broken at NaN, by colour and whether dashed. An empty colour is the overlay's own."""
    points: dict[str, np.ndarray] = field(default_factory=dict)
    labels: tuple[np.ndarray, list[str]] = field(default_factory=lambda: (np.zeros((2, 0)), []))
    levels: tuple[float, ...] = ()


def _is_on(grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (x >= -0.5) & (x <= grid.shape[1] - 0.5) & (y >= -0.5) & (y <= grid.shape[0] - 0.5)


def _outline_and_centre(region: "SkyRegion") -> np.ndarray:
    """(RA and Dec, point): each edge followed by NaN, and last the centre."""
    edges = [np.hstack([edge, _BREAK]) for edge in shapes.edges_of(region)]
    return np.column_stack([*edges, shapes.centre_of(region)])


def _labels(regions: list["SkyRegion"]) -> list[str]:
    """Of the rings of one annulus, only the outermost shows the name."""
    outermost = {each.meta.get("component", index): index for index, each in enumerate(regions)}
    shown = set(outermost.values())
    return [shapes.name_of(each) if index in shown else "" for index, each in enumerate(regions)]


@dataclass(frozen=True, eq=False)
class RegionOverlay:
    name: str
    regions: list["SkyRegion"]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, sky: SkyMap) -> Self:
        return cls(path.name, *read_regions(path, sky.pixels))

    def to_measure(self, grid: Grid) -> list["SkyRegion"]:
        return self.regions

    def draw(self, grid: Grid) -> Drawing:
        outlines = [_outline_and_centre(each) for each in self.regions]
        ends = np.cumsum([each.shape[1] for each in outlines])[:-1]
        lines: dict[tuple[str, bool], list[np.ndarray]] = {}
        points: dict[str, list[np.ndarray]] = {}
        tops = []
        seen = 0
        placed = np.split(np.array(grid.to_pixel(*np.hstack(outlines))), ends, axis=1)
        for region, pixels in zip(self.regions, placed, strict=True):
            if _is_on(grid, *pixels).any():
                seen += 1
            tops.append(pixels[:, np.nan_to_num(pixels[1], nan=-np.inf).argmax()])
            colour = shapes.colour_of(region)
            if shapes.shape_of(region) == "point":
                points.setdefault(colour, []).append(pixels)
            elif shapes.shape_of(region) != "text":
                lines.setdefault((colour, shapes.role_of(region) != "source"), []).append(pixels[:, :-1])
        return Drawing(
            "; ".join([f"{seen} of {len(self.regions)} regions are on this image", *self.notes]),
            {style: np.hstack(each) for style, each in lines.items()},
            {colour: np.hstack(each) for colour, each in points.items()},
            (np.transpose(tops), _labels(self.regions)),
        )


@dataclass(frozen=True, eq=False)
class CatalogueOverlay:
    name: str
    ra: np.ndarray
    dec: np.ndarray
    names: list[str] | None
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> Self:
        found = read_positions(path)
        return cls(path.name, found.ra, found.dec, found.names, tuple(found.notes))

    def to_measure(self, grid: Grid) -> list["SkyRegion"]:
        """The sources on the grid, by name or else by row."""
        places = shapes.icrs(self.ra, self.dec)
        points = []
        for row in np.flatnonzero(_is_on(grid, *grid.to_pixel(self.ra, self.dec))):
            name = self.names[row] if self.names else f"row {row + 1}"
            points.append(shapes.labelled(shapes.make_region("point", places[row]), name))
        return points

    def draw(self, grid: Grid) -> Drawing:
        pixels = np.array(grid.to_pixel(self.ra, self.dec))
        rows = np.flatnonzero(_is_on(grid, *pixels))
        labels = pixels[:, rows], [self.names[row] if self.names else "" for row in rows]
        summary = "; ".join([f"{len(rows)} of {len(self.ra)} sources are on this image", *self.notes])
        return Drawing(summary, {}, {"": pixels[:, rows]}, labels)


@dataclass(frozen=True, eq=False)
class ContourOverlay:
    name: str
    image: SkyMap
    levels: tuple[float, ...] = ()
    """Empty for the usual ones."""
    smoothing: float = 0.0
    """FWHM in arcsec."""

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(path.name, SkyMap.read(path))

    def draw(self, grid: Grid) -> Drawing:
        found = trace_contours(self.image, grid, self.levels, self.smoothing)
        summary = f"contours at {', '.join(f'{each:g}' for each in found.levels)} {self.image.unit}"
        if not len(found.x):
            summary = "no contours here: it shows other sky, or does not cross the levels"
        if found.block > 1:
            summary += f", averaged over {found.block}×{found.block} pixels"
        return Drawing(summary, {("", False): np.array([found.x, found.y])}, levels=found.levels)


Overlay = RegionOverlay | CatalogueOverlay | ContourOverlay
