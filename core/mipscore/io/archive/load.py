"""From paths to observations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.findings import LEFT_OUT, Report
from mipscore.instrument.observation import Observation
from mipscore.io.archive.grouping import Group, keep_valid, make_groups, without_duplicates
from mipscore.io.archive.inventory import Inventory, take_inventory
from mipscore.io.archive.reader import Reader
from mipscore.io.calibration_search import CalibrationSearch
from mipscore.io.exposures.load import load_exposures
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.limits import StackSize, check_memory
from mipscore.io.sources import Opener, Source, find_files
from mipscore.parallel import Progress, no_progress, part_of
from mipscore.wording import plain

_HEADER_SHARE = 0.4
"""The fraction of the progress bar that reading the headers takes."""
_OTHER_AOR = "of another AOR"


class Refusal(InputError):
    """Nothing is usable, or a file that the user named is wrong. It holds what was read, for `inspect` to report."""

    def __init__(self, message: str, observations: Sequence[Observation] = (), skipped: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.observations = observations
        self.skipped = skipped


def load_all(
    paths: Sequence[Path | str],
    *,
    band: int | None = None,
    cal: Path | None = None,
    settings: ImportSettings | None = None,
    progress: Progress = no_progress,
    limit: int | None = None,
) -> list[Observation]:
    """Every observation under `paths`, by band and the largest first. BCDs count only where their AOR has no raw DCE.

    Files in the folder `cal` take the place of those found beside the data. `limit` reads only that many DCEs of each
    observation, for a first look. Raises `InputError` if nothing is usable or a chosen calibration file is wrong.
    """
    return _load(paths, band=band, cal=cal, settings=settings, progress=progress, limit=limit, use_raw=True)


def load_calibrated(
    paths: Sequence[Path | str],
    *,
    band: int | None = None,
    settings: ImportSettings | None = None,
    progress: Progress = no_progress,
    limit: int | None = None,
) -> list[Observation]:
    """As `load_all`, but the calibrated frames even where there are raw DCEs."""
    return _load(paths, band=band, cal=None, settings=settings, progress=progress, limit=limit, use_raw=False)


def _load(
    paths: Sequence[Path | str],
    *,
    band: int | None,
    cal: Path | None,
    settings: ImportSettings | None,
    progress: Progress,
    limit: int | None,
    use_raw: bool,
) -> list[Observation]:
    inputs = tuple(Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths))
    if not inputs:
        raise InputError("no file or folder was given")
    if band and band not in ARRAYS:
        raise InputError(f"band {band}: MIPS has the bands 24, 70 and 160")
    settings = settings or ImportSettings()
    skipped = Report()
    cal = None if cal is None else Path(cal)
    observations = []
    with Opener() as opener:
        sources = find_files(inputs, opener, skipped)
        if settings.aorkeys:
            sources = _named_for(sources, settings.wanted_aorkeys, skipped)
        header_progress = part_of(progress, 0, _HEADER_SHARE)
        inventory = take_inventory(sources, opener, skipped, progress=header_progress, limit=limit)
        inventory.settle_images(skipped)
        if settings.aorkeys:
            inventory = _of_aors(inventory, settings.wanted_aorkeys, skipped)
        entries, paired = _choose(inventory, settings, skipped, band=band, use_raw=use_raw)
        entries = keep_valid(entries, settings, skipped)
        bcds = {(each.band, each.identity): each for own in ARRAYS for each in _best_of(paired, own, opener)}
        groups = make_groups(entries, settings, opener, skipped)
        check_memory([_size(group, limit) for group in groups], _name(inputs))
        calibration_search = CalibrationSearch(inventory.calibration, opener, cal_folder=cal)
        reader = Reader(settings, opener, skipped, inventory, calibration_search, limit, bcds)
        done = _HEADER_SHARE
        for group in groups:
            share = (1 - _HEADER_SHARE) * len(group.entries) / len(entries)
            if observation := reader.read(group, part_of(progress, done, share)):
                observations.append(observation)
            done += share
        if use_raw and not band:
            found = load_exposures(
                inventory.exposures, opener, skipped, progress=part_of(progress, done, 1 - done), limit=limit
            )
            observations += [replace(each, import_settings=settings.model_dump()) for each in found]
        else:
            for source in inventory.exposures:
                source.leave_out(
                    skipped, "unwanted", "ramps of another instrument, which `reduce` fits if no band is given"
                )
    if not observations:
        raise Refusal(_nothing_usable(inputs, inventory, skipped, band=band, use_raw=use_raw), skipped=skipped.skipped)
    for observation in observations:
        observation.report.extend(skipped.select())
    progress(1.0)
    origin = tuple(path.absolute() for path in inputs)
    observations = [replace(each, inputs=origin, cal_folder=cal and cal.absolute()) for each in observations]
    if calibration_search.refused:
        raise Refusal(calibration_search.refused[0], observations)
    return observations


def _name(inputs: tuple[Path, ...]) -> str:
    return plain(str(inputs[0])) + (f" and {len(inputs) - 1} more" if len(inputs) > 1 else "")


def _size(group: Group, limit: int | None) -> StackSize:
    band = group.setup.band
    entries = group.entries[:limit]
    planes = 0 if group.setup.readout == "bcd" else max(entry.block.shape[0] for entry in entries)
    return StackSize(band, len(entries), planes, math.prod(ARRAYS[band].shape if band else entries[0].block.shape[-2:]))


def _named_for(sources: list[Source], aorkeys: set[int], skipped: Report) -> list[Source]:
    """Select by file name, which avoids opening every file in a survey's zip for each of its AORs."""
    kept = []
    for source in sources:
        if (name := source.archive_name()) and name.aorkey not in aorkeys:
            source.leave_out(skipped, "unwanted", _OTHER_AOR, setting="import.aorkeys")
        else:
            kept.append(source)
    return kept


