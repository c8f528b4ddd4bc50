"""Read calibrated frames (BCDs) with their uncertainty and mask files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mipscore.instrument.arrays import ARRAYS, MIPS70_FINE, Array
from mipscore.instrument.findings import Kind, Report
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames
from mipscore.io.exported_frames import NOT_IN_MOSAIC, upgraded_frames_header
from mipscore.io.file_types import COMPANION_TYPES, Companions
from mipscore.io.fits.data import physical_values
from mipscore.io.fits.header import Unreadable, escape_markup, get_int, number, text
from mipscore.io.frames.layout_160 import Layout
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.layers import (
    FileLayer,
    FileLayers,
    add_companions,
    masked_pixels,
    read_layers,
    scaled_image,
    scaled_sigma,
)
from mipscore.io.limits import allocate_stack
from mipscore.io.sources import Opener, Source
from mipscore.io.units import Factor, brightness_factor, is_native, pixel_areas
from mipscore.parallel import Progress
from mipscore.robust import image_noise
from mipscore.wording import count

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
_NOT_CONVERTED = "cannot be converted to MJy/sr (Jy/beam needs BMAJ and BMIN, DN/s FLUXCONV, and Jy/pixel a WCS)"
_UNIT_ADVICE = 'give their unit, as in --set import.unit="0.05 MJy/sr"'
_OLDER_FACTORS = {24: 0.0447, 160: 44.7}
"""FLUXCONV in earlier versions of the archive's pipeline."""
_VERSION_SPREAD = 0.2
"""Beside raw DCEs, any FLUXCONV this near the final one is undone, or it would pass into the recovered calibration."""


def other_array(entries: list[Entry], settings: ImportSettings) -> Array:
    """The detector of another instrument, as far as its headers describe it. It holds the largest of the images."""
    header = entries[0].header
    band = entries[0].mips_band
    rows, columns = np.max([entry.block.shape for entry in entries], axis=0).tolist()
    areas = np.abs(np.linalg.det(read_pointing(entries, settings, Report()).cd))
    pixel = float(np.quantile(areas, 0.5, method="lower")) ** 0.5 * 3600
    mips = MIPS70_FINE if band == 70 and "fine" in text(header, "FOVNAME") else ARRAYS.get(band)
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
        fwhm=mips.fwhm if mips else _FWHM_PIXELS * pixel,
        mosaics_of=mips,
    )


def _apply_mask(bits: np.ndarray, band: int, fatal_bits: int, *, sci: np.ndarray, flags: np.ndarray) -> None:
    meanings = _MASK_BITS[band][0]
    bits = np.where(np.abs(bits) < 2**31, bits, 0).astype(np.int32)
    for bit, flag in meanings.items():
        flags[(bits & 1 << bit) != 0] |= np.uint16(flag)
    unexplained = fatal_bits & ~sum(1 << bit for bit in meanings)
    flags[(bits & unexplained) != 0] |= np.uint16(Flag.DEAD)
    sci[(bits & fatal_bits) != 0] = np.nan


def _zero_areas(sci: np.ndarray) -> np.ndarray:
    """(y, x): the zeros in whole rows or columns of them, or joined to a square of nine."""
    zero = sci == 0
    if np.count_nonzero(zero) < min(9, *sci.shape):
        return np.zeros_like(zero)
    from scipy.ndimage import binary_erosion, binary_propagation

    empty = zero | np.isnan(sci)
    square = np.ones((3, 3), bool)
    squares = binary_propagation(binary_erosion(zero, square), square, zero)
    areas = squares | empty.all(axis=1, keepdims=True)
    if len(sci) > 3:
        areas |= empty.all(axis=0)
    return zero & areas


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame on its array's pixels, in MJy/sr, with NaN where it has no value. `flags` are `Flag` bits."""

    sci: np.ndarray
    sigma: np.ndarray | None
    flags: np.ndarray
    masks: frozenset[str]
    """The roles of the masks that it came with."""


