"""Find dead pixels, and from them and the calibration files whether the frames are mirrored."""

from functools import reduce

import numpy as np

from mipscore.instrument.arrays import MIPS24, MIPS70, Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import MISSING, CalibrationFile
from mipscore.instrument.pointing import Pointing
from mipscore.io.import_settings import ImportSettings

_SAMPLE = 16
_TOP_RAIL = 65500
_DEAD_READOUT = np.s_[:8, 12:16]
"""In the orientation of 70 µm BCDs."""
_FATAL_BITS = 16640
_FATAL_BITS_70 = 16648
"""The PMASK patterns that the Instrument Handbook advises. Bit 3 marks a bad nonlinearity solution."""
_DECISIVE_SIGMA = 6


def _sample(reads: np.ndarray) -> np.ndarray:
    return reads[:: max(1, len(reads) // _SAMPLE)]


def _never_changes(reads: np.ndarray) -> np.ndarray:
    """Over DCEs and planes, missing reads aside. A pixel stuck at the top is saturated, not dead."""
    highest = reads.max(axis=(0, 1))
    lowest = reads.min(axis=(0, 1))
    if highest[lowest == MISSING].any():
        # A missing read is 0, so taking 1 from it wraps it round to the top.
        lowest = reduce(np.minimum, ((dce - np.uint16(1)).min(axis=0) for dce in reads)).astype(int) + 1
    return (highest <= lowest) & (highest < _TOP_RAIL)


def find_constant_pixels(reads: np.ndarray, array: Array) -> np.ndarray:
    """(y, x): true where every read of the observation is the same or missing."""
    is_sur = not array.is_ge and reads.shape[1] == 2
    if is_sur and (len(reads) < 4 or np.median(_sample(reads)[:, 0, ::8, ::8]) < array.zero + 5):
        # A slope of zero also comes from the dark, and from a star that saturates at once.
        return reads.max(axis=(0, 1)) == MISSING
    if not array.is_ge and reads.shape[1] > 3:
        reads = reads[:, 2:]  # past any bias-boost frames
    return _never_changes(reads)


def side_of_dead_readout(constant: np.ndarray) -> str | None:
    """The half of a 70 µm frame that is side A: "left" as in BCDs, "right", or None if the data do not say."""
    left = bool(constant[_DEAD_READOUT].all())
    right = bool(constant[:, ::-1][_DEAD_READOUT].all())
    if left and right:
        left = not constant[:, :16].all()
        right = not constant[:, 16:].all()
    if left == right:
        return None
    return "left" if left else "right"


def fatal_pixels(calibration: dict[str, CalibrationFile], settings: ImportSettings) -> np.ndarray | None:
    pmask = calibration.get("PMASK")
    if pmask is None:
        return None
    advised = _FATAL_BITS_70 if pmask.data.shape == MIPS70.shape else _FATAL_BITS
    return (pmask.data & (advised if settings.fatal_pmask_bits < 0 else settings.fatal_pmask_bits)) != 0


def _masks_disagree(constant: np.ndarray, marked: np.ndarray) -> bool | None:
    """Whether the pixels that are dead in the data are marked only in the mirror image."""
    unmirrored = int((constant & ~marked).sum())
    mirrored = int((constant & ~marked[:, ::-1]).sum())
    if abs(unmirrored - mirrored) < 3 or min(unmirrored, mirrored) > 0.5 * max(unmirrored, mirrored):
        return None
    return mirrored < unmirrored


def _patterns_disagree(seen: np.ndarray, expected: np.ndarray) -> bool | None:
    """Whether the pixel-to-pixel pattern follows the mirror image better. Using only signs suppresses stars."""
    with np.errstate(all="ignore"):
        ours = np.nan_to_num(np.sign(np.diff(seen, 2, axis=1)))
        theirs = np.nan_to_num(np.sign(np.diff(expected, 2, axis=1)))
    sigma = (ours * (theirs[:, ::-1] - theirs)).sum() / np.sqrt(3 * ours.size)
    return None if abs(sigma) < _DECISIVE_SIGMA else bool(sigma > 0)


def _sides_disagree(constant: np.ndarray, marked: np.ndarray) -> bool | None:
    """Whether the half of the 70 µm array that is marked is the one with the dead readout."""
    side_a = side_of_dead_readout(constant)
    excess_left = marked[:, :16].mean() - marked[:, 16:].mean()
    return None if side_a is None or abs(excess_left) < 0.5 else (side_a == "left") == bool(excess_left > 0)


def _silicon_verdicts(reads: np.ndarray, calibration: dict[str, CalibrationFile]) -> list[bool | None]:
    """At 24 µm the dark ramp's pedestal and the flat both show in the data."""
    sample = _sample(reads)
    verdicts = []
    if "DARK" in calibration and calibration["DARK"].data.ndim == 3:
        pedestal = np.median(sample[:, 2], axis=0)
        verdicts.append(_patterns_disagree(pedestal, calibration["DARK"].data[0]))
    if "FLAT" in calibration:
        signal = sample[:, 0] if reads.shape[1] == 2 else sample[:, -1].astype(int) - sample[:, -2]
        flat = calibration["FLAT"].data
        verdicts.append(_patterns_disagree(np.median(signal, axis=0), flat[0] if flat.ndim == 3 else flat))
    return verdicts


def _calibration_disagrees(
    reads: np.ndarray, constant: np.ndarray, calibration: dict[str, CalibrationFile], settings: ImportSettings
) -> bool | None:
    """Whether frames and calibration files are mirror images of each other; None if nothing shows it."""
    fatal = fatal_pixels(calibration, settings)
    marks = [] if fatal is None else [fatal]
    if "IC" in calibration:
        marks.append(~(calibration["IC"].data > 0))
    # Side B covers the mirror image of the dead readout, so at 70 µm the sides come first.
    verdicts = [_sides_disagree(constant, marked) for marked in marks if constant.shape == MIPS70.shape]
    verdicts += [_masks_disagree(constant, marked) for marked in marks]
    if constant.shape == MIPS24.shape:
        verdicts += _silicon_verdicts(reads, calibration)
    return next((verdict for verdict in verdicts if verdict is not None), None)


def decide_mirroring(
    reads: np.ndarray,
    constant: np.ndarray,
    *,
    calibration: dict[str, CalibrationFile],
    pointing: Pointing,
    wcs_fits: bool | None,
    by_bcds: bool | None,
    settings: ImportSettings,
    report: Report,
) -> tuple[bool, bool]:
    """Whether to mirror the frames, and the calibration files.

    `wcs_fits` is the result of `wcs_fits_pixels`; `by_bcds` is whether the frames are the mirror image of their BCDs.
    """
    disagree = _calibration_disagrees(reads, constant, calibration, settings)
    side_a = side_of_dead_readout(constant) if constant.shape == MIPS70.shape else None
    if settings.mirror_frames != "auto":
        frames = settings.mirror_frames == "yes"
        why = "as set"
    elif by_bcds is not None:
        frames = by_bcds
        why = "going by the BCDs"
    elif side_a:
        frames = side_a == "right"
        why = "going by the dead readout"
    elif wcs_fits is False or (wcs_fits and disagree):
        # Something is mirrored. BCDs show the sky as it is seen, with east to the left of north.
        frames = wcs_fits == bool(np.median(np.linalg.det(pointing.cd)) > 0)
        why = "going by the stars"
    elif disagree is not None:
        frames = disagree != (settings.mirror_calibration == "yes")
        why = "going by the calibration files"
    else:
        frames = False
        why = "going by the stars" if wcs_fits else ""
    if frames:
        report.add(
            "assumed", f"The frames are mirrored left to right, {why}, and were turned", setting="import.mirror_frames"
        )
    elif why:
        report.add("found", f"The frames are not mirrored, {why}")
    else:
        report.add(
            "assumed", "The frames are not mirrored; nothing in the data shows it", setting="import.mirror_frames"
        )
    files = settings.mirror_calibration == "yes"
    if settings.mirror_calibration == "auto" and disagree is not None:
        files = disagree != frames
    if files and calibration:
        report.add(
            "assumed", "The calibration files were mirrored to match the frames", setting="import.mirror_calibration"
        )
    return frames, files
