"""Tell from its header what each file is."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import IO

from mipscore.instrument.arrays import ARRAYS, BAND_OF_CHANNEL
from mipscore.instrument.findings import DceKey, Kind, Report
from mipscore.io.calibration_files import check_version, parse_calibration_name
from mipscore.io.celestial import WCS_CARD
from mipscore.io.exported_frames import exported_frames
from mipscore.io.exposures.formats import holds_ramps, why_not_ramps
from mipscore.io.file_types import (
    ANY_COMPANION,
    BCD_TYPES,
    BY_PRODUCTS,
    MOSAIC_TYPES,
    Companions,
    companions_in,
    split_type,
)
from mipscore.io.fits.extensions import full_header, open_hdus, plain_cards, science_hdus
from mipscore.io.fits.hdus import Block, locate_data, shape_text, without_unit_axes
from mipscore.io.fits.header import Header, NotFits, Unreadable, get_int, number, read_header, text
from mipscore.io.limits import MAX_FILE_BYTES, MAX_PLANES, too_large
from mipscore.io.sources import FITS_ENDING, Opener, Source, is_packed
from mipscore.parallel import Progress

_ADVICE = {
    (".zip", ".tar", ".tar.gz", ".tgz"): "an archive inside an archive; unpack the outer one",
    (".z", ".7z", ".rar"): "only zip, tar, gzip, bzip2 and xz are read; unpack it first",
    (".toml",): "a recipe is given with --recipe",
}
_EXPORT_ADVICE = "exported by mipsview; to redo that reduction, use its recipe with --recipe"
_EXPORTED = re.compile(r"((?:mips|frames)\w*)_((?:mosaic|sci|frames|latent|spectrum)\.fits|recipe\.toml|report\.html)")
_TRUTH = re.compile(r"truth(24|70|160)?\.fits")
"""What the simulator leaves beside its data. A reduction never opens it."""

_BAND_OF_SHAPE = {(128, 128): 24, (32, 32): 70, (3, 20): 160, (2, 20): 160, (2, 28): 160}
# Archive headers hold some 300 cards; keeping them all would take more memory than the 160 µm reads.
_USED_KEYWORDS = re.compile(
    r"B(SCALE|ZERO|LANK|UNIT)|INSTRUME|CHNLNUM|CREATOR|OBJECT|PRIMEARR|RDOUTMOD|AOT_TYPE|EXPTYPE|FOV(ID|NAME)|AORKEY"
    r"|EXPID|DCENUM|(DATE|MJD|UTCS|SCLK)[_-]OBS|(SAMP|EXP)TIME|COADD|STMFL...|RSTP...|CSM_PRED|SATTHDIF|IGN_FRM.|GAIN"
    rf"|FLUXCONV|PXSCAL.|PA|{WCS_CARD.pattern}"
    r"|OBJTYPE|(RA|DEC)_REF|READOUT|APPLIED|BMAJ|BMIN|FLUXNL|DS_ID..."
)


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
    """Whether `block` says where its numbers lie. If not, astropy finds them."""
    planes: dict[str, Block] | None = None
    """For a frame within an exported frames file, where each of its layers lies."""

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


@dataclass
class Catalogue:
    raw: list[Entry] = field(default_factory=list)
    calibrated: list[Entry] = field(default_factory=list)
    unnamed: list[Entry] = field(default_factory=list)
    """Images that were merely found, and that neither their names nor their headers show to be frames."""
    companions: Companions = field(default_factory=dict)
    calibration: list[Source] = field(default_factory=list)
    exposures: list[Source] = field(default_factory=list)
    """The ramps of other instruments."""

    def settle_images(self, skipped: Report) -> None:
        """Keep mosaics and unnamed images out of the frames from which they may have been made."""
        if not (self.raw or self.calibrated or self.exposures):
            self.calibrated = self.unnamed
            self.unnamed = []
        for entry in self.unnamed:
            entry.leave_out(skipped, "unwanted", "an image with no DCENUM; name it to use it")
        mosaics = dict.fromkeys(entry for entry in self.calibrated if not entry.band and entry.is_mosaic)
        if mosaics and any(entry.identity[2] >= 0 and entry not in mosaics for entry in self.raw + self.calibrated):
            for entry in mosaics:
                entry.leave_out(skipped, "unwanted", "a mosaic; the frames are used")
            self.calibrated = [entry for entry in self.calibrated if entry not in mosaics]


def make_catalogue(
    sources: list[Source], opener: Opener, skipped: Report, progress: Progress, limit: int | None = None
) -> Catalogue:
    """Sort files by what they hold. With `limit`, stop opening those named for an AOR's channel that has enough."""
    catalogue = Catalogue()
    enough: Counter[tuple[int, int, str]] = Counter()
    unused: dict[tuple[str, ...], list[str]] = {}
    exports = {(each.folder, each.stem[: -len("_frames")]) for each in sources if each.stem.endswith("_frames")}
    for index, source in enumerate(sources):
        if index % 128 == 0:
            progress(index / len(sources))
        start, kind = split_type(source)
        name = source.archive_name() if limit else None
        if _TRUTH.fullmatch(source.name):
            continue
        if _is_exported(source, exports):
            source.leave_out(skipped, "unwanted", _EXPORT_ADVICE)
        elif parse_calibration_name(source.name):
            catalogue.calibration.append(source)
        elif kind in ANY_COMPANION:
            catalogue.companions[source.folder, start, kind] = source
        elif kind in BY_PRODUCTS and source.name.lower().startswith("spitzer_"):
            source.leave_out(skipped, "unwanted", "archive by-product")
        elif kind in MOSAIC_TYPES and not source.named_by_user:
            source.leave_out(skipped, "unwanted", "archive mosaic; name it to use it")
        elif not (name and limit and enough[name.aorkey, name.channel, kind] >= limit):
            for entry in _examine(source, kind, opener, skipped, catalogue.exposures):
                if entry.band:
                    _drop_unused_cards(entry.header, unused)
                if entry.is_raw:
                    catalogue.raw.append(entry)
                else:
                    (catalogue.calibrated if _is_frame(entry, kind) else catalogue.unnamed).append(entry)
                if name and get_int(entry.header, "PRIMEARR", 1) == 1:
                    enough[name.aorkey, name.channel, kind] += 1
    for folder in {entry.source.folder for entry in catalogue.calibrated if entry.source.named_by_user}:
        catalogue.companions = companions_in(folder) | catalogue.companions
    return catalogue


