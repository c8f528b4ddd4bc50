"""The flux in each region, or at each place of a catalogue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import MJY_PER_SR, SkyMap
from mipscore.analysis.sky.photometry import Photometry, measure_area
from mipscore.analysis.sky.region_masks import area_of, covered, pixel_edges, window_around
from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.pointing import separation
from mipscore.io.regions.shapes import (
    centre_of,
    has_area,
    hole_of,
    icrs,
    is_annulus,
    labelled,
    make_region,
    name_of,
    reach_of,
    role_of,
    semi_axes,
    shape_of,
)
from mipscore.io.tables.writing import write_table
from mipscore.parallel import Progress, no_progress

if TYPE_CHECKING:
    from regions import SkyRegion

SAME_CENTRE = 0.5
"""Arcsec within which an annulus belongs to the shape inside it."""


@dataclass(frozen=True)
class RegionFlux:
    name: str
    """The region's own, or its number in the file."""
    region: "SkyRegion"
    found: Photometry
    area: float
    """Square arcsec."""
    sky_from: str
    """One of "annulus", "background" and "none"."""

    @property
    def position(self) -> tuple[float, float]:
        """RA and Dec of the centre, in degrees."""
        return centre_of(self.region)

    @property
    def warning(self) -> str:
        if math.isnan(self.found.flux):
            return "no data for the sky" if self.found.covered else "no data"
        phrases = []
        if self.found.core_missing:
            phrases.append("saturated or empty pixels: too low")
        if self.found.covered < 0.995:
            phrases.append(f"{math.floor(100 * self.found.covered)}% has data")
        phrases += [each.flag.replace("_", " ") for each in self.found.cautions]
        return "; ".join(phrases)


def aperture_regions(position: tuple[float, float], aperture: Aperture, name: str = "") -> list["SkyRegion"]:
    """The circle, and its annulus if it has one."""
    centre = icrs(*position)
    circle = labelled(make_region("circle", centre, (aperture.radius, aperture.radius)), name)
    if not aperture.outer:
        return [circle]
    annulus = make_region("circle", centre, (aperture.outer, aperture.outer), hole=(aperture.inner, aperture.inner))
    return [circle, labelled(annulus, role="background")]


def measure_regions(
    sky: SkyMap, regions: Sequence["SkyRegion"], aperture: Aperture, array: Array, progress: Progress = no_progress
) -> list[RegionFlux]:
    """Measure every shape that has an area, and every point in `aperture`. The regions are in ICRS.

    A shape's sky is the annulus around it, or else the regions marked as background, or else none is subtracted.
    Excluded regions are cut out of both. Raises `InputError` if the image is not a surface brightness.
    """
    if not sky.has_flux:
        unit = sky.unit or "not given"
        raise InputError(f"{sky.name}: fluxes need a WCS and a unit that converts to MJy/sr; its BUNIT is {unit}")
    areas = {index: each for index, each in enumerate(regions) if has_area(each)}
    exclusions = _Exclusions([each for each in areas.values() if role_of(each) == "excluded"])
    annulus_of = _annuli_around(areas)
    paired = set(annulus_of.values())
    background = [each for index, each in areas.items() if role_of(each) == "background" and index not in paired]
    fluxes = []
    for index, region in enumerate(regions):
        progress((index + 1) / len(regions))
        if role_of(region) != "source" or index in paired or shape_of(region) in ("line", "text"):
            continue
        if shape_of(region) == "point":
            shape, *around = aperture_regions(centre_of(region), aperture)
        else:
            shape = region
            around = [areas[annulus_of[index]]] if index in annulus_of else background
        sky_from = "none" if not around else "background" if around is background else "annulus"
        found, area = _measure(sky, shape, around=around, excluded=exclusions.near([shape, *around]), array=array)
        fluxes.append(RegionFlux(name_of(region) or str(index + 1), shape, found, area, sky_from))
    return fluxes


class _Exclusions:
    def __init__(self, regions: list["SkyRegion"]) -> None:
        self._regions = regions
        self._centres = _centres(regions)
        self._reaches = np.array([reach_of(each) for each in regions])

    def near(self, others: list["SkyRegion"]) -> list["SkyRegion"]:
        """Those that may touch any of these."""
        if not self._regions:
            return []
        touches = [separation(centre_of(each), self._centres) < reach_of(each) + self._reaches for each in others]
        return [self._regions[index] for index in np.flatnonzero(np.any(touches, axis=0))]


def _centres(regions: list["SkyRegion"]) -> np.ndarray:
    """(RA and Dec, region)."""
    return np.reshape([centre_of(each) for each in regions], (-1, 2)).T


