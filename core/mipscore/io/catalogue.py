"""Tell from its header what each file is."""

import contextlib
import gzip
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from mipscore.instrument.arrays import BAND_OF_CHANNEL
from mipscore.io.calibration_files import check_version, parse_calibration_name
from mipscore.io.celestial import WCS_CARD
from mipscore.io.fits.hdus import Block, locate_data, shape_text
from mipscore.io.fits.header import Header, NotFits, Unreadable, get_int, read_header, text
from mipscore.io.limits import MAX_FILE_BYTES, MAX_PLANES, too_large
from mipscore.io.notes import Skipped
from mipscore.io.sources import FITS_ENDING, Opener, Source, file_source
from mipscore.parallel import Progress

BCD_TYPES = ("ebcd", "cbcd", "bcd", "fbcd")
"""Calibrated frames, the best first."""
UNCERTAINTY_TYPES = ("ebunc", "cbunc", "bunc")
MASK_TYPES = ("bbmsk", "bmask", "bimsk")
_MOSAIC_TYPES = ("maic", "munc", "mcov", "mfilt", "msaic", "msunc", "mscov")
_OTHER_TYPES = (*_MOSAIC_TYPES, "brmsk", "slope", "slunc", "diff", "dfunc", "dmask", "bdmsk")
_TYPE = re.compile(rf"(.*[_.-])({'|'.join(BCD_TYPES + UNCERTAINTY_TYPES + MASK_TYPES + _OTHER_TYPES)})")

_ADVICE = {
    (".zip",): "a zip inside a zip; unpack the outer one",
    (".tar", ".tar.gz", ".tgz", ".bz2", ".xz", ".z", ".7z"): "only zip and gzip are read; unpack it first",
    (".fz",): "tile-compressed; unpack it with funpack",
    (".toml",): "a recipe is given with --recipe",
}
_EXPORTED = re.compile(r"((?:mips|frames)\w*)_((?:mosaic|frames|latent|spectrum)\.fits|recipe\.toml)")
_TRUTH = re.compile(r"truth(24|70|160)?\.fits")
"""What the simulator leaves beside its data. A reduction never opens it."""

_BAND_OF_SHAPE = {(128, 128): 24, (32, 32): 70, (3, 20): 160, (2, 20): 160, (2, 28): 160}
# Archive headers hold some 300 cards; keeping them all would take more memory than the 160 µm reads.
_USED_KEYWORDS = re.compile(
    r"B(SCALE|ZERO|LANK|UNIT)|INSTRUME|CHNLNUM|CREATOR|OBJECT|PRIMEARR|RDOUTMOD|AOT_TYPE|EXPTYPE|FOV(ID|NAME)|AORKEY"
    r"|EXPID|DCENUM|(DATE|MJD|UTCS|SCLK)[_-]OBS|(SAMP|EXP)TIME|COADD|STMFL...|RSTP...|CSM_PRED|SATTHDIF|IGN_FRM.|GAIN"
    rf"|FLUXCONV|PXSCAL.|PA|{WCS_CARD.pattern}"
    r"|OBJTYPE|(RA|DEC)_REF|READOUT|APPLIED"
)


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    """One raw DCE or calibrated frame, not yet read. `band` is 0 for other instruments."""

    source: Source
    header: Header
    block: Block
    band: int
    identity: tuple[int, int, int]
    """AORKEY, EXPID and DCENUM; −1 where unknown."""
    version: int

    @property
    def is_raw(self) -> bool:
        return len(self.block.shape) == 3

    @property
    def is_export(self) -> bool:
        """Whether mipsview wrote it."""
        return text(self.header, "CREATOR").startswith("mipsview")

    @property
    def is_filtered(self) -> bool:
        return split_type(self.source)[1] == "fbcd"


@dataclass
class Catalogue:
    raw: list[Entry] = field(default_factory=list)
    calibrated: list[Entry] = field(default_factory=list)
    companions: dict[tuple[str, str, str], Source] = field(default_factory=dict)
    """Uncertainty and mask files, by folder, the start of the name, and type."""
    calibration: list[Source] = field(default_factory=list)


def split_type(source: Source) -> tuple[str, str]:
    """A name as its start and its archive product type, which is empty for raw and renamed files."""
    found = _TYPE.fullmatch(source.stem)
    return (found[1], found[2]) if found else (source.stem, "")


