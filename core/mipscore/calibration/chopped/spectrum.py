"""From the sums along the slit to a spectrum: flux = APCORR × sum / RESPONSE."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from mipscore.calibration.chopped.slit import (
    ExtractionSettings,
    SlitPosition,
    aperture_levels,
    beam_sigma,
    enclosed,
    extract,
)
from mipscore.calibration.combine import Combined
from mipscore.errors import InputError
from mipscore.instrument.observation import CalibrationFile, Frames, Observation
from mipscore.io.tables.spectra import response_columns
from mipscore.robust import divide
from mipscore.settings import Settings, Switchable, setting

NOISY_ABOVE = 0.03
"""The fractional error above which a row is marked as noisy."""
_ROWS = 32
_ARCHIVE_WIDTH = 5.0


class WavelengthSettings(Settings):
    """Give each row its wavelength. The defaults are inferred from the published range, not a flight solution."""

    key = "wavelengths"
    title = "Wavelengths"

    start: float = setting(52.8, "Start", "At the lower edge of row 1.", unit="µm", low=40.0, high=70.0)
    dispersion: float = setting(1.7, "Dispersion", "The width of one row.", unit="µm/row", low=1.0, high=2.5)
    rows: int = setting(27, "Rows", "Those beyond hold second-order light and are left out.", low=2, high=_ROWS)
    from_table: bool = setting(True, "Prefer the table's", "Take the response table's wavelengths where it has them.")


class ResponseSettings(Switchable):
    """Convert to Jy by the SEDRESP table. Without one, the spectrum is uncalibrated."""

    key = "response"
    title = "Response"

    file: str = setting("", "Table", "A FITS or CSV response table, in place of the one in cal/.", is_file=True)
    aperture_correction: bool = setting(
        True, "Aperture correction", "Add the light of a point source that falls outside the aperture."
    )


@dataclass(frozen=True, eq=False)
class ResponseTable:
    """Arrays have one value for each row of the array, and NaN where the table has none."""

    name: str
    response: np.ndarray
    """The whole row's sum for a source of 1 Jy."""
    error: np.ndarray
    correction: np.ndarray
    wavelength: np.ndarray
    width: float
    """Of the aperture to which `correction` belongs."""
    flux_factor: float
    """That of the frames from which `response` was measured; 0 if it is not stated."""

    @classmethod
    def from_file(cls, file: CalibrationFile) -> Self:
        columns = response_columns(file)
        rows = columns.get("ROW", np.empty(0))
        if "RESPONSE" not in columns or rows.dtype.kind not in "iuf" or rows.ndim != 1 or not len(rows):
            raise InputError(f"{file.path}: unrecognised SEDRESP layout: it needs a table of ROW and RESPONSE")
        if not np.isin(rows, np.arange(1, _ROWS + 1)).all() or len(np.unique(rows)) < len(rows):
            raise InputError(f"{file.path}: ROW must hold different whole numbers from 1 to {_ROWS}")

        def column(name: str) -> np.ndarray:
            values = columns.get(name, np.full(len(rows), np.nan))
            by_row = np.full(_ROWS, np.nan)
            if values.shape != rows.shape or values.dtype.kind not in "iuf":
                raise InputError(f"{file.path}: {name} must hold one number for each ROW")
            by_row[rows.astype(int) - 1] = np.where(np.isfinite(values) & (values > 0), values, np.nan)
            return by_row

        def card(name: str, default: float) -> float:
            value = file.cards.get(name, default)
            if name in file.cards and (isinstance(value, str | bool) or not 0 < value < np.inf):
                raise InputError(f"{file.path}: the card {name} must hold a positive number")
            return float(value)

        response, error, correction, wavelength = map(column, ("RESPONSE", "RESPONSE_ERR", "APCORR", "WAVELENGTH"))
        if np.isnan(response).all():
            raise InputError(f"{file.path}: holds no positive RESPONSE")
        stated = card("APWIDTH", _ARCHIVE_WIDTH), card("FLUXCONV", 0.0)
        return cls(Path(file.path).name, response, error, correction, wavelength, *stated)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Arrays have one value for each row, from row 1 on."""

    wavelength: np.ndarray
    """µm."""
    signal: Combined
    """The sum in the aperture, on the imaging scale of MJy/sr: the mean of the positions that are on target."""
    filled: np.ndarray
    """The share of `signal` that stands in for bad pixels."""
    positions: list[SlitPosition]
    signals: list[Combined]
    """Of each position."""
    levels: Combined
    """(DCE,): the mean in the aperture before any subtraction."""
    correction: np.ndarray
    """The aperture correction that was applied."""
    response: Combined | None
    """None if the spectrum is uncalibrated."""

    @property
    def calibrated(self) -> bool:
        return self.response is not None

    @property
    def noisy(self) -> np.ndarray:
        """True for the rows whose error is above `NOISY_ABOVE` of their value."""
        return self.signal.error > NOISY_ABOVE * np.abs(self.signal.value)

    @property
    def flux(self) -> Combined:
        """Jy if `calibrated`, and otherwise `signal`. The error leaves out that of the response."""
        return self.as_flux(self.signal)

    def as_flux(self, signal: Combined) -> Combined:
        scale = 1.0 if self.response is None else self.correction / self.response.value
        return Combined(signal.value * scale, signal.error * scale)


def wavelengths(settings: WavelengthSettings, table: ResponseTable | None) -> np.ndarray:
    linear = settings.start + settings.dispersion * (np.arange(settings.rows) + 0.5)
    if table is None or not settings.from_table:
        return linear
    stated = table.wavelength[: settings.rows]
    return np.where(np.isfinite(stated), stated, linear)


def _with_lamp(signal: Combined, lamp_errors: np.ndarray) -> Combined:
    """`lamp_errors` are fractional, (flash,) or (row, flash)."""
    return Combined(signal.value, np.hypot(signal.error, signal.value * np.linalg.norm(lamp_errors, axis=-1)))


def _weighted_mean(
    signals: Sequence[Combined], filled: Sequence[np.ndarray], lamp_errors: Sequence[np.ndarray]
) -> tuple[Combined, np.ndarray]:
    """Over positions. The lamp's errors are added afterwards, as neighbouring positions share flashes."""
    value, error = np.array(signals).transpose(1, 0, 2)
    weight = np.where(np.isfinite(value), divide(np.ones(1), error**2, fill=0), 0)
    total = weight.sum(axis=0)
    mean = Combined(divide(np.nansum(weight * value, axis=0), total), np.sqrt(divide(np.ones(1), total)))
    lamp = divide(weight, total).T @ np.array(lamp_errors)
    return _with_lamp(mean, lamp), divide((weight * filled).sum(axis=0), total)


