"""Bring regions from any celestial frame, or from an image's pixels, into ICRS."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mipscore.instrument.pointing import tangent_axes, unit_vectors
from mipscore.io.fits.header import Header, number
from mipscore.io.regions import shapes

if TYPE_CHECKING:
    from regions import Region, SkyRegion

PIXEL_FRAMES = ("image", "physical")


@dataclass(frozen=True)
class ImagePixels:
    """The image on which regions in pixels are placed."""

    to_sky: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    """From x and y, counted from 0, to ICRS RA and Dec in degrees."""
    pixel_size: float
    """Arcsec."""
    header: Header

    def place(self, frame: str, points: np.ndarray) -> np.ndarray:
        """RA and Dec of (x and y, point), counted from 0 in one of `PIXEL_FRAMES`."""
        if frame == "physical":
            shift = np.array([[number(self.header, f"LTV{axis}", 0.0)] for axis in (1, 2)])
            points = self._ltm @ (points + 1) + shift - 1
        return np.array(self.to_sky(*points))

    def arcsec_per_pixel(self, frame: str) -> float:
        return self.pixel_size * math.sqrt(abs(np.linalg.det(self._ltm))) if frame == "physical" else self.pixel_size

    @property
    def _ltm(self) -> np.ndarray:
        """IRAF's matrix in: image = LTM × physical + LTV. A transposed image states only the terms that are not 0."""
        stated = np.array([[number(self.header, f"LTM{i}_{j}", 0.0) for i in (1, 2)] for j in (1, 2)])
        return stated if np.linalg.det(stated) else stated + np.diag(np.where(np.diag(stated), 0, 1))


class Parsed(NamedTuple):
    """A region as its file gives it."""

    frame: str
    """One of `PIXEL_FRAMES`, or astropy's name of a celestial frame."""
    region: "Region"


def in_icrs(parsed: list[Parsed], image: ImagePixels | None) -> list["SkyRegion"]:
    """The same shapes on the sky, in order. Raises `ValueError`."""
    from astropy.coordinates import SkyCoord

    placed = {}
    for frame in {each.frame for each in parsed}:  # a conversion takes a millisecond, however many points it has
        own = {index: _anchors(each) for index, each in enumerate(parsed) if each.frame == frame}
        points = np.hstack(list(own.values()))
        if image and frame in PIXEL_FRAMES:
            degrees = image.place(frame, points)
        else:
            converted = SkyCoord(*points, unit="deg", frame=frame).icrs
            degrees = np.array([converted.ra.deg, converted.dec.deg])
        if not np.isfinite(degrees).all():
            raise ValueError("a region has no place on the sky; check its position and size")
        places = shapes.icrs(*degrees)
        start = 0
        for index, anchors in own.items():
            part = slice(start, start + anchors.shape[1])
            placed[index] = _rebuilt(parsed[index], places[part], degrees[:, part])
            start = part.stop
    return [placed[index] for index in range(len(parsed))]


def _anchors(parsed: Parsed) -> np.ndarray:
    """(2, point): the vertices, or else the centre and a step of one pixel or arcsec along each axis."""
    points = shapes.points_of(parsed.region)
    if points.shape[1] > 1:
        return points
    axes = shapes.angle_of(parsed.region) + np.array([0, 90])
    if parsed.frame in PIXEL_FRAMES:
        steps = points + np.array([np.cos(np.radians(axes)), np.sin(np.radians(axes))])
    else:
        steps = shapes.offset(points[:, 0], np.ones(2), axes)
    return np.hstack([points, steps])


def _rebuilt(parsed: Parsed, places: np.ndarray, degrees: np.ndarray) -> "SkyRegion":
    """`places` and `degrees` are the `_anchors` in ICRS, as a `SkyCoord` and as an array."""
    shape = shapes.shape_of(parsed.region)
    if shape in ("polygon", "line"):
        region = shapes.make_region(shape, places)
    else:
        east, north, _ = np.degrees(tangent_axes(degrees[:, 0]) @ unit_vectors(*degrees[:, 1:]).T) * 3600
        scale = np.hypot(east, north) if parsed.frame in PIXEL_FRAMES else np.ones(2)
        if shape == "circle" and math.isclose(*scale, rel_tol=0.01):
            scale = np.full(2, math.sqrt(scale.prod()))
        elif shape == "circle":
            shape = "ellipse"
        size = tuple(scale * shapes.semi_axes(parsed.region))
        hole = tuple(scale * shapes.hole_of(parsed.region))
        angle = math.degrees(math.atan2(north[0], -east[0]))
        region = shapes.make_region(shape, places[0], size, hole=hole, angle=angle)
    region.meta = parsed.region.meta
    region.visual = parsed.region.visual
    return region
