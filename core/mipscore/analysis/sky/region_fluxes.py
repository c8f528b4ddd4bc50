"""The flux in each DS9 region, or at each place of a catalogue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import MJY_PER_SR, SkyMap
from mipscore.analysis.sky.photometry import Photometry, measure_area
from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.io.tables.regions import Region
from mipscore.io.tables.writing import write_table
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Window
from mipscore.parallel import Progress, no_progress

SAME_CENTRE = 0.5
"""Arcsec within which an annulus belongs to the shape inside it."""
_STEPS = 360
_STRIPS = 16
"""Across each row of pixels. Along a strip the overlap is exact."""


@dataclass(frozen=True)
class RegionFlux:
    name: str
    """The region's own, or its number in the file."""
    region: Region
    found: Photometry
    area: float
    """Square arcsec."""
    sky_from: str
    """One of "annulus", "background" and "none"."""

    @property
    def warning(self) -> str:
        if math.isnan(self.found.flux):
            return "no data for the sky" if self.found.covered else "no data"
        partly = [f"{math.floor(100 * self.found.covered)}% has data"] * (self.found.covered < 0.995)
        cautions = [each.flag.replace("_", " ") for each in self.found.cautions]
        return "; ".join(["saturated or empty pixels: too low"] * self.found.core_missing + partly + cautions)


def aperture_regions(position: tuple[float, float], aperture: Aperture, name: str = "") -> list[Region]:
    """The circle, and its annulus if it has one."""
    circle = Region("circle", *position, (aperture.radius, aperture.radius), name=name)
    size = (aperture.outer, aperture.outer)
    hole = (aperture.inner, aperture.inner)
    return [circle, *[Region("circle", *position, size, hole, role="background")] * bool(aperture.outer)]


def measure_regions(
    sky: SkyMap, regions: Sequence[Region], aperture: Aperture, array: Array, progress: Progress = no_progress
) -> list[RegionFlux]:
    """Measure every shape that has an area, and every point in `aperture`.

    A shape's sky is the annulus around it, or else the regions marked as background, or else none is subtracted.
    Excluded regions are cut out of both. Raises `InputError` if the image is not a surface brightness.
    """
    if not sky.has_flux:
        unit = sky.unit or "not given"
        raise InputError(f"{sky.name}: fluxes need a WCS and a unit that converts to MJy/sr; its BUNIT is {unit}")
    areas = [each for each in regions if each.has_area]
    excluded = [each for each in areas if each.role == "excluded"]
    annuli = _annuli_around(areas)
    paired = set(annuli.values())
    background = [each for each in areas if each.role == "background" and each not in paired]
    fluxes = []
    for number, region in enumerate(regions, 1):
        progress(number / len(regions))
        if region.role != "source" or region in paired or region.shape in ("line", "text"):
            continue
        if region.shape == "point":
            shape, *around = aperture_regions((region.ra, region.dec), aperture)
        else:
            shape = region
            around = [annuli[region]] if region in annuli else background
        sky_from = "none" if not around else "background" if around is background else "annulus"
        found, area = _measure(sky, shape, around, excluded, array)
        fluxes.append(RegionFlux(region.name or str(number), shape, found, area, sky_from))
    return fluxes


def _annuli_around(areas: list[Region]) -> dict[Region, Region]:
    """Of several around one shape, only one marked as background is its sky: the others are a radial profile."""
    annuli = [each for each in areas if each.hole[0] and each.role != "excluded"]
    ra, dec = np.reshape([(each.ra, each.dec) for each in annuli], (-1, 2)).T
    found = {}
    for region in (each for each in areas if annuli and each.role == "source" and not each.hole[0]):
        around = [annuli[index] for index in np.flatnonzero(region.distance_to(ra, dec) < SAME_CENTRE)]
        around = [each for each in around if each.role == "background"] or around
        if len(around) == 1:
            found[region] = around[0]
    return found


def _measure(
    sky: SkyMap, shape: Region, around: list[Region], excluded: list[Region], array: Array
) -> tuple[Photometry, float]:
    """The result, and the area that it is for."""
    position = (shape.ra, shape.dec)
    grid = sky.grid
    excluded = [cut for cut in excluded if any(_may_touch(cut, each) for each in (shape, *around))]
    if not excluded and (aperture := _as_aperture(shape, around)):
        return sky.measure(position, aperture, array), math.pi * aperture.radius**2
    edge = _edges(grid, [shape])
    sky_edges = _edges(grid, around)
    cut_edges = _edges(grid, excluded)
    if not edge:
        return Photometry(), math.nan
    window = _window(grid.shape, np.vstack(edge + sky_edges))
    whole = _covered(edge, window)
    left = 1 - _covered(cut_edges, window)
    inside = np.minimum(whole, left)
    ring = np.minimum(_covered(sky_edges, window), np.minimum(left, 1 - whole)) if around else None
    area = _area(shape) - float(np.nansum((whole - inside) * grid.pixel_areas(window)))
    if not (inside.any() and area > 0):
        return Photometry(), max(area, 0.0)
    return sky.checked(measure_area(sky.mosaic, window, inside, ring, area, array, *sky.error_model), array), area