def _of_aors(inventory: Inventory, aorkeys: set[int], skipped: Report) -> Inventory:
    for entry in inventory.raw + inventory.calibrated:
        if entry.identity[0] not in aorkeys:
            entry.leave_out(skipped, "unwanted", _OTHER_AOR, setting="import.aorkeys")
    dces = [entry for entry in inventory.raw if entry.identity[0] in aorkeys]
    frames = [entry for entry in inventory.calibrated if entry.identity[0] in aorkeys]
    return replace(inventory, raw=dces, calibrated=frames)


def _choose(
    inventory: Inventory, settings: ImportSettings, skipped: Report, *, band: int | None, use_raw: bool
) -> tuple[list[Entry], list[Entry]]:
    """The files to reduce, and the archive's BCDs of the raw DCEs among them."""
    dces = [entry for entry in inventory.raw if band in (None, entry.band)]
    frames = [entry for entry in inventory.calibrated if band in (None, entry.band, entry.mips_band)]
    if not (use_raw and dces):
        for entry in dces:
            entry.leave_out(skipped, "unwanted", "raw DCE; calibrated frames were asked for")
        return frames, []
    with_raw = {(entry.band, entry.identity[0]) for entry in dces}
    alone = []
    paired = []
    for entry in frames:
        if entry.is_export or not entry.band or min(entry.identity[1:]) < 0:
            entry.leave_out(skipped, "unwanted", "calibrated frame; the raw DCEs are used")
        elif (entry.band, entry.identity[0]) not in with_raw:
            alone.append(entry)
        elif entry.is_filtered:
            entry.leave_out(skipped, "unwanted", "filtered BCD, which holds no calibration; the raw DCEs are used")
        elif settings.use_bcds:
            paired.append(entry)
        else:
            entry.leave_out(skipped, "unwanted", "BCD; the raw DCEs are used alone", setting="import.use_bcds")
    return dces + alone, paired


def _best_of(frames: list[Entry], band: int, opener: Opener) -> list[Entry]:
    return without_duplicates([each for each in frames if each.band == band], opener, Report())


def _nothing_usable(
    inputs: tuple[Path, ...], inventory: Inventory, skipped: Report, *, band: int | None, use_raw: bool
) -> str:
    where = _name(inputs)
    wanted = "raw MIPS DCEs or calibrated frames" if use_raw else "calibrated frames"
    bands = sorted({entry.mips_band for entry in inventory.raw + inventory.calibrated} - {0})
    if band and bands and band not in bands:
        return f"{where}: no {band} µm data, only {' and '.join(map(str, bands))} µm"
    causes = skipped.sentences("damaged", files_shown=1) or skipped.sentences(*LEFT_OUT, files_shown=1)
    cause = causes[0] if causes else ""
    if not cause and inventory.companions:
        cause = "by their names, these are uncertainty, mask or coverage files; give their images too"
    return f"{where}: no usable {wanted}" + (f" ({cause})" if cause else "")
