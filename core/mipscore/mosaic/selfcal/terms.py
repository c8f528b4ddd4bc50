"""The faults that are wide on the array, as linear terms with priors whose sizes the data set."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mipscore.mosaic.selfcal.model import Fault, Schedule
from mipscore.robust import MEDIAN_SQUARE

Sparse = Any
Kind = Literal["offset", "tilt", "gain", "flat"]
"""A value for each DCE that is added, is added as a tilt, or scales the sky; or a gain for each block of each AOR."""

_FLAT_LENGTHS = 0.5, 0.15
"""The correlation lengths of the smooth errors of the flat, in sides of the array."""
_EARLY_DCES = 4
"""The DCEs of an exposure before this one may read low."""
_MOST_FLATS = 24
_MOST_STRETCHES = 400
"""Beyond these numbers, neighbours in time share a smooth flat, or a slow offset. That keeps the time linear."""
_LARGEST_CHANGE = 30.0
"""Of a variance in one step."""
OUTLIER = 4.0
"""σ beyond which a block loses weight, and a frame's offset gets a variance of its own."""


@dataclass(eq=False)
class Term:
    """Its effect is `basis @ coefficients`, in values of one `kind`."""

    fault: Fault | None
    """None for the levels of the AORs, which are sky and are free."""
    kind: Kind
    basis: Sparse
    first_share: float = 1.0
    """A term that only adds to another starts with this share of its variance, so that the other is tried first."""
    at_pixels: tuple[np.ndarray, np.ndarray] | None = None
    """For a flat: its modes along y and along x, at every pixel."""
    variance: float = np.nan
    """Of each coefficient."""
    shown: bool = True
    """Whether the data show it."""
    coefficients: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.coefficients = np.zeros(self.basis.shape[1])

    def measure(self, squares: np.ndarray, decided: np.ndarray, significance: float) -> None:
        """Move the variance to the peak of the marginal likelihood, and judge whether the term is there at all.

        Parameters
        ----------
        squares
            Each coefficient squared, over its prior's variance.
        decided
            One minus its posterior variance over that of its prior.
        significance
            σ that the term must reach.
        """
        decided = decided.clip(0)
        if not decided.any():
            return
        if self.kind == "flat":
            # Parallel legs let a few modes pass for stripes of the sky. Those must not set the variance of all.
            well = decided > decided.max() / 4
            typical = np.median(squares[well] / decided[well]) / MEDIAN_SQUARE
            squares = np.minimum(squares, OUTLIER**2 * typical * np.maximum(decided, decided.max() / 4))
        # The coefficients that the data decide at all, as a number of equally well measured ones.
        count = decided.sum() ** 2 / (decided @ decided)
        share = float(np.clip(decided.sum() / count, 1e-3, 1 - 1e-4))
        signal_over_noise = float(squares.sum() / count) / (share * (1 - share)) - 1
        gain = count * (signal_over_noise - np.log1p(signal_over_noise)) if signal_over_noise > 0 else 0.0
        self.shown = gain > significance**2
        # A prior that is already far below the noise is not lowered further, or it could never come back.
        least = 1 / _LARGEST_CHANGE if share > 0.05 else 1
        self.variance *= float(np.clip(signal_over_noise * (1 - share) / share, least, _LARGEST_CHANGE))


def one_per_row(columns: np.ndarray, values: np.ndarray | float = 1.0, *, width: int = 0) -> Sparse:
    """A sparse matrix whose row k has `values[k]` in column `columns[k]`."""
    from scipy.sparse import csr_array

    count = len(columns)
    data = np.array(np.broadcast_to(values, count), float)
    return csr_array((data, columns, np.arange(count + 1)), shape=(count, width or int(columns.max()) + 1))


def _smooth_modes(centres: np.ndarray, size: int, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: the modes of a Gaussian process at the blocks' `centres`, and at every pixel."""

    def covariance(places: np.ndarray) -> np.ndarray:
        return np.exp(-(((places[:, None] - centres) / (length * size)) ** 2) / 2)

    variances, modes = np.linalg.eigh(covariance(centres))
    kept = variances > 3e-3 * variances.max()
    to_modes = modes[:, kept] / np.sqrt(variances[kept])
    return covariance(centres) @ to_modes, covariance(np.arange(size)) @ to_modes


def _at_most(numbers: np.ndarray, most: int) -> np.ndarray:
    return numbers // (numbers.max() // most + 1)


def flat_of_aor(schedule: Schedule) -> np.ndarray:
    """(AOR,): the number of its smooth flat."""
    return _at_most(np.arange(schedule.aors), _MOST_FLATS)


def make_terms(
    schedule: Schedule, wanted: Collection[Fault], centres: list[np.ndarray], shape: tuple[int, ...]
) -> list[Term]:
    """The levels of the AORs first, then the terms of the `wanted` faults. Blocks lie at `centres` along y and x."""
    from scipy.sparse import csr_array, kron

    terms = [Term(None, "offset", one_per_row(schedule.aor))]
    if "offsets" in wanted:
        terms.append(Term("offsets", "offset", one_per_row(_at_most(schedule.exposure, _MOST_STRETCHES))))
    if "gradient" in wanted and schedule.mirror.any():
        mirror = schedule.mirror[schedule.group] / np.abs(schedule.mirror).max()
        terms.append(Term("gradient", "tilt", one_per_row(schedule.aor, mirror)))
        terms.append(Term("gradient", "tilt", one_per_row(schedule.aor, mirror**2 - 1 / 3), first_share=0.01))
    early = schedule.dcenum < _EARLY_DCES
    if "early_dces" in wanted and early[schedule.frames].any() and not early[schedule.frames].all():
        terms.append(Term("early_dces", "gain", one_per_row(np.where(early, schedule.dcenum, 0).clip(0), early)))
    if "flat" in wanted:
        for length in _FLAT_LENGTHS:
            along_y, pixels_y = _smooth_modes(centres[0], shape[0], length)
            along_x, pixels_x = _smooth_modes(centres[1], shape[1], length)
            modes = np.kron(along_y, along_x)
            # The flat's mean is the flux calibration, which the overlaps cannot tell.
            basis = csr_array(kron(one_per_row(flat_of_aor(schedule)), modes - modes.mean(axis=0)))
            terms.append(Term("flat", "flat", basis, at_pixels=(pixels_y, pixels_x)))
    return terms


def tilt_of_rows(rows: np.ndarray, height: int) -> np.ndarray:
    """What a tilt of 1 adds to these rows: from −1 at the bottom of the array to 1 at the top."""
    return (2 * rows + 1) / height - 1
