"""Say what a file is, from its name and its header. The window, the loader and the batch all ask here."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from mipscore.instrument.arrays import ARRAYS, BAND_OF_CHANNEL
from mipscore.instrument.findings import DceKey, Kind, Report
from mipscore.io.calibration_files import check_version, parse_calibration_name
from mipscore.io.exported_frames import exported_frames
from mipscore.io.exposures.formats import holds_ramps, why_not_ramps
from mipscore.io.file_types import (
    ANY_COMPANION,
    BCD_TYPES,
    BY_PRODUCTS,
    MOSAIC_TYPES,
    split_type,
)
from mipscore.io.fits.data import Block, shape_text, without_unit_axes
from mipscore.io.fits.extensions import full_header, science_hdus
from mipscore.io.fits.file import FitsFile, as_damage, is_packed
from mipscore.io.fits.header import Header, NotFits, Unreadable, get_int, number, text
from mipscore.io.limits import MAX_FILE_BYTES, MAX_IMAGE_BYTES, MAX_PLANES, too_large
from mipscore.io.sources import FITS_ENDING, Opener, Source, open_fits

FileKind = Literal[
    "data",  # raw MIPS DCEs, or any instrument's images
    "ramps",  # of another instrument
    "mosaic",
    "frames",  # all those of an exported observation
    "spectrum",
    "export",  # any other of our products
    "calibration",
    "companion",  # the uncertainty, mask or coverage of an image beside it
    "by-product",
    "truth",
    "packed",  # an archive, which may hold any of these
    "other",  # not FITS
]
_PRODUCT_KINDS: dict[str, FileKind] = {"frame": "data", "mosaic": "mosaic", "frames": "frames", "spectrum": "spectrum"}
_PACKED = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".tbz", ".tbz2", ".xz", ".txz")
_ADVICE = {
    (".zip", ".tar", ".tar.gz", ".tgz"): "an archive inside an archive; unpack the outer one",
    (".z", ".7z", ".rar"): "only zip, tar, gzip, bzip2 and xz are read; unpack it first",
    (".toml",): "a recipe is given with --recipe",
}
EXPORT_ADVICE = "exported by mipsview; to redo that reduction, use its recipe with --recipe"
_TRUTH = re.compile(r"truth(24|70|160)?\.fits")
"""What the simulator leaves beside its data. A reduction never opens it."""

_BAND_OF_SHAPE = {(128, 128): 24, (32, 32): 70, (3, 20): 160, (2, 20): 160, (2, 28): 160}


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    """One raw DCE or calibrated frame, not yet read. `band` is 0 for other instruments."""

    source: Source
    header: Header
    block: Block
    band: int
    identity: DceKey
    version: int
    chip: int = 0
    """Which of the file's images it is."""
    is_primary: bool = True
    """Whether `block` says where its numbers lie. If not, its file's HDUs must be listed."""
    planes: dict[str, Block] | None = None
    """For a frame within an exported frames file, where each of its layers lies."""

    def open(self, opener: Opener) -> AbstractContextManager[FitsFile]:
        known = (self.header, self.block) if self.is_primary and not self.planes else None
        return open_fits(self.source, opener, known=known)

    def read_cube(self, opener: Opener) -> np.ndarray:
        """A raw DCE's numbers as they are stored."""
        if not self.is_primary:
            with self.open(opener) as file:
                return science_hdus(file)[self.chip].stored().astype(self.block.dtype).reshape(self.block.shape)
        with opener.open(self.source) as stream:
            cube = self.block.read(stream)
            if self.source.member or is_packed(stream):
                stream.read(2**16)  # it is checked against its checksum only at its end
            return cube

    def leave_out(self, report: Report, kind: Kind, cause: object, *, setting: str = "") -> None:
        """Record why it is not used."""
        report.add(kind, cause, setting=setting, files=[str(self.source)], dces=[self.identity])

    @property
    def is_raw(self) -> bool:
        return len(self.block.shape) == 3

    @property
    def is_export(self) -> bool:
        """Whether mipsview wrote it."""
        return text(self.header, "CREATOR").startswith("mipsview")

    @property
    def is_filtered(self) -> bool:
        return split_type(self.source)[1] in ("fbcd", "mfilt")

    @property
    def is_mosaic(self) -> bool:
        return _is_mosaic(split_type(self.source)[1], self.header)

    @property
    def mips_band(self) -> int:
        """As `band`, but also for a MIPS image that is not a frame, such as a mosaic."""
        if self.band or not text(self.header, "INSTRUME").startswith("mips"):
            return self.band
        band = BAND_OF_CHANNEL.get(get_int(self.header, "CHNLNUM", 0)) or get_int(self.header, "BAND", 0)
        return band if band in ARRAYS else 0


