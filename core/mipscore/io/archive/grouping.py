"""Sort DCEs into observations: which to use, which belong together, and what each observation is called."""

import functools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from mipscore.instrument.findings import Report
from mipscore.instrument.observation import Mode
from mipscore.io.archive.fields import CHOPPED_GAP, IMAGING_GAP, field_names, split_fields
from mipscore.io.file_types import IMAGE_TYPES, split_type
from mipscore.io.fits.header import Header, Unreadable, Value, get_int, text
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener

_MODES: dict[str, Mode] = {"scn": "scan", "pht": "photometry", "sed": "sed", "tpm": "total_power"}
_TEMPLATES: dict[str, Mode] = {
    "mipsscan": "scan",
    "mipsphot": "photometry",
    "mipssed": "sed",
    "mipstp": "total_power",
}
_DARK = re.compile(r"d\d[a-z]?|dark|drk")
_SUFFIXES = {"sed": "sed", "total_power": "tp", "dark": "dark"}
_LAST_WIDE_FOVID = 117


class Setup(NamedTuple):
    """What all DCEs of an observation share. Scans count as photometry here, so that the two merge."""

    band: int
    fine: bool
    mode: Mode
    readout: Literal["raw", "sur", "bcd"]
    other_instrument: str = ""


@dataclass(frozen=True)
class Group:
    name: str
    setup: Setup
    mode: Mode
    entries: list[Entry]
    field_name: str = ""


def stated_mode(header: Header) -> Mode | None:
    """The observing mode, if the header gives it."""
    return _mode_in(header.get("EXPTYPE", ""), header.get("FOVNAME", ""), header.get("AOT_TYPE", ""))


# It is asked of every DCE, and an observation's DCEs all say the same.
@functools.lru_cache(maxsize=64)
def _mode_in(exposure_type: Value, field_of_view: Value, template: Value) -> Mode | None:
    header = {"EXPTYPE": exposure_type, "FOVNAME": field_of_view, "AOT_TYPE": template}
    exposure = text(header, "EXPTYPE")
    if _DARK.fullmatch(exposure):
        return "dark"
    if "_sed" in text(header, "FOVNAME"):
        return "sed"
    return _MODES.get(exposure) or _TEMPLATES.get(text(header, "AOT_TYPE"))


def _mode(entry: Entry, settings: ImportSettings) -> Mode:
    mode = (stated_mode(entry.header) or "photometry") if settings.mode == "auto" else settings.mode
    # The other arrays go on taking images while the 70 µm array takes spectra.
    return "photometry" if mode == "sed" and entry.band != 70 else mode


def is_fine(header: Header, mode: Mode, settings: ImportSettings) -> bool:
    """Whether 70 µm data were taken at the fine scale."""
    if settings.scale_70 != "auto":
        return settings.scale_70 == "fine" and mode != "sed"
    name = text(header, "FOVNAME")
    if mode in ("sed", "scan") or "default" in name:
        return False
    return "fine" in name or (mode == "photometry" and get_int(header, "FOVID", 0) > _LAST_WIDE_FOVID)


def _setup(entry: Entry, mode: Mode, settings: ImportSettings) -> Setup:
    if not entry.band:
        channel = text(entry.header, "CHNLNUM") or text(entry.header, "FILTER")
        instrument = f"mips{entry.mips_band}" if entry.mips_band else text(entry.header, "INSTRUME") + channel
        return Setup(0, False, "photometry", "bcd", re.sub(r"\W", "", instrument))
    fine = entry.band == 70 and is_fine(entry.header, mode, settings)
    setup = Setup(entry.band, fine, "photometry" if mode == "scan" else mode, "raw" if entry.is_raw else "bcd")
    return setup._replace(readout="sur") if entry.is_raw and entry.band == 24 and entry.block.shape[0] == 2 else setup


def _suffix(group: Group, *, beside_raw: bool) -> str:
    setup = group.setup
    if not setup.band and group.entries[0].mips_band:
        return "mosaics"
    if not setup.band:
        return "_{}_{}x{}".format(setup.other_instrument, *reversed(group.entries[0].block.shape))
    ramps = "bcd" if beside_raw else ""
    if setup.band == 24 and setup.readout == "raw":
        ramps = "raw"
    suffix = ("fine" if setup.fine else "") + _SUFFIXES.get(setup.mode, "") + ramps
    return suffix or {24: "sur", 70: "wide", 160: "image"}[setup.band]


