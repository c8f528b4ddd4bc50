"""Read calibrated frames (BCDs) with their uncertainty and mask files."""

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Report
from mipscore.io.catalogue import MASK_TYPES, UNCERTAINTY_TYPES, Entry, split_type
from mipscore.io.fits.hdus import locate_data, physical_values, shape_text
from mipscore.io.fits.header import Unreadable, escape_markup, get_int, number, read_header, text
from mipscore.io.frames.layout_160 import Layout
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.import_settings import ImportSettings
from mipscore.io.limits import allocate_stack
from mipscore.io.notes import Skipped, count
from mipscore.io.sources import Opener, Source
from mipscore.parallel import Progress
from mipscore.robust import image_noise

Companions = dict[tuple[str, str, str], Source]

# By band: what the archive's mask bits mean here, and those that leave a pixel without a value.
_GE_BITS = ({0: Flag.STIM, 14: Flag.DEAD}, (0, 14))
_MASK_BITS = {
    24: (
        {
            2: Flag.SATURATED,
            4: Flag.FIRST_DIFFERENCE,
            8: Flag.UNCALIBRATED,
            9: Flag.JUMP,
            11: Flag.DEAD,
            13: Flag.SATURATED,
            14: Flag.MISSING,
        },
        (2, 8, 11, 14),
    ),
    70: _GE_BITS,
    160: _GE_BITS,
    0: ({9: Flag.JUMP, 11: Flag.UNCALIBRATED, 13: Flag.SATURATED, 14: Flag.DEAD}, (11, 13, 14)),
}
_FWHM_PIXELS = 2.0
_LARGEST = 1e30
"""Some programs mark a blank pixel with the largest float."""


def other_array(entries: list[Entry], settings: ImportSettings) -> Array:
    """The detector of another instrument, as far as its headers describe it."""
    header, (rows, columns) = entries[0].header, entries[0].block.shape
    pixel = float(np.median(np.sqrt(np.abs(np.linalg.det(read_pointing(entries, settings, Report()).cd))))) * 3600
    return Array(
        band=0,
        channel=get_int(header, "CHNLNUM", 0),
        shape=(rows, columns),
        read_time=number(header, "SAMPTIME", 1.0),
        gain=number(header, "GAIN", 1.0),
        read_noise=0.0,
        flux_factor=number(header, "FLUXCONV", 1.0),
        pixel_size=pixel,
        mosaic_pixel=float(f"{pixel:.2g}"),
        fwhm=_FWHM_PIXELS * pixel,
    )


def _read_image(source: Source, array: Array, opener: Opener) -> np.ndarray:
    with opener.open(source) as stream:
        header, size = read_header(stream)
        block = locate_data(header, size)
        if block.shape != array.shape and not (array.band == 160 and block.shape in ((2, 20), (2, 28))):
            raise Unreadable(f"is {shape_text(block.shape)}, but the frames are {shape_text(array.shape)}")
        with np.errstate(all="ignore"):
            image = physical_values(block.read(stream), header).astype(np.float32)
    image[~(np.abs(image) < _LARGEST)] = np.nan
    return Layout.usual(image.shape).on_grid(image, np.nan) if array.band == 160 else image


def _read_companion(
    entry: Entry, types: tuple[str, ...], companions: Companions, array: Array, opener: Opener, skipped: Skipped
) -> np.ndarray | None:
    start, kind = split_type(entry.source)
    # A cbcd goes with a cbunc, and a bcd with a bunc, when both are there.
    for each in sorted(types, key=lambda name: name[0] != kind[:1]):
        if source := companions.get((entry.source.folder, start, each)):
            try:
                return _read_image(source, array, opener)
            except Unreadable as error:
                skipped.damaged(source.name, error)
    return None


def _apply_mask(bits: np.ndarray, band: int, fatal_bits: int, sci: np.ndarray, flags: np.ndarray) -> None:
    meanings = _MASK_BITS[band][0]
    bits = np.where(np.abs(bits) < 2**31, bits, 0).astype(np.int32)
    for bit, flag in meanings.items():
        flags[(bits & 1 << bit) != 0] |= np.uint16(flag)
    unexplained = fatal_bits & ~sum(1 << bit for bit in meanings)
    flags[(bits & unexplained) != 0] |= np.uint16(Flag.DEAD)
    sci[(bits & fatal_bits) != 0] = np.nan


