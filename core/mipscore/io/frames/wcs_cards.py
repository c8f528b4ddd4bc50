"""The pointing of many frames from their WCS cards, and its changes when pixels are moved.

Headers of Spitzer's kind are read here, all at once. Any card or value beyond that kind sends its frame to astropy.
"""

import functools
import re
from dataclasses import replace

import numpy as np

from mipscore.instrument.findings import POINTING, Report
from mipscore.instrument.pointing import Pointing
from mipscore.io.celestial import COARSE_PIXEL, WCS_CARD
from mipscore.io.fits.header import Header, Unreadable, Value, column
from mipscore.io.frames.other_wcs import fitted_pointing
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener
from mipscore.wording import count

_SIP_TERM = re.compile(r"([AB])_(\d)_(\d)")
_TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
_PLAIN_VALUES: dict[str, tuple[Value, ...]] = {
    "CTYPE1": ("RA---TAN", "RA---TAN-SIP"),
    "CTYPE2": ("DEC--TAN", "DEC--TAN-SIP"),
    "CUNIT1": ("deg",),
    "CUNIT2": ("deg",),
    "RADESYS": ("ICRS", "FK5"),
    "EQUINOX": (2000,),
    "LONPOLE": (180,),
}
# LATPOLE has no effect on TAN, and nor has a third axis.
_PLAIN_NUMBERS = re.compile(
    r"(CRVAL|CRPIX|CDELT)[12]|CROTA2|(CD|PC)[12]_[12]|[AB]_(\d_\d|ORDER)|LATPOLE|C[A-Z]{4}3|(CD|PC)3_3"
)


def read_pointing(entries: list[Entry], settings: ImportSettings, report: Report) -> Pointing:
    """In ICRS and the pixels of the files. A frame whose WCS is absent, invalid or ambiguous gets NaN."""
    headers = [entry.header for entry in entries]
    keywords = set().union(*headers)
    distorted = settings.distortion == "header"
    sizes = np.array([entry.block.shape[:-3:-1] for entry in entries])
    centres = (sizes + 1) / 2
    crval = _columns(headers, keywords, "CRVAL1", "CRVAL2")
    crpix = _columns(headers, keywords, "CRPIX1", "CRPIX2")
    # The standard's default is 0, but a MIPS pointing is that of the array's centre.
    centred = np.isnan(crpix) & np.array([[entry.band > 0] for entry in entries])
    crpix = np.where(centred, centres, crpix)
    cd = _cd_matrices(headers, keywords)
    sip, sip_is_plain = _sip_terms(headers, keywords if distorted else set())
    plain = _has_plain_cards(headers, keywords) & sip_is_plain & np.isfinite(cd).all(axis=(1, 2))
    plain[plain] = np.abs(np.linalg.det(cd[plain])) > COARSE_PIXEL**2  # for finer pixels, FK5 is not ICRS
    # At the pole LONPOLE has another default. Far from the tangent point, CRVAL and CD do not describe the frame.
    plain &= (np.abs(crval) < (720, 90)).all(axis=1) & (np.abs(crpix - centres).max(axis=1) <= sizes.max(axis=1))
    pointing, causes = _fit_others(entries, Pointing(crval, crpix, cd, sip), ~plain, distorted=distorted, report=report)

    crval = pointing.crval
    crpix = pointing.crpix
    cd = pointing.cd
    sip = pointing.sip
    sane = (np.abs(cd) < 1).all(axis=(1, 2))
    sane[sane] = np.abs(np.linalg.det(cd[sane])) > 1e-16
    for index in np.flatnonzero(~sane).tolist():
        causes.setdefault(index, "its pixel scale is zero, or 1° or more; correct its CD or CDELT cards")
    good = np.ones(len(entries), bool)
    good[list(causes)] = False
    for cause in dict.fromkeys(causes.values()):
        unplaced = [entries[index] for index in sorted(causes) if causes[index] == cause]
        report.add(
            "missing",
            f"no valid pointing, so left out of the mosaic, as {cause}",
            subject=POINTING,
            files=[str(entry.source) for entry in unplaced],
            dces=[entry.identity for entry in unplaced],
        )
    crval[~good] = np.nan
    crpix[~good] = centres[~good]
    sip[~good] = 0
    cd[~good] = cd[good][0] if good.any() else np.diag([-1, 1]) / 3600
    if centred[good].any():
        report.add("assumed", "No CRPIX in some headers: the pointing is that of the array's centre")
    if not all(_TANGENT.keys() <= headers[index].keys() for index in np.flatnonzero(good).tolist()):
        report.add("assumed", "No CTYPE in some headers: the WCS is RA and Dec in the TAN projection")
    if (undistorted := good & plain & ~sip.any(axis=(1, 2, 3))).any():
        report.add("assumed", f"No distortion in {undistorted.sum()} of {len(good)} frames, for want of SIP terms")
    return pointing


