"""Uncertainties of a straight line through reads with random and correlated noise (the paper's Appendix)."""

import functools

import numpy as np

# Rows of `line_variances`. Each is followed by its correlated part.
SLOPE = 0
ZERO_POINT = 2
HALF_STEP = 4


@functools.cache
def line_variances(longest: int) -> np.ndarray:
    """(6, longest + 1): variances for a line through m evenly spaced reads, per unit variance of the noise.

    The rows give the random and then the correlated part for the slope (per read), for the line at the first read,
    and for the line half an interval before the first read, where the two-line search compares it with another.
    """
    table = np.full((6, longest + 1), np.inf)
    for m in range(2, longest + 1):
        x = np.arange(m)
        delta = m * (x @ x) - x.sum() ** 2
        slope = (m * x - x.sum()) / delta
        zero_point = (x @ x - x.sum() * x) / delta
        for row, by_read in ((SLOPE, slope), (ZERO_POINT, zero_point), (HALF_STEP, zero_point - slope / 2)):
            # The charge gathered in an interval is in every later read.
            by_interval = np.cumsum(by_read[::-1])[:-1]
            table[row : row + 2, m] = by_read @ by_read, by_interval @ by_interval
    table.flags.writeable = False
    return table
