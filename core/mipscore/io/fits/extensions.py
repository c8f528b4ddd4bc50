"""Which HDUs of a file are images of the sky, and which layers and cards go with each."""

import re
from typing import TYPE_CHECKING

from mipscore.io.fits.file import FitsFile, Hdu, as_damage
from mipscore.io.fits.header import Header

if TYPE_CHECKING:
    from astropy.io import fits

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


def _images(file: FitsFile) -> list[Hdu]:
    return [hdu for hdu in file.hdus if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)]


def science_hdus(file: FitsFile) -> list[Hdu]:
    """Those named SCI; or else the first image, and any other that lies elsewhere, as a camera's chips do."""
    images = _images(file)
    if len(images) == 1:
        return images
    if named := [hdu for hdu in images if hdu.name.lower() == "sci"]:
        return named
    by_place: dict[tuple[object, ...], Hdu] = {}
    for hdu in images:
        if hdu.name.lower() not in _NOT_SKY and (not by_place or "CRVAL1" in hdu.header):
            header = full_header(file, hdu)
            by_place.setdefault(tuple(map(header.get, _PLACE)), hdu)
    return list(by_place.values()) or images[:1]


def layer_hdus(file: FitsFile, science: Hdu) -> dict[str, Hdu]:
    """The error, mask, coverage and weight of one image, as far as the file has them."""
    others = [hdu for hdu in _images(file) if hdu is not science]
    if not others:
        return {}
    chips = science_hdus(file)
    found = {}
    for layer, names in _LAYER_NAMES.items():
        for name in reversed(names):
            alike = [hdu for hdu in others if hdu.name.lower() == name]
            if len(alike) == len(chips):
                found[layer] = alike[chips.index(science)]
            elif own := [hdu for hdu in alike if hdu.version == science.version]:
                found[layer] = own[0]
    return found


def _is_inherited(keyword: str, hdu: Hdu) -> bool:
    """Whether a card of the primary header holds for an extension too. Two WCSs are never mixed."""
    if keyword in hdu.header or _STRUCTURE.fullmatch(keyword):
        return False
    return not ("CRVAL1" in hdu.header and _WCS.fullmatch(keyword))


def full_header(file: FitsFile, hdu: Hdu) -> Header:
    """An HDU's cards, and those of the primary header that it lacks."""
    if hdu is file.primary:
        return hdu.header
    return hdu.header | {keyword: value for keyword, value in file.header.items() if _is_inherited(keyword, hdu)}


def full_astropy_header(file: FitsFile, hdu: Hdu) -> "fits.Header":
    """The same cards with their comments."""
    header = hdu.astropy_header()
    if hdu is not file.primary:
        with as_damage():
            cards = file.primary.astropy_header().cards
            header.extend([card for card in cards if _is_inherited(card.keyword, hdu)], strip=False, end=True)
    return header


def lookup_tables(file: FitsFile, header: Header) -> "fits.HDUList":
    """The extensions from which astropy takes the rest of this header's WCS."""
    from astropy.io import fits

    names = {"WCSDVARR", "D2IMARR", *(str(header[key]).upper() for key in ("PS1_0", "PS2_0") if key in header)}
    return fits.HDUList([fits.PrimaryHDU(), *(hdu.in_astropy() for hdu in file.hdus[1:] if hdu.name in names)])
