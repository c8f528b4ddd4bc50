"""The pixel grid of a mosaic, and how it is chosen."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from mipscore.errors import InputError
from mipscore.instrument.pointing import Pointing, sky_angles, tangent_axes, unit_vectors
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

_WCSLIB = threading.Lock()  # an astropy WCS is not safe to share between threads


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

    `crval`, `crpix` (from 1) and `cd` describe a tangent plane. A grid in any other projection or coordinate system
    keeps its cards in `header`, and those three then only approximate it near its centre.
    """

    shape: tuple[int, int]
    crval: Pair
    crpix: Pair
    cd: tuple[Pair, Pair]
    header: tuple[tuple[str, Card], ...] = ()

    @classmethod
    def centred(cls, shape: tuple[int, int], ra: float, dec: float, pixel_size: float, angle: float = 0.0) -> "Grid":
        """A tangent plane with pixels in arcsec, its y axis `angle` degrees east of north, and east to the left."""
        cos, sin = (float(each(np.radians(angle))) * pixel_size / 3600 for each in (np.cos, np.sin))
        return cls(shape, (float(ra), float(dec)), ((shape[1] + 1) / 2, (shape[0] + 1) / 2), ((-cos, sin), (sin, cos)))

    @classmethod
    def from_wcs(cls, wcs: "WCS", shape: tuple[int, ...]) -> "Grid":
        """The grid of an image with a celestial WCS, less any SIP distortion."""
        plain = wcs.celestial.deepcopy()
        plain.sip = None
        plain.wcs.ctype = [name.removesuffix("-SIP") for name in plain.wcs.ctype]
        plain.wcs.set()
        rows, columns = int(shape[-2]), int(shape[-1])
        if _is_plain_tangent(plain):
            cd = plain.pixel_scale_matrix
            return cls((rows, columns), _pair(plain.wcs.crval), _pair(plain.wcs.crpix), (_pair(cd[0]), _pair(cd[1])))
        x, y = (columns - 1) / 2, (rows - 1) / 2
        ra, dec = wcs_to_sky(plain, x + np.array([0, 1, 0]), y + np.array([0, 0, 1]))
        steps = unit_vectors(ra[1:], dec[1:]) @ tangent_axes([ra[0], dec[0]]).T
        cd = np.degrees(steps[:, :2] / steps[:, 2:]).T
        cards = tuple(card for card in plain.to_header().items() if not card[0].startswith(("MJD", "DATE", "TIME")))
        return cls((rows, columns), (float(ra[0]), float(dec[0])), (x + 1, y + 1), (_pair(cd[0]), _pair(cd[1])), cards)

    @property
    def pixel_size(self) -> float:
        """Arcsec: the side of a square with the area of one pixel."""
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
            return wcs_to_sky(self.wcs, x, y)
        plane = np.stack(np.broadcast_arrays(x, y, np.ones(())), axis=-1)
        return sky_angles(plane @ np.linalg.inv(self.sky_to_plane).T)

    def to_pixel(self, ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Pixel positions of RA and Dec; NaN where the projection does not reach."""
        if self.header:
            return wcs_to_pixel(self.wcs, ra, dec)
        x, y, depth = np.moveaxis(unit_vectors(ra, dec) @ self.sky_to_plane.T, -1, 0)
        depth = np.where(depth > 0, depth, np.nan)
        return x / depth, y / depth


def _pair(values: np.ndarray) -> Pair:
    return float(values[0]), float(values[1])


def _is_equatorial(wcs: "WCS") -> bool:
    """FK5 at J2000 counts as ICRS: they differ by 0.03″, and Spitzer's headers do not tell them apart."""
    facts = wcs.wcs
    system = facts.radesys in ("ICRS", "") or (facts.radesys == "FK5" and facts.equinox == 2000)
    return facts.ctype[0].startswith("RA--") and system


def _is_plain_tangent(wcs: "WCS") -> bool:
    facts = wcs.wcs
    tangent = list(facts.ctype) == ["RA---TAN", "DEC--TAN"] and facts.lonpole == 180
    return tangent and _is_equatorial(wcs) and not facts.get_pv() and not wcs.has_distortion


def wcs_to_sky(wcs: "WCS", x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec of pixel positions in a celestial WCS of any coordinate system."""
    with _WCSLIB:
        if _is_equatorial(wcs):
            ra, dec = wcs.pixel_to_world_values(x, y)
            return ra % 360, dec
        position = wcs.pixel_to_world(x, y).icrs
    return position.ra.deg, position.dec.deg


def wcs_to_pixel(wcs: "WCS", ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Pixel positions of RA and Dec in a celestial WCS of any coordinate system, less its distortion."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import skycoord_to_pixel

    with _WCSLIB:
        if _is_equatorial(wcs):
            x, y = wcs.wcs_world2pix(ra, dec, 0)
        else:
            x, y = skycoord_to_pixel(SkyCoord(ra, dec, unit="deg"), wcs, mode="wcs")
    return x, y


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
    pointing: Pointing, live: np.ndarray, used: np.ndarray, default_pixel: float, settings: GridSettings
) -> Grid:
    """The smallest grid that holds the `live` (y, x) pixels of the `used` frames, or the grid to be matched.

    Stray frames are left out. Raises `InputError` if nothing is left or the mosaic would be too large.
    """
    pointing = pointing.take(used & ~stray_frames(pointing))
    if not len(pointing) or not live.any():
        raise InputError("nothing to mosaic: no frame has both a pointing and a live pixel")
    if settings.match:
        return _matched_grid(Path(settings.match), pointing, live)
    size = max(settings.pixel_size or default_pixel, 1e-9)  # far too small, but not singular
    angle = settings.angle if settings.orientation == "angle" else 0.0
    if settings.orientation == "frames":
        angle = _frame_angle(pointing)
    plane = field_plane(pointing, size, angle)
    x, y = _outlines(pointing, live, plane)
    if not np.isfinite(x + y).all():
        raise InputError(
            "the frames lie too far apart on the sky for one mosaic; reduce each field by itself, as with --each"
        )
    left, bottom = (int(np.floor(each.min() + 0.5 + 1e-6)) for each in (x, y))
    right, top = (int(np.ceil(each.max() + 0.5 - 1e-6)) for each in (x, y))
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


def _outlines(pointing: Pointing, live: np.ndarray, plane: Grid) -> tuple[np.ndarray, np.ndarray]:
    x, y = outline(live)
    return Projector(pointing, plane.sky_to_plane).lattices(np.arange(len(pointing))[:, None], x, y, (1, 1))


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
        rows, columns = grid.shape
        x, y = np.meshgrid(np.linspace(0, columns - 1, 5), np.linspace(0, rows - 1, 5))
        plain_x, plain_y = grid.to_pixel(*wcs_to_sky(wcs, x, y))
    except ValueError:
        raise InputError(f"{path.name}: its sky coordinates are of a kind that cannot be matched") from None
    if (np.hypot(plain_x - x, plain_y - y) > 0.1).any():
        raise InputError(f"{path.name}: its pixels are distorted, and a mosaic's cannot be; match a mosaic instead")
    _check_size(grid.shape, f"{path.name}: on its grid", "match a smaller image")
    near = field_plane(pointing)
    x, y = grid.to_pixel(*near.to_sky(*_outlines(pointing, live, near)))
    x, y = x.reshape(len(pointing), -1), y.reshape(len(pointing), -1)
    if not ((x.max(1) > -1) & (x.min(1) < columns) & (y.max(1) > -1) & (y.min(1) < rows)).any():
        raise InputError(f"{path.name}: no frame falls on this image")
    return grid
