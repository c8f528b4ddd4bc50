"""Tell images that are to be looked at from frames that are to be reduced."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mipscore.errors import InputError
from mipscore.instrument.findings import Report
from mipscore.io.fits.data import without_unit_axes
from mipscore.io.fits.extensions import science_hdus
from mipscore.io.fits.header import Unreadable
from mipscore.io.identify import identify
from mipscore.io.limits import MAX_IMAGE_BYTES
from mipscore.io.sources import Opener, Source, file_source, files_at, open_fits
from mipscore.wording import plain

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
        except (Unreadable, InputError, OSError):
            return []


def _images_in(path: Path, opener: Opener) -> list[ImageFile]:
    """A cube gives an image for each plane, unless it may be ramps or exported frames."""
    source = file_source(path)
    identity = identify(source, opener)
    if identity.kind in ("ramps", "frames", "spectrum") or any(entry.is_raw for entry in identity.entries):
        return []
    with open_fits(source, opener, limit=MAX_IMAGE_BYTES) as file:
        chips = science_hdus(file)
    found = []
    for chip, hdu in enumerate(chips):
        name = plain(f"{path.name}[{file.hdus.index(hdu)}]" if len(chips) > 1 else path.name)
        planes = math.prod(without_unit_axes(hdu.shape)[:-2])
        if planes == 1:
            found.append(ImageFile(path, name, chip))
        elif not identity.is_damaged:
            shown = range(min(planes, _MOST_PLANES))
            found += [ImageFile(path, f"{name}, plane {each + 1} of {planes}", chip, each) for each in shown]
    return found


def _mosaics_alone(paths: Sequence[Path], opener: Opener) -> list[ImageFile]:
    found = []
    for top in paths:
        mosaics = []
        for source in files_at(top, set(), Report()):
            if _is_copy(source, top):
                continue
            kind = identify(source, opener).kind
            if kind in ("data", "ramps", "packed") or (kind == "other" and source.named_by_user):
                return []
            if kind == "mosaic":
                path = Path(source.file)
                mosaics.append(ImageFile(path, plain(path.name if path == top else str(path.relative_to(top)))))
        found += sorted(mosaics, key=lambda each: (len(each.path.parts), _by_band(each.name)))
    # The archive's filtered mosaics lack their extended emission, so they are never shown first.
    return sorted(found, key=lambda each: "mfilt" in each.name.lower())


def _is_copy(source: Source, top: Path) -> bool:
    """Whether it is one of the per-DCE files that an export may put in a folder beside its mosaic."""
    stem = source.folder.removesuffix("_dces")
    is_below = not source.named_by_user and Path(source.file).parent != top
    return stem != source.folder and is_below and Path(f"{stem}_mosaic.fits").exists()


def _by_band(name: str) -> list[str]:
    """Numbers sort by value, so that mips70 comes before mips160."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
