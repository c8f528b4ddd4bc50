"""The table of fluxes: its columns and its flags."""

import math
from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np

from mipscore.analysis.sky.photometry import Photometry
from mipscore.analysis.sources.fitting import Fit


class SourceFlag(IntFlag):
    """Bits of the FLAGS column. The values are public, and NOTES holds the names in lower case."""

    SATURATED = 1
    EDGE = 2
    LOW_COVERAGE = 4
    NO_DATA = 8
    BLENDED = 16
    POOR_FIT = 32
    NOISE_ONLY = 64
    NONLINEAR = 128
    BLUE_LEAK = 256


FLAG_MEANINGS = {
    SourceFlag.SATURATED: "the core is saturated or empty, so the flux is too low",
    SourceFlag.EDGE: "part of the aperture, or half of the annulus, has no data",
    SourceFlag.LOW_COVERAGE: "the coverage is under half of the median",
    SourceFlag.NO_DATA: "there are too few data for a flux",
    SourceFlag.BLENDED: "another source of the table adds its light",
    SourceFlag.POOR_FIT: "the PSF does not fit, so the source is extended or blended",
    SourceFlag.NOISE_ONLY: "the error leaves out stripes and structure in the sky, and may be far too small",
    SourceFlag.NONLINEAR: "flux nonlinearity matters and is not corrected",
    SourceFlag.BLUE_LEAK: "if this is a star, the blue leak makes its flux wrong",
}


@dataclass(frozen=True)
class Row:
    name: str
    ra: float
    dec: float
    found: Photometry
    radius: float
    """Arcsec; NaN for a shape other than a circle."""
    fit: Fit | None = None
    flags: SourceFlag = SourceFlag(0)  # noqa: RUF009

    @property
    def total(self) -> tuple[float, float]:
        """The flux of a point source and its error, in Jy."""
        return (self.fit.flux, self.fit.error.total) if self.fit else self.found.corrected or (math.nan, math.nan)


def make_table(rows: list[Row], calibration_error: float, colour: float | None, meta: dict[str, Any]) -> Any:
    """A `QTable`. `calibration_error` is a fraction, and `colour` is the colour correction K if one was asked for."""
    from astropy.table import Column, QTable

    table = QTable(meta=meta | {"RADESYS": "ICRS"})

    def add(name: str, values: Any, unit: str | None, description: str, kind: Any = float) -> None:
        table[name] = Column(np.array(values, kind), unit=unit, description=description)

    flux = np.array([each.found.flux for each in rows])
    total, total_error = np.reshape([each.total for each in rows], (-1, 2)).T
    add("NAME", [each.name for each in rows], None, "As given, or a running number", str)
    add("RA", [each.ra for each in rows], "deg", "ICRS, where it was measured")
    add("DEC", [each.dec for each in rows], "deg", "ICRS")
    add("FLUX", flux, "Jy", "In the aperture, less the sky")
    add("FLUX_ERR", [each.found.error for each in rows], "Jy", "1 sigma, without the calibration")
    add("FLUX_TOTAL", total, "Jy", "Of a point source: corrected for the aperture, or fitted")
    add("FLUX_TOTAL_ERR", total_error, "Jy", "1 sigma, without the calibration")
    add("CAL_ERR", calibration_error * np.abs(np.where(np.isnan(total), flux, total)), "Jy", "Shared by all sources")
    if colour is not None:
        add("FLUX_COLOUR", total / colour, "Jy", "FLUX_TOTAL, corrected for the spectrum")
        add("FLUX_COLOUR_ERR", total_error / colour, "Jy", "1 sigma, without the calibration")
    add("SKY", [each.found.sky for each in rows], "MJy/sr", "What was subtracted from the aperture")
    add("RADIUS", [each.radius for each in rows], "arcsec", "Of the aperture")
    add("FLAGS", [each.flags for each in rows], None, "The sum of the bits that NOTES names", np.int32)
    add("NOTES", [" ".join(str(flag.name).lower() for flag in each.flags) or "ok" for each in rows], None, "", str)
    return table
