"""Combine many frames into one calibration image."""

from typing import NamedTuple

import numpy as np

from mipscore.robust import divide, nanmedian, robust_std

_CLIP = 3.5
_FEWEST_BLANK = 3


class Combined(NamedTuple):
    """NaN where no frame has a value."""

    value: np.ndarray
    error: np.ndarray


def clipped_mean(values: np.ndarray, errors: np.ndarray) -> Combined:
    """The weighted mean along the first axis, without values that are outliers by both their error and the scatter.

    `errors` may be too small, as when the detector drifts, so the result's error is scaled up to the scatter.
    """
    usable = np.isfinite(values) & (errors > 0)
    values = np.where(usable, values, np.nan)
    errors = np.where(usable, errors, np.nan)
    deviation = (values - nanmedian(values, axis=0)) / errors
    kept = np.abs(deviation) <= _CLIP * np.fmax(robust_std(deviation, axis=0), 1)
    weights = np.where(kept, 1 / errors.astype(float) ** 2, 0)
    total = weights.sum(axis=0)
    mean = divide(np.nansum(weights * values, axis=0), total)
    excess = divide(np.nansum(weights * (values - mean) ** 2, axis=0), kept.sum(axis=0) - 1.0)
    return Combined(mean, np.sqrt(divide(np.fmax(excess, 1), total)))


def median(values: np.ndarray, errors: np.ndarray) -> Combined:
    """The median, as in Gordon et al. (2005). Its error is √(π/2) times the mean's."""
    return Combined(nanmedian(values, axis=0), np.sqrt(np.pi / 2) * clipped_mean(values, errors).error)


def normalised(image: Combined) -> Combined:
    """With a median of 1, and NaN where there is no response."""
    value = np.where(image.value > 0, image.value, np.nan)
    level = nanmedian(value)
    return Combined(value / level, np.where(image.value > 0, image.error / level, np.nan))


def flat_field(sci: np.ndarray, err: np.ndarray, source: np.ndarray, *, by_median: bool = False) -> Combined:
    """The response to uniform sky, from dithered frames (frame, y, x) whose sky levels may differ.

    Measurements where `source` is true are left out, except in a pixel that has hardly any others.
    """
    enough = (np.isfinite(sci) & ~source).sum(axis=0) >= _FEWEST_BLANK
    blank = np.where(source & enough, np.nan, sci)
    flat = normalised(Combined(nanmedian(blank, axis=0), np.ones(sci.shape[1:])))
    for _ in range(2):
        level = nanmedian((blank / flat.value).reshape(len(sci), -1), axis=1)[:, None, None]
        scaled = divide(blank, level)
        errors = divide(err, level)
        flat = normalised(median(scaled, errors) if by_median else clipped_mean(scaled, errors))
    return flat