def _may_touch(one: Region, other: Region) -> bool:
    return bool(one.distance_to(other.ra, other.dec) < one.reach + other.reach)


def _as_aperture(shape: Region, around: list[Region]) -> Aperture | None:
    """A circle in a circular annulus, which has a point-source correction."""
    if shape.shape != "circle" or shape.hole[0] or len(around) > 1:
        return None
    if not around:
        return Aperture(shape.size[0])
    (ring,) = around
    is_concentric = ring.shape == "circle" and shape.distance_to(ring.ra, ring.dec) < SAME_CENTRE
    is_outside = ring.hole[0] >= shape.size[0]
    return Aperture(shape.size[0], ring.hole[0], ring.size[0]) if is_concentric and is_outside else None


def _area(region: Region) -> float:
    """Square arcsec."""
    if region.shape != "polygon":
        return (4 if region.shape == "box" else math.pi) * (math.prod(region.size) - math.prod(region.hole))
    x, y = Grid.centred((1, 1), region.ra, region.dec, 1.0).to_pixel(*np.transpose(region.vertices))
    return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


def _edges(grid: Grid, regions: list[Region]) -> list[np.ndarray]:
    """(point, x and y) around each region that the projection reaches, with NaN after each closed line."""
    edges = []
    for ra, dec in (each.outline(_STEPS) for each in regions):
        points = np.column_stack(grid.to_pixel(ra, dec))
        if np.isfinite(points[np.isfinite(ra)]).all():
            edges.append(points)
    return edges


def _window(shape: tuple[int, ...], points: np.ndarray) -> Window:
    ends = np.clip([np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 3], 0, shape[::-1]).astype(int)
    return slice(*ends[:, 1].tolist()), slice(*ends[:, 0].tolist())


def _covered(edges: list[np.ndarray], window: Window) -> np.ndarray:
    """The fraction of each pixel of the window that lies in any of the regions."""
    total = np.zeros([each.stop - each.start for each in window])
    for points in (each - [window[1].start, window[0].start] for each in edges):
        part = _window(total.shape, points)
        x, y = (points + 0.5 - [part[1].start, part[0].start]).T
        total[part] += _fill(x, y, total[part].shape)
    return np.clip(total.round(9), 0, 1)


def _fill(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The fraction of each pixel inside closed lines, with x and y counted from the first pixel's outer corner."""
    rows, columns = shape
    heights = (np.arange(rows * _STRIPS) + 0.5) / _STRIPS
    above = y > heights[:, None]
    strip, side = np.nonzero((above[:, :-1] != above[:, 1:]) & np.isfinite(np.diff(y)))
    crossing = x[side] + (heights[strip] - y[side]) * np.diff(x)[side] / np.diff(y)[side]
    order = np.lexsort((crossing, strip))
    crossing = np.clip(crossing[order], 0, columns)
    row = strip[order] // _STRIPS
    # Along a strip, the crossings enter and leave the region in turn.
    sign = np.resize([1.0, -1.0], len(order)) / _STRIPS
    column = crossing.astype(int)
    steps = np.zeros((rows, columns + 2))
    np.add.at(steps, (row, column), sign * (column + 1 - crossing))
    np.add.at(steps, (row, column + 1), sign * (crossing - column))
    return steps.cumsum(axis=1)[:, :columns]


def flux_table(fluxes: Sequence[RegionFlux]) -> Any:
    """An astropy `Table`. FLUX_TOTAL is for a point source in a circle."""
    from astropy.table import Column, Table

    def column(name: str, values: list[Any], unit: str | None = None, ucd: str = "") -> Any:
        return Column(values, name, float if unit else str, unit=unit, meta={"ucd": ucd} if ucd else {})

    return Table(
        [
            column("NAME", [each.name for each in fluxes], ucd="meta.id;meta.main"),
            column("RA", [each.region.ra for each in fluxes], "deg", "pos.eq.ra;meta.main"),
            column("DEC", [each.region.dec for each in fluxes], "deg", "pos.eq.dec;meta.main"),
            column("SHAPE", [each.region.shape for each in fluxes]),
            column("AREA", [each.area for each in fluxes], "arcsec2"),
            column("FLUX", [each.found.flux for each in fluxes], "Jy"),
            column("FLUX_ERR", [each.found.error for each in fluxes], "Jy"),
            column("FLUX_TOTAL", [(each.found.corrected or [math.nan])[0] for each in fluxes], "Jy"),
            column("SKY", [each.found.sky for each in fluxes], MJY_PER_SR),
            column("SKY_FROM", [each.sky_from for each in fluxes]),
            column("WARNING", [each.warning for each in fluxes]),
        ]
    )


def write_fluxes(path: Path, fluxes: Sequence[RegionFlux], overwrite: bool = False) -> None:
    """In the format that the suffix names, whole or not at all. Raises `InputError`."""
    table = flux_table(fluxes)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):  # these have no other place for units
        table.rename_columns(
            table.colnames, [each.name + f" ({each.unit})" * bool(each.unit) for each in table.itercols()]
        )
    write_table(path, table, overwrite=overwrite)
