"""The drift of each 70 µm pixel about its column's. They all see the same sky, so this needs no model of it."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.knots import Knots, knot_sums
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.robust import divide, nanmedian, robust_std


@kernel()
def _solve_tridiagonal(diagonal: np.ndarray, beside: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One symmetric system for each column of the (knot, n) arrays."""
    pivot = diagonal.copy()
    x = right.copy()
    for k in range(1, len(x)):
        for p in range(x.shape[1]):
            factor = beside[k - 1, p] / pivot[k - 1, p]
            pivot[k, p] -= factor * beside[k - 1, p]
            x[k, p] -= factor * x[k - 1, p]
    for p in range(x.shape[1]):
        x[-1, p] /= pivot[-1, p]
    for k in range(len(x) - 2, -1, -1):
        for p in range(x.shape[1]):
            x[k, p] = (x[k, p] - beside[k, p] * x[k + 1, p]) / pivot[k, p]
    return x


def _excess_variance(values: np.ndarray, variance: np.ndarray) -> float:
    """That of `values` beyond their noise; 0 if it is not significant."""
    values = values.astype(np.float32)
    variance = variance.astype(np.float32)
    known = np.isfinite(values + variance)
    known[known] = variance[known] < 3 * nanmedian(variance[known])
    if known.sum() < 4:
        return 0.0
    limit = 4 * robust_std(values[known])
    noise = variance[known].mean()
    excess = float(np.mean(values[known].clip(-limit, limit) ** 2) - noise)
    return excess if excess > TUNING.walk_significance * noise / np.sqrt(known.sum()) else 0.0


def fit_pixel_drift(knots: Knots, column: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit an offset and a random walk, both of measured size, to each pixel's residuals.

    Parameters
    ----------
    column
        (pixel,): numbered from 0.
    residuals, weights
        (frame, pixel): MJy/sr, and one over their variance.

    Returns
    -------
    numpy.ndarray
        (frame, pixel), MJy/sr, with a mean of zero in each column.
    """
    total, weight, diagonal, beside = knot_sums(residuals, weights, knots.left, knots.fraction, knots.count)
    mean = divide(total, weight)
    variance = divide(diagonal, weight**2)
    lag = min(TUNING.walk_lag, knots.count - 1)
    within = knots.aor[lag:] == knots.aor[:-lag]
    walk = _excess_variance((mean[lag:] - mean[:-lag])[within], (variance[lag:] + variance[:-lag])[within]) / lag
    offset = _excess_variance(mean, variance)
    floor = 1e-6 / max(diagonal.mean(), 1e-30)
    link = np.append(1 / (max(walk, floor) * knots.steps), 0)[:, None]
    prior = link + np.roll(link, 1) + 1 / (max(offset, floor) * np.bincount(knots.aor)[knots.aor, None])
    drift = _solve_tridiagonal(diagonal + prior, beside - link, total)
    members = np.eye(column.max() + 1)[column]
    return knots.at_frames(drift - (drift @ members / members.sum(axis=0))[:, column])
