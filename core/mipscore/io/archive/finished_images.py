"""Tell images that are to be looked at from frames that are to be reduced."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mipscore.io.exposures.formats import holds_ramps
from mipscore.io.file_types import ANY_COMPANION, BY_PRODUCTS, MOSAIC_TYPES, split_type
from mipscore.io.fits.extensions import open_hdus, science_hdus
from mipscore.io.fits.hdus import without_unit_axes
from mipscore.io.fits.header import NotFits, Unreadable, read_header, text
from mipscore.io.sources import Opener, file_source
from mipscore.wording import plain

_MAY_HOLD_FRAMES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".tbz", ".tbz2", ".xz", ".txz")
_MOST_PLANES = 10_000


@dataclass(frozen=True)
class ImageFile:
    path: Path
    name: str
    """Tells it from the others that were opened with it."""
    chip: int = 0
    """Which of the file's images it is."""
    plane: int | None = None
    """Of a cube."""


def finished_images(paths: Sequence[Path]) -> list[ImageFile]:
    """The images of a single file, or the mosaics in files and folders that hold no frames. Otherwise none.

    A file that cannot be read counts as a frame, so that the reduction reports what is wrong with it.
    """
    with Opener() as opener:
        try:
            if len(paths) == 1 and paths[0].is_file():
                return _images_in(paths[0], opener)
            return _mosaics_alone(paths, opener)
        except (Unreadable, OSError):
            return []


def _images_in(path: Path, opener: Opener) -> list[ImageFile]:
    """A cube gives an image for each plane, unless it may be ramps or exported frames."""
    source = file_source(path)
    found = []
    with opener.open(source) as stream:
        header = read_header(stream)[0]
        is_mips = text(header, "INSTRUME").startswith("mips") or source.archive_name() is not None
        if text(header, "PRODUCT") in ("frames", "spectrum") or holds_ramps(source, header, opener):
            return []
        with open_hdus(stream) as hdus:
            chips = science_hdus(hdus)
            for chip, hdu in enumerate(chips):
                name = plain(path.name) + f"[{hdus.index(hdu)}]" * (len(chips) > 1)
                planes = math.prod(without_unit_axes(hdu.shape)[:-2])
                if planes == 1:
                    found.append(ImageFile(path, name, chip))
                elif not is_mips:
                    shown = range(min(planes, _MOST_PLANES))
                    found += [ImageFile(path, f"{name}, plane {each + 1} of {planes}", chip, each) for each in shown]
    return found


def _mosaics_alone(paths: Sequence[Path], opener: Opener) -> list[ImageFile]:
    found = []
    for top in paths:
        for path in _files_under(top):
            source = file_source(path)
            kind = split_type(source)[1]
            product = ""
            if kind in ANY_COMPANION or kind in BY_PRODUCTS:
                continue
            try:
                with opener.open(source) as stream:
                    header = read_header(stream)[0]
            except NotFits:
                if path == top or path.suffix.lower() in _MAY_HOLD_FRAMES:
                    return []
                continue
            if text(header, "CREATOR").startswith("mipsview"):
                product = text(header, "PRODUCT")
            if kind in MOSAIC_TYPES or product == "mosaic":
                found.append(ImageFile(path, plain(path.name if path == top else str(path.relative_to(top)))))
            elif product in ("", "frame"):
                return []
    # The archive's filtered mosaics lack their extended emission, so they are never shown first.
    return sorted(found, key=lambda each: "mfilt" in each.name.lower())


def _files_under(top: Path) -> Iterator[Path]:
    """Without hidden files, and without the per-DCE copies that an export may include."""
    if not top.is_dir():
        yield top
    for folder, folders, names in os.walk(top):
        copies = {name.replace("_mosaic.fits", "_dces") for name in names}
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in copies)
        # A link is not followed here, but may lead to frames.
        yield from (Path(folder, name) for name in folders if Path(folder, name).is_symlink())
        yield from (Path(folder, name) for name in sorted(names, key=_by_band) if not name.startswith("."))


def _by_band(name: str) -> list[str]:
    """Numbers sort by value, so that mips70 comes before mips160."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
