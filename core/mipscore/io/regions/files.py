"""Read region files of DS9, CIAO and CASA into ICRS, and write DS9's."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mipscore.errors import InputError
from mipscore.io.atomic import write_atomically
from mipscore.io.regions import crtf, ds9
from mipscore.io.regions.placing import ImagePixels, in_icrs
from mipscore.io.regions.shapes import name_of
from mipscore.io.text import decode
from mipscore.wording import plain

if TYPE_CHECKING:
    from regions import SkyRegion

_MAX_BYTES = 20_000_000
_HEAD_BYTES = 1 << 16


class RegionFile(NamedTuple):
    regions: list["SkyRegion"]
    notes: list[str]
    """What was left out or assumed. Show these to the user."""


def holds_regions(path: Path) -> bool:
    """By its suffix, or else by how it begins."""
    if path.suffix.lower() in (".reg", ".ds9", ".crtf"):
        return True
    try:
        text = _read_text(path, _HEAD_BYTES) if path.is_file() else ""
    except (InputError, OSError):
        return False
    for line in filter(None, map(str.strip, text.splitlines())):
        if ds9.FIRST_LINE.match(line[:200]) or crtf.FIRST_LINE.match(line):
            return True
        if not line.startswith("#"):
            break
    return False


def read_regions(path: Path | str, image: ImagePixels | None = None) -> RegionFile:
    """Read a region file in any celestial frame, or in pixels.

    Parameters
    ----------
    path
        A file of DS9, CIAO or CASA.
    image
        Places the regions that are given in pixels: `SkyMap.pixels` of the image that they were drawn on.

    Raises
    ------
    InputError
        If a line cannot be read, if there is no region, or if there are regions in pixels and no `image`.
    """
    name = plain(str(path))
    text = _read_text(Path(path), _MAX_BYTES)
    if Path(path).stat().st_size > _MAX_BYTES or text.startswith("SIMPLE  ="):
        raise InputError(f"{name}: is not a DS9 region file, which is text of up to 20 MB")
    is_crtf = crtf.FIRST_LINE.match(text.lstrip()) or Path(path).suffix.lower() == ".crtf"
    parser = crtf.CrtfParser(image) if is_crtf else ds9.Ds9Parser(image)
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        try:
            parser.read_line(line)
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {plain(line[:60])}: {plain(str(error))}") from None
    if not parser.parsed:
        raise InputError(f"{name}: holds no circle, annulus, ellipse, box, polygon, line, point or text")
    notes = sorted(parser.assumed)
    if parser.left_out:
        notes.append("left out: " + ", ".join(f"{count} {shape}" for shape, count in parser.left_out.items()))
    try:
        return RegionFile(in_icrs(parser.parsed, image), notes)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def write_regions(path: Path | str, regions: Iterable["SkyRegion"], *, overwrite: bool = False) -> None:
    """Write a DS9 region file, whole or not at all. Raises `InputError`."""
    from regions import Regions

    copies = [each.copy() for each in regions]
    for region in filter(name_of, copies):  # a brace or a line break would end the name
        region.meta["text"] = " ".join(name_of(region).translate(str.maketrans("{}", "()")).split())
    text = Regions(copies).serialize(format="ds9", precision=12)

    def write(draft: Path) -> None:
        draft.write_text(text, encoding="utf-8")

    write_atomically(path, write, overwrite=overwrite)


def _read_text(path: Path, most_bytes: int) -> str:
    try:
        with path.open("rb") as stream:
            return decode(stream.read(most_bytes))
    except OSError as error:
        raise InputError(f"{plain(str(path))}: cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{plain(str(path))}: {error}") from None
