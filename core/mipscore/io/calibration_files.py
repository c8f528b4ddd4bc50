"""Name, read and check calibration files."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.observation import CalibrationFile, Mode
from mipscore.io.fits.data import shape_text, without_unit_axes
from mipscore.io.fits.file import FitsFile
from mipscore.io.fits.header import Header, Unreadable, number
from mipscore.io.sources import FITS_ENDING, Opener, Source, cause_of, file_source
from mipscore.wording import plain

FORMAT_VERSION = 1
"""The FORMATV card of the calibration files and frames that this release writes."""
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
        return read_calibration_source(source, kind, array, opener)


def read_calibration_source(source: Source, kind: str, array: Array, opener: Opener) -> CalibrationFile:
    """As `read_calibration_file`."""
    try:
        whole = FitsFile(io.BytesIO(opener.read_all(source)))
        data = whole.primary.values()
        cards, extensions, units = _extensions(whole)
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


def _extensions(file: FitsFile) -> tuple[Header, dict[str, np.ndarray], dict[str, str]]:
    """The cards of all HDUs, the earliest first; images and columns by name; and the columns' units."""
    cards = file.header
    extensions: dict[str, np.ndarray] = {}
    units: dict[str, str] = {}
    for hdu in file.hdus[1:]:
        cards = hdu.header | cards
        if hdu.is_image:
            extensions[hdu.name or f"HDU{len(extensions) + 1}"] = hdu.values()
            continue
        columns = hdu.columns()
        if len(columns) == 1 and hdu.name:
            columns = {hdu.name: next(iter(columns.values()))}
        extensions |= columns
        units |= {column: str(hdu.header.get(f"TUNIT{n}", "")).strip() for n, column in enumerate(columns, 1)}
    return cards, extensions, units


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
            wanted = " or ".join(f"{frame}×n" if axes == 3 else frame for axes in layout.axes)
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
    if not layout.images:
        return
    for name, values in file.extensions.items():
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
