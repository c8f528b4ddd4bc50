"""A mosaic to look at, measure and compare: that of a result, or any FITS image."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.image_facts import array_of
from mipscore.analysis.sky.photometry import (
    JY_PER_SQUARE_ARCSEC,
    Photometry,
    mark_saturation,
    measure_aperture,
    resample,
)
from mipscore.errors import InputError
from mipscore.instrument.arrays import Array
from mipscore.instrument.cautions import source_cautions
from mipscore.io.file_types import split_type
from mipscore.io.fits.header import Header, Unreadable
from mipscore.io.images import ViewedImage, read_for_viewing
from mipscore.io.regions.placing import ImagePixels
from mipscore.io.sources import Source
from mipscore.io.units import is_native
from mipscore.mosaic.coadd import Mosaic, coadd_weights
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.mosaic.weights import Weights
from mipscore.pipeline.error_records import ErrorRecords, read_error_records
from mipscore.pipeline.export import provenance
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.wording import plain

Layer = str
"""One of "image", "uncertainty", "coverage" and `COADDED_LAYERS`, or the number and name of a file's extension."""
COADDED_LAYERS: dict[Layer, str] = {"removed": "removed_image", "before": "before_image", "halves": "halves_image"}
"""Those that take a moment on first use, and where `MosaicProducts` keeps them."""
MJY_PER_SR = "MJy/sr"
_COMPACT = 6.0
"""Beams: the largest radius of an aperture that is meant for a point source."""


