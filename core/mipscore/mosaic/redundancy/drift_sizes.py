"""Measure how large the drifts are, and whether the sky between the sources is blank."""

from dataclasses import dataclass

import numpy as np

from mipscore.mosaic.redundancy.knots import Knots, knot_sums
from mipscore.robust import MAD_TO_SIGMA, divide, nanmedian

PIXEL, COLUMN, ARRAY = range(3)
_LAG = 3
"""Knots between the times that are compared to measure the size of a drift."""
_FRAME_LAG = 10


@dataclass(frozen=True)
class DriftSizes:
    """Variances for a pixel, a column and the array, (MJy/sr)²; 0 for a part that is not significant."""

    offset: tuple[float, float, float]
    walk: tuple[float, float, float]
    """Per knot spacing."""


def _excess(values: np.ndarray, variance: np.ndarray, significance: float) -> float:
    """The variance of `values` beyond their noise, robustly, or 0 if there is no significant one."""
    known = np.isfinite(values + variance)
    if known.sum() < 4:
        return 0.0
    values, variance = values[known], variance[known]
    typical = variance < 3 * np.median(variance)
    values, noise = values[typical], variance[typical].mean()
    limit = 4 * MAD_TO_SIGMA * np.median(np.abs(values))
    excess = float(np.mean(values.clip(-limit, limit) ** 2) - noise)
    return excess if excess > significance * noise * np.sqrt(4 / len(values)) else 0.0


def _contrast(mean: np.ndarray, variance: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel against its two neighbours, which smooth sky does not touch; scaled to one pixel's variance."""
    mean, variance = np.moveaxis(mean, axis, 0), np.moveaxis(variance, axis, 0)
    contrast = (mean[1:-1] - (mean[2:] + mean[:-2]) / 2) / np.sqrt(1.5)
    return np.moveaxis(contrast, 0, axis), np.moveaxis(
        (variance[1:-1] + (variance[2:] + variance[:-2]) / 4) / 1.5, 0, axis
    )


def _average(mean: np.ndarray, variance: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    weight = np.nan_to_num(divide(np.ones(1), variance))
    total = weight.sum(axis=axis, keepdims=True)
    return divide(np.nansum(weight * mean, axis=axis, keepdims=True), total), divide(np.ones(1), total)


def _knot_means(
    knots: Knots, live: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(knot, y, x): the mean around each knot and its variance; NaN where there is none."""
    total, weight, squares, _ = knot_sums(values, weights, knots.left, knots.fraction, knots.count)
    mean, variance = np.full((2, knots.count, *live.shape), np.nan)
    mean[:, live], variance[:, live] = divide(total, weight), divide(squares, weight**2)
    return mean, variance


def _change_over(knots: Knots, mean: np.ndarray, variance: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The change of `_knot_means` over `lag` knots within one AOR, and its variance."""
    within = knots.aor[lag:] == knots.aor[:-lag]
    return (mean[lag:] - mean[:-lag])[within], (variance[lag:] + variance[:-lag])[within]


def measure_drift(
    knots: Knots, live: np.ndarray, columns: bool, values: np.ndarray, weights: np.ndarray, significance: float
) -> DriftSizes:
    """How large the drifts are, from measurements less the background. `columns` if pixels drift by the column."""
    means = _knot_means(knots, live, values, weights)
    lag = min(_LAG, knots.count - 1)
    rows = max(int(np.median(live.sum(axis=0)[live.any(axis=0)])), 1)
    sizes = []
    for mean, variance in (_average(*means, axis=0), _change_over(knots, *means, lag)):
        pixel = _excess(*_contrast(mean, variance, 1 if columns else 2), significance)
        by_column = _average(mean, variance + pixel, axis=1)
        column = _excess(*_contrast(*by_column, 2), significance) if columns and rows > 1 else 0.0
        overall = _average(by_column[0], by_column[1] + column, axis=2)
        sizes.append((pixel, column, _excess(*overall, 0.0)))
    # The level of a whole AOR is left free, since its sky may differ from another's.
    offset = (
        sizes[0][PIXEL],
        sizes[0][COLUMN],
        max(float(np.nanvar(means[0])) if np.isfinite(means[0]).any() else 0, 0),
    )
    return DriftSizes(offset, (sizes[1][PIXEL] / lag, sizes[1][COLUMN] / lag, sizes[1][ARRAY] / lag))


def _far_differs_more(strips: np.ndarray, near: int) -> bool:
    """Whether strips of the array (time, strip) differ more from those far away than from those `near`."""
    far = 2 * int(np.isfinite(strips).any(axis=0).sum()) // 3
    if far <= near:
        return False
    spreads = [np.abs(strips[:, gap:] - strips[:, :-gap]) for gap in (near, far)]
    count = min(np.isfinite(each).sum() for each in spreads)
    return bool(count >= 10 and nanmedian(spreads[1]) > (1.15 + 5 / np.sqrt(count)) * nanmedian(spreads[0]))


def sky_has_structure(dces: np.ndarray, live: np.ndarray, values: np.ndarray, weights: np.ndarray, beam: float) -> bool:
    """Whether the measurements see emission such as cirrus, rather than blank sky.

    Take the change over a minute or two, which cancels each pixel's offset. Noise, drift and faint point sources make
    two strips of the array differ by as much whether they are near or far apart. Extended emission makes the far ones
    differ more. Rows are tried as well as columns, since they are free of the columns' drift.
    """
    knots = Knots(dces, 60.0)
    change = _change_over(knots, *_knot_means(knots, live, values, weights), min(2, knots.count - 1))
    if _far_differs_more(_average(*change, axis=1)[0][:, 0], round(beam)):
        return True
    bands = np.nonzero(live)[0][:, None] // round(2 * beam) == np.arange(len(live) // round(2 * beam))
    frames = np.flatnonzero(weights.any(axis=1))
    later, earlier = frames[_FRAME_LAG:], frames[:-_FRAME_LAG]
    both = np.minimum(weights[later], weights[earlier]) * (dces["aorkey"][later] == dces["aorkey"][earlier])[:, None]
    enough = (both > 0).astype(np.float32) @ bands > 0.7 * bands.sum(axis=0)
    return _far_differs_more(divide((both * (values[later] - values[earlier])) @ bands, (both @ bands) * enough), 1)