def _aperture_correction(table: ResponseTable, width: float, sigma: np.ndarray) -> np.ndarray:
    """The table's, carried over to another width by the beam's core. Without one, the core alone decides."""
    stated = table.correction[: len(sigma)]
    return np.where(np.isfinite(stated), stated * enclosed(table.width, sigma), 1) / enclosed(width, sigma)


def make_spectrum(
    observation: Observation,
    frames: Frames,
    positions: list[SlitPosition],
    *,
    extraction: ExtractionSettings,
    wavelength: np.ndarray,
    table: ResponseTable | None,
    settings: ResponseSettings,
    flux_factor: float,
) -> Spectrum:
    """`flux_factor` is the one by which the frames were calibrated."""
    sigma = beam_sigma(observation, wavelength)
    rows = slice(len(wavelength))
    sums = [extract(position, sigma, extraction) for position in positions]
    aimed = [(*each, at.lamp_errors) for each, at in zip(sums, positions, strict=True) if at.on_target]
    signal, filled = _weighted_mean(*zip(*aimed, strict=True))
    signals = [_with_lamp(each[0], at.lamp_errors) for each, at in zip(sums, positions, strict=True)]
    correction = np.ones(len(wavelength))
    response = None
    if table is not None:
        scale = flux_factor / (table.flux_factor or observation.array.flux_factor)
        response = Combined(table.response[rows] * scale, table.error[rows] * scale)
        if settings.aperture_correction:
            correction = _aperture_correction(table, extraction.width, sigma)
    levels = aperture_levels(frames, positions, extraction)
    return Spectrum(
        wavelength=wavelength,
        signal=signal,
        filled=filled,
        positions=positions,
        signals=signals,
        levels=levels,
        correction=correction,
        response=response,
    )