def make_catalogue(
    sources: list[Source], opener: Opener, skipped: Skipped, progress: Progress, limit: int | None = None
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
            skipped.unwanted(source.name, "exported by mipsview; to redo that reduction, use its recipe with --recipe")
        elif parse_calibration_name(source.name):
            catalogue.calibration.append(source)
        elif kind in UNCERTAINTY_TYPES + MASK_TYPES:
            catalogue.companions[source.folder, start, kind] = source
        elif kind in _OTHER_TYPES and source.name.lower().startswith("spitzer_"):
            skipped.unwanted(source.name, "archive mosaic" if kind in _MOSAIC_TYPES else "archive by-product")
        elif name and limit and enough[name.aorkey, name.channel, kind] >= limit:
            continue
        elif entry := _examine(source, kind, opener, skipped):
            _drop_unused_cards(entry.header, unused)
            (catalogue.raw if entry.is_raw else catalogue.calibrated).append(entry)
            if source.named_by_user and kind in BCD_TYPES:
                catalogue.companions |= _companions_beside(source)
            if name and get_int(entry.header, "PRIMEARR", 1) == 1:
                enough[name.aorkey, name.channel, kind] += 1
    return catalogue


def _is_exported(source: Source, exports: set[tuple[str, str]]) -> bool:
    """Whether an exported frames file lies beside it. An exported latent file is calibration only if named."""
    found = _EXPORTED.fullmatch(source.name)
    return bool(
        found and (source.folder, found[1]) in exports and not (source.named_by_user and found[2] == "latent.fits")
    )


def _companions_beside(source: Source) -> dict[tuple[str, str, str], Source]:
    """For a frame that was named alone, as by `*_bcd.fits`."""
    start, kind = split_type(source)
    found = {}
    for other in UNCERTAINTY_TYPES + MASK_TYPES:
        name = source.name[: len(start)] + other + source.name[len(start + kind) :]
        with contextlib.suppress(OSError):
            found[source.folder, start, other] = file_source(Path(source.folder, name))
    return found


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


def _examine(source: Source, kind: str, opener: Opener, skipped: Skipped) -> Entry | None:
    try:
        with opener.open(source) as stream:
            header, size = read_header(stream)
            is_packed = isinstance(stream, gzip.GzipFile)
        entry = _identify(source, kind, header, locate_data(header, size))
        if entry is None:
            skipped.unwanted(source.name, _advice(source) or "neither a raw MIPS DCE nor a calibrated frame")
        elif entry.block.size > MAX_FILE_BYTES:
            raise Unreadable(too_large(entry.block.size, MAX_FILE_BYTES))
        elif not is_packed and source.size < size + entry.block.size:
            raise Unreadable("truncated")
        return entry
    except Unreadable as error:
        if isinstance(error, NotFits) and not FITS_ENDING.search(source.name):
            skipped.unwanted(source.name, _advice(source) or "not FITS")
        else:
            skipped.damaged(source.name, error)
        return None


def _identify(source: Source, kind: str, header: Header, block: Block) -> Entry | None:
    name = source.archive_name()
    named = (name.aorkey, name.expid, name.dcenum) if name else (-1, -1, -1)
    identity = (
        get_int(header, "AORKEY", named[0]),
        get_int(header, "EXPID", named[1]),
        get_int(header, "DCENUM", named[2]),
    )
    instrument = text(header, "INSTRUME")
    is_mips = instrument.startswith("mips") if instrument else bool(name and name.instrument == "m")
    is_numbered = identity[2] >= 0
    is_integer = block.dtype.kind != "f"
    if len(block.shape) == 3:
        if not (is_mips and (is_numbered or is_integer)) or "jy" in text(header, "BUNIT"):
            return None
    else:
        is_frame = kind in BCD_TYPES or ("CRVAL1" in header and (is_numbered or source.named_by_user))
        if not is_frame or len(block.shape) != 2 or is_integer or not block.size:
            return None
    check_version(header)
    band = _band(header, block, name.channel if name else 0) if is_mips else 0
    return Entry(source, header, block, band, identity, name.version if name else 0)


def _band(header: Header, block: Block, named_channel: int) -> int:
    by_shape = _BAND_OF_SHAPE.get((block.shape[-2], block.shape[-1]))
    band = BAND_OF_CHANNEL.get(get_int(header, "CHNLNUM", named_channel), by_shape)
    if band is None or band != by_shape:
        array = f"the {band} µm array" if band else "any MIPS array"
        raise Unreadable(f"{shape_text(block.shape)} pixels do not fit {array}")
    if len(block.shape) == 3 and not 2 <= block.shape[0] <= MAX_PLANES:
        raise Unreadable(f"NAXIS3 is {block.shape[0]}, outside the limits of 2 to {MAX_PLANES}")
    return band
