"""Compiled loops that find outliers among the measurements on each sky pixel of a tile."""

import math

import numpy as np

from mipscore import vectors as v
from mipscore.compiling import inner_kernel, kernel
from mipscore.mosaic.geometry.overlap_kernels import NEXT_SHARE, row_of_box
from mipscore.mosaic.geometry.projection import LANES
from mipscore.robust import MAD_TO_SIGMA

PAIR_COVERAGE = 1.5
"""Below this a stack has one frame, so no test is possible."""
VOTE_COVERAGE = 2.5
"""Below this a stack has two frames, so there is no majority."""
_LARGEST = np.finfo(np.float32).max
SPIKE_TAPS = (0.25, -0.75, 1.0, -0.75, 0.25)
"""Along x and along y. Together they pass little but detail that is too fine for the 24 µm optics to form."""


@inner_kernel()
def _weighted_quantile(values: np.ndarray, weights: np.ndarray, count: int, wanted: float) -> np.float32:
    """The least of the first `count` values with more than `wanted` weight at or below it, or else the greatest.

    The range is halved, and then shrunk to the values in it, until it holds one. `count` must fill whole vectors.
    """
    lows = highs = v.load(values, 0, LANES)
    for k in range(0, count, LANES):
        lows = v.smaller(v.load(values, k, LANES), lows)
        highs = v.larger(v.load(values, k, LANES), highs)
    low = v.smallest(lows)
    high = v.largest(highs)
    while low < high:
        middle = (low + high) / 2
        below = v.of(0.0, 0, 0, 0)
        under = v.of(low, low, low, low)
        over = v.of(high, high, high, high)
        for k in range(0, count, LANES):
            some = v.load(values, k, LANES)
            below = below + v.where(some > middle, 0, v.load(weights, k, LANES))
            under = v.larger(v.where(some > middle, low, some), under)
            over = v.smaller(v.where(some > middle, some, high), over)
        if v.total(below) > wanted:
            high = v.largest(under)
        else:
            low = v.smallest(over)
    return np.float32(low)


@inner_kernel()
def _agreeable(terms: np.ndarray, n: int, sigmas: float) -> tuple[np.float32, np.float32]:
    """The range of levels that sample n agrees with."""
    tolerance = sigmas * terms[n, 2] + 1e-5 * abs(terms[n, 0]) if terms[n, 1] > 0 else np.inf
    return np.float32(terms[n, 0] - tolerance), np.float32(terms[n, 0] + tolerance)