@dataclass(frozen=True, eq=False)
class SkyMap:
    mosaic: Mosaic
    result: Result | None = None
    """None for a file."""
    name: str = ""
    unit: str = MJY_PER_SR
    """Differs from MJy/sr only for a file whose unit cannot be converted. Empty if the file states none."""
    file: ViewedImage | None = None
    wcs_problem: str = ""
    """Why the image has no place on the sky. Its grid is then a stand-in with 1″ pixels, so angles count pixels."""
    records: ErrorRecords = field(default_factory=ErrorRecords)
    """Of an exported file."""
    stated_array: Array | None = None
    """The user's word, for a file that names none."""

    @classmethod
    def of(cls, result: Result) -> Self:
        return cls(result.sky.mosaic, result)

    @classmethod
    def read(cls, path: Path, chip: int = 0, plane: int | None = None, *, needs_wcs: bool = True) -> Self:
        """The image keeps its own pixels. Raises `InputError`."""
        image = read_for_viewing(path, chip, plane)
        (rows, columns) = image.sci.shape
        problem = image.wcs_problem
        grid = Grid.centred((rows, columns), 180.0, 0.0, 1.0)
        if image.wcs is not None:
            try:
                grid = Grid.from_wcs(image.wcs, image.sci.shape)
            except Unreadable as cause:
                problem = str(cause)
        if problem and needs_wcs:
            raise InputError(f"{plain(str(path))}: {problem}")
        records = read_error_records(path) if "FORMATV" in image.header else ErrorRecords()
        err = _unknown(grid) if image.err is None else image.err
        cov = _unknown(grid) if image.coverage is None else image.coverage
        return cls(Mosaic(image.sci, err, cov, grid), None, plain(path.name), image.unit[:30], image, problem, records)

    @property
    def grid(self) -> Grid:
        return self.mosaic.grid

    @property
    def on_sky(self) -> bool:
        """If not, the RA and Dec that the grid gives mean nothing, and must not be shown or saved."""
        return not self.wcs_problem

    @property
    def has_flux(self) -> bool:
        """Whether an aperture on it holds a flux in Jy."""
        return self.on_sky and self.unit == MJY_PER_SR

    @cached_property
    def array(self) -> Array:
        """The detector that took it; see `array_of`."""
        if self.result:
            return self.result.observation.array
        return self.stated_array or array_of(self._cards if self.on_sky else {}, self.grid)

    @property
    def _cards(self) -> Header:
        return {} if self.file is None else self.file.cards

    @property
    def pixels(self) -> ImagePixels:
        """For placing regions that were drawn in its pixels."""
        return ImagePixels(self.grid.to_sky, self.grid.pixel_size, self._cards)

    @property
    def summary(self) -> list[str]:
        """A file's target, band, size and any change of unit, as short phrases."""
        stated = str(self._cards.get("BUNIT", ""))
        (rows, columns) = self.grid.shape
        phrases = [str(self._cards.get("OBJECT") or self.name)]
        if self.array.band:
            phrases.append(f"MIPS {self.array.band} µm")
        size = f"{columns} × {rows} pixels"
        phrases.append(f"{size} of {self.grid.pixel_size:.4g}″" if self.on_sky else size)
        if self.unit == MJY_PER_SR and stated and not is_native(stated):
            phrases.append(f"converted from {stated}")
        return list(filter(None, phrases))

    @property
    def is_filtered(self) -> bool:
        """Whether the file's name says that the archive has taken out the extended emission."""
        return split_type(Source("", "", self.name, 0))[1] in ("mfilt", "fbcd")

    @property
    def layers(self) -> list[Layer]:
        if self.file is None:
            return ["image", "uncertainty", "coverage", *(COADDED_LAYERS if self.result else ())]
        planes = {"image": self.file.sci, "uncertainty": self.file.err, "coverage": self.file.coverage}
        return [name for name, plane in planes.items() if plane is not None] + list(self.file.extensions)

    def layer(self, layer: Layer) -> np.ndarray:
        """NaN where there are no data, or there is no such layer."""
        if layer not in self.layers:
            return _unknown(self.grid)
        if self.file and layer in self.file.extensions:
            return self.file.extensions[layer][0]
        if self.result and layer in COADDED_LAYERS:
            return getattr(self.result.sky, COADDED_LAYERS[layer])
        if layer == "coverage":
            return np.where(self.mosaic.cov > 0, self.mosaic.cov, np.nan)
        return self.mosaic.sci if layer == "image" else self.mosaic.err

    def unit_of(self, layer: Layer) -> str:
        """Empty if unknown."""
        if layer == "coverage":
            return "frames" if self.result or self.array.band else ""
        return self.file.extensions[layer][1][:30] if self.file and layer in self.file.extensions else self.unit

    def layer_on(self, layer: Layer, grid: Grid) -> np.ndarray:
        return self.layer(layer) if grid == self.grid else resample(self.layer(layer), self.grid, grid)

    def headers(self) -> dict[str, str]:
        """The cards of each HDU as text. For a result, those that an export would write."""
        if self.result is None:
            return self.file.headers if self.file else {}
        header = provenance(self.result, "mosaic")
        header.update(self.grid.cards(), BUNIT=self.unit)
        return {"as it would be exported": header.tostring("\n", endcard=False, padding=False)}

    def pixel_of(self, position: tuple[float, float]) -> tuple[float, float]:
        """x and y of an RA and Dec."""
        x, y = self.grid.to_pixel(*position)
        return float(x), float(y)

    def position_of(self, x: float, y: float) -> tuple[float, float]:
        ra, dec = self.grid.to_sky(x, y)
        return float(ra), float(dec)

    def is_near(self, position: tuple[float, float]) -> bool:
        """Whether a position belongs to this field, though it may lie just off this band's mosaic."""
        (x, y) = self.pixel_of(position)
        (rows, columns) = self.grid.shape
        return bool(np.hypot(x - columns / 2, y - rows / 2) < np.hypot(rows, columns))

    def measure(self, position: tuple[float, float], aperture: Aperture, array: Array) -> Photometry:
        """On the map's own pixels. There is no flux unless the unit is a surface brightness."""
        x, y = self.pixel_of(position)
        if not self.has_flux or not np.isfinite(x + y):
            return Photometry()
        found = measure_aperture(self.mosaic, x, y, aperture, array, *self.error_model)
        return self.checked(found, array, is_compact=aperture.radius <= _COMPACT * (array.mips or array).fwhm)

    def checked(self, found: Photometry, array: Array, *, is_compact: bool = False) -> Photometry:
        """A measurement of this map, with its saturation flag and its cautions."""
        band = (array.mips or array).band
        (total, error) = found.corrected or (found.flux, found.error)
        cautions = source_cautions(band, total * (total > 3 * error), self.linearised, is_compact, found.peak)
        saturated = self.result.sky.saturated if self.result else self.records.saturated
        return replace(mark_saturation(found, self.grid, saturated), cautions=tuple(cautions))

    @property
    def error_model(self) -> tuple[Overlaps | None, Weights | None, Uncertainty | None]:
        """The `overlaps`, `weights` and `drifts` of `flux_error`, as far as they are known."""
        if self.result is None:
            return None, None, self.records.drifts
        return self.result.sky.overlaps, self.weights, self.result.sky.uncertainty

    @property
    def linearised(self) -> bool:
        """Whether the Ge flux nonlinearity is corrected."""
        return self.result.linearised if self.result else self._cards.get("FLUXNL") is True

    def pixel_sum(self, position: tuple[float, float], aperture: Aperture) -> Photometry:
        """As `measure`, in any unit: `flux` and `error` are sums of pixel values, and no correction applies."""
        x, y = self.pixel_of(position)
        if not np.isfinite(x + y):
            return Photometry()
        found = measure_aperture(self.mosaic, x, y, aperture, self.array)
        per_pixel = JY_PER_SQUARE_ARCSEC * abs(float(np.linalg.det(self.grid.scale_at(x, y))))
        return replace(found, flux=found.flux / per_pixel, error=found.error / per_pixel, correction=None)

    @cached_property
    def weights(self) -> Weights | None:
        if self.result is None:
            return None
        sky = self.result.sky
        return coadd_weights(sky.frames.sci, sky.frames.err, sky.usable, sky.coadding)


def _unknown(grid: Grid) -> np.ndarray:
    return np.broadcast_to(np.float32(np.nan), grid.shape)


def plan_changes(old: Plan, new: Plan) -> list[str]:
    """What differs, as phrases such as "Jumps threshold 4 → 5"."""
    changes = []
    for change in new.settings_changed_from(old):
        label = "" if change.is_switch else f" {change.setting.label.lower()}"
        changes.append(f"{change.step.title}{label} {change.describe_values()}")
    lists = {"edits": "hand edits", "tunings": "latent values set by hand", "regions": "marks on the mask"}
    return changes + [label for name, label in lists.items() if getattr(old, name) != getattr(new, name)]
