"""Images in extensions, tile-compressed or not, and the layers that go with them. These are read by astropy."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mipscore.io.fits.header import Header, Unreadable, read_header
from mipscore.io.limits import too_large

VARIANCE_POWERS = {
    **dict.fromkeys(["var", "variance", "varianceuncertainty"], 2),
    **dict.fromkeys(["ivar", "invvar", "inversevariance"], -2),
}
"""The power of σ that a layer holds, by its name or by the card UTYPE of astropy's CCDData."""
_LAYER_NAMES = {
    "error": ("err", "error", "errors", "uncert", "unc", "uncertainty", "sigma", "stdev", *VARIANCE_POWERS),
    "mask": ("mask", "dq", "bpm", "flags", "quality"),
    "coverage": ("cov", "coverage"),
    "weight": ("wht", "weight", "weights"),
}
_NOT_SKY = {name for names in _LAYER_NAMES.values() for name in names} | {"wcsdvarr", "d2imarr"}
_STRUCTURE = re.compile(r"SIMPLE|EXTEND|EXTNAME|NAXIS\d*|B(SCALE|ZERO|LANK)|CHECKSUM|DATASUM|COMMENT|HISTORY|")
_WCS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d+_\d+|[AB]P?_(\d+_\d+|ORDER)|L(ON|AT)POLE")
_PLACE = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")


@contextlib.contextmanager
def open_hdus(stream: IO[bytes]) -> Iterator[Any]:
    """An HDU list whose numbers are as stored. Every failure within the block becomes `Unreadable`."""
    from astropy.io import fits

    try:
        stream.seek(0)
        # Archive headers break the standard in harmless ways.
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False) as hdus,
        ):
            yield hdus
    except (Unreadable, EOFError):
        raise
    except Exception as error:  # astropy raises many kinds on a damaged file
        raise Unreadable(f"is damaged ({' '.join(str(error).split())})") from None


def _images(hdus: Any) -> list[Any]:
    return [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)]


def science_hdus(hdus: Any) -> list[Any]:
    """Those named SCI; or else the first image, and any other that lies elsewhere, as a camera's chips do."""
    images = _images(hdus)
    if named := [hdu for hdu in images if hdu.name.lower() == "sci"]:
        return named
    by_place: dict[tuple[object, ...], Any] = {}
    for hdu in images:
        if hdu.name.lower() not in _NOT_SKY and (not by_place or "CRVAL1" in hdu.header):
            header = full_header(hdus, hdu)
            by_place.setdefault(tuple(map(header.get, _PLACE)), hdu)
    return list(by_place.values()) or images[:1]


def layer_hdus(hdus: Any, science: Any) -> dict[str, Any]:
    """The error, mask, coverage and weight of one image, as far as the file has them."""
    chips = science_hdus(hdus)
    found = {}
    for layer, names in _LAYER_NAMES.items():
        for name in reversed(names):
            alike = [hdu for hdu in _images(hdus) if hdu.name.lower() == name and hdu is not science]
            if len(alike) == len(chips):
                found[layer] = alike[chips.index(science)]
            elif own := [hdu for hdu in alike if hdu.ver == science.ver]:
                found[layer] = own[0]
    return found


def full_header(hdus: Any, hdu: Any) -> Any:
    """An HDU's cards, and those of the primary header that it lacks. Two WCSs are never mixed."""
    header = hdu.header.copy()
    has_wcs = "CRVAL1" in header
    for card in hdus[0].header.cards if hdu is not hdus[0] else ():
        keyword = card.keyword
        if not (keyword in header or _STRUCTURE.fullmatch(keyword) or (has_wcs and _WCS.fullmatch(keyword))):
            header.append(card, end=True)
    return header


def plain_cards(header: Any) -> Header:
    """An astropy header as a dict."""
    return read_header(io.BytesIO(header.tostring().encode("latin-1", "replace")), b"")[0]


def stored_numbers(hdu: Any, limit: int) -> np.ndarray:
    """Before BSCALE and BZERO. `limit` is the most bytes that they may take as floats."""
    size = math.prod(hdu.shape) * max(4, abs(hdu.header["BITPIX"]) // 8)
    if size > limit:
        raise Unreadable(too_large(size, limit))
    try:
        return hdu.data
    except (TypeError, ValueError):
        raise Unreadable("truncated") from None
