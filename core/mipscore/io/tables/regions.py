"""DS9 region files, read into ICRS by the `regions` package, and written."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mipscore.errors import InputError
from mipscore.instrument.pointing import sky_angles, tangent_axes, unit_vectors
from mipscore.io.atomic import write_atomically
from mipscore.io.text import decode
from mipscore.wording import plain

Shape = Literal["circle", "ellipse", "box", "polygon", "line", "point", "text"]
Pair = tuple[float, float]
ToSky = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From x and y, counted from 0, to ICRS RA and Dec in degrees."""

_MAX_BYTES = 20_000_000
_FRAME = re.compile(r"image|physical|icrs|fk[45]|j2000|b1950|galactic|ecliptic|linear|amplifier|detector|tile|wcs\w?")
_STATEMENT = re.compile(r"""(?:\{[^}]*\}|=\s*"[^"]*"|=\s*'[^']*'|[^;])+""")
_KEYWORD = re.compile(r"(?:# )?[+-]?\s*(\w*)")
_COMMENT = re.compile(r"#(?! (text|vector|ruler|compass|projection|segment)\()")
_LABEL = re.compile(r"""\btext\s*=\s*(?:\{([^}]*)\}|"([^"]*)"|'([^']*)')|^[^#]*\{([^}]*)\}""")
_WITHOUT_ANGLE = re.compile(r"^([+-]?(?:box|ellipse)\s*\((?:[^,()]+,){3}[^,()]+)\)", re.IGNORECASE)
_NOT_READ = ("vector", "ruler", "compass", "projection", "segment", "panda", "epanda", "bpanda")
_SHAPES: dict[str, Shape] = {
    "Circle": "circle",
    "Ellipse": "ellipse",
    "Rectangle": "box",
    "Polygon": "polygon",
    "Line": "line",
    "Point": "point",
    "Text": "text",
}