def _uncertainty(sci: np.ndarray, sigma: np.ndarray | None, report: Report) -> np.ndarray:
    err = np.zeros_like(sci) if sigma is None else sigma
    lacking = ~(err > 0) & np.isfinite(sci)
    if lacking.any():
        err[lacking] = image_noise(sci) or 1.0
        if sigma is not None:
            report.assumed.append("Pixels with a value but no valid uncertainty have the noise of their image")
    return np.where(np.isnan(sci), np.nan, err)


def _fatal_bits(array: Array, settings: ImportSettings) -> int:
    return settings.fatal_bcd_bits or sum(1 << bit for bit in _MASK_BITS[array.band][1])


def read_surface_brightness(
    entry: Entry, companions: Companions, array: Array, settings: ImportSettings, opener: Opener, skipped: Skipped
) -> tuple[np.ndarray, np.ndarray, bool]:
    """One frame with NaN at its fatal pixels, its `Flag` bits, and whether it has a mask file."""
    sci = _read_image(entry.source, array, opener)
    flags = np.isnan(sci) * np.uint16(Flag.MISSING)
    bits = _read_companion(entry, MASK_TYPES, companions, array, opener, skipped)
    if bits is not None:
        _apply_mask(bits, array.band, _fatal_bits(array, settings), sci, flags)
    return sci, flags, bits is not None


def steps_applied(entries: list[Entry], report: Report) -> dict[str, np.ndarray]:
    """By step key, (frame,): true for the frames that have been through that step."""

    def of_one(entry: Entry) -> list[str]:
        if not entry.is_export:
            return ["median_filter"] * entry.is_filtered
        # Before the card APPLIED, frames that were made from ramps had their latents removed by default.
        return str(entry.header.get("APPLIED", "latents" * (text(entry.header, "READOUT") != "bcd"))).split()

    applied = [of_one(entry) for entry in entries]
    if filtered := sum("median_filter" in keys for keys in applied):
        report.warnings.append(
            f"{count(filtered, 'frame')} went through median filters, which remove the background and extended "
            "emission and dim bright sources; use the unfiltered _bcd files for anything but faint point sources"
        )
    return {key: np.array([key in keys for keys in applied]) for key in sorted(set().union(*applied))}


def read_frames(
    entries: list[Entry],
    companions: Companions,
    array: Array,
    settings: ImportSettings,
    opener: Opener,
    report: Report,
    skipped: Skipped,
    progress: Progress,
) -> tuple[Frames, list[int]]:
    """The frames that could be read, and their places in `entries`."""
    shape, first = (len(entries), *array.shape), str(entries[0].source)
    sci, err = allocate_stack(shape, np.float32, first), allocate_stack(shape, np.float32, first)
    mask = allocate_stack(shape, np.uint16, first)
    kept: list[int] = []
    no_uncertainty = no_mask = 0
    for index, entry in enumerate(entries):
        progress(index / len(entries))
        row = len(kept)
        try:
            sci[row], mask[row], has_mask = read_surface_brightness(entry, companions, array, settings, opener, skipped)
        except Unreadable as error:
            skipped.damaged(entry.source.name, error)
            continue
        kept.append(index)
        sigma = _read_companion(entry, UNCERTAINTY_TYPES, companions, array, opener, skipped)
        err[row] = _uncertainty(sci[row], sigma, report)
        no_uncertainty += sigma is None
        no_mask += not has_mask
    _report_frames(entries, len(kept), no_uncertainty, no_mask, _fatal_bits(array, settings), report)
    return Frames(sci[: len(kept)], err[: len(kept)], mask[: len(kept)]), kept


def _report_frames(
    entries: list[Entry], total: int, no_uncertainty: int, no_mask: int, fatal_bits: int, report: Report
) -> None:
    if no_uncertainty:
        report.missing.append(f"Uncertainty files for {count(no_uncertainty, 'frame')}: estimated from each image")
    if no_mask:
        report.missing.append(f"Mask files for {count(no_mask, 'frame')}")
    if no_mask < total:
        report.assumed.append(f"The mask bits in the pattern {fatal_bits} are fatal (import.fatal_bcd_bits)")
    for entry in entries:
        if text(entry.header, "BUNIT").replace(" ", "") not in ("mjy/sr", "mjysr-1"):
            unit = escape_markup(str(entry.header.get("BUNIT", "absent")))
            report.assumed.append(f"The frames are in MJy/sr, though BUNIT is {unit}")
