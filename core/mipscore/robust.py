"""Robust statistics that skip NaN, and give NaN without a warning where all values are NaN."""

import numpy as np

MAD_TO_SIGMA = 1.4826
MEDIAN_SQUARE = 0.455
"""Of a unit normal distribution."""


def nanmedian(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """As `numpy.nanmedian`, which is many times slower along an axis and warns of empty slices."""
    if axis is None:
        ordered = np.sort(values, axis=None)
        known = int(ordered.searchsorted(ordered[-1])) if ordered.size and np.isnan(ordered[-1]) else ordered.size
        return np.asarray(ordered[max(known - 1, 0) // 2] / 2 + ordered[known // 2] / 2 if ordered.size else np.nan)
    if values.shape[axis] == 0:
        return np.full(np.delete(values.shape, axis), np.nan)
    ordered = np.array(np.moveaxis(values, axis, -1), order="C")
    ordered.sort()
    n = ordered.shape[-1]
    rows = ordered.reshape(-1, n)
    count = np.where(np.isnan(rows[:, -1]), np.isnan(rows).argmax(axis=1), n)
    low, high = (rows.take(np.arange(0, rows.size, n) + index) for index in (np.maximum(count - 1, 0) // 2, count // 2))
    return (low / 2 + high / 2).reshape(ordered.shape[:-1])


def robust_std(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation implied by the median absolute deviation."""
    centre = nanmedian(values, axis)
    return MAD_TO_SIGMA * nanmedian(np.abs(values - (centre if axis is None else np.expand_dims(centre, axis))), axis)


def image_noise(image: np.ndarray) -> float:
    """The rms noise from differences between neighbours, which emission hardly affects; 0 if there are none."""
    steps = np.abs(np.diff(np.where(np.isfinite(image), image, np.nan).astype(float), axis=1))
    return float(np.nan_to_num(nanmedian(steps))) * MAD_TO_SIGMA / 2**0.5


def divide(numerator: np.ndarray | np.floating, denominator: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """The ratio, or `fill` where the denominator is not positive."""
    # Dividing all and mending some is several times quicker than a masked division.
    with np.errstate(all="ignore"):
        out = np.asarray(np.divide(numerator, denominator, dtype=np.result_type(numerator, denominator, np.float32)))
    np.copyto(out, fill, where=~np.greater(denominator, 0))
    return out
