"""Put the frames of a moving target into that target's own frame of reference."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.findings import Report
from mipscore.instrument.pointing import Pointing, sky_angles, tangent_axes, unit_vectors
from mipscore.io.fits.header import Header, column, text
from mipscore.io.import_settings import ImportSettings

MOVING_TARGET = "follow_target"
"""This correction's key in the list of steps applied to an exported frame."""
_LEAST_MOTION = 0.05
"""Arcsec over the observation; with less, RA_REF and DEC_REF do not follow an ephemeris."""
_ROUGHEST_TRACK = 1.0
"""Arcsec by which RA_REF and DEC_REF may depart from a smooth track."""
_ADVICE = "give its rate with import.rate_east and import.rate_north"


def is_moving(header: Header) -> bool:
    return "moving" in text(header, "OBJTYPE")


def _track(headers: list[Header], hours: np.ndarray) -> np.ndarray | None:
    """(DCE, 2): arcsec east and north of the position at hour 0; None unless the headers give a smooth motion."""
    ra = column(headers, "RA_REF")
    dec = column(headers, "DEC_REF")
    known = np.flatnonzero(np.isfinite(ra + dec))
    if not (times := len(np.unique(hours[known]))) > 1:
        return None
    middle = known[np.abs(hours[known]).argmin()]
    seen = np.degrees(unit_vectors(ra[known], dec[known]) @ tangent_axes([ra[middle], dec[middle]])[:2].T) * 3600
    terms = np.polynomial.polynomial.polyfit(hours[known], seen, min(times - 1, 2))
    fitted = np.polynomial.polynomial.polyval(hours, terms).T
    if np.ptp(seen, axis=0).max() < _LEAST_MOTION or np.abs(fitted[known] - seen).max() > _ROUGHEST_TRACK:
        return None
    return fitted - terms[0]


def follow_target(
    pointing: Pointing, headers: list[Header], dces: np.ndarray, *, settings: ImportSettings, report: Report
) -> tuple[Pointing, float | None]:
    """The pointing with the target's motion taken out, and the MJD at which it is also correct for the stars.

    For a fixed target, or if the motion is unknown, the pointing is unchanged and the MJD is None.
    """
    rate = np.array([settings.rate_east, settings.rate_north])
    if not (rate.any() or any(map(is_moving, headers))):
        return pointing, None
    if not settings.follow_target:
        report.add("warning", "The target moves, and the mosaic does not follow it", setting="import.follow_target")
        return pointing, None
    seconds = dces["time"] + dces["exptime"] / 2
    middle = (seconds[0] + seconds[-1]) / 2
    hours = (seconds - middle) / 3600
    offsets = hours[:, None] * rate if rate.any() else _track(headers, hours)
    if offsets is None:
        cause = "RA_REF and DEC_REF give no smooth track"
        report.add("warning", f"The target moves, but {cause}, so it is smeared and loses flux; {_ADVICE}")
        return pointing, None
    axes = tangent_axes(pointing.crval)
    moved = axes[:, 2] - np.einsum("fk,fki->fi", np.radians(offsets / 3600), axes[:, :2])
    mjd = float(dces["mjd"][0] + (middle - dces["time"][0]) / 86400)
    origin = "at the given rate" if rate.any() else "by RA_REF and DEC_REF"
    report.add(
        "assumed",
        f"The mosaic follows a target that moves {np.hypot(*(offsets[-1] - offsets[0])):.1f}″, {origin}. It lies where "
        "it was halfway through, and stars are trailed",
        setting="import.follow_target",
    )
    return replace(pointing, crval=np.column_stack(sky_angles(moved))), mjd
