"""Guess what the headers of raw DCEs leave open. Nothing here changes the data: `raw.py` applies the guesses."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import POINTING, Report
from mipscore.instrument.observation import MISSING, ArchiveFrames, CalibrationFile
from mipscore.instrument.pointing import Pointing
from mipscore.io.calibration_files import shows_orientation
from mipscore.io.fits.header import Unreadable
from mipscore.io.frames.dce_table import RESET_KEYWORDS, reset_planes
from mipscore.io.frames.layout_160 import Layout, detect_layout
from mipscore.io.frames.orientation import decide_mirroring, fatal_pixels, find_constant_pixels, side_of_dead_readout
from mipscore.io.frames.sky_match import mirrored_against, wcs_fits_pixels
from mipscore.io.frames.storage import Storage, detect_storage, storage_cards
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener

_SAMPLE = 5


class Encoding(NamedTuple):
    """How one file holds its reads."""

    storage: Storage
    layout: Layout | None
    """At 160 µm."""
    is_summed: bool
    """Whether a coadded plane is the sum of its reads, and not their mean."""


@dataclass(frozen=True, eq=False)
class RawFormat:
    """What was decided about the raw DCEs of one observation. Arrays are (DCE,) unless stated."""

    encodings: tuple[Encoding, ...]
    reset_after: np.ndarray
    """Planes before the mid-DCE reset; 0 for none."""
    mirror_frames: bool
    mirror_calibration: tuple[str, ...]
    """The kinds of the calibration files to mirror."""
    mirror_wcs: np.ndarray
    constant: np.ndarray
    """(y, x), after any mirroring: true for the pixels that never change."""
    side_b: str
    """The unusable half of the 70 µm array after any mirroring, if it is "left" or "right"."""


def guess_encodings(
    entries: list[Entry], array: Array, *, settings: ImportSettings, opener: Opener, report: Report
) -> list[Encoding]:
    """One for each entry. Files of one AOR with the same storage cards are taken to be stored alike."""
    is_sur = array.band == 24 and max(entry.block.shape[0] for entry in entries) == 2
    alike = defaultdict(list)
    for entry in entries:
        alike[entry.identity[0], entry.block.dtype, entry.block.shape[1:], storage_cards(entry.header)].append(entry)
    encodings: dict[Entry, Encoding] = {}
    for members in alike.values():
        first = members[0]
        cubes = _sample(members, opener) or [np.zeros(first.block.shape, first.block.dtype)]
        storage = detect_storage(first.header, cubes, array, is_sur=is_sur, settings=settings)
        if storage.offset != array.zero:
            text = "The stored numbers are 32768 away from DN, and were shifted"
            report.add("assumed", text, setting="import.storage")
        elif array.is_ge and not storage.zero and first.block.dtype.itemsize == 2:
            report.add("assumed", "There is no BZERO, and the stored numbers are unsigned", setting="import.storage")
        layout = None
        if array.band == 160:
            layout = detect_layout([storage.decode(cube)[0] for cube in cubes], settings, report)
        encodings |= dict.fromkeys(members, Encoding(storage, layout, settings.coadding == "summed"))
    return [encodings[entry] for entry in entries]


def _sample(entries: list[Entry], opener: Opener) -> list[np.ndarray]:
    cubes = []
    step = max(1, len(entries) // _SAMPLE)
    for entry in entries[::step] + (entries if step > 1 else []):
        try:
            cubes.append(entry.read_cube(opener))
        except Unreadable:
            continue  # it is named when the stack is filled
        if len(cubes) == _SAMPLE:
            break
    return cubes


@dataclass(frozen=True, eq=False)
class RawDces:
    """DCEs as their files hold them, decoded but not yet mirrored. `dces` are their `DCE_DTYPE` rows."""

    entries: list[Entry]
    encodings: list[Encoding]
    dces: np.ndarray
    reads: np.ndarray


def guess_format(
    raw: RawDces,
    array: Array,
    *,
    pointing: Pointing,
    calibration: dict[str, CalibrationFile],
    archive: ArchiveFrames | None,
    settings: ImportSettings,
    report: Report,
) -> RawFormat:
    """The guesses that need the decoded reads, together with the encodings that gave those."""
    reads = raw.reads
    reset_after = raw.dces["reset_after"]
    if array.is_ge:
        _note_coadding(raw.dces, settings, report)
        reset_after = _guess_resets(raw, RESET_KEYWORDS[array.band], settings, report)
    constant = find_constant_pixels(reads, array)
    oriented = {kind: file for kind, file in calibration.items() if shows_orientation(file) and not file.recovered}
    wcs_fits = wcs_fits_pixels(reads, pointing) if array.band == 24 else None
    mirror_frames, mirror_files = decide_mirroring(
        reads,
        constant,
        calibration=oriented,
        pointing=pointing,
        wcs_fits=wcs_fits,
        by_bcds=None if archive is None else mirrored_against(reads, archive),
        settings=settings,
        report=report,
    )
    if mirror_frames:
        constant = constant[:, ::-1]
    return RawFormat(
        encodings=tuple(raw.encodings),
        reset_after=reset_after,
        mirror_frames=mirror_frames,
        mirror_calibration=tuple(oriented) if mirror_files else (),
        mirror_wcs=_guess_wcs(pointing, settings, report, mirror_frames=mirror_frames, wcs_fits=wcs_fits),
        constant=constant,
        side_b=_guess_side_b(constant, calibration, settings, report) if array.band == 70 else "none",
    )


def _note_coadding(dces: np.ndarray, settings: ImportSettings, report: Report) -> None:
    if numbers := " or ".join(str(each) for each in np.unique(dces["coadded"]) if each > 1):
        text = f"Coadded planes are {numbers} reads {settings.coadding} on board"
        report.add("assumed", text, setting="import.coadding")


def _guess_resets(raw: RawDces, keyword: str, settings: ImportSettings, report: Report) -> np.ndarray:
    """From the setting, or else the header, or else the ramps."""
    if settings.reset_after:
        return reset_planes(raw.dces, settings.reset_after)
    reset_after = raw.dces["reset_after"].copy()
    unstated = np.array([keyword not in entry.header for entry in raw.entries])
    for planes in np.unique(raw.dces["planes"][unstated]):
        frames = np.flatnonzero(unstated & (raw.dces["planes"] == planes))
        after = _find_reset(raw.reads[frames[:: max(1, len(frames) // 16)], :planes])
        reset_after[frames] = after
        shown = f"a reset after plane {after}" if after else "no reset"
        report.add("assumed", f"No {keyword}: the ramps of {planes} planes show {shown}", setting="import.reset_after")
    return reset_after


def _find_reset(reads: np.ndarray) -> int:
    """The plane after which the typical ramp loses most of what it has gained; 0 if there is none."""
    ramps = np.moveaxis(reads, 1, 0).reshape(reads.shape[1], -1)
    ramps = ramps[:, (ramps != MISSING).all(axis=0)].astype(float)
    if ramps.shape[0] < 6 or not ramps.size:
        return 0
    steps = np.median(np.diff(ramps[1:], axis=0), axis=1)
    fall = int(steps.argmin())
    scatter = np.median(np.abs(steps - np.median(steps)))
    return fall + 2 if fall > 0 and -steps[fall] > max(0.5 * steps[:fall].sum(), 10 * scatter, 1) else 0


def _guess_wcs(
    pointing: Pointing, settings: ImportSettings, report: Report, *, mirror_frames: bool, wcs_fits: bool | None
) -> np.ndarray:
    """(DCE,): where to mirror the WCS. Without a star match, one with the handedness of BCDs is left as it is."""
    flip = np.full(len(pointing), settings.mirror_wcs == "yes")
    if settings.mirror_wcs == "auto" and wcs_fits is not None:
        flip[:] = wcs_fits == mirror_frames
    elif settings.mirror_wcs == "auto" and mirror_frames:
        flip = np.linalg.det(pointing.cd) > 0
    if flip.any():
        text = "The WCS is mirrored left to right, and was turned"
        report.add("assumed", text, subject=POINTING, setting="import.mirror_wcs")
    elif mirror_frames:
        text = "The WCS already describes the turned frames"
        report.add("assumed", text, subject=POINTING, setting="import.mirror_wcs")
    return flip


def _guess_side_b(
    constant: np.ndarray, calibration: dict[str, CalibrationFile], settings: ImportSettings, report: Report
) -> str:
    fatal = fatal_pixels(calibration, settings)
    # BCDs may have values on side B, and a PMASK that comes from them then lacks it.
    is_masked = fatal is not None and not (calibration["PMASK"].recovered and fatal.mean() < 0.5)
    if settings.side_b != "auto" or is_masked:
        return settings.side_b
    side_a = side_of_dead_readout(constant)
    if side_a is None:
        text = "With no PMASK and no dead readout to go by, both halves of the array are used"
        report.add("assumed", text, setting="import.side_b")
        return "none"
    side = "right" if side_a == "left" else "left"
    text = f"With no PMASK, the {side} half is left out as side B, opposite the dead readout"
    report.add("assumed", text, setting="import.side_b")
    return side