def _is_exported(source: Source, exports: set[tuple[str, str]]) -> bool:
    """Whether an exported frames file lies beside it. Its mosaic, frames and latents are input only if named."""
    found = _EXPORTED.fullmatch(source.name)
    is_input = found and source.named_by_user and found[2] in ("mosaic.fits", "frames.fits", "latent.fits")
    return bool(found and (source.folder, found[1]) in exports and not is_input)


def _is_mosaic(kind: str, header: Header) -> bool:
    return kind in MOSAIC_TYPES or text(header, "PRODUCT") == "mosaic"


def _is_frame(entry: Entry, kind: str) -> bool:
    return kind in BCD_TYPES or entry.identity[2] >= 0 or entry.source.named_by_user


def _drop_unused_cards(header: Header, unused: dict[tuple[str, ...], list[str]]) -> None:
    keywords = tuple(header)
    if keywords not in unused:
        unused[keywords] = [keyword for keyword in keywords if not _USED_KEYWORDS.fullmatch(keyword)]
    for keyword in unused[keywords]:
        del header[keyword]
    # A dict gives back its memory only when it is refilled.
    kept = list(header.items())
    header.clear()
    header.update(kept)


def _advice(source: Source) -> str:
    """What to tell the user of a kind of file that is not read."""
    return next((advice for endings, advice in _ADVICE.items() if source.name.lower().endswith(endings)), "")


