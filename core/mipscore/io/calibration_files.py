"""Find, read and check calibration files."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import CalibrationFile, Mode
from mipscore.io.fits.hdus import read_hdus, shape_text, without_unit_axes
from mipscore.io.fits.header import Header, Unreadable, number
from mipscore.io.sources import FITS_ENDING, Opener, Source, cause_of, file_source, find_sources
from mipscore.wording import plain, some_of

FORMAT_VERSION = 1
"""The FORMATV card of the calibration files and frames that this release writes."""
CAL_FOLDERS = ("cal", "CAL", "Cal")
BAD_PIXEL = 1 << 14
_GE = (70, 160)


@dataclass(frozen=True)
class Kind:
    """The layout of one kind of file. With no `axes` and no `images`, its content is passed through unchecked."""

    bands: tuple[int, ...]
    axes: tuple[int, ...] = ()
    """The numbers of axes that the primary HDU may have."""
    plane_values: str = ""
    """The extension that holds one value for each plane of a cube."""
    images: tuple[str, ...] = ()
    """The image extensions that must be there."""
    expected: bool = True
    """Whether an ordinary reduction has it."""
    optional_in: tuple[Mode, ...] = ()
    """For one that is not expected: the modes in which a step is skipped without it."""


KINDS = {
    "PMASK": Kind((24, *_GE), (2,)),
    "DARK": Kind((24, *_GE), (2,)),
    "IC": Kind(_GE, (2,)),
    "SAT": Kind(_GE, (2,)),
    "ENL": Kind(_GE, (3,), plane_values="NODES"),
    "LATENT": Kind((24, *_GE), images=("A1", "A2", "TAU1", "TAU2"), expected=False),
    "FLAT": Kind((24,), (2, 3), plane_values="CSM_PRED"),
    "LIN": Kind((24,), (2,)),
    "READ2": Kind((24,), (2,)),
    "FLUXNL": Kind(_GE, expected=False, optional_in=get_args(Mode)),
    "FLUXCONV": Kind((24, *_GE), expected=False),
    "SEDRESP": Kind((70,), expected=False, optional_in=("sed",)),
}
_DARK_24 = Kind((24,), (2, 3))
_NAME = re.compile(rf"mips(24|70|160)([a-z]*)_({'|'.join(sorted(KINDS, key=len, reverse=True))})(.*)", re.IGNORECASE)


def parse_calibration_name(name: str) -> tuple[int, str, str] | None:
    """The band, the kind, and "fine", "sed" or "" for the observations that the file is meant for."""
    found = _NAME.fullmatch(name)
    if found is None or not FITS_ENDING.search(name):
        return None
    if re.search(r"(?<![a-z])(unc|uncert|err|sigma)(?![a-z])", found[4].lower()):
        return None
    variant = re.search(r"(?<![a-z])(fine|sed)", f"{found[2]} {found[4]}".lower())
    return int(found[1]), found[3].upper(), variant[1] if variant else ""


def file_name(band: int, kind: str) -> str:
    return f"MIPS{band}_{kind}.fits"


def check_version(header: Header) -> None:
    if number(header, "FORMATV", FORMAT_VERSION) > FORMAT_VERSION:
        raise Unreadable(f"has format version {header['FORMATV']}, which needs a newer mipsview")


def read_calibration_file(path: Path | str, kind: str, array: Array) -> CalibrationFile:
    """One file, whatever its name, in the orientation of BCDs. Raises `InputError` if it is not of this kind."""
    try:
        source = file_source(Path(path).expanduser())
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{plain(str(path))}: {cause_of(error)}") from None
    with Opener() as opener:
        return _read(source, kind, array, opener)


def _read(source: Source, kind: str, array: Array, opener: Opener) -> CalibrationFile:
    try:
        cards, data, extensions, units = read_hdus(opener.read_all(source))
        check_version(cards)
        if KINDS[kind].axes and not data.size:
            names = [name for name in ("SCI", "PRIMARY", "COMPRESSED_IMAGE", "HDU1", kind) if name in extensions]
            data = extensions.pop(names[0]) if names else data
        if data.size and KINDS[kind].axes[:1] == (2,):
            data = data.reshape(without_unit_axes(data.shape))
        if kind == "PMASK":
            data = _mask_bits(data)
        elif data.dtype.kind == "f":
            data[np.isinf(data)] = np.nan
        file = CalibrationFile(str(source), data, extensions, cards, units=units)
        if array.band == 160:
            file = _on_160_grid(file, kind)
        _check(file, kind, array)
    except Unreadable as error:
        raise InputError(f"{source}: {error}") from None
    for values in (file.data, *file.extensions.values()):
        values.flags.writeable = False
    return file


def _mask_bits(data: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        valid = np.abs(data.astype(float)) < 2**31
    return np.where(valid, data, BAD_PIXEL).astype(np.int32) & 0xFFFF


def _on_160_grid(file: CalibrationFile, kind: str) -> CalibrationFile:
    def on_grid(values: np.ndarray) -> np.ndarray:
        if values.shape[-2:] not in ((2, 20), (2, 28)) or values.dtype.kind not in "iuf":
            return values
        values = values if kind == "PMASK" else values.astype(np.result_type(values, np.float32))
        return np.insert(values[..., :20], 1, {"PMASK": BAD_PIXEL, "ENL": 0}.get(kind, np.nan), axis=-2)

    extensions = {name: on_grid(values) for name, values in file.extensions.items()}
    return replace(file, data=on_grid(file.data), extensions=extensions)


def _check(file: CalibrationFile, kind: str, array: Array) -> None:
    layout = _DARK_24 if (kind, array.band) == ("DARK", 24) else KINDS[kind]
    data = file.data
    frame = shape_text(array.shape)
    if layout.axes:
        if data.ndim not in layout.axes or data.shape[-2:] != array.shape:
            wanted = " or ".join(frame + "×n" * (axes - 2) for axes in layout.axes)
            found = shape_text(data.shape if data.size else ())
            raise Unreadable(f"is {found}, but a {array.band} µm {kind} file must be {wanted}")
        if not np.isfinite(data).any():
            raise Unreadable("holds no finite value")
        if kind in ("IC", "FLAT", "SAT") and not (data > 0).any():
            raise Unreadable("holds no positive value")
    if layout.plane_values and data.ndim == 3:
        name = layout.plane_values
        values = file.extensions.get(name, np.empty(0))
        if values.shape != data.shape[:1] or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise Unreadable(f"unrecognised {kind} layout: extension {name} must hold a number for each plane")
        if kind == "ENL" and not (len(values) > 1 and (values[1:] > values[:-1]).all()):
            raise Unreadable(f"extension {name} must hold two or more rising values")
    for name in layout.images:
        if name not in file.extensions:
            raise Unreadable(f"unrecognised {kind} layout: it has no extension {name}")
    for name, values in file.extensions.items() if layout.images else ():
        if (name in layout.images or values.ndim == 2) and values.shape != array.shape:
            raise Unreadable(f"extension {name} is {shape_text(values.shape)}, but must be {frame}")


def shows_orientation(file: CalibrationFile) -> bool:
    """Whether it can tell that frames are mirrored. One that mipsview built from raw frames alone cannot."""
    return bool(file.cards.get("FROMBCD")) or not str(file.cards.get("CREATOR", "")).startswith("mipsview")


def mirrored(file: CalibrationFile, array: Array) -> CalibrationFile:
    """With left and right swapped in every image."""

    def flip(values: np.ndarray) -> np.ndarray:
        flipped = values[..., ::-1].copy() if values.shape[-2:] == array.shape else values
        flipped.flags.writeable = False
        return flipped

    return replace(file, data=flip(file.data), extensions={name: flip(each) for name, each in file.extensions.items()})


class CalibrationSearch:
    """Finds the calibration files for a set of DCEs."""

    def __init__(self, among_inputs: list[Source], cal_folder: Path | None, opener: Opener) -> None:
        self._opener = opener
        self._among_inputs = among_inputs
        self._cal_folder = cal_folder
        self._chosen = [source for source in among_inputs if source.named_by_user]
        if cal_folder is not None:
            self._chosen += self._files_under(cal_folder)
        self.refused: list[str] = []
        """Why each file that the user chose cannot be used."""

    def files_for(
        self, dces: list[Source], array: Array, mode: Mode, planes: int, report: Report
    ) -> dict[str, CalibrationFile]:
        """By kind. The user's choice comes first, then the nearest to the folder that holds most of the DCEs."""
        variant = "sed" if mode == "sed" else "fine" if array.fine else ""
        folders = Counter(source.folder for source in dces).most_common()
        nearby = [self._near(Path(folder)) for folder, _ in folders]
        # The download's own cal/ holds the same files whether it is found or given as --cal.
        found_nearby = {(each.folder, each.name) for groups in nearby for group in groups for each in group}
        named = [each for each in self._chosen if each.named_by_user or (each.folder, each.name) not in found_nearby]
        files = {}
        for kind, layout in KINDS.items():
            if array.band not in layout.bands:
                continue
            wanted = (named, kind, array, variant, planes, report)
            found = [self._pick([self._chosen], *wanted)]
            if found[0] is None:
                found = [self._pick(groups, *wanted) for groups in nearby]
            if usable := [file for file in found if file is not None]:
                files[kind] = usable[0]
                _report_choice(kind, usable, report)
            elif layout.expected:
                report.add("missing", file_name(array.band, kind), subject=kind)
        if self._cal_folder is not None and not any(f"mips{array.band}" in each.stem for each in self._chosen):
            report.add("missing", f"Any {array.band} µm calibration file in {plain(str(self._cal_folder))}")
        return files

    def _files_under(self, path: Path) -> list[Source]:
        return [each for each in find_sources([path], self._opener, Report()) if parse_calibration_name(each.name)]

    def _near(self, folder: Path) -> list[list[Source]]:
        """The files in `folder`, and in each `cal` beside or above it, the nearest first."""
        groups = [[source for source in self._among_inputs if Path(source.folder) == folder]]
        for depth, parent in enumerate([folder, *folder.parents]):
            # A cal/ that contains the data is not a calibration folder.
            names = [parent / name for name in CAL_FOLDERS if not folder.is_relative_to(parent / name)]
            group = [each for each in self._among_inputs if any(map(Path(each.folder).is_relative_to, names))]
            if not group and depth < 2:
                # The user may have named raw/ or single files, so that cal/ was not searched.
                group = [each for name in names if can_list(name) for each in self._files_under(name)]
            groups.append(group)
        return groups

    def _pick(
        self,
        groups: list[list[Source]],
        named: list[Source],
        kind: str,
        array: Array,
        variant: str,
        planes: int,
        report: Report,
    ) -> CalibrationFile | None:
        def readable(sources: list[Source]) -> Iterator[CalibrationFile]:
            for source in sources:
                try:
                    yield replace(_read(source, kind, array, self._opener), named=source in named)
                except InputError as error:
                    report.add("damaged", error, subject=kind)
                    self.refused += [str(error)] * (source in named)

        for group in groups:
            for meant_for in dict.fromkeys([variant, ""]):
                alike = [each for each in group if parse_calibration_name(each.name) == (array.band, kind, meant_for)]
                # The plain name comes first; otherwise the last in name order, which is often the latest.
                alike.sort(key=lambda each: (each.stem == f"mips{array.band}_{kind.lower()}", each.name), reverse=True)
                if (kind, array.band) == ("DARK", 24):
                    if dark := _matching_dark(list(readable(alike)), planes, report):
                        return dark
                elif file := next(readable(alike), None):
                    if others := some_of([each.name for each in alike if str(each) != file.path]):
                        report.add("assumed", f"{Path(file.path).name} is the {kind} to use, rather than {others}")
                    return file
        return None


def can_list(folder: Path) -> bool:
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
