"""Read raw DCEs into one stack."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import MISSING
from mipscore.instrument.pointing import Pointing
from mipscore.io.fits.extensions import science_hdus
from mipscore.io.fits.header import Unreadable
from mipscore.io.frames.dce_table import RESET_KEYWORDS, set_resets
from mipscore.io.frames.layout_160 import Layout, detect_layout
from mipscore.io.frames.storage import Storage, detect_storage, storage_cards
from mipscore.io.frames.wcs_cards import remap_axis
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.limits import allocate_stack
from mipscore.io.sources import Opener, is_packed
from mipscore.parallel import Job, Progress, two_threads
from mipscore.wording import count

_SAMPLE = 5
_READS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class RawReads:
    """The reads of the entries at `kept`, and the layout that each had at 160 µm."""

    reads: np.ndarray
    kept: list[int]
    layouts: list[Layout | None]


def _read_cube(entry: Entry, opener: Opener) -> np.ndarray:
    if not entry.is_primary:
        with entry.open(opener) as file:
            return science_hdus(file)[entry.chip].stored().astype(entry.block.dtype).reshape(entry.block.shape)
    with opener.open(entry.source) as stream:
        cube = entry.block.read(stream)
        if entry.source.member or is_packed(stream):
            stream.read(2**16)  # it is checked against its checksum only at its end
        return cube


def _sample(entries: list[Entry], opener: Opener) -> list[np.ndarray]:
    cubes = []
    step = max(1, len(entries) // _SAMPLE)
    for entry in entries[::step] + (entries if step > 1 else []):
        try:
            cubes.append(_read_cube(entry, opener))
        except Unreadable:
            continue  # it is named when the stack is filled
        if len(cubes) == _SAMPLE:
            break
    return cubes


def _detect_formats(
    entries: list[Entry], array: Array, is_sur: bool, settings: ImportSettings, opener: Opener, report: Report
) -> dict[Entry, tuple[Storage, Layout | None]]:
    """Files of one AOR with the same storage cards are taken to be stored alike."""
    alike = defaultdict(list)
    for entry in entries:
        alike[entry.identity[0], entry.block.dtype, entry.block.shape[1:], storage_cards(entry.header)].append(entry)
    formats: dict[Entry, tuple[Storage, Layout | None]] = {}
    for members in alike.values():
        cubes = _sample(members, opener) or [np.zeros(members[0].block.shape, members[0].block.dtype)]
        storage = detect_storage(members[0].header, cubes, array, is_sur, settings)
        if storage.offset != array.zero:
            report.add(
                "assumed", "The stored numbers are 32768 away from DN, and were shifted", setting="import.storage"
            )
        elif array.is_ge and not storage.zero and members[0].block.dtype.itemsize == 2:
            report.add("assumed", "There is no BZERO, and the stored numbers are unsigned", setting="import.storage")
        layout = None
        if array.band == 160:
            layout = detect_layout([storage.decode(cube)[0] for cube in cubes], settings, report)
        formats |= dict.fromkeys(members, (storage, layout))
    return formats


def _decode_into(
    reads: np.ndarray, cubes: list[np.ndarray], array: Array, storage: Storage, layout: Layout | None
) -> int:
    """Returns the number of reads that were marked as missing."""
    if not cubes:
        return 0
    values, marked = storage.decode(np.stack(cubes, axis=1, dtype=cubes[0].dtype))
    if array.band == 24:
        # Not even a dark is so uniform. At 70 and 160 µm, zero is below the ADC's range anyway.
        for dce in np.flatnonzero(values[0, :, 0, 0] == array.zero):
            if (values[:, dce] == array.zero).all():
                values[:, dce], marked = MISSING, marked + values[:, dce].size
    if layout is None:
        reads[:, : len(values)] = values.swapaxes(0, 1)
    else:
        reads[:, : len(values), ::2] = [layout.detectors(cube) for cube in values.swapaxes(0, 1)]
    return marked


def read_stack(
    entries: list[Entry],
    array: Array,
    settings: ImportSettings,
    opener: Opener,
    report: Report,
    progress: Progress,
) -> RawReads:
    planes = max(entry.block.shape[0] for entry in entries)
    reads = allocate_stack((len(entries), planes, *array.shape), np.uint16, str(entries[0].source))
    formats = _detect_formats(entries, array, array.band == 24 and planes == 2, settings, opener, report)
    kept: list[int] = []

    def read(indices: list[int]) -> list[np.ndarray]:
        progress(indices[0] / len(entries))
        cubes = []
        for index in indices:
            try:
                cubes.append(_read_cube(entries[index], opener))
                kept.append(index)
            except Unreadable as error:
                entries[index].leave_out(report, "damaged", error)
        return cubes

    size = _READS_AT_ONCE // reads[0].size + 1
    missing = 0
    pending: Job = int
    with two_threads() as both:
        # While some files are read, those before them are decoded.
        for (_, _, how), indices in groupby(
            range(len(entries)), lambda n: (n // size, entries[n].block.shape, formats[entries[n]])
        ):
            cubes, marked = both(partial(read, list(indices)), pending)
            pending = partial(_decode_into, reads[len(kept) - len(cubes) : len(kept)], cubes, array, *how)
            missing += marked
    missing += pending()
    if missing:
        report.add("found", f"{count(missing, 'read')} marked as missing", setting="import.missing_value")
    return RawReads(reads[: len(kept)], kept, [formats[entries[index]][1] for index in kept])


def average_coadded(reads: np.ndarray, dces: np.ndarray, settings: ImportSettings, report: Report) -> None:
    """Make every plane the mean of its reads, in place."""
    coadded = np.flatnonzero(dces["coadded"] > 1)
    if coadded.size:
        numbers = " or ".join(map(str, np.unique(dces["coadded"][coadded])))
        report.add(
            "assumed", f"Coadded planes are {numbers} reads {settings.coadding} on board", setting="import.coadding"
        )
    for index in coadded if settings.coadding == "summed" else ():
        mean = np.round(reads[index] / dces["coadded"][index])
        reads[index] = np.where(reads[index] == 65535, 65535, mean)


def find_resets(
    reads: np.ndarray, dces: np.ndarray, entries: list[Entry], band: int, settings: ImportSettings, report: Report
) -> None:
    """Fill `reset_after` from the setting, or from the ramps where the header does not say."""
    if settings.reset_after:
        set_resets(dces, settings.reset_after)
        return
    keyword = RESET_KEYWORDS[band]
    unstated = np.array([keyword not in entry.header for entry in entries])
    for planes in np.unique(dces["planes"][unstated]):
        frames = np.flatnonzero(unstated & (dces["planes"] == planes))
        after = _find_reset(reads[frames[:: max(1, len(frames) // 16)], :planes])
        dces["reset_after"][frames] = after
        finding = f"a reset after plane {after}" if after else "no reset"
        report.add(
            "assumed", f"No {keyword}: the ramps of {planes} planes show {finding}", setting="import.reset_after"
        )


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


def mirror_reads(reads: np.ndarray) -> None:
    """Swap left and right in place, one DCE at a time so that the stack is never copied."""
    for cube in reads:
        cube[:] = cube[..., ::-1]


def mirror_pointing(
    pointing: Pointing,
    width: int,
    frames_mirrored: bool,
    wcs_fits: bool | None,
    settings: ImportSettings,
    report: Report,
) -> None:
    """Mirror the WCS where needed. Without a star match, one with the handedness of BCDs is left as it is."""
    flip = np.full(len(pointing), settings.mirror_wcs == "yes")
    if settings.mirror_wcs == "auto" and wcs_fits is not None:
        flip[:] = wcs_fits == frames_mirrored
    elif settings.mirror_wcs == "auto" and frames_mirrored:
        flip = np.linalg.det(pointing.cd) > 0
    remap_axis(pointing, np.flatnonzero(flip), 0, -1, width + 1)
    if flip.any():
        report.add("assumed", "The WCS is mirrored left to right, and was turned", setting="import.mirror_wcs")
    elif frames_mirrored:
        report.add("assumed", "The WCS already describes the turned frames", setting="import.mirror_wcs")