def keep_valid(entries: list[Entry], settings: ImportSettings, skipped: Report) -> list[Entry]:
    """Apply PRIMEARR: 1 is prime, 2 not prime, 3 not valid."""
    codes = [get_int(entry.header, "PRIMEARR", 1) for entry in entries]
    has_prime = any(code not in (2, 3) for code in codes)
    skip_non_prime = settings.non_prime == "skip" or (settings.non_prime == "auto" and has_prime)
    kept = []
    for entry, code in zip(entries, codes, strict=True):
        if code == 3:
            entry.leave_out(skipped, "unwanted", "marked as not valid (PRIMEARR = 3)")
        elif code == 2 and skip_non_prime:
            entry.leave_out(skipped, "unwanted", f"{entry.band} µm was not the prime array", setting="import.non_prime")
        else:
            kept.append(entry)
    return kept


def make_groups(entries: list[Entry], settings: ImportSettings, opener: Opener, skipped: Report) -> list[Group]:
    """By band and then by field, each DCE once. The largest come first, but darks, BCDs and mosaics last."""
    members: dict[Setup, list[Entry]] = defaultdict(list)
    modes: dict[Setup, Counter[Mode]] = defaultdict(Counter)
    for entry in entries:
        mode = _mode(entry, settings)
        setup = _setup(entry, mode, settings)
        members[setup].append(entry)
        modes[setup][mode] += 1
    groups = [
        Group("", setup, modes[setup].most_common(1)[0][0], without_duplicates(each, opener, skipped))
        for setup, each in members.items()
    ]
    groups.sort(key=_rank)
    named: list[Group] = []
    for group in groups:
        band = group.entries[0].mips_band
        readout = group.setup.readout
        first = next((each.setup for each in named if each.entries[0].mips_band == band), None)
        suffix = _suffix(group, beside_raw=readout == "bcd" != first.readout) if first else ""
        named += _by_field(replace(group, name=(f"mips{band}" if band else "frames") + suffix), settings)
    return named


def _rank(group: Group) -> tuple[int, bool, bool, bool, int, Setup]:
    setup = group.setup
    band = group.entries[0].mips_band
    return band, not setup.band, setup.readout == "bcd", group.mode == "dark", -len(group.entries), setup


def _by_field(group: Group, settings: ImportSettings) -> list[Group]:
    if settings.fields == "together" or group.mode == "dark":
        return [group]
    gap = CHOPPED_GAP if group.mode in ("sed", "total_power") else IMAGING_GAP
    by_header = settings.follow_target and not (settings.rate_east or settings.rate_north)
    fields = split_fields(group.entries, gap, by_motion=by_header)
    if len(fields) == 1:
        return [group]
    modes = [Counter(_mode(entry, settings) for entry in entries).most_common(1)[0][0] for entries in fields]
    return [
        Group(f"{group.name}_{name}", group.setup, mode, entries, name)
        for name, mode, entries in zip(field_names(fields), modes, fields, strict=True)
    ]


def without_duplicates(entries: list[Entry], opener: Opener, skipped: Report) -> list[Entry]:
    versions: dict[object, list[Entry]] = defaultdict(list)
    for entry in entries:
        is_numbered = min(entry.identity[1:]) >= 0
        image = entry.identity if is_numbered else (entry.source.folder, split_type(entry.source)[0])
        versions[image, entry.chip].append(entry)
    return [each[0] if len(each) == 1 else _best_version(each, opener, skipped) for each in versions.values()]


def _best_version(versions: list[Entry], opener: Opener, skipped: Report) -> Entry:
    """The latest that can be read."""

    def rank(entry: Entry) -> tuple[int, list[int], int]:
        kind = split_type(entry.source)[1]
        pipeline = [int(part) for part in re.findall(r"[0-9]+", text(entry.header, "CREATOR"))]
        return -IMAGE_TYPES.index(kind) if kind in IMAGE_TYPES else -len(IMAGE_TYPES), pipeline, entry.version

    best, *others = sorted(versions, key=rank, reverse=True)
    while others and not best.planes:
        try:
            opener.read_all(best.source)
            break
        except Unreadable as error:
            best.leave_out(skipped, "damaged", error)
            best, *others = others
    for other in others:
        other.leave_out(skipped, "duplicate", "another version of this DCE is used")
    return best
