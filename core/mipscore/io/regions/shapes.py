"""Make and describe the `regions` package's sky regions. Here they are always in ICRS, with sizes in arcsec.

The package is imported on first use, because that takes a second.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mipscore.instrument.pointing import separation, sky_angles, tangent_axes, unit_vectors

if TYPE_CHECKING:
    from regions import Region, SkyRegion

Shape = Literal["circle", "ellipse", "box", "polygon", "line", "point", "text"]
Role = Literal["source", "background", "excluded"]
Pair = tuple[float, float]

_SHAPES: dict[str, Shape] = {
    "Circle": "circle",
    "Ellipse": "ellipse",
    "Rectangle": "box",
    "Polygon": "polygon",
    "Line": "line",
    "Point": "point",
    "Text": "text",
}
"""By the start of the class's name."""
_CLASS_STARTS = {shape: start for start, shape in _SHAPES.items()}


def icrs(ra: ArrayLike, dec: ArrayLike) -> Any:
    """A `SkyCoord` from degrees. One of many places is much quicker to index than a new one is to make."""
    from astropy.coordinates import SkyCoord

    return SkyCoord(np.asarray(ra), np.asarray(dec), unit="deg")


def make_region(shape: Shape, place: Any, size: Pair = (0, 0), *, hole: Pair = (0, 0), angle: float = 0) -> "SkyRegion":
    """A region without a name.

    Parameters
    ----------
    place
        A `SkyCoord` in ICRS: the centre, or the vertices of a polygon or a line.
    size, hole
        As `semi_axes` and `hole_of` give them.
    angle
        Of the first axis, in degrees from west through north, as in DS9.
    """
    import regions
    from astropy.units import arcsec, deg

    kind = getattr(regions, _CLASS_STARTS[shape] + ("AnnulusSkyRegion" if hole[0] else "SkyRegion"))
    edges = np.array([hole, size] if hole[0] else [size])
    match shape:
        case "circle":
            return kind(place, *edges[:, 0] * arcsec)
        case "ellipse" | "box":
            return kind(place, *2 * edges.T.ravel() * arcsec, angle=angle * deg)
        case "line":
            return kind(*place)
        case "text":
            return kind(place, "")
    return kind(place)


def labelled(region: "SkyRegion", name: str = "", *, role: Role = "source", colour: str = "green") -> "SkyRegion":
    """Sets these properties under DS9's names for them, and returns the region."""
    if name:
        region.meta["text"] = name
    if role == "background":
        region.meta["source"] = 0
    if role == "excluded":
        region.meta["include"] = 0
    region.visual["color"] = colour
    return region


def name_of(region: "Region") -> str:
    return str(region.meta.get("text", ""))


def colour_of(region: "Region") -> str:
    return str(region.visual.get("color", "green"))


def role_of(region: "Region") -> Role:
    if not region.meta.get("include", 1):
        return "excluded"
    return "source" if region.meta.get("source", 1) else "background"


def shape_of(region: "Region") -> Shape:
    """An annulus has the shape of its edges."""
    return next(shape for start, shape in _SHAPES.items() if type(region).__name__.startswith(start))


def has_area(region: "Region") -> bool:
    return shape_of(region) not in ("line", "point", "text")


def points_of(region: "Region") -> np.ndarray:
    """(2, point): the vertices, or else the centre. Degrees in the region's own frame, or pixels from 0."""
    match shape_of(region):
        case "polygon":
            places = [region.vertices]
        case "line":
            places = [region.start, region.end]
        case _:
            places = [region.center]
    pairs = [each.xy if hasattr(each, "xy") else (each.data.lon.deg, each.data.lat.deg) for each in places]
    return np.column_stack([np.array(each, float) for each in pairs])


def centre_of(region: "SkyRegion") -> Pair:
    """RA and Dec in degrees. For a polygon or a line it is the mean of the vertices."""
    points = points_of(region)
    ra, dec = points[:, 0] if points.shape[1] == 1 else sky_angles(unit_vectors(*points).sum(axis=0))
    return float(ra), float(dec)


def semi_axes(region: "Region") -> Pair:
    """Of an ellipse; half the sides of a box, a circle's radius twice, or else zeros. Arcsec or pixels."""
    return _semi_axes(region, "outer_" if is_annulus(region) else "")


def hole_of(region: "Region") -> Pair:
    """`semi_axes` for the inner edge of an annulus."""
    return _semi_axes(region, "inner_")


def is_annulus(region: "Region") -> bool:
    return "Annulus" in type(region).__name__


def _semi_axes(region: "Region", edge: str) -> Pair:
    def length(name: str) -> float:
        value: Any = getattr(region, edge + name, 0.0)
        # Rounded, so that a standard aperture that was saved in degrees is still the standard one.
        return round(float(value.to_value("arcsec") if hasattr(value, "unit") else value), 7)

    if shape_of(region) == "circle":
        return length("radius"), length("radius")
    return length("width") / 2, length("height") / 2


def angle_of(region: "Region") -> float:
    """Degrees of the first axis: from west through north, or from x through y."""
    return float(region.angle.to_value("deg")) if hasattr(region, "angle") else 0.0


def reach_of(region: "SkyRegion") -> float:
    """Arcsec from the centre to the farthest part."""
    match shape_of(region):
        case "polygon" | "line":
            return float(separation(centre_of(region), points_of(region)).max())
        case "box":
            return math.hypot(*semi_axes(region))
    return max(semi_axes(region))


def edges_of(region: "SkyRegion", steps: int = 96) -> list[np.ndarray]:
    """(RA and Dec, point) along the outer edge, and then along any inner one. A point or a text has none.

    `steps` is the number of sides that stand for a curve: a multiple of 8, so that a box has its corners. The package's
    `to_pixel` is not used, since it takes 5 ms and keeps a circle round on pixels that are not square.
    """
    shape = shape_of(region)
    points = points_of(region)
    if shape == "line":
        return [points]
    if shape == "polygon":
        return [np.column_stack([points, points[:, 0]])]
    turn = np.linspace(0, 2 * np.pi, steps + 1)
    unit_edge = np.array([np.cos(turn), np.sin(turn)])
    if shape == "box":
        unit_edge /= np.abs(unit_edge).max(axis=0)
    edges = []
    for size in (semi_axes(region), hole_of(region)):
        if size[0]:
            along, across = (unit_edge.T * size).T
            angles = angle_of(region) + np.degrees(np.arctan2(across, along))
            edges.append(offset(points[:, 0], np.hypot(along, across), angles))
    return edges


def offset(centre: Sequence[float] | np.ndarray, arcsec: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(longitude and latitude, point) at these distances from the centre, and degrees from west through north."""
    far = np.radians(arcsec / 3600)
    turn = np.radians(angle)
    local = np.stack([-np.sin(far) * np.cos(turn), np.sin(far) * np.sin(turn), np.cos(far)], axis=-1)
    return np.array(sky_angles(local @ tangent_axes(np.asarray(centre, float))))
