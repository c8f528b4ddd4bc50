"""Split a survey's files by AOR and band, opening as few of them as possible."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mipscore.instrument.arrays import BAND_OF_CHANNEL
from mipscore.instrument.findings import Report
from mipscore.io.archive.grouping import keep_valid
from mipscore.io.archive.inventory import take_inventory
from mipscore.io.calibration_files import parse_calibration_name
from mipscore.io.calibration_search import CalibrationSearch, of_band
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener, Source, find_files
from mipscore.parallel import Progress, no_progress


@dataclass(frozen=True)
class AorBand:
    """One array's part of one AOR. The AORKEY is −1 where unknown, and the band 0 for other instruments."""

    aorkey: int
    band: int
    paths: tuple[Path, ...]
    """What to load: its folders, zips or files, and the calibration files that it had within the survey."""
    shared: bool
    """Whether `paths` hold other AORs too."""
    files: tuple[Source, ...]
    """Its own files, and the calibration files that loading them would find."""


@dataclass(frozen=True)
class _Sample:
    """Files of one AOR and band in one place. `entry` is None if not one of them can be read."""

    aorkey: int
    band: int
    files: list[Source]
    entry: Entry | None

    @property
    def is_raw(self) -> bool:
        return self.entry is None or self.entry.is_raw


def _place(source: Source) -> Path:
    """The path by which to load a file: its zip, the file itself if the user named it, or else its folder."""
    path = Path(source.file).absolute()
    return path if source.member or source.named_by_user else path.parent


def _samples(sources: list[Source], opener: Opener, skipped: Report, progress: Progress) -> list[_Sample]:
    """Files that share a folder, and an AORKEY and channel in their names, are identified by the first readable one."""
    alike: dict[tuple[str, int, int], list[Source]] = defaultdict(list)
    for source in sources:
        name = source.archive_name()
        alike[(source.folder, name.aorkey, name.channel) if name else (source.folder, 0, 0)].append(source)
    samples = []
    for number, files in enumerate(alike.values()):
        progress(number / len(alike))
        name = files[0].archive_name()
        # Damage among named files is reported by the AOR's own reduction.
        inventory = take_inventory(files, opener, Report() if name else skipped, limit=1)
        for source in inventory.exposures:
            source.leave_out(skipped, "damaged", "ramps of another instrument are reduced without --each")
        entries = inventory.raw + inventory.calibrated
        samples += [_Sample(each.identity[0], each.band, files if name else [each.source], each) for each in entries]
        is_mips = name and name.instrument == "m" and name.channel in BAND_OF_CHANNEL
        if name and is_mips and not inventory.raw and any(each.stem.endswith("raw") for each in files):
            samples.append(_Sample(name.aorkey, BAND_OF_CHANNEL[name.channel], files, None))
    return samples


def _wanted(samples: list[_Sample], band: int | None, settings: ImportSettings) -> list[_Sample]:
    """Those of one AOR's samples that loading it alone would use."""
    samples = [each for each in samples if band in (None, each.band)]
    samples = [each for each in samples if each.is_raw] or samples
    valid = set(keep_valid([each.entry for each in samples if each.entry], settings, Report()))
    return [each for each in samples if each.entry is None or each.entry in valid]


def _distinct(groups: Iterable[list[Source]]) -> list[Source]:
    lists = {id(group): group for group in groups}.values()
    return list({(each.folder, each.name): each for group in lists for each in group}.values())


def find_aors(
    paths: Sequence[Path], band: int | None, settings: ImportSettings, progress: Progress = no_progress
) -> tuple[list[AorBand], list[str]]:
    """By AORKEY and band; and a sentence for each kind of damage that cannot be traced to an AOR."""
    skipped = Report()
    with Opener() as opener:
        sources = find_files(paths, opener, skipped)
        among_inputs = [each for each in sources if parse_calibration_name(each.name)]
        search = CalibrationSearch(among_inputs, opener)
        inputs = set(among_inputs)
        by_aor: dict[int, list[_Sample]] = defaultdict(list)
        owners: dict[Path, set[int]] = defaultdict(set)
        for sample in _samples(sources, opener, skipped, progress):
            by_aor[sample.aorkey].append(sample)
            place = _place(sample.files[0])
            for path in (place, *place.parents):
                owners[path].add(sample.aorkey)
        found = []
        for aorkey in sorted(by_aor.keys() & (settings.wanted_aorkeys or by_aor.keys())):
            samples = _wanted(by_aor[aorkey], band, settings)
            for own_band in sorted({each.band for each in samples}):
                files = _distinct(each.files for each in samples if each.band == own_band)
                folders = [Path(folder) for folder in dict.fromkeys(each.folder for each in files)]
                nearby = (group for folder in folders for group in search.near(folder))
                calibration = of_band(_distinct([search.chosen, *nearby]), own_band)
                given = [each for each in calibration if each in inputs]
                places = tuple(dict.fromkeys(map(_place, files + given)))
                shared = any(owners.get(place, set()) - {aorkey} for place in places)
                found.append(AorBand(aorkey, own_band, places, shared, tuple(_distinct([files, calibration]))))
    return found, list(skipped.sentences("damaged"))
