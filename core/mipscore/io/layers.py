"""An image with its uncertainty, mask and coverage, from one file or from several."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mipscore.io.file_types import Companions, companions_of, split_type
from mipscore.io.fits.data import physical_values, shape_text, without_unit_axes
from mipscore.io.fits.extensions import VARIANCE_POWERS, full_header, layer_hdus, science_hdus
from mipscore.io.fits.file import FitsFile
from mipscore.io.fits.header import Header, Unreadable, escape_markup, text
from mipscore.io.limits import MAX_FILE_BYTES
from mipscore.io.sources import Opener, Source, open_fits
from mipscore.io.units import Factor, brightness_factor, unit_ratio

_LARGEST = 1e30
"""Some programs mark a blank pixel with the largest float."""


@dataclass(frozen=True, eq=False)
class FileLayer:
    """The physical values (y, x) of one HDU. `name` is its EXTNAME or its file's type, in lower case."""

    values: np.ndarray
    header: Header
    name: str = ""

    @property
    def unit(self) -> str:
        return str(self.header.get("BUNIT", "")).strip()


FileLayers = dict[str, FileLayer]
"""By role: "sci", and any of "error", "mask", "bits" (a Spitzer mask), "coverage" and "weight"."""


def read_layers(file: FitsFile, chip: int = 0, *, plane: int | None = None) -> FileLayers:
    """Of one of the images in an open file. A cube is refused unless one `plane` of it is asked for."""
    if len(file.primary.shape) == 2:
        file.primary.stored()  # on the way to any extensions, so that a compressed frame is unpacked only once
    chips = science_hdus(file)
    if len(chips) <= chip:
        raise Unreadable("holds no image")
    science = chips[chip]
    layers = {}
    shape = without_unit_axes(science.shape)
    if len(shape) > 2 and plane is None:
        raise Unreadable(f"is a cube of {shape_text(science.shape)}, not an image")
    for role, hdu in ({"sci": science} | layer_hdus(file, science)).items():
        if without_unit_axes(hdu.shape) != shape:
            raise Unreadable(f"extension {hdu.name} is {shape_text(hdu.shape)}, but the image is {shape_text(shape)}")
        header = full_header(file, hdu) if role == "sci" else hdu.header
        stored = hdu.stored().reshape(-1, *shape[-2:])[plane or 0]
        layers[role] = FileLayer(physical_values(stored, header), header, hdu.name.lower())
    return layers


def add_companions(
    layers: FileLayers,
    source: Source,
    companions: Companions,
    opener: Opener,
    *,
    on_damage: Callable[[Source, Unreadable], None],
    chip: int = 0,
    limit: int = MAX_FILE_BYTES,
) -> None:
    """Fill the roles that the image's own file lacks from the files beside it."""
    shape = layers["sci"].values.shape
    for role, companion in companions_of(source, companions):
        if role in layers:
            continue
        try:
            with open_fits(companion, opener, limit=limit) as file:
                found = read_layers(file, chip)["sci"]
            if found.values.shape != shape:
                raise Unreadable(f"is {shape_text(found.values.shape)}, but its image is {shape_text(shape)}")
            layers[role] = FileLayer(found.values, found.header, split_type(companion)[1])
        except Unreadable as error:
            on_damage(companion, error)


def masked_pixels(layers: FileLayers, fatal_bits: int = 0) -> np.ndarray:
    """(y, x): true where the mask is set, or has one of `fatal_bits` if given, or the coverage or weight is zero."""
    masked = np.zeros(layers["sci"].values.shape, bool)
    if "mask" in layers:
        # JWST keeps its verdict in bit 0; its other bits only inform.
        pattern = fatal_bits or (1 if text(layers["sci"].header, "TELESCOP") == "jwst" else -1)
        with np.errstate(invalid="ignore"):
            masked |= np.ceil(np.nan_to_num(layers["mask"].values, nan=-1)).astype(np.int64) & pattern != 0
    for role in layers.keys() & {"coverage", "weight"}:
        masked |= ~(layers[role].values > 0)
    return masked


def scaled_image(layer: FileLayer, factor: Factor) -> np.ndarray:
    """As float32, with NaN for infinities and placeholders."""
    with np.errstate(all="ignore"):
        image = (layer.values * factor).astype(np.float32, copy=False)
    image[~(np.abs(layer.values) < _LARGEST)] = np.nan
    return image


def scaled_sigma(layers: FileLayers, factor: Factor | None, pixel_area: Callable[[], Factor]) -> np.ndarray | None:
    """1σ as float32, in the unit to which `factor` takes the image; with None, in the image's own.

    It is infinite where the file says that a pixel is worthless, and NaN where it says nothing. The result is None if
    there is no uncertainty, or only a placeholder of zeros.
    """
    if "error" not in layers:
        return None
    error = layers["error"]
    power, scale = _power_and_scale(error, layers["sci"], factor, pixel_area)
    with np.errstate(all="ignore"):
        sigma = error.values if power == 1 else error.values.astype(float) ** (1 / power)
        scaled = (sigma * scale).astype(np.float32, copy=False)
    if not (sigma.min() > 0 and sigma.max() < _LARGEST):
        if not (sigma > 0).any():
            return None
        scaled[(error.values <= 0) | (sigma <= 0) | (sigma >= _LARGEST)] = np.inf
    return scaled


def _power_and_scale(
    error: FileLayer, sci: FileLayer, factor: Factor | None, pixel_area: Callable[[], Factor]
) -> tuple[int, Factor]:
    """The power of σ that the layer holds, by its name or else by its unit, and the factor for σ."""
    named = VARIANCE_POWERS.get(text(error.header, "UTYPE")) or VARIANCE_POWERS.get(error.name)
    if error.unit in ("", sci.unit):
        return named or 1, 1.0 if factor is None else factor
    for power in (1, 2, -2):
        if factor is not None and (own := brightness_factor(error.unit, sci.header, pixel_area, power)) is not None:
            return (named or 1) if power == 1 else power, own
        if (ratio := unit_ratio(error.unit, sci.unit, power)) is not None:
            return (named or 1) if power == 1 else power, ratio * (1.0 if factor is None else factor)
    units = f"{escape_markup(error.unit)}, which cannot be converted to its image's {escape_markup(sci.unit)}"
    raise Unreadable(f"its uncertainty is in {units}; correct that BUNIT")