def _fit_others(
    entries: list[Entry], pointing: Pointing, others: np.ndarray, *, distorted: bool, report: Report
) -> tuple[Pointing, dict[int, str]]:
    """The pointing with the `others` read by astropy, and by index the causes for those that could not be."""
    fitted: dict[int, tuple[Pointing, float]] = {}
    causes: dict[int, str] = {}
    with Opener() as opener:
        for index in np.flatnonzero(others).tolist():
            entry = entries[index]
            defaults = _default_cards(entry, pointing.crpix[index], pointing.cd[index])
            try:
                fitted[index] = fitted_pointing(entry, defaults, opener, distorted=distorted)
            except Unreadable as error:
                causes[index] = re.sub("^has", "it has", str(error))
    if not fitted:
        return pointing, causes
    more = max(max(one.sip.shape[-1] for one, _ in fitted.values()) - pointing.sip.shape[-1], 0)
    pointing = replace(pointing, sip=np.pad(pointing.sip, ((0, 0), (0, 0), (0, more), (0, more))))
    for index, (one, _) in fitted.items():
        pointing.crval[index] = one.crval[0]
        pointing.crpix[index] = one.crpix[0]
        pointing.cd[index] = one.cd[0]
        pointing.sip[index] = 0
        pointing.sip[index, :, : one.sip.shape[-1], : one.sip.shape[-1]] = one.sip[0]
    worst = max(0.001, *(error for _, error in fitted.values()))
    report.add("found", f"WCS of {count(len(fitted), 'frame')}: converted to ICRS, within {worst:.2g} pixel")
    return pointing, causes