def _annuli_around(areas: dict[int, "SkyRegion"]) -> dict[int, int]:
    """The index of each shape's sky annulus.

    Of several around one shape, only one marked as background is its sky: the others are a radial profile. So are the
    rings of an annulus that starts from zero, of which the shape is the first.
    """
    annuli = [index for index, each in areas.items() if is_annulus(each) and role_of(each) != "excluded"]
    centres = _centres([areas[index] for index in annuli])
    found = {}
    for index, region in areas.items():
        if not annuli or role_of(region) != "source" or is_annulus(region):
            continue
        around = [annuli[each] for each in np.flatnonzero(separation(centre_of(region), centres) < SAME_CENTRE)]
        around = [each for each in around if role_of(areas[each]) == "background"] or around
        if len(around) == 1 and not _are_one_profile(region, areas[around[0]]):
            found[index] = around[0]
    return found


def _are_one_profile(disc: "SkyRegion", ring: "SkyRegion") -> bool:
    return "component" in disc.meta and disc.meta["component"] == ring.meta.get("component")


def _measure(
    sky: SkyMap, shape: "SkyRegion", *, around: list["SkyRegion"], excluded: list["SkyRegion"], array: Array
) -> tuple[Photometry, float]:
    """The result, and the area that it is for."""
    grid = sky.grid
    if not excluded and (aperture := _as_aperture(shape, around)):
        return sky.measure(centre_of(shape), aperture, array), math.pi * aperture.radius**2
    edges = pixel_edges(grid, [shape])
    sky_edges = pixel_edges(grid, around)
    if not edges:
        return Photometry(), math.nan
    window = window_around(grid, edges + sky_edges)
    whole = covered(edges, window)
    left = 1 - covered(pixel_edges(grid, excluded), window)
    inside = np.minimum(whole, left)
    ring = np.minimum(covered(sky_edges, window), np.minimum(left, 1 - whole)) if around else None
    area = area_of(shape) - float(np.nansum((whole - inside) * grid.pixel_areas(window)))
    if not (inside.any() and area > 0):
        return Photometry(), max(area, 0.0)
    return sky.checked(measure_area(sky.mosaic, window, inside, ring, area, array, *sky.error_model), array), area


def _as_aperture(shape: "SkyRegion", around: list["SkyRegion"]) -> Aperture | None:
    """A circle in a circular annulus, which has a point-source correction."""
    if shape_of(shape) != "circle" or is_annulus(shape) or len(around) > 1:
        return None
    radius = semi_axes(shape)[0]
    if not around:
        return Aperture(radius)
    (ring,) = around
    inner = hole_of(ring)[0]
    is_concentric = shape_of(ring) == "circle" and separation(centre_of(shape), centre_of(ring)) < SAME_CENTRE
    return Aperture(radius, inner, semi_axes(ring)[0]) if is_concentric and inner >= radius else None


def flux_table(fluxes: Sequence[RegionFlux]) -> Any:
    """An astropy `Table`. FLUX_TOTAL is for a point source in a circle."""
    from astropy.table import Column, Table

    def column(name: str, values: list[Any], unit: str | None = None, ucd: str = "") -> Any:
        return Column(values, name, float if unit else str, unit=unit, meta={"ucd": ucd} if ucd else {})

    return Table(
        [
            column("NAME", [each.name for each in fluxes], ucd="meta.id;meta.main"),
            column("RA", [each.position[0] for each in fluxes], "deg", "pos.eq.ra;meta.main"),
            column("DEC", [each.position[1] for each in fluxes], "deg", "pos.eq.dec;meta.main"),
            column("SHAPE", [shape_of(each.region) for each in fluxes]),
            column("AREA", [each.area for each in fluxes], "arcsec2"),
            column("FLUX", [each.found.flux for each in fluxes], "Jy"),
            column("FLUX_ERR", [each.found.error for each in fluxes], "Jy"),
            column("FLUX_TOTAL", [(each.found.corrected or [math.nan])[0] for each in fluxes], "Jy"),
            column("SKY", [each.found.sky for each in fluxes], MJY_PER_SR),
            column("SKY_FROM", [each.sky_from for each in fluxes]),
            column("WARNING", [each.warning for each in fluxes]),
        ]
    )


def write_fluxes(path: Path, fluxes: Sequence[RegionFlux], *, overwrite: bool = False) -> None:
    """In the format that the suffix names, whole or not at all. Raises `InputError`."""
    table = flux_table(fluxes)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):  # these have no other place for units
        for name in table.colnames:
            if unit := table[name].unit:
                table.rename_column(name, f"{name} ({unit})")
    write_table(path, table, overwrite=overwrite)
