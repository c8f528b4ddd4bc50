"""Tell which measurements fall on a source without looking at the measurements themselves.

Choosing by a pixel's own value would favour its upward noise, and bias any ratio between two reductions of it.
"""

import numpy as np

from mipscore.robust import divide, robust_std

_SIGNIFICANCE = 4.0


def source_signal(excess: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the mean `excess` over the background of the four adjacent pixels; 0 where that may be noise."""
    padded = np.pad(excess, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    total, count = np.zeros((2, *excess.shape), np.float32)
    for adjacent in (padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]):
        total += np.nan_to_num(adjacent)
        count += np.isfinite(adjacent)
    mean = np.where(np.isfinite(excess), divide(total, count), np.nan)
    return np.where(mean > _SIGNIFICANCE * robust_std(mean.ravel()[:: mean.size // 100_000 | 1]), mean, 0)
