"""The fraction of each pixel of a grid that regions cover."""

import math
from typing import TYPE_CHECKING

import numpy as np

from mipscore.io.regions.shapes import centre_of, edges_of, hole_of, points_of, semi_axes, shape_of
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Window

if TYPE_CHECKING:
    from regions import SkyRegion

Edges = list[np.ndarray]
"""Closed lines as (point, x and y): a region's outer edge, and then any inner one."""

_STEPS = 360


def area_of(region: "SkyRegion") -> float:
    """Square arcsec."""
    if shape_of(region) == "polygon":
        from regions import PixCoord, PolygonPixelRegion

        plane = Grid.centred((1, 1), *centre_of(region), 1.0)
        return float(PolygonPixelRegion(PixCoord(*plane.to_pixel(*points_of(region)))).area)
    unit_area = 4 if shape_of(region) == "box" else math.pi
    return unit_area * (math.prod(semi_axes(region)) - math.prod(hole_of(region)))


def pixel_edges(grid: Grid, regions: list["SkyRegion"]) -> list[Edges]:
    """Of each region that the projection reaches. As polygons, they follow any distortion."""
    placed = [[np.column_stack(grid.to_pixel(*edge)) for edge in edges_of(each, _STEPS)] for each in regions]
    return [edges for edges in placed if edges and np.isfinite(np.vstack(edges)).all()]


def window_around(grid: Grid, regions: list[Edges]) -> Window:
    points = np.vstack([edges[0] for edges in regions])
    ends = np.clip([points.min(axis=0) - 1, points.max(axis=0) + 3], 0, grid.shape[::-1]).astype(int)
    return slice(*ends[:, 1].tolist()), slice(*ends[:, 0].tolist())


def covered(regions: list[Edges], window: Window) -> np.ndarray:
    """The fraction of each pixel of the window that lies in any of the regions."""
    total = np.zeros([each.stop - each.start for each in window])
    corner = [window[1].start, window[0].start]
    for outer, *holes in regions:
        _add_polygon(total, outer - corner, weight=1)
        for hole in holes:
            _add_polygon(total, hole - corner, weight=-1)
    return np.clip(total.round(9), 0, 1)


def _add_polygon(total: np.ndarray, points: np.ndarray, *, weight: int) -> None:
    from matplotlib.path import Path
    from matplotlib.transforms import Bbox
    from regions import PixCoord, PolygonPixelRegion

    # A mask is as large as its polygon, which may be far larger than the image.
    bounds = Bbox([[-1, -1], total.shape[::-1]])
    vertices = np.asarray(Path(points, closed=True).clip_to_bbox(bounds).vertices)[:-1]
    if len(vertices) < 3:
        return
    mask = PolygonPixelRegion(PixCoord(*vertices.T)).to_mask(mode="exact")
    in_total, in_mask = mask.get_overlap_slices(total.shape)
    if in_total is not None:
        total[in_total] += weight * mask.data[in_mask]
