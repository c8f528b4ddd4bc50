"""The pointing of many frames from their WCS cards, and its changes when pixels are moved."""

import re

import numpy as np

from mipscore.instrument.observation import Report
from mipscore.instrument.pointing import Pointing
from mipscore.io.catalogue import Entry
from mipscore.io.fits.header import Header, column, number, text
from mipscore.io.import_settings import ImportSettings
from mipscore.io.notes import some_of

_SIP_TERM = re.compile(r"([AB])_(\d)_(\d)")


def read_pointing(entries: list[Entry], settings: ImportSettings, report: Report) -> Pointing:
    """In the pixels of the files. A frame whose WCS is absent, not TAN in J2000 RA and Dec, or absurd gets NaN."""
    headers = [entry.header for entry in entries]
    crval = np.stack([column(headers, "CRVAL1"), column(headers, "CRVAL2")], axis=1)
    crpix = np.stack([column(headers, "CRPIX1"), column(headers, "CRPIX2")], axis=1)
    sizes = np.array([entry.block.shape[:-3:-1] for entry in entries])
    cd = _cd_matrices(headers)
    sip = _sip_terms(headers if settings.distortion == "header" else [{}] * len(headers))
    area = np.abs(np.linalg.det(np.nan_to_num(cd)))
    good = np.array([_is_tan(header) for header in headers])
    good &= (np.abs(crval[:, 0]) <= 720) & (np.abs(crval[:, 1]) <= 90)
    good &= (area > 1e-16) & (np.abs(cd) < 1).all(axis=(1, 2))
    if np.isnan(crpix[good]).any():
        report.assumed.append("No CRPIX in some headers: the pointing is that of the array's centre")
    crpix = np.where(np.isnan(crpix), (sizes + 1) / 2, crpix)
    good &= (np.abs(crpix) < 1e6).all(axis=1)
    if not good.all():
        names = [entries[index].source.name for index in np.flatnonzero(~good)]
        report.missing.append(f"A valid RA---TAN pointing in {some_of(names)}: left out of the mosaic")
        crval[~good], crpix[~good], sip[~good] = np.nan, (sizes[~good] + 1) / 2, 0
        cd[~good] = cd[good][0] if good.any() else np.diag([-1, 1]) / 3600
    if (undistorted := good & ~sip.any(axis=(1, 2, 3))).any():
        report.assumed.append(f"No distortion in {undistorted.sum()} of {len(good)} frames, for want of SIP terms")
    return Pointing(crval, crpix, cd, sip)


def _is_tan(header: Header) -> bool:
    if text(header, "RADESYS") != "icrs" and number(header, "EQUINOX", 2000) != 2000:
        return False
    first, second = text(header, "CTYPE1"), text(header, "CTYPE2")
    return (not first and not second) or (first.startswith("ra---tan") and second.startswith("dec--tan"))


def _matrices(headers: list[Header], prefix: str) -> np.ndarray:
    return np.stack([column(headers, f"{prefix}{i}_{j}") for i in "12" for j in "12"], axis=1).reshape(-1, 2, 2)


def _rotated(scales: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2) * scales[:, None, :]


def _cd_matrices(headers: list[Header]) -> np.ndarray:
    """From CD; or CDELT with PC or CROTA2; or PXSCAL with PA."""
    cd = _matrices(headers, "CD")
    lacking = np.isnan(cd).all(axis=(1, 2))
    cd = np.nan_to_num(cd)
    if lacking.any():
        rest = [headers[index] for index in np.flatnonzero(lacking)]
        cdelt = np.stack([column(rest, "CDELT1"), column(rest, "CDELT2")], axis=1)
        pxscal = np.stack([column(rest, "PXSCAL1"), column(rest, "PXSCAL2")], axis=1) / 3600
        pc = _matrices(rest, "PC")
        has_pc = np.isfinite(pc).any(axis=(1, 2), keepdims=True)
        by_pc = cdelt[:, :, None] * np.where(np.isnan(pc), np.eye(2), pc)
        by_cdelt = np.where(has_pc, by_pc, _rotated(cdelt, column(rest, "CROTA2", 0)))
        cd[lacking] = np.where(np.isnan(by_cdelt), _rotated(pxscal, -column(rest, "PA")), by_cdelt)
    return cd


def _sip_terms(headers: list[Header]) -> np.ndarray:
    terms = [found for found in map(_SIP_TERM.fullmatch, set().union(*headers)) if found]
    order = max((int(term[2]) + int(term[3]) for term in terms), default=0)
    sip = np.zeros((len(headers), 2, order + 1, order + 1))
    for term in terms:
        sip[:, "AB".index(term[1]), int(term[2]), int(term[3])] = column(headers, term[0], 0)
    return sip


def remap_axis(pointing: Pointing, frames: np.ndarray, axis: int, scale: float, shift: float) -> None:
    """Keep the sky in place, in `frames`, when pixel p of an axis (0 is x) becomes pixel scale × p + shift."""
    pointing.crpix[frames, axis] = scale * pointing.crpix[frames, axis] + shift
    pointing.cd[frames, :, axis] /= scale
    powers = scale ** np.arange(pointing.sip.shape[-1], dtype=float)
    pointing.sip[frames] /= powers[:, None] if axis == 0 else powers
    pointing.sip[frames, axis] *= scale
