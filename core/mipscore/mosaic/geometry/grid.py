"""The pixel grid of a mosaic, and how it is chosen.

`grid.match` takes the grid of another image. If that image is distorted, the mosaic has the same pixels, described
by the fitted TAN-SIP polynomial. No other mosaic carries SIP.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.polynomial.polynomial import polyval2d
from numpy.typing import ArrayLike

from mipscore.errors import InputError
from mipscore.instrument.pointing import (
    WORST_FIT,
    Pointing,
    fit_pointing,
    separation,
    sky_angles,
    tangent_axes,
    unit_vectors,
)
from mipscore.io.celestial import EXTERNAL_CARD, WCS_CARD, is_icrs, wcs_to_pixel, wcs_to_sky
from mipscore.io.fits.header import Unreadable
from mipscore.io.units import interpolate_areas, lattice_areas
from mipscore.mosaic.geometry.projection import Projector, pixel_sizes
from mipscore.settings import Settings, setting

if TYPE_CHECKING:
    from astropy.wcs import WCS

MAX_PIXELS = 200_000_000
"""The largest mosaic: about 90 square degrees at 2.45″."""
STRAY_GAP = 1.0
"""Degrees from the rest beyond which a pointing is wild, in a field of up to that radius."""
STRAY_GROUP = 3
"""The most frames that can share a wild pointing; more are taken to be another field."""

Card = float | int | str
Pair = tuple[float, float]

_SAME_PLACE = 1e-3
"""Pixels."""
_AREA_STEP = 360.0
"""Arcsec: the widest spacing at which the area of the pixels is computed, and not interpolated."""


class GridSettings(Settings):
    """The pixels of the mosaic: their size and orientation, or those of another image."""

    key: ClassVar[str] = "grid"
    title: ClassVar[str] = "Mosaic grid"

    pixel_size: float = setting(
        0.0,
        "Pixel size",
        "The side of a mosaic pixel. The archive uses 2.45″, 4″ and 8″ at 24, 70 and 160 µm.",
        unit="arcsec",
        low=0.0,
        high=120.0,
        zero_means="as the archive",
    )
    orientation: Literal["north", "frames", "angle"] = setting(
        "north", "Orientation", "North up, along the frames (the smallest image of a scan), or at the angle below."
    )
    angle: float = setting(
        0.0,
        "Angle",
        "Position angle of the mosaic's y axis, east of north, when the orientation is 'angle'.",
        unit="deg",
        low=-360.0,
        high=360.0,
    )
    match: str = setting(
        "", "Match image", "A FITS image whose grid the mosaic takes, in place of the settings above.", is_file=True
    )


@dataclass(frozen=True)
class Grid:
    """Mosaic pixels on the sky. Pixel coordinates count from 0; sky coordinates are ICRS, in degrees.

    `crval`, `crpix` (from 1) and `cd` describe a tangent plane. A grid in any other projection or coordinate system,
    or with distortion, keeps its cards in `header`, and those three then only approximate it near its centre.
    """

    shape: tuple[int, int]
    crval: Pair
    crpix: Pair
    cd: tuple[Pair, Pair]
    header: tuple[tuple[str, Card], ...] = ()

    @classmethod
    def centred(cls, shape: tuple[int, int], ra: float, dec: float, pixel_size: float, angle: float = 0.0) -> "Grid":
        """A tangent plane with pixels in arcsec, its y axis `angle` degrees east of north, and east to the left."""
        cos = float(np.cos(np.radians(angle))) * pixel_size / 3600
        sin = float(np.sin(np.radians(angle))) * pixel_size / 3600
        return cls(shape, (float(ra), float(dec)), ((shape[1] + 1) / 2, (shape[0] + 1) / 2), ((-cos, sin), (sin, cos)))

    @classmethod
    def from_wcs(cls, wcs: "WCS", shape: tuple[int, ...]) -> "Grid":
        """The grid of an image with any celestial WCS. A distorted one becomes TAN-SIP in ICRS.

        Raises `Unreadable` if that cannot be done.
        """
        size = int(shape[-2]), int(shape[-1])
        grid = None if wcs.has_distortion else cls._undistorted(wcs, size)
        if grid is not None:
            x, y = np.meshgrid(*((np.arange(16) + 0.5) * side / 16 - 0.5 for side in size[::-1]))
            ra, dec = wcs_to_sky(wcs, x, y)
            found_x, found_y = grid.to_pixel(ra, dec)
            if (np.hypot(found_x - x, found_y - y)[np.isfinite(ra)] < _SAME_PLACE).all():
                return grid
        fit, error = fit_pointing(partial(wcs_to_sky, wcs), size)
        if not error <= WORST_FIT:
            raise Unreadable(
                f"its WCS is too distorted for a polynomial to follow within {WORST_FIT:g} pixel; "
                "use a smaller part of it, or reproject it"
            )
        cards = tuple(fit.cards(0).items()) if fit.sip.any() else ()
        return cls(size, _pair(fit.crval[0]), _pair(fit.crpix[0]), (_pair(fit.cd[0, 0]), _pair(fit.cd[0, 1])), cards)

    @classmethod
    def _undistorted(cls, wcs: "WCS", shape: tuple[int, int]) -> "Grid | None":
        """With the image's own projection and coordinate system; None if it declares a distortion."""
        facts = wcs.wcs
        header = wcs.to_header(relax=False)
        # Only the header tells of the distortions that wcslib applies by itself.
        if re.search("TPV|TNX|ZPX|SIP", header["CTYPE1"]) or any(map(EXTERNAL_CARD.fullmatch, header)):
            return None
        is_tangent = list(facts.ctype) == ["RA---TAN", "DEC--TAN"] and facts.lonpole == 180 and not facts.get_pv()
        if is_tangent and is_icrs(wcs):
            cd = wcs.pixel_scale_matrix
            return cls(shape, _pair(facts.crval), _pair(facts.crpix), (_pair(cd[0]), _pair(cd[1])))
        cards = tuple(card for card in header.items() if WCS_CARD.fullmatch(card[0]))
        x = (shape[1] - 1) / 2
        y = (shape[0] - 1) / 2
        grid = cls(shape, (0.0, 0.0), (x + 1, y + 1), ((1.0, 0.0), (0.0, 1.0)), cards)
        cd = grid.scale_at(x, y) / 3600
        if not np.isfinite(cd).all():
            return None
        return replace(grid, crval=_pair(np.array(grid.to_sky(x, y))), cd=(_pair(cd[0]), _pair(cd[1])))

    @property
    def pixel_size(self) -> float:
        """Arcsec: the side of a square with the area of the pixel at `crpix`."""
        (a, b), (c, d) = self.cd
        return abs(a * d - b * c) ** 0.5 * 3600

    def cards(self) -> dict[str, Card]:
        """The FITS keywords of the grid."""
        if self.header:
            return dict(self.header)
        cards: dict[str, Card] = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CUNIT1": "deg", "CUNIT2": "deg"}
        for i in range(2):
            cards |= {f"CRVAL{i + 1}": self.crval[i], f"CRPIX{i + 1}": self.crpix[i]}
            cards |= {f"CD{i + 1}_{j + 1}": self.cd[i][j] for j in range(2)}
        # At the north pole the default LONPOLE is 0, which would turn the image over.
        return cards | {"LONPOLE": 180.0, "RADESYS": "ICRS"}

    @cached_property
    def wcs(self) -> "WCS":
        from astropy.wcs import WCS

        wcs = WCS(self.cards(), fix=False)
        wcs.array_shape = self.shape
        return wcs

    @cached_property
    def sky_to_plane(self) -> np.ndarray:
        """The 3×3 matrix from a direction to homogeneous pixel coordinates on the tangent plane."""
        linear = np.eye(3)
        linear[:2, :2] = np.linalg.inv(np.radians(self.cd))
        linear[:2, 2] = np.subtract(self.crpix, 1)
        return linear @ tangent_axes(self.crval)

    def to_sky(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec of pixel positions."""
        if self.header:
            shift_x, shift_y = self._distortion(x, y)
            return wcs_to_sky(self.wcs, np.add(x, shift_x), np.add(y, shift_y), distorted=False)
        plane = np.stack(np.broadcast_arrays(x, y, np.ones(())), axis=-1)
        return sky_angles(plane @ np.linalg.inv(self.sky_to_plane).T)

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Pixel positions of RA and Dec; NaN where the projection does not reach."""
        if self.header:
            return self._distorted(*wcs_to_pixel(self.wcs, ra, dec))
        x, y, depth = np.moveaxis(unit_vectors(ra, dec) @ self.sky_to_plane.T, -1, 0)
        depth = np.where(depth > 0, depth, np.nan)
        return x / depth, y / depth

    def scale_at(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """(..., 2, 2): arcsec east and north (the rows) per pixel in x and y (the columns), at these positions."""
        x = np.asarray(x, float)[..., None]
        y = np.asarray(y, float)[..., None]
        ra, dec = self.to_sky(x + np.array([0, 0.25, 0, -0.25, 0]), y + np.array([0, 0, 0.25, 0, -0.25]))
        around = unit_vectors(ra[..., 1:], dec[..., 1:])
        steps = 2 * (around[..., :2, :] - around[..., 2:, :])
        east_north = tangent_axes(np.stack([ra[..., 0], dec[..., 0]], axis=-1))[..., :2, :]
        return np.degrees(east_north @ steps.swapaxes(-1, -2)) * 3600

    def pixel_areas(self, window: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
        """(y, x): the area on the sky of each pixel in some rows and columns, in square arcsec."""
        spans = [range(size)[part] for size, part in zip(self.shape, window, strict=True)]
        shape = [len(span) for span in spans]
        if not all(shape):
            return np.zeros(shape)
        areas = lattice_areas(self.to_sky, spans, [33 + int(length * self.pixel_size / _AREA_STEP) for length in shape])
        return interpolate_areas(areas * (np.degrees(1) * 3600) ** 2, shape)

    def separation(self, start: tuple[ArrayLike, ArrayLike], end: tuple[ArrayLike, ArrayLike]) -> np.ndarray:
        """Arcsec on the sky between positions (x, y)."""
        return separation(self.to_sky(*start), self.to_sky(*end))

    def _distortion(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray | float, np.ndarray | float]:
        """What SIP adds to x and y. Off the image, where a polynomial would run wild, it stays as at the edge."""
        sip = self.wcs.sip
        if sip is None:
            return 0.0, 0.0
        u, v = np.broadcast_arrays(
            np.clip(x, -1, self.shape[1]) + 1 - sip.crpix[0], np.clip(y, -1, self.shape[0]) + 1 - sip.crpix[1]
        )
        return polyval2d(u, v, sip.a), polyval2d(u, v, sip.b)

    def _distorted(self, linear_x: np.ndarray, linear_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions that the distortion takes to these, by iteration; NaN where that does not converge."""
        x = linear_x
        y = linear_y
        if self.wcs.sip is None:
            return x, y
        for _ in range(100):
            (shift_x, shift_y) = self._distortion(x, y)
            last_x = x
            last_y = y
            x = linear_x - shift_x
            y = linear_y - shift_y
            moving = np.hypot(x - last_x, y - last_y) > 1e-7
            if not moving.any():
                break
        return np.where(moving, np.nan, x), np.where(moving, np.nan, y)


def _pair(values: np.ndarray) -> Pair:
    return float(values[0]), float(values[1])


def stray_frames(pointing: Pointing) -> np.ndarray:
    """(frame,): true where the pointing is missing, has a wild scale or distortion, or lies alone far from the rest."""
    sizes = pixel_sizes(pointing)
    good = np.isfinite(sizes) & (sizes > 0) & (np.abs(pointing.crval[:, 1]) <= 90)
    for values in (pointing.crval, pointing.crpix, pointing.sip):
        good &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if good.sum() >= 3:
        typical = float(np.quantile(sizes[good], 0.5, method="lower"))
        good &= (sizes > typical / 10) & (sizes < typical * 10)
        good[good] = ~_misshapen(pointing.take(good), typical)
        good[good] = ~_isolated(unit_vectors(*pointing.crval[good].T))
    return ~good


def _misshapen(pointing: Pointing, pixel_size: float) -> np.ndarray:
    """Frames whose reference pixel or distortion is wildly unlike the others'."""
    crpix = np.median(pointing.crpix, axis=0)
    reach = max(float(np.abs(crpix).max()), 1.0)
    powers = reach ** np.arange(pointing.sip.shape[-1])
    with np.errstate(over="ignore"):
        bend = (np.abs(pointing.sip - np.median(pointing.sip, axis=0)) * np.outer(powers, powers)).sum(axis=(1, 2, 3))
    return (bend > 10 * reach) | (np.abs(pointing.crpix - crpix).max(axis=1) > STRAY_GAP * 3600 / pixel_size)


def _isolated(directions: np.ndarray) -> np.ndarray:
    """Directions far outside the field that have too few neighbours to be a field of their own."""
    if not len(directions):
        return np.zeros(0, bool)
    distance = np.linalg.norm(directions - np.median(directions, axis=0), axis=1)
    gap = np.radians(STRAY_GAP)
    isolated = distance > gap + 3 * np.median(distance)
    if isolated.any():
        from scipy.spatial import KDTree

        company = KDTree(directions).query(directions[isolated], k=[STRAY_GROUP + 1], distance_upper_bound=gap)[0]
        isolated[isolated] = np.isinf(company[:, 0])
    return isolated


def plan_grid(
    pointing: Pointing,
    live: np.ndarray,
    used: np.ndarray,
    default_pixel: float,
    settings: GridSettings,
    *,
    shapes: np.ndarray | None = None,
) -> Grid:
    """The smallest grid that holds the `live` (y, x) pixels of the `used` frames, or the grid to be matched.

    `shapes` (frame, 2) limits each frame to its first rows and columns. Stray frames are left out. Raises `InputError`
    if nothing is left or the mosaic would be too large.
    """
    kept = used & ~stray_frames(pointing)
    pointing = pointing.take(kept)
    if not len(pointing) or not live.any():
        raise InputError("nothing to mosaic: no frame has both a pointing and a live pixel")
    if settings.match:
        return _matched_grid(Path(settings.match), pointing, live)
    size = max(settings.pixel_size or default_pixel, 1e-9)  # far too small, but not singular
    angle = settings.angle if settings.orientation == "angle" else 0.0
    if settings.orientation == "frames":
        angle = _frame_angle(pointing)
    plane = field_plane(pointing, size, angle)
    own = np.broadcast_to(live.shape, (len(pointing), 2)) if shapes is None else shapes[kept]
    alike = ((pointing.take((own == shape).all(axis=1)), shape) for shape in np.unique(own, axis=0))
    x, y = np.hstack([_outlines(some, live, plane, shape).reshape(2, -1) for some, shape in alike])
    if not np.isfinite(x + y).all():
        raise InputError(
            "the frames lie too far apart on the sky for one mosaic; reduce each field by itself, as with --each"
        )
    left = int(np.floor(x.min() + 0.5 + 1e-6))
    bottom = int(np.floor(y.min() + 0.5 + 1e-6))
    right = int(np.ceil(x.max() + 0.5 - 1e-6))
    top = int(np.ceil(y.max() + 0.5 - 1e-6))
    shape = top - bottom, right - left
    span = 2 * np.degrees(np.arctan(np.radians(max(shape) * size / 7200)))
    why = f"the frames span {span:.3g}°, and at {size:.3g}″ a pixel"
    _check_size(shape, why, "raise grid.pixel_size or reduce each field by itself, as with --each")
    return replace(plane, shape=shape, crpix=(1.0 - left, 1.0 - bottom))


def field_plane(pointing: Pointing, pixel_size: float = 1.0, angle: float = 0.0) -> Grid:
    """A grid of one pixel at the mean position of the frames."""
    ra, dec = sky_angles(unit_vectors(*pointing.crval.T).sum(axis=0))
    return Grid.centred((1, 1), float(ra), float(dec), pixel_size, angle)


def _check_size(shape: tuple[int, int], why: str, remedy: str) -> None:
    if shape[0] * shape[1] > MAX_PIXELS:
        limit = f"the limit of {MAX_PIXELS // 10**6} million"
        raise InputError(f"{why} the mosaic would have {shape[1]}×{shape[0]} pixels, beyond {limit}; {remedy}")


def outline(live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y of a closed path through the pixel corners around the rectangle that holds the live pixels."""
    rows, columns = np.nonzero(live if live.any() else ~live)
    x = np.arange(columns.min(), columns.max() + 2) - 0.5
    y = np.arange(rows.min(), rows.max() + 2) - 0.5
    return (
        np.concatenate([x, np.full(len(y) - 2, x[-1]), x[::-1], np.full(len(y) - 1, x[0])]),
        np.concatenate([np.full(len(x), y[0]), y[1:-1], np.full(len(x), y[-1]), y[-2::-1]]),
    )


def _outlines(pointing: Pointing, live: np.ndarray, plane: Grid, shape: Sequence[int]) -> np.ndarray:
    """(2, frame, corner): x and y in the plane of the corners on `outline`, for frames that are cut to `shape`."""
    x, y = outline(live)
    x = np.unique(np.minimum(x, shape[1] - 0.5))
    y = np.unique(np.minimum(y, shape[0] - 0.5))
    projector = Projector(pointing, plane.sky_to_plane)
    frames = np.arange(len(pointing))[:, None]
    rows = projector.lattices(frames, x[0], y[[0, -1]], (1, len(x)))
    columns = projector.lattices(frames, x[[0, -1]], y[0], (len(y), 1))
    return np.concatenate([np.reshape(each, (2, len(pointing), -1)) for each in (rows, columns)], axis=-1)


def _frame_angle(pointing: Pointing) -> float:
    """The mean position angle of the frames' y axes, in degrees; frames half a turn apart count as aligned."""
    north_up = Projector(pointing, field_plane(pointing).sky_to_plane)
    x, y = north_up.lattices(np.arange(len(pointing)), pointing.crpix[:, 0] - 1, pointing.crpix[:, 1] - 1, (2, 1))
    angles = np.arctan2(-np.diff(x, axis=1), np.diff(y, axis=1)).ravel()
    turns = np.angle(np.exp(2j * (angles - angles[0])).sum()) / 2
    return float(np.degrees(angles[0] + turns))


def _matched_grid(path: Path, pointing: Pointing, live: np.ndarray) -> Grid:
    from mipscore.io.images import read_image

    image, wcs = read_image(path)
    try:
        grid = Grid.from_wcs(wcs, image.shape)
    except Unreadable as error:
        raise InputError(f"{path.name}: {error}") from None
    rows, columns = grid.shape
    _check_size(grid.shape, f"{path.name}: on its grid", "match a smaller image")
    near = field_plane(pointing)
    x, y = grid.to_pixel(*near.to_sky(*_outlines(pointing, live, near, live.shape)))
    if not ((x.max(1) > -1) & (x.min(1) < columns) & (y.max(1) > -1) & (y.min(1) < rows)).any():
        raise InputError(f"{path.name}: no frame falls on this image")
    return grid
