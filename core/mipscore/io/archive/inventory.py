"""Sort the files that were found by what they hold."""

import re
from collections import Counter
from dataclasses import dataclass, field

from mipscore.instrument.findings import Report
from mipscore.io.celestial import WCS_CARD
from mipscore.io.file_types import BCD_TYPES, Companions, companion_key, companions_in, split_type
from mipscore.io.fits.header import Header, get_int
from mipscore.io.identify import EXPORT_ADVICE, Entry, identify
from mipscore.io.sources import Opener, Source
from mipscore.parallel import Progress, no_progress

_EXPORTED = re.compile(r"((?:mips|frames)\w*)_((?:mosaic|sci|frames|latent|spectrum)\.fits|recipe\.toml|report\.html)")
# Archive headers hold some 300 cards; keeping them all would take more memory than the 160 µm reads.
_USED_KEYWORDS = re.compile(
    r"B(SCALE|ZERO|LANK|UNIT)|INSTRUME|CHNLNUM|CREATOR|OBJECT|PRIMEARR|RDOUTMOD|AOT_TYPE|EXPTYPE|FOV(ID|NAME)|AORKEY"
    r"|EXPID|DCENUM|(DATE|MJD|UTCS|SCLK)[_-]OBS|(SAMP|EXP)TIME|COADD|STMFL...|RSTP...|CSM_PRED|SATTHDIF|IGN_FRM.|GAIN"
    rf"|FLUXCONV|PXSCAL.|PA|{WCS_CARD.pattern}"
    r"|OBJTYPE|(RA|DEC)_REF|READOUT|APPLIED|BMAJ|BMIN|FLUXNL|DS_ID..."
)


@dataclass
class Inventory:
    raw: list[Entry] = field(default_factory=list)
    calibrated: list[Entry] = field(default_factory=list)
    unnamed: list[Entry] = field(default_factory=list)
    """Images that were merely found, and that neither their names nor their headers show to be frames."""
    companions: Companions = field(default_factory=dict)
    calibration: list[Source] = field(default_factory=list)
    exposures: list[Source] = field(default_factory=list)
    """The ramps of other instruments."""

    def add(self, entry: Entry) -> None:
        if entry.is_raw:
            self.raw.append(entry)
        elif split_type(entry.source)[1] in BCD_TYPES or entry.identity[2] >= 0 or entry.source.named_by_user:
            self.calibrated.append(entry)
        else:
            self.unnamed.append(entry)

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


def take_inventory(
    sources: list[Source],
    opener: Opener,
    skipped: Report,
    *,
    progress: Progress = no_progress,
    limit: int | None = None,
) -> Inventory:
    """With `limit`, stop opening the files that are named for an AOR's channel once it has that many."""
    inventory = Inventory()
    taken: Counter[tuple[int, int, str]] = Counter()
    unused: dict[tuple[str, ...], list[str]] = {}
    exports = {(each.folder, each.stem.removesuffix("_frames")) for each in sources if each.stem.endswith("_frames")}
    for index, source in enumerate(sources):
        if index % 128 == 0:
            progress(index / len(sources))
        name = source.archive_name() if limit else None
        channel = (name.aorkey, name.channel, split_type(source)[1]) if name else None
        if limit and channel and taken[channel] >= limit:
            continue
        if _is_exported(source, exports):
            source.leave_out(skipped, "unwanted", EXPORT_ADVICE)
            continue
        identity = identify(source, opener)
        if identity.cause:
            source.leave_out(skipped, "damaged" if identity.is_damaged else "unwanted", identity.cause)
        elif identity.kind == "calibration":
            inventory.calibration.append(source)
        elif identity.kind == "companion":
            inventory.companions[companion_key(source)] = source
        elif identity.kind == "ramps":
            inventory.exposures.append(source)
        for entry in identity.entries:
            if entry.band:
                _drop_unused_cards(entry.header, unused)
            inventory.add(entry)
            if channel and get_int(entry.header, "PRIMEARR", 1) == 1:
                taken[channel] += 1
    for folder in {entry.source.folder for entry in inventory.calibrated if entry.source.named_by_user}:
        inventory.companions = companions_in(folder) | inventory.companions
    return inventory


def _is_exported(source: Source, exports: set[tuple[str, str]]) -> bool:
    """Whether an exported frames file lies beside it. Its mosaic, frames and latents are input only if named."""
    found = _EXPORTED.fullmatch(source.name)
    is_input = found and source.named_by_user and found[2] in ("mosaic.fits", "frames.fits", "latent.fits")
    return bool(found and (source.folder, found[1]) in exports and not is_input)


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