@dataclass(frozen=True)
class Region:
    """A shape on the sky. Positions are ICRS degrees, and sizes are arcsec."""

    shape: Shape
    ra: float
    """The centre; for a polygon or a line, the mean of its vertices."""
    dec: float
    size: Pair = (0.0, 0.0)
    """The two semi-axes of an ellipse, half the sides of a box, or a circle's radius twice."""
    hole: Pair = (0.0, 0.0)
    """The same for the inner edge of an annulus."""
    angle: float = 0.0
    """The position angle of the first axis, in degrees east of north."""
    vertices: tuple[Pair, ...] = ()
    name: str = ""
    colour: str = "green"
    role: Literal["source", "background", "excluded"] = "source"

    @property
    def has_area(self) -> bool:
        return self.shape not in ("line", "point", "text")

    def distance_to(self, ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
        """Arcsec from the centre."""
        chord = np.linalg.norm(unit_vectors(ra, dec) - unit_vectors(self.ra, self.dec), axis=-1)
        return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))) * 3600

    @cached_property
    def reach(self) -> float:
        """Arcsec from the centre to the farthest part."""
        if self.vertices:
            return float(self.distance_to(*np.transpose(self.vertices)).max())
        return math.hypot(*self.size) if self.shape == "box" else max(self.size)

    def outline(self, steps: int = 96) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec along the edges, each followed by NaN. It is empty for a point or a text.

        `steps` is the number of sides that stand for a curve: a multiple of 8, so that a box has its corners.
        """
        if self.shape in ("point", "text"):
            return np.zeros(0), np.zeros(0)
        if self.vertices:
            ra, dec = np.transpose([*self.vertices, *self.vertices[: self.shape == "polygon"], (np.nan, np.nan)])
            return ra, dec
        turn = np.linspace(0, 2 * np.pi, steps + 1)
        edge = np.array([np.cos(turn), np.sin(turn)])
        if self.shape == "box":
            edge /= np.abs(edge).max(axis=0)
        edge = np.append(edge, [[np.nan], [np.nan]], axis=1)
        offsets = [edge.T * size for size in (self.size, self.hole) if size[0]]
        along, across = np.reshape(offsets, (-1, 2)).T
        bearing = self.angle + np.degrees(np.arctan2(across, along))
        return _offset((self.ra, self.dec), np.hypot(along, across), bearing)


class RegionFile(NamedTuple):
    regions: list[Region]
    notes: list[str]
    """What was left out or assumed. Show these to the user."""


def read_regions(path: Path | str, to_sky: ToSky | None = None) -> RegionFile:
    """Read a DS9 region file in any celestial frame, or in pixels.

    Parameters
    ----------
    path
        The file.
    to_sky
        Places the regions that are given in pixels: `Grid.to_sky` of the image that they were drawn on.

    Raises
    ------
    InputError
        If a line cannot be read, if there is no region, or if there are regions in pixels and no `to_sky`.
    """
    name = plain(str(path))
    notes: list[str] = []
    parsed: list[tuple[str, Any]] = []
    skipped: Counter[str] = Counter()
    for number, frame, defaults, statement in _statements(_read_text(Path(path))):
        keyword = _keyword(statement)
        if keyword in _NOT_READ:
            skipped[keyword] += 1
            continue
        try:
            parsed += [(statement, each) for each in _parse(frame, defaults, statement, to_sky is not None)]
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {plain(statement[:60])}: {error}") from None
        if frame in ("image", "physical") and not notes:
            notes.append("regions in pixels are taken to be in this image's pixels")
    if skipped:
        notes.append("left out: " + ", ".join(f"{count} {shape}" for shape, count in skipped.items()))
    if not parsed:
        raise InputError(f"{name}: holds no circle, annulus, ellipse, box, polygon, line, point or text")
    points = _to_icrs([_points(each) for _, each in parsed], to_sky)
    if not all(np.isfinite(each).all() for each in points):
        raise InputError(f"{name}: a region has no place on the sky; check its position and size")
    return RegionFile([_region(*each, places) for each, places in zip(parsed, points, strict=True)], notes)


def write_regions(path: Path | str, regions: Iterable[Region], overwrite: bool = False) -> None:
    """Write a DS9 region file in ICRS, whole or not at all. Raises `InputError`."""
    text = "\n".join(["# Region file format: DS9 version 4.1", "icrs", *map(_line, regions), ""])

    def write(draft: Path) -> None:
        draft.write_text(text, encoding="utf-8")

    write_atomically(path, write, overwrite)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{plain(str(path))}: cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES or data.startswith(b"SIMPLE  ="):
        raise InputError(f"{plain(str(path))}: is not a DS9 region file, which is text of up to 20 MB")
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{plain(str(path))}: {error}") from None


def _keyword(statement: str) -> str:
    match = _KEYWORD.match(statement)
    return match[1].lower() if match else ""


def _statements(text: str) -> Iterator[tuple[int, str, str, str]]:
    """Each shape with its line number, frame and global settings: parsed alone, none can be dropped unnoticed."""
    frame = "physical"
    defaults = ""
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        for statement in () if _COMMENT.match(line) else map(str.strip, _STATEMENT.findall(line)):
            keyword = _keyword(statement)
            if _FRAME.fullmatch(keyword):
                frame = keyword
            elif keyword == "global":
                defaults = next(iter(re.findall(r"color\s*=\s*\S+", statement)), defaults)
            elif statement and keyword != "composite" and not _COMMENT.match(statement):
                yield number, frame, defaults, statement


def _parse(frame: str, defaults: str, statement: str, has_image: bool) -> list[Any]:
    """Raises `ValueError` with the cause."""
    from regions import Regions

    if frame.startswith(("wcs", "linear", "amplifier", "detector", "tile")):
        raise ValueError(f"{frame} coordinates cannot be placed on the sky; save the regions in ICRS")
    frame = frame.replace("physical", "image")
    statement = _WITHOUT_ANGLE.sub(r"\1,0)", statement)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = Regions.parse(f"global {defaults}\n{frame}\n{statement}", format="ds9").regions
    except Exception:  # the parser raises many kinds on a damaged line
        found = []
    if not found:
        raise ValueError(f"not a DS9 region in {frame} coordinates; correct or delete the line")
    if frame == "image" and not has_image:
        raise ValueError("it is in pixels, and there is no image to place it on; save the regions in ICRS")
    return found


def _semi_axes(parsed: Any, edge: str) -> np.ndarray:
    """In arcsec or pixels. `edge` is "inner_", "outer_" or ""."""
    radius = getattr(parsed, f"{edge}radius", None)
    halves: list[Any] = [getattr(parsed, edge + side, 0.0) / 2 for side in ("width", "height")]
    sides = halves if radius is None else [radius, radius]
    return np.array([each.to_value("arcsec") if hasattr(each, "unit") else each for each in sides])


def _points(parsed: Any) -> tuple[str, np.ndarray]:
    """The frame, and in it (2, point): the vertices, or else the centre and a step along each axis."""
    places = [getattr(parsed, name) for name in ("vertices", "start", "end", "center") if name in parsed._params]
    turn = parsed.angle.to_value("deg") if hasattr(parsed, "angle") else 0.0
    if hasattr(places[0], "xy"):
        frame = "image"
        points = np.column_stack([each.xy for each in places])
        steps = points[:, :1] + np.array([np.cos(axes := np.radians([turn, turn + 90])), np.sin(axes)])
    else:
        frame = places[0].name
        points = np.column_stack([(each.data.lon.deg, each.data.lat.deg) for each in places])
        # DS9's angles start from the west of the region's own frame.
        steps = np.array(_offset(points[:, 0], np.ones(2), np.array([turn - 90, turn])))
    return frame, np.column_stack([points, steps]) if "center" in parsed._params else points


def _to_icrs(points: list[tuple[str, np.ndarray]], to_sky: ToSky | None) -> list[np.ndarray]:
    """One conversion for each frame, since each takes milliseconds."""
    from astropy.coordinates import SkyCoord

    converted: dict[int, np.ndarray] = {}
    for frame in {frame for frame, _ in points}:
        own = {index: each for index, (its, each) in enumerate(points) if its == frame}
        first, second = np.column_stack(list(own.values()))
        if frame == "image" and to_sky:
            places = to_sky(first, second)
        else:
            icrs = SkyCoord(first, second, unit="deg", frame=frame).icrs
            places = icrs.ra.deg, icrs.dec.deg
        ends = np.cumsum([each.shape[1] for each in own.values()])
        converted |= dict(zip(own, np.split(np.array(places), ends[:-1], axis=1), strict=True))
    return [converted[index] for index in range(len(points))]


def _region(statement: str, parsed: Any, points: np.ndarray) -> Region:
    shape = next(shape for start, shape in _SHAPES.items() if type(parsed).__name__.startswith(start))
    label = _LABEL.search(statement)
    is_background = re.search(r"#.*\bbackground\b", _LABEL.sub("", statement))
    centre = sky_angles(unit_vectors(*points).sum(axis=0)) if shape in ("polygon", "line") else points[:, 0]
    region = Region(
        shape,
        *_pair(centre),
        name=label[label.lastindex or 0] if label else "",
        colour=str(parsed.visual.get("edgecolor") or parsed.visual.get("color") or "green"),
        role="excluded" if not parsed.meta.get("include", 1) else "background" if is_background else "source",
    )
    if shape in ("polygon", "line"):
        return replace(region, vertices=tuple(map(_pair, points.T)))
    if shape in ("point", "text"):
        return region
    east, north, _ = np.degrees(tangent_axes(points[:, 0]) @ unit_vectors(*points[:, 1:]).T) * 3600
    scale = np.hypot(east, north) if hasattr(parsed.center, "xy") else np.ones(2)
    if shape == "circle" and math.isclose(*scale, rel_tol=0.01):
        scale = np.full(2, math.sqrt(scale.prod()))
    elif shape == "circle":
        region = replace(region, shape="ellipse")
    size = scale * (_semi_axes(parsed, "") + _semi_axes(parsed, "outer_"))
    hole = scale * _semi_axes(parsed, "inner_")
    angle = 0.0 if region.shape == "circle" else math.degrees(math.atan2(east[0], north[0])) % 180
    return replace(region, size=_pair(size), hole=_pair(hole), angle=angle)


def _pair(values: Any) -> Pair:
    return float(values[0]), float(values[1])


def _offset(centre: Any, arcsec: np.ndarray, bearing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude at these distances from the centre, and position angles in degrees."""
    far = np.radians(arcsec / 3600)
    turn = np.radians(bearing)
    local = np.stack([np.sin(far) * np.sin(turn), np.sin(far) * np.cos(turn), np.cos(far)], axis=-1)
    return sky_angles(local @ tangent_axes(np.asarray(centre, float)))


def _line(region: Region) -> str:
    values = [f"{each:.8f}" for place in region.vertices or [(region.ra, region.dec)] for each in place]
    for size in (region.hole, region.size):
        lengths = size[:1] if region.shape == "circle" else np.multiply(size, 2 if region.shape == "box" else 1)
        values += [f'{each:.4f}"' for each in lengths if each]
    if region.shape in ("ellipse", "box"):
        values.append(f"{(region.angle + 90) % 180:.5f}")
    shape = "annulus" if region.shape == "circle" and region.hole[0] else region.shape
    name = " ".join(region.name.translate(str.maketrans("{}", "()")).split())
    properties = [f"color={region.colour}", *[f"text={{{name}}}"] * bool(name)]
    properties += ["background"] * (region.role == "background")
    return f"{'-' * (region.role == 'excluded')}{shape}({','.join(values)}) # {' '.join(properties)}"
