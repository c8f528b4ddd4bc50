"""What the end of a file's name says that it holds, and which files go together."""

import contextlib
import os
import re
from pathlib import Path

from mipscore.io.sources import FITS_ENDING, Source, file_source

BCD_TYPES = ("ebcd", "cbcd", "bcd", "fbcd")
MOSAIC_TYPES = ("maic", "msaic", "mfilt")
IMAGE_TYPES = (*BCD_TYPES, *MOSAIC_TYPES, "sci")
"""The best first."""
BY_PRODUCTS = ("brmsk", "slope", "slunc", "diff", "dfunc", "dmask", "bdmsk")
COMPANION_TYPES = {
    "error": ("ebunc", "cbunc", "bunc", "munc", "msunc", "unc", "err", "var", "ivar"),
    "bits": ("bbmsk", "bmask", "bimsk"),
    "coverage": ("mcov", "mscov", "cov"),
    "weight": ("wht", "weight"),
}
"""The files that describe an image, by the layer that they hold."""
ANY_COMPANION = {kind: layer for layer, kinds in COMPANION_TYPES.items() for kind in kinds}
_TYPE = re.compile(rf"(.*[_.-])({'|'.join([*IMAGE_TYPES, *BY_PRODUCTS, *ANY_COMPANION])})")
# The archive gives a mosaic, its uncertainty and its coverage a serial number each.
_SERIAL = re.compile(r"(?<=\d_)[ae]\d+_$")

Companions = dict[tuple[str, str, str], Source]
"""By `companion_key`."""


def split_type(source: Source) -> tuple[str, str]:
    """A name as the start that it shares with its companions, and its type, which is empty for other files."""
    stem = source.stem
    found = _TYPE.fullmatch(stem)
    if found is None:
        return stem, ""
    return (_SERIAL.sub("", found[1]) if found[2][0] == "m" else found[1])[:-1], found[2]


def companion_key(source: Source) -> tuple[str, str, str]:
    return source.folder, *split_type(source)


def companions_in(folder: str) -> Companions:
    """For images that were named alone, as by `*_bcd.fits`."""
    found = {}
    with contextlib.suppress(OSError):
        for name in filter(FITS_ENDING.search, sorted(os.listdir(folder))):  # noqa: PTH208
            key = companion_key(Source("", folder, name, 0))
            if key[2] in ANY_COMPANION:
                with contextlib.suppress(OSError):
                    found[key] = file_source(Path(folder, name))
    return found


def companions_of(source: Source, companions: Companions) -> list[tuple[str, Source]]:
    """Each with the layer that it holds, the best first: a cbcd goes with a cbunc, and a bcd with a bunc."""
    folder, start, kind = companion_key(source)
    found = [
        (each, layer, companions[folder, start, each])
        for each, layer in (ANY_COMPANION.items() if kind not in ANY_COMPANION else ())
        if (folder, start, each) in companions
    ]
    found.sort(key=lambda each: (each[0][:1] != kind[:1], each[0][:2] != kind[:2]))
    return [(layer, companion) for _, layer, companion in found]
