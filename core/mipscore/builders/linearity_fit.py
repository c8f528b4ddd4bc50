"""The electronic nonlinearity, from ramps under steady light.

The light is steady, so whatever makes a ramp's read differences change with its level is the electronics. Each ramp
has its own rate, and differences across a jump are left out, so neither the lamp nor cosmic rays need to be known.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.robust import divide, nanmedian

_FEWEST_DIFFERENCES = 4
_STEPS_PER_NODE = 16


@dataclass(frozen=True, eq=False)
class Sums:
    """The normal equations of each pixel, which add up over blocks of ramps."""

    matrix: np.ndarray
    """(pixel, term, term)."""
    vector: np.ndarray
    squares: np.ndarray
    count: np.ndarray
    """Degrees of freedom."""
    top: np.ndarray
    """The highest level seen."""

    def __add__(self, other: "Sums") -> "Sums":
        added = (getattr(self, name) + getattr(other, name) for name in ("matrix", "vector", "squares", "count"))
        return Sums(*added, np.maximum(self.top, other.top))  # type: ignore[call-arg]


def _sums(target: np.ndarray, terms: np.ndarray, *, use: np.ndarray, level: np.ndarray, pixels: int) -> Sums:
    """From (difference, ramp) and (term, difference, ramp), each with its mean over the ramp subtracted."""
    rows = np.concatenate([terms, target[None]]) * use
    rows = rows.reshape(len(rows), -1, pixels)
    products = np.einsum("inp,jnp->pij", rows, rows)
    count = np.maximum(use.sum(axis=0) - 1, 0).reshape(-1, pixels).sum(axis=0)
    top = np.where(use, level, 0).reshape(-1, pixels).max(axis=0)
    return Sums(products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1], count, top)


def _differences(reads: np.ndarray, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each difference, the level at its middle, and whether to use it."""
    reads = np.nan_to_num(reads.astype(float))
    difference = np.diff(reads, axis=0)
    # With no saturation level to go by, a ramp's last rise may have been cut short, which would look like curvature.
    step = np.nan_to_num(nanmedian(np.where(linked, difference, np.nan), axis=0))
    use = linked & (reads[:-1] < np.where(linked, reads[1:], -np.inf).max(axis=0) - 1.5 * step)
    return difference, (reads[1:] + reads[:-1]) / 2, use & (use.sum(axis=0) >= _FEWEST_DIFFERENCES)


def _ramp_mean(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    return divide((values * use).sum(axis=-2, keepdims=True), use.sum(axis=0).astype(float), fill=0)


def gain_sums(reads: np.ndarray, linked: np.ndarray, pixels: int, *, degree: int, full_scale: float) -> Sums:
    """For log gain = Σ aⱼ (raw / full scale)ʲ, from raw reads (read, ramp) of one DCE's pixels after another's."""
    difference, level, use = _differences(reads, linked)
    rate = _ramp_mean(difference, use)
    powers = (level / full_scale) ** np.arange(1, degree + 1)[:, None, None]
    return _sums(difference - rate, rate * (powers - _ramp_mean(powers, use)), use=use, level=level, pixels=pixels)


def quadratic_sums(reads: np.ndarray, linked: np.ndarray, guess: np.ndarray) -> Sums:
    """For q in m = s − q s², from m in DN since the reset: one Newton step from each pixel's `guess`.

    A difference goes as √(1 − 4 q m). The top of the parabola, where that vanishes, is left out.
    """
    difference, level, use = _differences(reads, linked)
    q = np.resize(guess, reads.shape[1])
    use &= 4 * q * level < 0.8
    gain = np.sqrt(np.maximum(1 - 4 * q * level, 0.2))
    rate = divide(_ramp_mean(difference, use), _ramp_mean(gain, use), fill=0)
    change = -2 * level / gain
    term = rate * (change - gain * divide(_ramp_mean(change, use), _ramp_mean(gain, use), fill=0))
    return _sums(difference - rate * gain + q * term, term[None], use=use, level=level, pixels=len(guess))


def solve_pooled(sums: Sums) -> np.ndarray:
    """Coefficients (pixel, term), shrunk toward the array's mean, the more so the noisier the pixel's own fit."""
    terms = sums.vector.shape[1]
    known = (sums.count > 10 * terms) & (np.linalg.matrix_rank(sums.matrix) == terms)
    inverse = np.linalg.pinv(sums.matrix)
    own = np.einsum("pij,pj->pi", inverse, sums.vector)
    variance = divide(sums.squares - (own * sums.vector).sum(axis=1), sums.count - float(terms))
    noise = inverse * np.fmax(variance, 1 / 12)[:, None, None]
    if not known.any():
        return np.full_like(own, np.nan)
    size = np.trace(noise, axis1=1, axis2=2)
    well_measured = known & (size <= 4 * np.median(size[known]))
    centre = own[well_measured].mean(axis=0)
    typical = noise[well_measured].mean(axis=0)
    spread = (own[well_measured] - centre).T @ (own[well_measured] - centre) / well_measured.sum()
    eigenvalues, eigenvectors = np.linalg.eigh(spread - typical)
    prior = eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T + 0.05 * typical
    own_weight = np.where(known[:, None, None], prior @ np.linalg.pinv(prior + noise), 0)
    return centre + np.einsum("pij,pj->pi", own_weight, own - centre)


def correction_table(coefficients: np.ndarray, top: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(node, pixel): the DN to add at evenly spaced nodes from 0. The gain is 1 at 0, and is held above `top`."""
    edges = np.linspace(0, nodes[-1], (len(nodes) - 1) * _STEPS_PER_NODE + 1)
    level = np.minimum((edges[1:, None] + edges[:-1, None]) / 2, top) / nodes[-1]
    log_gain = sum(column * level**power for power, column in enumerate(coefficients.T, start=1))
    added = np.cumsum(np.expm1(-log_gain) * edges[1], axis=0)
    return np.vstack([np.zeros(len(top)), added[_STEPS_PER_NODE - 1 :: _STEPS_PER_NODE]])