class Identity(NamedTuple):
    """What a file is."""

    kind: FileKind
    entries: Sequence[Entry] = ()
    """The DCEs or frames that a reduction can take from it."""
    cause: str = ""
    """Why a reduction leaves it out, if it does."""
    is_damaged: bool = False


def identify(source: Source, opener: Opener) -> Identity:
    """A file is opened only if its name does not settle what it is."""
    file_type = split_type(source)[1]
    if _TRUTH.fullmatch(source.name):
        return Identity("truth")
    if parse_calibration_name(source.name):
        return Identity("calibration")
    if file_type in ANY_COMPANION:
        return Identity("companion")
    if file_type in BY_PRODUCTS and source.name.lower().startswith("spitzer_"):
        return Identity("by-product", cause="archive by-product")
    if file_type in MOSAIC_TYPES and not source.named_by_user:
        return Identity("mosaic", cause="archive mosaic; name it to use it")
    return _by_content(source, file_type, opener)


def _is_mosaic(file_type: str, header: Header) -> bool:
    return file_type in MOSAIC_TYPES or text(header, "PRODUCT") == "mosaic"


def _advice(source: Source) -> str:
    """What to tell the user of a kind of file that is not read."""
    return next((advice for endings, advice in _ADVICE.items() if source.name.lower().endswith(endings)), "")


class _Unwanted(Exception):
    """A sound file that holds nothing to reduce. The message says why."""


def _by_content(source: Source, file_type: str, opener: Opener) -> Identity:
    kind: FileKind = "mosaic" if file_type in MOSAIC_TYPES else "data"
    try:
        with open_fits(source, opener, limit=MAX_IMAGE_BYTES) as file:
            if holds_ramps(source, file.header, opener):
                return Identity("ramps")
            if "PRODUCT" in file.header and text(file.header, "CREATOR").startswith("mipsview"):
                kind = _PRODUCT_KINDS.get(text(file.header, "PRODUCT"), "export")
                check_version(file.header)
                if kind in ("spectrum", "export") or (kind != "data" and not source.named_by_user):
                    return Identity(kind, cause=EXPORT_ADVICE)
            if kind == "frames":
                return Identity(kind, _exported_entries(source, file_type, file))
            return Identity(kind, _entries(source, file_type, file))
    except _Unwanted as reason:
        return Identity(kind, cause=str(reason))
    except Unreadable as error:
        if isinstance(error, NotFits) and not FITS_ENDING.search(source.name):
            advice = _advice(source)
            return Identity("packed" if source.name.lower().endswith(_PACKED) else "other", cause=advice or "not FITS")
        return Identity(kind, cause=str(error), is_damaged=True)


def _exported_entries(source: Source, file_type: str, file: FitsFile) -> list[Entry]:
    with as_damage():
        frames = exported_frames(file)
    return [replace(_entry(source, file_type, cards, planes["sci"]), planes=planes) for cards, planes in frames]


def _entries(source: Source, file_type: str, file: FitsFile) -> list[Entry]:
    if _may_have_extensions(source, file) and len(file.hdus) > 1 and (chips := science_hdus(file)):
        entries = [_entry(source, file_type, dict(full_header(file, hdu)), hdu.block) for hdu in chips]
        return [replace(entry, chip=chip, is_primary=False) for chip, entry in enumerate(entries)]
    block = file.primary.block
    entry = _entry(source, file_type, file.header, block)
    if not is_packed(file.stream) and source.size < block.start + block.size:
        raise Unreadable("truncated")
    return [entry]


