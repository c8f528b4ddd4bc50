"""The pointing of a frame whose WCS is not Spitzer's kind: astropy reads it, and a TAN-SIP pointing is fitted to it."""

import functools
import re
from typing import Any

from mipscore.instrument.pointing import WORST_FIT, Pointing, fit_pointing
from mipscore.io.celestial import EXTERNAL_CARD, WCS_CARD, read_wcs, wcs_to_sky
from mipscore.io.fits.extensions import full_astropy_header, lookup_tables, science_hdus
from mipscore.io.fits.file import as_damage
from mipscore.io.fits.header import Header, Unreadable, Value, text
from mipscore.io.identify import Entry
from mipscore.io.sources import Opener, cause_of

_DISTORTION = re.compile(r"[AB]_.*|C[PQ]DIS\d|D2IM.*|AXISCORR|WAT.*|PLTRAH")


def fitted_pointing(entry: Entry, defaults: Header, opener: Opener, *, distorted: bool) -> tuple[Pointing, float]:
    """One frame's pointing, and its largest error in pixels. `defaults` stand in for missing cards.

    Raises `Unreadable`, with the cause and the way out.
    """
    cards = defaults | {keyword: value for keyword, value in entry.header.items() if WCS_CARD.fullmatch(keyword)}
    if not ("CRVAL1" in cards and "CRVAL2" in cards):
        raise Unreadable("its header has no CRVAL1 and CRVAL2")
    if not distorted:
        cards = _undistorted(cards)
    shape = entry.block.shape[-2], entry.block.shape[-1]
    if not any(map(EXTERNAL_CARD.fullmatch, cards)):
        return _fit_cards(tuple(cards.items()), shape)
    with entry.open(opener) as file, as_damage():
        header = full_astropy_header(file, science_hdus(file)[entry.chip])
        header.update({key: value for key, value in cards.items() if key not in header})
        return _fit(read_wcs(header, lookup_tables(file, cards)), shape)


def _undistorted(cards: Header) -> Header:
    cards = {keyword: value for keyword, value in cards.items() if not _DISTORTION.fullmatch(keyword)}
    is_scamp = text(cards, "CTYPE1")[5:8] in ("tan", "tpv") and any(key.startswith("PV2") for key in cards)
    for keyword in ("CTYPE1", "CTYPE2"):
        cards[keyword] = re.sub("-(TPV|TNX)", "-TAN", str(cards.get(keyword, "")).removesuffix("-SIP"))
    return {keyword: value for keyword, value in cards.items() if not (is_scamp and keyword.startswith("PV"))}


# A frame's pointing is asked for several times while it is loaded.
@functools.lru_cache(maxsize=4096)
def _fit_cards(cards: tuple[tuple[str, Value], ...], shape: tuple[int, int]) -> tuple[Pointing, float]:
    from astropy.io import fits

    try:
        header = fits.Header(cards)
    except ValueError as error:
        raise Unreadable(f"its WCS is invalid: {cause_of(error)}") from None
    return _fit(read_wcs(header), shape)


def _fit(wcs: Any, shape: tuple[int, int]) -> tuple[Pointing, float]:
    pointing, error = fit_pointing(functools.partial(wcs_to_sky, wcs), shape)
    if not error <= WORST_FIT:
        raise Unreadable(
            f"its WCS is too wide or too distorted for a polynomial to follow within {WORST_FIT:g} pixel; "
            "check its scale, cut it into smaller images, or reproject it"
        )
    return pointing, error
