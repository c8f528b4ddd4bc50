"""Read any FITS image."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipscore.errors import InputError
from mipscore.io.calibration_files import check_version
from mipscore.io.celestial import read_wcs, wcs_to_sky
from mipscore.io.file_types import companions_in
from mipscore.io.fits.data import physical_values, without_unit_axes
from mipscore.io.fits.extensions import full_astropy_header, layer_hdus, lookup_tables, science_hdus
from mipscore.io.fits.file import FitsFile, Hdu, as_damage
from mipscore.io.fits.header import Header, Unreadable
from mipscore.io.layers import (
    FileLayer,
    FileLayers,
    add_companions,
    masked_pixels,
    read_layers,
    scaled_image,
    scaled_sigma,
)
from mipscore.io.limits import MAX_IMAGE_BYTES
from mipscore.io.sources import Opener, Source, cause_of, file_source, open_fits
from mipscore.io.units import SURFACE_BRIGHTNESS, brightness_factor, pixel_areas
from mipscore.wording import plain

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS


@dataclass(frozen=True, eq=False)
class Image:
    """An image from a file. Its arrays are float32 (y, x), with NaN where there are no data."""

    sci: np.ndarray
    err: np.ndarray | None
    """1σ, in the unit of `sci`."""
    coverage: np.ndarray | None
    unit: str
    """MJy/sr; or the file's own unit if that cannot be converted; empty if it states none."""
    header: "fits.Header"
    """As in the file, BUNIT too. An extension's includes the cards of the primary header."""


@dataclass(frozen=True, eq=False)
class SkyImage(Image):
    wcs: "WCS"


@dataclass(frozen=True, eq=False)
class ViewedImage(Image):
    """An image with all that a viewer shows of its file."""

    cards: Header
    """The values in `header`."""
    wcs: "WCS | None"
    wcs_problem: str
    """Why there is no `wcs`."""
    extensions: dict[str, tuple[np.ndarray, str]]
    """The file's other images of the same shape, by name, each with its BUNIT."""
    headers: dict[str, str]
    """The cards of every HDU as text, by its number and name."""


def read_sky_image(path: Path | str) -> SkyImage:
    """The SCI extension, or else the first image, in MJy/sr if its unit allows. Raises `InputError`.

    The uncertainty, mask and coverage come from extensions, or from files beside it such as a mosaic's `_munc`.
    """
    with _naming(path), Opener() as opener:
        layers, header, wcs = _read(path, opener)
        _add_companions(path, opener, layers)
        return SkyImage(*_converted(layers, wcs), header, wcs)


def read_for_viewing(path: Path, chip: int = 0, plane: int | None = None) -> ViewedImage:
    """As `read_sky_image`, but the image needs no WCS. `chip` chooses among a file's images, `plane` in a cube."""
    with _naming(path), Opener() as opener:
        with _open_image(path, opener) as file:
            layers = read_layers(file, chip, plane=plane)
            cards = layers["sci"].header
            science = science_hdus(file)[chip]
            header = full_astropy_header(file, science)
            extensions = _other_images(file, science, plane or 0)
            headers = {
                f"{number} {hdu.name}".strip(): hdu.astropy_header().tostring("\n", endcard=False, padding=False)
                for number, hdu in enumerate(file.hdus)
            }
            try:
                wcs = read_wcs(header, lookup_tables(file, cards))
                problem = ""
            except Unreadable as cause:
                wcs = None
                problem = str(cause)
        if plane is None:
            _add_companions(path, opener, layers, chip)
        return ViewedImage(*_converted(layers, wcs), header, cards, wcs, problem, extensions, headers)


def _other_images(file: FitsFile, science: Hdu, plane: int) -> dict[str, tuple[np.ndarray, str]]:
    chips = science_hdus(file)
    shape = without_unit_axes(science.shape)
    found = {}
    shown = chips + [hdu for role, hdu in layer_hdus(file, science).items() if role in ("error", "coverage")]
    for number, hdu in enumerate(file.hdus):
        belongs = hdu not in shown and (len(chips) == 1 or hdu.version == science.version)
        if belongs and hdu.is_image and len(hdu.shape) >= 2 and without_unit_axes(hdu.shape) == shape:
            stored = hdu.stored().reshape(-1, *shape[-2:])[plane]
            layer = FileLayer(physical_values(stored, hdu.header), hdu.header)
            found[f"{number} {hdu.name}".strip()] = scaled_image(layer, 1.0), layer.unit
    return found


def _add_companions(path: Path | str, opener: Opener, layers: FileLayers, chip: int = 0) -> None:
    def refuse(companion: Source, error: Unreadable) -> None:
        raise Unreadable(f"{plain(companion.name)}, which goes with it: {error}; correct it or move it away")

    source = file_source(Path(path))
    add_companions(
        layers, source, companions_in(source.folder), opener, on_damage=refuse, chip=chip, limit=MAX_IMAGE_BYTES
    )


def _converted(layers: FileLayers, wcs: "WCS | None") -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None, str]:
    """The image, its uncertainty, its coverage and its unit."""
    image = layers["sci"]
    area = cache(lambda: math.nan if wcs is None else pixel_areas(partial(wcs_to_sky, wcs), image.values.shape))
    factor = brightness_factor(image.unit, image.header, area)
    sci = scaled_image(image, 1.0 if factor is None else factor)
    err = scaled_sigma(layers, factor, area)
    sci[masked_pixels(layers)] = np.nan
    if err is not None:
        sci[np.isinf(err)] = np.nan
        err[np.isnan(sci)] = np.nan
    coverage = scaled_image(layers["coverage"], 1.0) if "coverage" in layers else None
    return sci, err, coverage, image.unit if factor is None else SURFACE_BRIGHTNESS


def read_image(path: Path | str) -> tuple[np.ndarray, "WCS"]:
    """The same image as floats (y, x) in the file's unit, with nothing masked, and its celestial WCS."""
    with _naming(path), Opener() as opener:
        layers, _, wcs = _read(path, opener)
    return scaled_image(layers["sci"], 1.0), wcs


@contextlib.contextmanager
def _naming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (Unreadable, OSError, ValueError) as error:
        raise InputError(f"{plain(str(path))}: {' '.join(cause_of(error).split())}") from None


def _read(path: Path | str, opener: Opener) -> tuple[FileLayers, "fits.Header", "WCS"]:
    with _open_image(path, opener) as file:
        layers = read_layers(file)
        header = full_astropy_header(file, science_hdus(file)[0])
        return layers, header, read_wcs(header, lookup_tables(file, layers["sci"].header))


@contextlib.contextmanager
def _open_image(path: Path | str, opener: Opener) -> Iterator[FitsFile]:
    with open_fits(file_source(Path(path)), opener, limit=MAX_IMAGE_BYTES) as file, as_damage():
        check_version(file.header)
        yield file