@kernel(error_model="numpy")
def screen_pixels(
    boxes: np.ndarray, slots: np.ndarray, shares: np.ndarray, shape: tuple[int, int], terms: np.ndarray, sigmas: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nearly every stack agrees with its own mean, and needs neither to be listed nor a median.

    `terms` holds each sample's value, weight and uncertainty. Returns (3, pixel): the mean, twice, and the coverage.
    Also (pixel,): true for the stacks that `judge_stacks` must look at.
    """
    # Two sums, and two maxima: of the lowest level that a sample agrees with, and of minus the highest.
    found = np.empty((shape[0] * shape[1], LANES), np.float32)
    zero = np.float32(0)
    for p in range(len(found)):
        v.store(v.of(zero, 0, -np.inf, -np.inf), found, p * LANES)
    for n in range(len(slots)):
        (low, high) = _agreeable(terms, n, sigmas)
        at = np.uint64(slots[n])
        summed = v.of(terms[n, 0], terms[n, 1] > 0, 0, 0)
        limits = v.of(np.float32(-np.inf), -np.inf, low, -high)
        for row in range(boxes[n, 3]):
            for pixel in range(*row_of_box(boxes, n, row, shape[1])):
                area = shares[at]
                to = pixel * NEXT_SHARE
                v.store(
                    v.larger(v.where(area > 0, limits, -np.inf), v.load(found, to, LANES) + area * summed), found, to
                )
                at += NEXT_SHARE
    levels = np.empty((3, len(found)), np.float32)
    contested = np.empty(len(found), np.bool_)
    for p in range(len(found)):
        mean = found[p, 0] / found[p, 1]
        coverage = found[p, 1]
        levels[0, p] = mean
        levels[1, p] = mean
        levels[2, p] = coverage
        contested[p] = not (coverage < PAIR_COVERAGE or found[p, 2] <= mean <= -found[p, 3])
    return levels, contested


@kernel(error_model="numpy")
def judge_stacks(
    starts: np.ndarray,
    members: np.ndarray,
    areas: np.ndarray,
    terms: np.ndarray,
    threshold: float,
    error_scale: float,
    sky: float,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviant entries of the stacks: their members and areas, and whether the stack has only two frames.

    The means in `levels` are replaced by a robust level, and by the highest level that more than one frame supports.
    """
    size = len(members)
    found = 0
    deviant = np.empty(size, np.uint32)
    shares = np.empty(size, np.float32)
    paired = np.empty(size, np.bool_)
    values = np.empty(size + LANES)
    weights = np.empty(size + LANES)
    for p in range(len(starts) - 1):
        first = np.uint64(starts[p])
        last = np.uint64(starts[p + 1])
        coverage = levels[2, p]
        if first == last:
            continue
        count = 0
        for k in range(first, last):
            if terms[members[k], 1] > 0:
                values[count] = terms[members[k], 0]
                weights[count] = areas[k]
                count += 1
        while count % LANES:
            values[count] = values[0]
            weights[count] = 0
            count += 1
        peak = _weighted_quantile(values, weights, count, min(coverage - 1.05, 0.75 * coverage))
        pair = coverage < VOTE_COVERAGE
        if pair:
            low = _weighted_quantile(values, weights, count, 0.25 * coverage)
            high = _weighted_quantile(values, weights, count, 0.75 * coverage)
            level = low if abs(low - sky) <= abs(high - sky) else high
            spread = 0.0
        else:
            level = _weighted_quantile(values, weights, count, 0.5 * coverage)
            for i in range(count):
                values[i] = min(abs(np.float32(values[i]) - level), _LARGEST)
            spread = threshold * MAD_TO_SIGMA * _weighted_quantile(values, weights, count, 0.5 * coverage)
        levels[0, p] = level
        levels[1, p] = max(level, peak)
        for k in range(first, last):
            lowest, highest = _agreeable(terms, members[k], threshold * error_scale)
            if not lowest <= level <= highest and abs(terms[members[k], 0] - level) > spread:
                deviant[found] = members[k]
                shares[found] = areas[k]
                paired[found] = pair
                found += 1
    return deviant[:found], shares[:found].copy(), paired[:found].copy()


@kernel()
def surroundings(levels: np.ndarray, x: np.ndarray, y: np.ndarray, radius: float, close: float) -> np.ndarray:
    """(n, 3): the robust level at each position, the least within `radius`, and the highest peak within `close`."""
    _, rows, columns = levels.shape
    found = np.full((len(x), 3), np.nan)
    for n in range(len(x)):
        if not math.isfinite(x[n] + y[n]):
            continue
        low = np.inf
        high = -np.inf
        nearest = np.inf
        for row in range(max(math.ceil(y[n] - radius), 0), min(math.floor(y[n] + radius) + 1, rows)):
            for column in range(max(math.ceil(x[n] - radius), 0), min(math.floor(x[n] + radius) + 1, columns)):
                value = levels[0, row, column]
                distance = (row - y[n]) ** 2 + (column - x[n]) ** 2
                if distance <= radius * radius and math.isfinite(value):
                    low = min(low, value)
                    high = max(high, levels[1, row, column] if distance <= close * close else low)
                    if distance < nearest:
                        nearest = distance
                        found[n, 0] = value
                    found[n, 1] = low
                    found[n, 2] = high
    return found


@kernel()
def _sharp_part(sci: np.ndarray, err: np.ndarray, usable: np.ndarray, y: int, x: int) -> tuple[float, float]:
    """By how much a pixel exceeds what the 24 around it imply, and the error of that. NaN unless all are usable."""
    if not (2 <= y < sci.shape[0] - 2 and 2 <= x < sci.shape[1] - 2):
        return np.nan, np.nan
    excess = variance = 0.0
    for j in range(5):
        for i in range(5):
            row = y + j - 2
            column = x + i - 2
            tap = SPIKE_TAPS[j] * SPIKE_TAPS[i]
            if not (usable[row, column] and err[row, column] > 0):
                return np.nan, np.nan
            excess += tap * sci[row, column]
            variance += (tap * err[row, column]) ** 2
    return excess, math.sqrt(variance)


@kernel()
def _is_spike(
    sci: np.ndarray, err: np.ndarray, usable: np.ndarray, y: int, x: int, sigmas: float, share: float
) -> bool:
    excess, error = _sharp_part(sci, err, usable, y, x)
    if not excess > sigmas * error:
        return False
    low = high = sci[y, x] - excess
    for row in range(max(y - 3, 0), min(y + 4, sci.shape[0])):
        for column in range(max(x - 3, 0), min(x + 4, sci.shape[1])):
            if usable[row, column] and (row != y or column != x):
                low = min(low, sci[row, column])
                high = max(high, sci[row, column])
    if not excess > math.hypot(sigmas * error, share * (high - low)):
        return False
    # A spike makes a fainter pattern of false ones around itself.
    for row in range(y - 2, y + 3):
        for column in range(x - 2, x + 3):
            if abs(_sharp_part(sci, err, usable, row, column)[0]) > excess:
                return False
    return True


@kernel()
def find_spikes(sci: np.ndarray, err: np.ndarray, usable: np.ndarray, sigmas: float, share: float) -> np.ndarray:
    """Flat indices of the pixels that stand out in their frame by `sigmas` and by a `share` of the local contrast."""
    frames, rows, columns = sci.shape
    found = [np.int64(0)][:0]
    raised = np.zeros(columns - 4 if columns > 4 else 0, np.bool_)
    limit = np.float32(2 * sigmas)  # the filter more than doubles the noise
    for frame in range(frames):
        image = sci[frame]
        errors = err[frame]
        for y in range(2, rows - 2):
            below = image[y - 2, 2:]
            above = image[y + 2, 2:]
            own = image[y]
            error = errors[y, 2:]
            for i in range(len(raised)):
                floor = min(min(below[i], above[i]), min(own[i], own[i + 4]))
                raised[i] = own[i + 2] - floor > limit * error[i]
            for i in range(len(raised)):
                if raised[i] and _is_spike(image, errors, usable[frame], y, i + 2, sigmas, share):
                    found.append((frame * rows + y) * columns + i + 2)
    return np.array(found)
