"""Convert the units of images and of their uncertainties to MJy/sr."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mipscore.instrument.pointing import unit_vectors
from mipscore.io.fits.header import Header, get_int, number, text

if TYPE_CHECKING:
    from astropy.units import UnitBase

SURFACE_BRIGHTNESS = "MJy/sr"

Factor = float | np.ndarray
"""One number for an image, or one for each pixel (y, x)."""
ToSky = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From x and y, counted from 0, to longitude and latitude in degrees."""

# Only "mJy/sr", written just so, is millijansky.
_NATIVE = re.compile(r"(?!mJy)(?i:mjy ?(/ ?sr|[ .]?sr\^?-1))")
_SPELLINGS = {
    r"jy|janskys?": "Jy",
    r"(u|mu|micro)jy": "uJy",
    r"njy": "nJy",
    r"millijy": "mJy",
    r"megajy|(?-i:Mjy)": "MJy",
    r"sr|ster|sterad|steradians?": "sr",
    r"px|pix|pixels?": "pixel",
    r"beam": "beam",
    r"arcsec(ond)?s?": "arcsec",
    r"(?-i:S)|sec|seconds?": "s",
    r"dn|adu": "adu",
    r"nanomagg(y|ies?)|nmgy": "nanomaggy",
}
_NANOMAGGY = 3.631e-6
"""Jy."""
_NODES = 33


def is_native(unit: str) -> bool:
    """Whether it is MJy/sr, in any usual spelling."""
    return bool(_NATIVE.fullmatch(unit))


def parse_unit(unit: str) -> "UnitBase | None":
    """Also in capitals, as older programs write it. "MJY/BEAM" gives None, since its M may be milli or mega."""
    from astropy import units

    for spelling, name in _SPELLINGS.items():
        unit = re.sub(rf"(?<![a-zµ])({spelling})(?![a-z])", name, unit, flags=re.IGNORECASE)
    unit = re.sub(r"(?i)(?<![a-z])(?-i:MJY)(?= ?/ ?sr)", "MJy", unit)
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(unit)
    except (ValueError, TypeError, ArithmeticError):
        return None
    return parsed if isinstance(parsed, units.UnitBase) else None


def brightness_factor(unit: str, header: Header, pixel_area: Callable[[], Factor], power: int = 1) -> Factor | None:
    """MJy/sr for each `unit` ** (1 / `power`); None if it cannot be converted.

    `header` gives the beam or the flux factor, and `pixel_area` the solid angle of the pixels in sr.
    """
    if is_native(unit):
        return 1.0 if power == 1 else None
    parsed = parse_unit(unit)
    if parsed is None:
        return None
    from astropy import units

    megajansky = units.MJy
    rate = units.adu / units.s
    beam = math.pi / math.log(16) * math.radians(number(header, "BMAJ")) * math.radians(number(header, "BMIN"))
    ways: dict[UnitBase, Callable[[], Factor]] = {
        megajansky / units.sr: lambda: 1.0,
        megajansky / units.beam: lambda: 1 / beam if beam > 0 else math.nan,
        rate: lambda: _flux_factor(header),
        rate / units.pixel: lambda: _flux_factor(header),
    }
    for flux, scale in ((megajansky, 1.0), (units.nanomaggy, _NANOMAGGY / 1e6)):
        ways |= dict.fromkeys([flux, flux / units.pixel], lambda scale=scale: scale / pixel_area())
    for known, to_brightness in ways.items():
        if parsed.is_equivalent(known**power):
            factor = parsed.to(known**power) ** (1 / power) * to_brightness()
            return factor if np.all(np.isfinite(factor) & (factor > 0)) else None
    return None


def unit_ratio(unit: str, other: str, power: int = 1) -> float | None:
    """How many of `other` make one `unit` ** (1 / `power`); None if they are of different kinds."""
    first = parse_unit(unit)
    second = parse_unit(other)
    if first is None or second is None or not first.is_equivalent(second**power):
        return None
    return float(first.to(second**power) ** (1 / power))


def _flux_factor(header: Header) -> float:
    """MJy/sr per DN/s. At 70 and 160 µm FLUXCONV is per stim flash instead."""
    if text(header, "INSTRUME").startswith("mips") and get_int(header, "CHNLNUM", 0) != 1:
        return math.nan
    return number(header, "FLUXCONV", number(header, "PHOTMJSR"))


def lattice_areas(to_sky: ToSky, spans: Sequence[range], counts: Sequence[int]) -> np.ndarray:
    """The solid angle in sr of a pixel at up to `counts` even steps through the rows and columns; NaN off the sky."""
    nodes = (np.linspace(span[0], span[-1], min(len(span), count)) for span, count in zip(spans, counts, strict=True))
    y, x = np.meshgrid(*nodes, indexing="ij")
    along_x = unit_vectors(*to_sky(x + 0.25, y)) - unit_vectors(*to_sky(x - 0.25, y))
    along_y = unit_vectors(*to_sky(x, y + 0.25)) - unit_vectors(*to_sky(x, y - 0.25))
    return 4 * np.linalg.norm(np.cross(along_x, along_y), axis=-1)


def interpolate_areas(areas: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """From `lattice_areas` to every pixel."""
    for length in shape:
        nodes = np.linspace(0, length - 1, len(areas))
        areas = np.array([np.interp(np.arange(length), nodes, each) for each in areas.T])
    return areas


def pixel_areas(to_sky: ToSky, shape: tuple[int, ...]) -> Factor:
    """The solid angle of each pixel in sr, for converting units; one number if they are all alike."""
    areas = lattice_areas(to_sky, [range(length) for length in shape], (_NODES, _NODES))
    known = areas[areas > 0]
    if not known.size:
        return math.nan
    if np.ptp(known) < 1e-5 * known[0]:
        return float(known.mean())
    # The corners of an all-sky image are off the sky.
    return interpolate_areas(np.where(areas > 0, areas, np.median(known)), shape)
