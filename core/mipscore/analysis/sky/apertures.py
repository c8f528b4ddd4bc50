"""Standard apertures and their point-source corrections, from the MIPS handbooks and calibration papers."""

from dataclasses import dataclass

from mipscore.errors import InputError
from mipscore.instrument.arrays import Array


@dataclass(frozen=True)
class Aperture:
    """A circle and its sky annulus, as radii in arcsec. With `outer` 0 there is no annulus."""

    radius: float
    inner: float = 0.0
    outer: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.radius < float("inf") and (self.outer == 0 or 0 < self.inner < self.outer < float("inf"))):
            raise InputError(f"aperture {self}: radii must be positive, and the annulus's in rising order")

    def __str__(self) -> str:
        return f"{self.radius:g}″, " + (f"sky {self.inner:g}–{self.outer:g}″" if self.outer else "no sky annulus")


@dataclass(frozen=True)
class Correction:
    """The factor from a point source's flux in an aperture to its total flux. Published ones are good to about 5%."""

    aperture: Aperture
    factor: float
    confirmed: bool = True
    """False for a figure that has not been checked against its publication."""


_ANNULI_24 = (6, 8), (7, 13), (20, 32), (40, 50), (0, 0)
_FACTORS_24 = {
    13: (None, None, 1.17, 1.16, 1.16),
    3.5: (2.78, 2.80, 2.57, 2.56, 2.56),
    7: (None, 2.05, 1.61, 1.61, 1.61),
    20: (None, None, 1.15, 1.13, 1.12),
    35: (None, None, None, 1.082, None),
}
_CORRECTIONS = {
    24: tuple(
        Correction(Aperture(radius, *annulus), factor)
        for radius, factors in _FACTORS_24.items()
        for annulus, factor in zip(_ANNULI_24, factors, strict=True)
        if factor
    ),
    70: (Correction(Aperture(35, 39, 65), 1.22), Correction(Aperture(16, 18, 39), 2.07, confirmed=False)),
    160: (
        Correction(Aperture(24, 64, 128), 2.603),
        Correction(Aperture(32, 64, 128), 1.97, confirmed=False),
        Correction(Aperture(48, 64, 128), 1.60, confirmed=False),
    ),
}


def standard_apertures(array: Array) -> tuple[Correction, ...]:
    """The tabulated apertures of an array, the usual one first. There are none for 70 µm fine scale."""
    return () if array.fine else _CORRECTIONS.get(array.band, ())


def find_correction(array: Array, aperture: Aperture) -> Correction | None:
    """The tabulated correction whose radii are all within 1% of the aperture's. Nothing is interpolated."""
    for correction in standard_apertures(array):
        known = correction.aperture
        pairs = [(known.radius, aperture.radius), (known.outer, aperture.outer)]
        pairs += [(known.inner, aperture.inner)] if known.outer else []
        if all(abs(tabulated - given) <= 0.01 * tabulated for tabulated, given in pairs):
            return correction
    return None