class _Unwanted(Exception):
    """A sound file that holds nothing to reduce. The message says why."""


def _examine(source: Source, kind: str, opener: Opener, skipped: Report, exposures: list[Source]) -> list[Entry]:
    """The file's DCEs or frames. If it holds another instrument's ramps, it joins `exposures` instead."""
    try:
        with opener.open(source) as stream:
            header, size = read_header(stream)
            if not holds_ramps(source, header, opener):
                return _entries(source, kind, stream, header, size)
        exposures.append(source)
    except _Unwanted as reason:
        source.leave_out(skipped, "unwanted", str(reason))
    except Unreadable as error:
        if isinstance(error, NotFits) and not FITS_ENDING.search(source.name):
            source.leave_out(skipped, "unwanted", _advice(source) or "not FITS")
        else:
            source.leave_out(skipped, "damaged", error)
    return []


def _entries(source: Source, kind: str, stream: IO[bytes], header: Header, size: int) -> list[Entry]:
    block = locate_data(header, size)
    if "PRODUCT" in header and text(header, "CREATOR").startswith("mipsview"):
        check_version(header)
        product = text(header, "PRODUCT")
        if product != "frame" and not (source.named_by_user and product in ("mosaic", "frames")):
            raise _Unwanted(_EXPORT_ADVICE)
        if product == "frames":
            with open_hdus(stream) as hdus:
                frames = exported_frames(hdus, header)
            return [replace(_identify(source, kind, cards, planes["sci"]), planes=planes) for cards, planes in frames]
    if _may_have_extensions(source, header, block, stream):
        with open_hdus(stream) as hdus:
            headers = [plain_cards(full_header(hdus, hdu)) for hdu in science_hdus(hdus)]
        if headers:
            entries = [_identify(source, kind, each, locate_data(each, 0)) for each in headers]
            return [replace(entry, chip=chip, is_primary=False) for chip, entry in enumerate(entries)]
    entry = _identify(source, kind, header, block)
    if not is_packed(stream) and source.size < size + block.size:
        raise Unreadable("truncated")
    return [entry]


def _may_have_extensions(source: Source, header: Header, block: Block, stream: IO[bytes]) -> bool:
    """Whether more may follow the primary HDU. That of a raw DCE is taken to be all that matters."""
    if len(block.shape) > 2 and len(without_unit_axes(block.shape)) > 2:
        return False
    if not is_packed(stream):
        return source.size > block.end
    if block.size > MAX_FILE_BYTES or (block.size and source.archive_name()):
        # Looking would unpack every frame of a download twice. Its layers are still found when it is read.
        return False
    stream.seek(block.end)
    return bool(stream.read(1))


def _identify(source: Source, kind: str, header: Header, block: Block) -> Entry:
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
        _check_image(source, kind, header, block, is_numbered)
        # A mosaic or a cutout does not have the pixels of an array.
        fits_array = block.shape in _BAND_OF_SHAPE and not _is_mosaic(kind, header)
        is_mips &= fits_array or kind in BCD_TYPES or (is_numbered and not source.named_by_user)
    check_version(header)
    band = _band(header, block, name.channel if name else 0) if is_mips else 0
    if block.size > MAX_FILE_BYTES:
        raise Unreadable(too_large(block.size, MAX_FILE_BYTES))
    return Entry(source, header, block, band, identity, name.version if name else 0)


def _check_image(source: Source, kind: str, header: Header, block: Block, is_numbered: bool) -> None:
    """Raise `_Unwanted` unless it may be an image of the sky."""
    neither = "neither a raw MIPS DCE nor a calibrated frame"
    if len(block.shape) > 2:
        raise _Unwanted(f"{neither}: it holds a cube of {shape_text(block.shape)}, {why_not_ramps(header)}")
    if len(block.shape) != 2 or not block.size:
        raise _Unwanted(f"{neither}: it holds no image")
    if kind in BCD_TYPES:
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