def _default_cards(entry: Entry, crpix: np.ndarray, cd: np.ndarray) -> Header:
    """What is assumed of a header that lacks CTYPE or CRPIX, or gives its scale only as PXSCAL."""
    cards: Header = {} if _TANGENT.keys() & entry.header.keys() else dict(_TANGENT)
    cards |= {f"CRPIX{axis}": float(at) for axis, at in enumerate(crpix, 1) if np.isfinite(at)}
    if np.isfinite(cd).all() and not any(re.match(r"CDELT[12]|(CD|PC)\d", keyword) for keyword in entry.header):
        cards |= {f"CD{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(cd)}
    return cards


@functools.lru_cache(maxsize=1024)
def _is_foreign(keyword: str) -> bool:
    return bool(WCS_CARD.fullmatch(keyword)) and keyword not in _PLAIN_VALUES and not _PLAIN_NUMBERS.fullmatch(keyword)


def _has_plain_cards(headers: list[Header], keywords: set[str]) -> np.ndarray:
    """(frame,): true where every WCS card is one that this module reads, with a value that it knows."""
    plain = np.ones(len(headers), bool)
    for keyword in filter(_is_foreign, keywords):
        plain &= [keyword not in header for header in headers]
    for keyword in keywords & _PLAIN_VALUES.keys():
        allowed = {None, *_PLAIN_VALUES[keyword]}
        plain &= [header.get(keyword) in allowed for header in headers]
    return plain


def _columns(headers: list[Header], keywords: set[str], *names: str) -> np.ndarray:
    """(frame, name): NaN where a card is absent, and infinity where it holds no number."""
    values = np.full((len(headers), len(names)), np.nan)
    for place, name in enumerate(names):
        if name in keywords:
            values[:, place] = column(headers, name)
            for index in np.flatnonzero(np.isnan(values[:, place])).tolist():
                values[index, place] = np.inf if name in headers[index] else np.nan
    return values


def _rotated(scales: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2) * scales[:, None, :]


@np.errstate(invalid="ignore")
def _cd_matrices(headers: list[Header], keywords: set[str]) -> np.ndarray:
    """From CD; or CDELT with PC or CROTA2; or PXSCAL with PA. Not finite if they are incomplete, or CD meets PC."""
    cd = _columns(headers, keywords, "CD1_1", "CD1_2", "CD2_1", "CD2_2").reshape(-1, 2, 2)
    pc = _columns(headers, keywords, "PC1_1", "PC1_2", "PC2_1", "PC2_2").reshape(-1, 2, 2)
    has_cd = ~np.isnan(cd).all(axis=(1, 2), keepdims=True)
    has_pc = ~np.isnan(pc).all(axis=(1, 2), keepdims=True)
    cd = np.where(has_pc, np.nan, np.where(np.isnan(cd), 0, cd))
    if has_cd.all():
        return cd
    cdelt = _columns(headers, keywords, "CDELT1", "CDELT2")
    crota, angle = _columns(headers, keywords, "CROTA2", "PA").T
    by_pc = np.where(np.isnan(cdelt), 1, cdelt)[:, :, None] * np.where(np.isnan(pc), np.eye(2), pc)
    by_cdelt = _rotated(cdelt, np.where(np.isnan(crota), 0, crota))
    by_pxscal = _rotated(_columns(headers, keywords, "PXSCAL1", "PXSCAL2") / 3600, -angle)
    return np.select([has_cd, has_pc, ~np.isnan(cdelt).all(axis=1)[:, None, None]], [cd, by_pc, by_cdelt], by_pxscal)


def _sip_terms(headers: list[Header], keywords: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """The terms, and (frame,): whether they are all numbers within the orders that the header declares."""
    terms = [found for found in map(_SIP_TERM.fullmatch, keywords) if found]
    order = max((int(term[2]) + int(term[3]) for term in terms), default=0)
    sip = np.zeros((len(headers), 2, order + 1, order + 1))
    for term, values in zip(terms, _columns(headers, keywords, *(term[0] for term in terms)).T, strict=True):
        sip[:, "AB".index(term[1]), int(term[2]), int(term[3])] = np.where(np.isnan(values), 0, values)
    declared = _columns(headers, keywords, "A_ORDER", "B_ORDER")
    declared = np.where((declared >= 2).all(axis=1, keepdims=True), declared, -1)
    within = np.add.outer(*[np.arange(order + 1)] * 2) <= declared[:, :, None, None]
    return sip, ((sip == 0) | (within & np.isfinite(sip))).all(axis=(1, 2, 3))


def remap_axis(pointing: Pointing, frames: np.ndarray, *, axis: int, scale: float, shift: float) -> None:
    """Keep the sky in place, in `frames`, when pixel p of an axis (0 is x) becomes pixel scale × p + shift."""
    pointing.crpix[frames, axis] = scale * pointing.crpix[frames, axis] + shift
    pointing.cd[frames, :, axis] /= scale
    powers = scale ** np.arange(pointing.sip.shape[-1], dtype=float)
    pointing.sip[frames] /= powers[:, None] if axis == 0 else powers
    pointing.sip[frames, axis] *= scale
