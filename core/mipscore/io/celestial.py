"""Any celestial WCS, read by astropy, and the conversion between its pixels and ICRS."""

import math
import re
import threading
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mipscore.io.fits.header import Unreadable, number
from mipscore.wording import plain

if TYPE_CHECKING:
    from astropy.wcs import WCS

NUMERIC_CARD = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA|PROJP)\d|(CD|PC|PV)(\d+_\d+|\d{6})|L(ON|AT)POLE|EQUINOX|EPOCH|[AB]_(\d+_\d+|ORDER)"
)
EXTERNAL_CARD = re.compile(r"C[PQ]DIS\d|D2IM(DIS\d|FILE)|AXISCORR|PS\d_\d+|WAT\d_001|PLTRAH")
"""These announce a distortion or a projection that is held in other HDUs, or in cards of a special form."""
WCS_CARD = re.compile(rf"(CTYPE|CUNIT)\d|RADEC?SYS|{NUMERIC_CARD.pattern}|{EXTERNAL_CARD.pattern}")
"""Every keyword that can move a pixel on the sky."""
COARSE_PIXEL = 0.5 / 3600
"""Degrees. For larger pixels FK5 at J2000 counts as ICRS, from which it differs by 0.03″."""

_WCSLIB = threading.Lock()  # an astropy WCS is not safe to share between threads
_SAME_MATRIX = 1e-5
"""The relative difference up to which CD and PC cards describe the same pixels."""


def read_wcs(header: Any, hdus: Any = None) -> "WCS":
    """The WCS of the first two axes of an astropy header. Lookup tables are taken from `hdus`.

    Raises `Unreadable` if it is invalid, ambiguous, or not fixed on the sky.
    """
    from astropy.wcs import WCS

    # Archive headers break the standard in harmless ways.
    with warnings.catch_warnings(action="ignore"):
        header = _normalised(header)
        try:
            with _WCSLIB:
                wcs = WCS(header, hdus, naxis=2)
        except Exception as error:  # astropy raises many kinds on a damaged header
            cause = plain((str(error).strip() or "unknown cause").splitlines()[-1]).rstrip(".")
            raise Unreadable(f"its WCS is invalid: {cause}; correct the header") from None
        if not wcs.has_celestial:
            raise Unreadable("has no celestial WCS; CTYPE1 and CTYPE2 must name a longitude and a latitude")
        _check_unambiguous(header, wcs)
        _sky_frame(wcs)
    return wcs


def _normalised(header: Any) -> Any:
    """A copy with numbers for quoted numbers, which astropy would ignore."""
    header = header.copy()
    for keyword in filter(NUMERIC_CARD.fullmatch, list(header)):
        value = header[keyword]
        if isinstance(value, str):
            digits = value.strip().lstrip("BJ" if keyword in ("EQUINOX", "EPOCH") else "")
            if math.isnan(parsed := number({keyword: digits}, keyword)):
                raise Unreadable(f"its WCS is invalid: {keyword} is '{plain(value)}', not a number; correct that card")
            header[keyword] = parsed
    for keyword in ("RADESYS", "RADECSYS"):
        if isinstance(header.get(keyword), str):
            header[keyword] = header[keyword].upper()
    return header


def _check_unambiguous(header: Any, wcs: "WCS") -> None:
    """Refuse the headers of which astropy would silently ignore or misread a part."""
    facts = wcs.wcs
    if facts.has_cd() and any(re.fullmatch(r"PC0*[12]_?0*[12]", keyword) for keyword in header):
        in_use = np.array([[header.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)])
        in_use = in_use * [[header.get("CDELT1", 1.0)], [header.get("CDELT2", 1.0)]]
        cd = np.array([[header.get(f"CD{i}_{j}", 0.0) for j in (1, 2)] for i in (1, 2)])
        if np.abs(cd - in_use).max() > _SAME_MATRIX * np.abs(cd).max():
            raise Unreadable("its WCS has CD and PC cards that disagree; delete the set that is out of date")
    if not any(re.match(r"CDELT[12]|(CD|PC)0*[12]|PLTRAH|PS[12]_", keyword) for keyword in header):
        raise Unreadable("its WCS has no pixel scale; add CD or CDELT cards")
    if facts.ctype[facts.lat].endswith("-TAN") and any(i == facts.lat + 1 and value for i, _, value in facts.get_pv()):
        raise Unreadable("its WCS has PV cards that TAN does not define; if SCAMP wrote them, end each CTYPE in -TPV")
    # TPV is defined on degrees, but wcslib applies it before CDELT.
    if (facts.get_cdelt() != 1).any() and wcs.to_header()["CTYPE1"].endswith("-TPV"):
        raise Unreadable("its WCS has TPV distortion with CDELT, which programs read differently; use CD cards")
    if "A_ORDER" not in header and any(re.fullmatch(r"[AB]_\d_\d", key) and header[key] for key in header):
        raise Unreadable("its WCS has SIP terms but no A_ORDER; add A_ORDER and B_ORDER, or delete the terms")