class FrameReader:
    """Reads frames one at a time, and reports what it converts and assumes.

    BCDs `beside_raw` DCEs serve only to calibrate those, so their uncertainty files are not read.
    """

    def __init__(
        self,
        companions: Companions,
        array: Array,
        *,
        settings: ImportSettings,
        opener: Opener,
        report: Report,
        beside_raw: bool = False,
    ) -> None:
        errors = COMPANION_TYPES["error"] if beside_raw else ()
        self._companions = {key: source for key, source in companions.items() if key[2] not in errors}
        self.array = array
        self._settings = settings
        self._opener = opener
        self.report = report
        self._beside_raw = beside_raw
        self.fatal_bits = settings.fatal_bcd_bits or sum(1 << bit for bit in _MASK_BITS[array.band][1])

    def read(self, entry: Entry) -> Frame:
        """Raises `Unreadable`."""
        layers = self._layers(entry)
        area = partial(self._pixel_areas, entry)
        factor = self._factor(entry, layers["sci"], area)
        sci = scaled_image(layers["sci"], factor)
        sigma = scaled_sigma(layers, factor, area)
        if sigma is not None:
            sci[np.isinf(sigma)] = np.nan
        elif not self._beside_raw and self._settings.blank_zeros and (zeros := _zero_areas(sci)).any():
            sci[zeros] = np.nan
            text = "areas that are exactly 0 are taken as blank"
            self.report.add("warning", text, setting="import.blank_zeros", files=[str(entry.source)])
        if layers.keys() & {"mask", "coverage", "weight"}:
            sci[masked_pixels(layers, NOT_IN_MOSAIC if entry.planes else self._settings.fatal_bcd_bits)] = np.nan
        if (scale := self._to_final_calibration(entry)) != 1:
            sci = sci * scale
            sigma = None if sigma is None else sigma * scale
        flags = np.where(np.isnan(sci), np.uint16(Flag.MISSING), np.uint16(0))
        if "bits" in layers:
            _apply_mask(layers["bits"].values, entry.band, self.fatal_bits, sci=sci, flags=flags)
        return Frame(
            self._on_array(sci, np.nan),
            None if sigma is None else self._on_array(sigma, np.nan),
            self._on_array(flags, Flag.MISSING.value),
            frozenset(layers.keys() & {"mask", "bits"}),
        )

    def _layers(self, entry: Entry) -> FileLayers:
        with entry.open(self._opener) as file:
            if entry.planes:
                return {
                    role: FileLayer(physical_values(block.read(file.stream), {}), entry.header)
                    for role, block in entry.planes.items()
                }
            layers = read_layers(file, entry.chip)
        if layers["sci"].values.shape != entry.block.shape:
            raise Unreadable("its SCI extension is not of the size of its primary image; unpack the file")
        add_companions(layers, entry.source, self._companions, self._opener, on_damage=self._leave_out, chip=entry.chip)
        return layers

    def _leave_out(self, companion: Source, error: Unreadable) -> None:
        # Its DCE is still used, so the finding names none.
        self.report.add("damaged", error, files=[str(companion)])

    def _pixel_areas(self, entry: Entry) -> Factor:
        return pixel_areas(partial(read_pointing([entry], self._settings, Report()).to_sky, 0), entry.block.shape)

    def _factor(self, entry: Entry, sci: FileLayer, area: Callable[[], Factor]) -> Factor:
        """From the frame's unit to MJy/sr."""
        if is_native(sci.unit):
            return 1.0
        stated = escape_markup(sci.unit)
        given = self._settings.unit.strip()
        if sci.unit and (factor := brightness_factor(sci.unit, sci.header, area)) is not None:
            self.report.add("found", f"Frames in {stated}, converted to MJy/sr")
            return factor
        if given and (factor := brightness_factor(given, sci.header, area)) is not None:
            self.report.add("assumed", f"Frames with BUNIT {stated or 'absent'} are in {given}", setting="import.unit")
            return factor
        if given:
            raise Unreadable(f"import.unit is {escape_markup(given)}, which {_NOT_CONVERTED}")
        if sci.unit:
            raise Unreadable(f"BUNIT is {stated}, which {_NOT_CONVERTED}; {_UNIT_ADVICE}")
        kind: Kind = "assumed" if entry.band else "warning"
        self.report.add(kind, f"Frames with no BUNIT are taken to be in MJy/sr; if they are not, {_UNIT_ADVICE}")
        return 1.0

    def _to_final_calibration(self, entry: Entry) -> float:
        """The factor that takes a MIPS image from an older pipeline's flux factor to the final one."""
        array = self.array.mips
        factor = number(entry.header, "FLUXCONV")
        if array is None:
            return 1.0
        is_known = abs(factor / _OLDER_FACTORS.get(entry.mips_band, np.nan) - 1) < 1e-3
        if not (is_known or (self._beside_raw and 1e-4 < abs(factor / array.flux_factor - 1) < _VERSION_SPREAD)):
            return 1.0
        self.report.add("assumed", f"BCDs with FLUXCONV = {factor:g} are rescaled to the final {array.flux_factor:g}")
        return array.flux_factor / factor

    def _on_array(self, image: np.ndarray, fill: float) -> np.ndarray:
        """A smaller image takes the first rows and columns, so that its WCS still holds."""
        if self.array.band == 160:
            return Layout.usual(image.shape).on_grid(image, fill)
        if image.shape == self.array.shape:
            return image
        spare = np.subtract(self.array.shape, image.shape)
        return np.pad(image, [(0, spare[0]), (0, spare[1])], constant_values=fill)


