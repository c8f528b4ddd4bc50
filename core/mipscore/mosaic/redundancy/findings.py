"""What the map-maker removed, and what it could not know."""

from dataclasses import dataclass, field

import numpy as np

from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic.geometry.cells import smooth
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.mosaic.source_mask import SourceMask
from mipscore.robust import divide

LARGE_SCALE = 3.0
"""FWHM of the smoothing, in beams, above which structure counts as large."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """From simulations of the observation with the sky and drifts that were measured. All in MJy/sr."""

    sky_rms: float
    drift_rms: float
    """Both are NaN if nothing was fitted, and the error is known only from two halves of the data."""
    large_scale: float
    """The rms error of the mosaic, once it is smoothed to `LARGE_SCALE` beams."""
    stripes: np.ndarray
    """(simulation, y, x) on `grid`: the drift that was left in each."""
    grid: Grid
    tilt: float = 0.0
    """The rms error of a plane through the mosaic, where that is not part of `large_scale`."""

    def variance_of(self, terms: np.ndarray, ra: np.ndarray, dec: np.ndarray) -> float:
        """What the drift that is left adds to the variance of Σ terms × mosaic at these positions."""
        x, y = self.grid.to_pixel(ra, dec)
        row = np.rint(y).astype(int).clip(0, self.grid.shape[0] - 1)
        column = np.rint(x).astype(int).clip(0, self.grid.shape[1] - 1)
        return float(np.mean((self.stripes[:, row, column] @ terms) ** 2))


def describe_errors(left: np.ndarray, noise: np.ndarray, weight: np.ndarray, beam: float) -> tuple[float, np.ndarray]:
    """`Uncertainty.large_scale` and `stripes`, from (simulation, y, x) maps of the drift left and of the noise."""
    seen = weight > 0
    left = TUNING.allowance * (left - left[:, seen].mean(axis=1)[:, None, None])
    smoothed = smooth(left + noise, seen, LARGE_SCALE * beam / FWHM_PER_SIGMA)[0][:, seen]
    # An aperture also reaches the empty cells between the pixels' tracks.
    stripes = np.where(seen, left, np.nan_to_num(smooth(left, seen, 1.0)[0]))
    return float(np.sqrt(np.mean(np.var(smoothed, axis=1, dtype=float)))), np.array(stripes, np.float32)


@dataclass(frozen=True, eq=False)
class Redundancy:
    """What was removed, in MJy/sr."""

    signatures: dict[str, np.ndarray]
    """By name, those that were significant: (frame, live pixel)."""
    live: np.ndarray
    mask: SourceMask
    """Where the sky was free to be rougher than usual."""
    changes: tuple[float, ...]
    """The rms of what each iteration added."""
    converged: bool
    uncertainty: Uncertainty | None = None
    """None where no prior was used."""
    has_drift: bool = False
    afterglow: tuple[float, float] | None = None
    """The share of steady sky that it adds, and its error; None if none was removed."""
    unsteady: np.ndarray = field(default_factory=lambda: np.ones(1, np.float32))
    """(live pixel,): the factor by which each one's errors were too small."""
    parallel_legs: bool = False
    anchored: bool = True
    """Whether `mask` was used."""

    def findings(self) -> list[str]:
        """Phrases for the user."""
        parts = ["removed " + ", ".join(self.signatures) if self.signatures else "nothing significant to remove"]
        if self.afterglow:
            parts.append("afterglow of {:.1%} ± {:.1%}".format(*self.afterglow))
        if count := int(np.count_nonzero(self.unsteady > 1)):
            pixels = "pixels" if count > 1 else "pixel"
            parts.append(f"{count} unsteady {pixels} given less weight")
        if known := self.uncertainty:
            parts.append(f"diffuse sky {known.sky_rms:.2g} and drift {known.drift_rms:.2g} MJy/sr rms")
            parts.append(f"large-scale structure is uncertain by {known.large_scale:.2g} MJy/sr")
            if self.parallel_legs:
                parts.append("the legs are all parallel, so a gradient or a broad band across them may be drift or sky")
        if not self.converged:
            parts.append(f"still changing after {len(self.changes)} iterations")
        return parts

    def history(self, y: int, x: int) -> dict[str, np.ndarray]:
        """Each signature of one pixel, by frame."""
        pixel = np.count_nonzero(self.live.ravel()[: y * self.live.shape[1] + x])
        return {name: each[:, pixel] for name, each in self.signatures.items() if self.live[y, x]}


def weighted_rms(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(divide((weights * values**2).sum(dtype=float), weights.sum(dtype=float), fill=0)))


def typical_noise(weights: np.ndarray) -> float:
    """Of one measurement."""
    return float(np.sqrt(np.count_nonzero(weights) / weights.sum(dtype=float)))


def significant(signatures: dict[str, np.ndarray], noise: float) -> dict[str, np.ndarray]:
    return {name: each for name, each in signatures.items() if np.abs(each).max() > 1e-2 * noise}