def _sky_frame(wcs: "WCS") -> Any:
    """The astropy frame of the longitude and latitude; None for ICRS."""
    facts = wcs.wcs
    kind = facts.ctype[facts.lng][:4].rstrip("-")
    system = facts.radesys
    is_j2000 = system == "FK5" and facts.equinox == 2000
    is_close = is_j2000 and abs(np.linalg.det(wcs.pixel_scale_matrix)) > COARSE_PIXEL**2
    if kind == "RA" and (system in ("ICRS", "") or is_close):
        return None
    from astropy import coordinates
    from astropy.time import Time
    from astropy.wcs.utils import wcs_to_celestial_frame

    if kind == "RA" and system in ("FK5", "FK4", "FK4-NO-E"):
        return wcs_to_celestial_frame(wcs)
    if kind in ("GLON", "SLON"):
        return coordinates.Galactic() if kind == "GLON" else coordinates.Supergalactic()
    # astropy's own choice of frame takes ecliptic longitude for right ascension.
    if kind == "ELON" and system in ("ICRS", "FK5", ""):
        year = facts.equinox if math.isfinite(facts.equinox) else 2000.0
        return coordinates.BarycentricMeanEcliptic(equinox=Time(year, format="jyear"))
    raise Unreadable(
        f"its WCS is in {plain(f'{kind} {system}'.strip())} coordinates, which cannot be converted to ICRS; "
        "give it an equatorial (ICRS, FK5 or FK4) or a Galactic WCS"
    )


def is_icrs(wcs: "WCS") -> bool:
    """Whether the world coordinates are RA and Dec that need no conversion."""
    return _sky_frame(wcs) is None


def _converted(lon: np.ndarray, lat: np.ndarray, old: Any, new: Any) -> tuple[np.ndarray, np.ndarray]:
    from astropy.coordinates import SkyCoord

    known = np.isfinite(lon) & (np.abs(lat) <= 90)
    position = SkyCoord(np.where(known, lon, 0), np.where(known, lat, 0), unit="deg", frame=old)
    angles = position.transform_to(new, merge_attributes=False).spherical
    return np.where(known, angles.lon.deg, np.nan), np.where(known, angles.lat.deg, np.nan)


def wcs_to_sky(wcs: "WCS", x: ArrayLike, y: ArrayLike, distorted: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """ICRS RA and Dec in degrees of pixel positions from 0. SIP and lookup tables apply only if `distorted`."""
    with _WCSLIB:
        world = (wcs.all_pix2world if distorted else wcs.wcs_pix2world)(x, y, 0)
        lon = world[wcs.wcs.lng]
        lat = world[wcs.wcs.lat]
        frame = _sky_frame(wcs)
    return (lon % 360, lat) if frame is None else _converted(lon, lat, frame, "icrs")


def wcs_to_pixel(wcs: "WCS", ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Pixel positions of ICRS RA and Dec, without SIP or lookup tables; NaN where the projection does not reach."""
    lon, lat = np.broadcast_arrays(ra, dec)
    with _WCSLIB:
        frame = _sky_frame(wcs)
        swapped = wcs.wcs.lng == 1
    world = (lon, lat) if frame is None else _converted(lon, lat, "icrs", frame)
    with _WCSLIB:
        x, y = wcs.wcs_world2pix(*(world[::-1] if swapped else world), 0)
    return x, y