def _uncertainty(frame: Frame, report: Report) -> np.ndarray:
    err = np.full_like(frame.sci, np.nan) if frame.sigma is None else frame.sigma
    lacking = np.isnan(err) & np.isfinite(frame.sci)
    if lacking.any():
        err[lacking] = image_noise(frame.sci) or 1.0
        if frame.sigma is not None:
            report.add("assumed", "Pixels with a value but no valid uncertainty have the noise of their image")
    return np.where(np.isnan(frame.sci), np.nan, err)


def _steps_of(entry: Entry) -> list[str]:
    if entry.is_export:
        steps = str(upgraded_frames_header(entry.header)["APPLIED"]).split()
    else:
        steps = ["median_filter"] if entry.is_filtered else []
    if entry.header.get("FLUXNL") is True:
        steps.append("flux_nonlinearity")
    return steps


def steps_applied(entries: list[Entry], report: Report) -> dict[str, np.ndarray]:
    """By step key, (frame,): true for the frames that have been through that step."""
    applied = [_steps_of(entry) for entry in entries]
    if filtered := sum("median_filter" in keys for keys in applied):
        report.add(
            "warning",
            f"{count(filtered, 'frame')} went through median filters, which remove the background and extended "
            "emission and dim bright sources; use the unfiltered _bcd files for anything but faint point sources",
        )
    return {key: np.array([key in keys for keys in applied]) for key in sorted(set().union(*applied))}


def read_frames(entries: list[Entry], reader: FrameReader, progress: Progress) -> tuple[Frames, list[int]]:
    """The frames that could be read, and their places in `entries`."""
    array = reader.array
    report = reader.report
    shape = (len(entries), *array.shape)
    first = str(entries[0].source)
    sci = allocate_stack(shape, np.float32, first)
    err = allocate_stack(shape, np.float32, first)
    mask = allocate_stack(shape, np.uint16, first)
    kept: list[int] = []
    no_uncertainty = 0
    masks = []
    for index, entry in enumerate(entries):
        progress(index / len(entries))
        try:
            frame = reader.read(entry)
        except Unreadable as error:
            entry.leave_out(report, "damaged", error)
            continue
        row = len(kept)
        sci[row] = frame.sci
        err[row] = _uncertainty(frame, report)
        mask[row] = frame.flags
        kept.append(index)
        if frame.sigma is None:
            no_uncertainty += 1
        masks.append(frame.masks)
    if no_uncertainty:
        report.add("missing", f"Uncertainty files for {count(no_uncertainty, 'frame')}: estimated from each image")
    if no_mask := masks.count(frozenset()):
        report.add("missing", f"Mask files for {count(no_mask, 'frame')}")
    if any("bits" in each for each in masks):
        pattern = reader.fatal_bits
        report.add("assumed", f"The mask bits in the pattern {pattern} are fatal", setting="import.fatal_bcd_bits")
    if any("mask" in each for each in masks):
        report.add("found", "Mask extensions; their flagged pixels are left out", setting="import.fatal_bcd_bits")
    return Frames(sci[: len(kept)], err[: len(kept)], mask[: len(kept)]), kept
