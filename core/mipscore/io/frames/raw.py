"""Read raw DCEs into one stack, and apply what was guessed of their format."""

from functools import partial
from itertools import groupby

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import MISSING, CalibrationFile
from mipscore.instrument.pointing import Pointing
from mipscore.io.calibration_files import mirrored
from mipscore.io.fits.header import Unreadable
from mipscore.io.frames.raw_format import Encoding, RawDces, RawFormat
from mipscore.io.frames.wcs_cards import remap_axis
from mipscore.io.identify import Entry
from mipscore.io.limits import allocate_stack
from mipscore.io.sources import Opener
from mipscore.parallel import Progress, two_threads
from mipscore.wording import count

_READS_AT_ONCE = 1 << 17


def _decode_into(reads: np.ndarray, cubes: list[np.ndarray], array: Array, encoding: Encoding) -> int:
    """Returns the number of reads that were marked as missing."""
    if not cubes:
        return 0
    values, marked = encoding.storage.decode(np.stack(cubes, axis=1, dtype=cubes[0].dtype))
    if array.band == 24:
        # Not even a dark is so uniform. At 70 and 160 µm, zero is below the ADC's range anyway.
        for dce in np.flatnonzero(values[0, :, 0, 0] == array.zero):
            if (values[:, dce] == array.zero).all():
                values[:, dce] = MISSING
                marked += values[:, dce].size
    if encoding.layout is None:
        reads[:, : len(values)] = values.swapaxes(0, 1)
    else:
        reads[:, : len(values), ::2] = [encoding.layout.detectors(cube) for cube in values.swapaxes(0, 1)]
    return marked


def read_stack(
    entries: list[Entry],
    dces: np.ndarray,
    *,
    array: Array,
    encodings: list[Encoding],
    opener: Opener,
    report: Report,
    progress: Progress,
) -> RawDces:
    """Those of the entries that can be read. Every plane is the mean of its reads."""
    planes = max(entry.block.shape[0] for entry in entries)
    reads = allocate_stack((len(entries), planes, *array.shape), np.uint16, str(entries[0].source))
    files_at_once = _READS_AT_ONCE // reads[0].size + 1
    kept: list[int] = []

    def read(indices: list[int]) -> list[np.ndarray]:
        progress(indices[0] / len(entries))
        cubes = []
        for index in indices:
            try:
                cubes.append(entries[index].read_cube(opener))
                kept.append(index)
            except Unreadable as error:
                entries[index].leave_out(report, "damaged", error)
        return cubes

    def batch_of(index: int) -> tuple[int, tuple[int, ...], Encoding]:
        return index // files_at_once, entries[index].block.shape, encodings[index]

    missing = 0
    decode = partial(_decode_into, reads, [], array, encodings[0])
    with two_threads() as both:
        # While some files are read, those before them are decoded.
        for (_, _, encoding), indices in groupby(range(len(entries)), batch_of):
            cubes, marked = both(partial(read, list(indices)), decode)
            decode = partial(_decode_into, reads[len(kept) - len(cubes) : len(kept)], cubes, array, encoding)
            missing += marked
    missing += decode()
    if missing:
        report.add("found", f"{count(missing, 'read')} marked as missing", setting="import.missing_value")
    raw = RawDces([entries[n] for n in kept], [encodings[n] for n in kept], dces[kept], reads[: len(kept)])
    _average_sums(raw)
    return raw


def _average_sums(raw: RawDces) -> None:
    for index in np.flatnonzero(raw.dces["coadded"] > 1):
        if raw.encodings[index].is_summed:
            mean = np.round(raw.reads[index] / raw.dces["coadded"][index])
            raw.reads[index] = np.where(raw.reads[index] == 65535, 65535, mean)


def apply_format(
    guessed: RawFormat, raw: RawDces, array: Array, *, pointing: Pointing, calibration: dict[str, CalibrationFile]
) -> None:
    """In place: set the resets, and give the reads, the pointing and the calibration the BCDs' orientation."""
    raw.dces["reset_after"] = guessed.reset_after
    if guessed.mirror_frames:
        # One DCE at a time, so that the stack is never copied.
        for cube in raw.reads:
            cube[:] = cube[..., ::-1]
    for kind in guessed.mirror_calibration:
        calibration[kind] = mirrored(calibration[kind], array)
    remap_axis(pointing, np.flatnonzero(guessed.mirror_wcs), axis=0, scale=-1, shift=array.shape[1] + 1)


def dead_pixels(guessed: RawFormat, array: Array, fatal: np.ndarray | None, report: Report) -> np.ndarray:
    """(y, x): constant pixels, PMASK's `fatal` ones, and the unusable side of the 70 µm array."""
    constant = guessed.constant
    dead = constant.copy() if fatal is None else constant | fatal
    if guessed.side_b == "left":
        dead[:, :16] = True
    elif guessed.side_b == "right":
        dead[:, 16:] = True
    detectors = np.s_[::2] if array.band == 160 else np.s_[:]
    report.add(
        "found",
        f"{dead[detectors].sum()} of {dead[detectors].size} pixels are dead; "
        f"{constant[detectors].sum()} of them never change in the data",
    )
    return dead