def _may_have_extensions(source: Source, file: FitsFile) -> bool:
    """Whether more may follow the primary HDU. That of a raw DCE is taken to be all that matters."""
    block = file.primary.block
    if len(block.shape) > 2 and len(without_unit_axes(block.shape)) > 2:
        return False
    if not is_packed(file.stream):
        return source.size > file.primary.end
    # Looking would unpack every frame of a download twice. Its layers are still found when it is read.
    return not (block.size > MAX_FILE_BYTES or (block.size and source.archive_name()))


def _entry(source: Source, file_type: str, header: Header, block: Block) -> Entry:
    name = source.archive_name()
    named = (name.aorkey, name.expid, name.dcenum) if name else (-1, -1, -1)
    identity = (
        get_int(header, "AORKEY", named[0]),
        get_int(header, "EXPID", named[1]),
        get_int(header, "DCENUM", named[2]),
    )
    instrument = text(header, "INSTRUME")
    unit = text(header, "BUNIT")
    # Per-DCE files are named as MIPS's whatever their instrument.
    is_named_mips = name and name.instrument == "m" and "PRODUCT" not in header
    is_mips = instrument.startswith("mips") if instrument else bool(is_named_mips)
    is_numbered = identity[2] >= 0
    is_integer = block.dtype.kind != "f"
    is_raw = is_mips and len(block.shape) > 2 and (is_numbered or is_integer) and "jy" not in unit
    if len(block.shape) > (3 if is_raw else 2):
        block = replace(block, shape=without_unit_axes(block.shape))
    if not (is_raw and len(block.shape) == 3):
        _check_image(source, file_type, header, block, is_numbered=is_numbered)
        # A mosaic or a cutout does not have the pixels of an array.
        fits_array = block.shape in _BAND_OF_SHAPE and not _is_mosaic(file_type, header)
        is_mips &= fits_array or file_type in BCD_TYPES or (is_numbered and not source.named_by_user)
    check_version(header)
    band = _band(header, block, name.channel if name else 0) if is_mips else 0
    if block.size > MAX_FILE_BYTES:
        raise Unreadable(too_large(block.size, MAX_FILE_BYTES))
    return Entry(source, header, block, band, identity, name.version if name else 0)


def _check_image(source: Source, file_type: str, header: Header, block: Block, *, is_numbered: bool) -> None:
    """Raise `_Unwanted` unless it may be an image of the sky."""
    neither = "neither a raw MIPS DCE nor a calibrated frame"
    if len(block.shape) > 2:
        raise _Unwanted(f"{neither}: it holds a cube of {shape_text(block.shape)}, {why_not_ramps(header)}")
    if len(block.shape) != 2 or not block.size:
        raise _Unwanted(f"{neither}: it holds no image")
    if file_type in BCD_TYPES:
        return
    unit = text(header, "BUNIT")
    is_integer = block.dtype.kind != "f"
    if not any(keyword in header for keyword in ("CRVAL1", "CTYPE1")):
        raise _Unwanted(f"{neither}: it has no WCS")
    if not source.named_by_user and "jy" not in unit and (is_integer or not is_numbered):
        raise _Unwanted(f"{neither}; if it is an image of the sky, name it to use it")
    if is_integer and not unit and number(header, "BSCALE", 1) == 1:
        raise _Unwanted("holds integers and has no BUNIT, as a mask does; if it is an image, give it a BUNIT")


def _band(header: Header, block: Block, named_channel: int) -> int:
    by_shape = _BAND_OF_SHAPE.get((block.shape[-2], block.shape[-1]))
    band = BAND_OF_CHANNEL.get(get_int(header, "CHNLNUM", named_channel), by_shape)
    if band is None or band != by_shape:
        array = f"the {band} µm array" if band else "any MIPS array"
        raise Unreadable(f"{shape_text(block.shape)} pixels do not fit {array}")
    if len(block.shape) == 3 and not 2 <= block.shape[0] <= MAX_PLANES:
        raise Unreadable(f"NAXIS3 is {block.shape[0]}, outside the limits of 2 to {MAX_PLANES}")
    return band
