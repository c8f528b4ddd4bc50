"""Find the calibration files that serve a folder of DCEs, and choose among them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import CalibrationFile, Mode
from mipscore.io.calibration_files import KINDS, file_name, parse_calibration_name, read_calibration_source
from mipscore.io.sources import Opener, Source, find_files
from mipscore.wording import plain, some_of

_CAL_FOLDERS = ("cal", "CAL", "Cal")
_LEVELS_LISTED = 2
"""A cal/ this near to the data is found even if it is not among the inputs, as when only raw/ was named."""


@dataclass(frozen=True)
class _Need:
    """What a file must be to serve an observation. `variant` is "fine", "sed" or empty."""

    kind: str
    array: Array
    variant: str
    planes: int


class CalibrationSearch:
    """Finds the calibration files for a set of DCEs."""

    def __init__(self, among_inputs: list[Source], opener: Opener, *, cal_folder: Path | None = None) -> None:
        self._opener = opener
        self._within: dict[Path, list[Source]] = defaultdict(list)
        self._under_cal: dict[Path, list[Source]] = defaultdict(list)
        for source in among_inputs:
            folder = Path(source.folder)
            self._within[folder].append(source)
            for parent in (folder, *folder.parents):
                if parent.name in _CAL_FOLDERS:
                    self._under_cal[parent].append(source)
        self._cal_folder = cal_folder
        self.chosen = [source for source in among_inputs if source.named_by_user]
        if cal_folder is not None:
            self.chosen += self._files_under(cal_folder)
        self.refused: list[str] = []
        """Why each file that the user chose cannot be used."""

    def files_for(
        self, dces: list[Source], array: Array, report: Report, *, mode: Mode, planes: int
    ) -> dict[str, CalibrationFile]:
        """By kind. The user's choice comes first, then the nearest to the folder that holds most of the DCEs."""
        variant = "sed" if mode == "sed" else "fine" if array.fine else ""
        folders = Counter(source.folder for source in dces).most_common()
        nearby = [self.near(Path(folder)) for folder, _ in folders]
        # The download's own cal/ holds the same files whether it is found or given as --cal.
        found_nearby = {(each.folder, each.name) for groups in nearby for group in groups for each in group}
        named = [each for each in self.chosen if each.named_by_user or (each.folder, each.name) not in found_nearby]
        files = {}
        for kind, layout in KINDS.items():
            if array.band not in layout.bands:
                continue
            need = _Need(kind, array, variant, planes)
            found = [self._pick([self.chosen], need, named, report)]
            if found[0] is None:
                found = [self._pick(groups, need, named, report) for groups in nearby]
            if usable := [file for file in found if file is not None]:
                files[kind] = usable[0]
                _report_choice(kind, usable, report)
            elif layout.expected:
                report.add("missing", file_name(array.band, kind), subject=kind)
        if self._cal_folder is not None and not any(f"mips{array.band}" in each.stem for each in self.chosen):
            report.add("missing", f"Any {array.band} µm calibration file in {plain(str(self._cal_folder))}")
        return files

    def _files_under(self, path: Path) -> list[Source]:
        return [each for each in find_files([path], self._opener, Report()) if parse_calibration_name(each.name)]

    def near(self, folder: Path) -> list[list[Source]]:
        """The files in `folder`, and in each `cal` beside or above it, the nearest first."""
        groups = [self._within.get(folder, [])]
        for level, parent in enumerate([folder, *folder.parents]):
            # A cal/ that contains the data is not a calibration folder.
            cals = [parent / name for name in _CAL_FOLDERS if not folder.is_relative_to(parent / name)]
            group = [each for cal in cals for each in self._under_cal.get(cal, ())]
            if not group and level < _LEVELS_LISTED:
                group = [each for cal in cals if _can_list(cal) for each in self._files_under(cal)]
            groups.append(group)
        return groups

    def _pick(
        self, groups: list[list[Source]], need: _Need, named: list[Source], report: Report
    ) -> CalibrationFile | None:
        kind = need.kind
        band = need.array.band

        def readable(sources: list[Source]) -> Iterator[CalibrationFile]:
            for source in sources:
                try:
                    file = read_calibration_source(source, kind, need.array, self._opener)
                    yield replace(file, named=source in named)
                except InputError as error:
                    report.add("damaged", error, subject=kind)
                    if source in named:
                        self.refused.append(str(error))

        for group in groups:
            for meant_for in dict.fromkeys([need.variant, ""]):
                alike = [each for each in group if parse_calibration_name(each.name) == (band, kind, meant_for)]
                # The plain name comes first; otherwise the last in name order, which is often the latest.
                alike.sort(key=lambda each: (each.stem == f"mips{band}_{kind.lower()}", each.name), reverse=True)
                if (kind, band) == ("DARK", 24):
                    if dark := _matching_dark(list(readable(alike)), need.planes, report):
                        return dark
                elif file := next(readable(alike), None):
                    if others := some_of([each.name for each in alike if str(each) != file.path]):
                        text = f"{Path(file.path).name} is the {kind} to use, rather than {others}"
                        report.add("assumed", text, subject=kind)
                    return file
        return None


def _can_list(folder: Path) -> bool:
    try:
        next(folder.iterdir(), None)
    except OSError:
        return False
    return True


def _matching_dark(files: list[CalibrationFile], planes: int, report: Report) -> CalibrationFile | None:
    """For SUR an image; for RAW the shortest dark ramp that is long enough, or else the longest."""
    matching = [file for file in files if (file.data.ndim == 2) == (planes == 2)]
    if files and not matching:
        cause = "SUR data need a dark image, not a ramp" if planes == 2 else "RAW data need a dark ramp, not an image"
        report.add("unwanted", f"{some_of([file.path for file in files])}: {cause}", subject="DARK")
    return min(matching, key=lambda file: (len(file.data) < planes, abs(len(file.data) - planes)), default=None)


def _same_content(first: CalibrationFile, second: CalibrationFile) -> bool:
    def content(file: CalibrationFile) -> dict[str, bytes]:
        return {name: values.tobytes() for name, values in ({"": file.data} | file.extensions).items()}

    return first.path == second.path or content(first) == content(second)


def _report_choice(kind: str, candidates: list[CalibrationFile], report: Report) -> None:
    used = candidates[0]
    report.add("found", f"{kind}: {used.path}", subject=kind)
    if different := sorted({file.path for file in candidates if not _same_content(used, file)}):
        report.add(
            "assumed",
            f"{used.path} serves for every AOR, though {some_of(different)} differs; reduce them apart to use both",
        )


def of_band(sources: Iterable[Source], band: int) -> list[Source]:
    """The calibration files of one array."""
    return [each for each in sources if (parse_calibration_name(each.name) or (None,))[0] == band]
