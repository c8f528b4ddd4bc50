"""Compiled loops that build and apply one tile of the overlap matrix.

A sky pixel's stack is the measurements that overlap it. For pixel p, entries `starts[p]` to `starts[p + 1]` give a
member (an index into the tile's `samples`) and the area of overlap in sky pixels. Indices are unsigned, so that the
loops need not test for negative ones.
"""

import math

import numpy as np

from mipscore.compiling import kernel

SLIVER = 1e-8
"""Overlaps below this many sky pixels are rounding error."""
_TINY = 1e-30
"""Stands for the extent of an edge that has none along one axis."""
_LANES = 64
"""Detector pixels that are clipped together."""
_MOST_SHARES = 1 << 18
# Places in one flat work array; as they are constants, the compiler knows that the parts are distinct. For each of
# four edges: its first corner, dx/dy, dy/2|dx|, and the range of x and the signed height of its part in one row.
_X, _Y, _RUN, _RISE, _LOW, _HIGH, _HEIGHT = range(0, 28 * _LANES, 4 * _LANES)
# For each quadrilateral: its area in the row so far, and the corner of its box on the grid.
_BEFORE, _LEFT, _BOTTOM = range(28 * _LANES, 31 * _LANES, _LANES)


def flat(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A read-only, one-dimensional form of an array, so that each kernel is compiled for one signature."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).reshape(-1).view()
    view.flags.writeable = False
    return view


@kernel(inline="always")
def _corners(at: np.ndarray, first: int, stride: int) -> tuple[float, float, float, float]:
    """One coordinate of a pixel's corners, in order around it, from a flat lattice."""
    low, high = np.uint64(first), np.uint64(first + stride)
    return at[low], at[low + np.uint64(1)], at[high + np.uint64(1)], at[high]


@kernel(inline="always")
def _ordered(a: float, b: float) -> tuple[float, float]:
    """Unlike `min` and `max`, this is one instruction for each."""
    return (a if a < b else b), (a if a > b else b)


@kernel(inline="always")
def _range(values: tuple[float, float, float, float]) -> tuple[float, float]:
    first, second = _ordered(values[0], values[1]), _ordered(values[2], values[3])
    return _ordered(first[0], second[0])[0], _ordered(first[1], second[1])[1]


@kernel()
def find_touching(
    x: np.ndarray, y: np.ndarray, patches: np.ndarray, live: np.ndarray, window: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The live detector pixels whose bounding boxes meet `window` (left, bottom, right, top).

    `x` and `y` are the (patch, row, column) corners on the grid of `patches`, whose rows are (frame, y, x). Returns
    the flat indices of the samples, those of their first corners, a bound on the number of overlaps, and the sky
    pixels in a box that would hold any of them.
    """
    rows, columns = live.shape
    capacity, stride = x.shape[0] * (x.shape[1] - 1) * (x.shape[2] - 1), x.shape[2]
    samples, corners = np.empty(capacity, np.uint32), np.empty(capacity, np.uint32)
    left, bottom, right, top = window[0] - 0.5, window[1] - 0.5, window[2] - 0.5, window[3] - 0.5
    all_x, all_y, is_live = x.ravel(), y.ravel(), live.ravel()
    count, bound, width, height = 0, 0.0, 0.0, 0.0
    for n in range(len(patches)):
        frame, first_row, first_column = patches[n, 0], patches[n, 1], patches[n, 2]
        for j in range(min(x.shape[1] - 1, rows - first_row)):
            for i in range(min(stride - 1, columns - first_column)):
                corner, pixel = (n * x.shape[1] + j) * stride + i, (first_row + j) * columns + first_column + i
                xs, ys = _corners(all_x, corner, stride), _corners(all_y, corner, stride)
                (x_low, x_high), (y_low, y_high) = _range(xs), _range(ys)
                across, up = x_high - x_low, y_high - y_low
                meets = (x_high > left) & (x_low < right) & (y_high > bottom) & (y_low < top)
                total = (xs[0] + xs[1]) + (xs[2] + xs[3]) + ((ys[0] + ys[1]) + (ys[2] + ys[3]))
                if meets & math.isfinite(total) & (across < widest) & (up < widest) & is_live[np.uint64(pixel)]:
                    samples[np.uint64(count)], corners[np.uint64(count)] = frame * rows * columns + pixel, corner
                    count += 1
                    bound += _ordered((across + 2) * (up + 2), (right - left) * (top - bottom))[0]
                    width, height = _ordered(width, across)[1], _ordered(height, up)[1]
    return samples[:count].copy(), corners[:count], int(bound) + 1, int(width + 3) * int(height + 3)


@kernel(fastmath={"contract"}, error_model="numpy")
def _share_out(work: np.ndarray, count: int, width: int, height: int, window: np.ndarray, shares: np.ndarray) -> None:
    """Fill the flat (row, column, quadrilateral) `shares` with the area in each cell; 0 outside `window`.

    Within a row, the area to the left of x = X is the sum over the edges of ∫ max(X − x, 0) dy. That needs no
    branch, so each loop runs over several quadrilaterals at once.
    """
    for k in range(4):
        for n in range(_LANES):
            work[_RUN + k * _LANES + n] = work[_X + ((k + 1) & 3) * _LANES + n] - work[_X + k * _LANES + n]
            work[_RISE + k * _LANES + n] = work[_Y + ((k + 1) & 3) * _LANES + n] - work[_Y + k * _LANES + n]
    for at in range(4 * _LANES):
        dx, dy = work[_RUN + at], work[_RISE + at]
        dx, dy = (dx if abs(dx) > _TINY else _TINY), (dy if abs(dy) > _TINY else _TINY)
        scale = 1 / (dx * dy)
        work[_RUN + at], work[_RISE + at] = dx * dx * scale, 0.5 * dy * abs(dy * scale)
    left, bottom, right, top = (
        np.float64(window[0]),
        np.float64(window[1]),
        np.float64(window[2]),
        np.float64(window[3]),
    )
    for row in range(height):
        for k in range(4):
            for n in range(_LANES):
                at = k * _LANES + n
                x, y, next_y = work[_X + at], work[_Y + at], work[_Y + ((k + 1) & 3) * _LANES + n]
                start = _ordered(_ordered(y, row + 1.0)[0], row + 0.0)[1]
                end = _ordered(_ordered(next_y, row + 1.0)[0], row + 0.0)[1]
                work[_LOW + at], work[_HIGH + at] = _ordered(
                    x + (start - y) * work[_RUN + at], x + (end - y) * work[_RUN + at]
                )
                work[_HEIGHT + at] = end - start
        for n in range(_LANES):
            work[_BEFORE + n] = 0.0
        for column in range(width):
            cell, side = np.uint64((row * width + column) * count), column + 1.0
            for n in range(count):
                area = _left_of(work, n, side) + _left_of(work, _LANES + n, side)
                area += _left_of(work, 2 * _LANES + n, side) + _left_of(work, 3 * _LANES + n, side)
                share, x, y = abs(area - work[_BEFORE + n]), work[_LEFT + n] + column, work[_BOTTOM + n] + row
                work[_BEFORE + n] = area
                counts = (share > SLIVER) & (x >= left) & (x < right) & (y >= bottom) & (y < top)
                shares[cell + np.uint64(n)] = share if counts else 0.0


@kernel(inline="always")
def _left_of(work: np.ndarray, at: int, side: float) -> float:
    """∫ max(side − x, 0) dy along an edge's part in one row: a trapezoid, or a triangle if it crosses `side`."""
    low, high = work[_LOW + at], work[_HIGH + at]
    reach = _ordered(side - low, 0.0)[1]
    trapezoid, triangle = work[_HEIGHT + at] * (side - 0.5 * (low + high)), work[_RISE + at] * reach * reach
    return trapezoid if side >= high else triangle


@kernel(error_model="numpy")
def clip_pixels(
    x: np.ndarray, y: np.ndarray, corners: np.ndarray, window: np.ndarray, bound: int, cell_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`starts`, `members` and `areas` of the exact overlaps of `find_touching`'s pixels with those in `window`."""
    left, bottom, columns, rows = window[0], window[1], window[2] - window[0], window[3] - window[1]
    pixels, owners = np.empty(bound + 1, np.uint32), np.empty(bound + 1, np.uint32)
    areas = np.empty(bound + 1, np.float32)
    all_x, all_y, stride = x.ravel(), y.ravel(), x.shape[2]
    lanes = min(_MOST_SHARES // cell_count + 1, _LANES)
    work, shares = np.zeros(_BOTTOM + _LANES), np.empty(lanes * cell_count, np.float32)
    steps, count = np.empty(cell_count, np.int64), np.uint64(0)
    for first in range(0, len(corners), lanes):
        some, across, up = corners[first : first + lanes], 0.0, 0.0
        for n in range(len(some)):
            xs, ys = _corners(all_x, some[n], stride), _corners(all_y, some[n], stride)
            (x_low, x_high), (y_low, y_high) = _range(xs), _range(ys)
            # From here on, cell i of a pixel's own box spans i to i + 1.
            x0, y0 = np.floor(x_low + 0.5), np.floor(y_low + 0.5)
            work[_LEFT + n], work[_BOTTOM + n] = x0, y0
            for k in range(4):
                work[_X + k * _LANES + n], work[_Y + k * _LANES + n] = xs[k] + 0.5 - x0, ys[k] + 0.5 - y0
            across, up = _ordered(across, x_high + 0.5 - x0)[1], _ordered(up, y_high + 0.5 - y0)[1]
        width, height = int(across) + 1, int(up) + 1
        _share_out(work, len(some), width, height, window, shares)
        for row in range(height):
            for column in range(width):
                steps[np.uint64(row * width + column)] = row * columns + column
        for n in range(len(some)):
            origin = (int(work[_BOTTOM + n]) - bottom) * columns + int(work[_LEFT + n]) - left
            at = np.uint64(n)
            for cell in range(width * height):
                area = shares[at]
                at += np.uint64(len(some))
                # Written always and kept sometimes: a branch here would be mispredicted half the time.
                pixels[count], owners[count], areas[count] = origin + steps[cell], first + n, area
                count += np.uint64(area > 0)
    return _stack(pixels[:count], owners, areas, columns * rows)


@kernel()
def _stack(
    pixels: np.ndarray, owners: np.ndarray, areas: np.ndarray, pixel_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the overlaps by sky pixel, keeping their order within each."""
    starts = np.zeros(pixel_count + 2, np.uint32)
    for pixel in pixels:
        starts[pixel + np.uint32(2)] += 1
    for p in range(2, len(starts)):
        starts[p] += starts[p - 1]
    members, stacked = np.empty(len(pixels), np.uint32), np.empty(len(pixels), np.float32)
    for k in range(len(pixels)):
        slot = pixels[k] + np.uint32(1)
        to = starts[slot]
        starts[slot] += 1
        members[to], stacked[to] = owners[k], areas[k]
    return starts[:-1], members, stacked


@kernel(fastmath={"contract"})
def sum_stacks(
    samples: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    areas: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """(2, pixel): Σ area·weight·value and Σ area·weight, from flat cubes."""
    terms = np.zeros((len(samples), 2))
    for n in range(len(samples)):
        value, weight = np.float64(values[samples[n]]), np.float64(weights[samples[n]])
        if math.isfinite(value * weight):
            terms[n, 0], terms[n, 1] = weight * value, weight
    sums = np.empty((2, len(starts) - 1))
    flat_terms = terms.ravel()
    for p in range(len(starts) - 1):
        total = norm = 0.0
        for k in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
            at = np.uint64(2) * members[k]
            total += areas[k] * flat_terms[at]
            norm += areas[k] * flat_terms[at + np.uint64(1)]
        sums[0, p], sums[1, p] = total, norm
    return sums


@kernel(fastmath={"contract"})
def spread_stacks(
    sample_count: int, starts: np.ndarray, members: np.ndarray, areas: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """(sample, 2): Σ area·value and Σ area over the finite pixels of the tile's flat `image`."""
    sums = np.zeros(2 * sample_count)
    for p in range(len(image)):
        value = image[p]
        if math.isfinite(value):
            for k in range(np.uint64(starts[p]), np.uint64(starts[p + 1])):
                at, area = np.uint64(2) * members[k], np.float64(areas[k])
                sums[at] += area * value
                sums[at + np.uint64(1)] += area
    return sums.reshape(sample_count, 2)


@kernel()
def add_pairs(samples: np.ndarray, pairs: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Add the two columns of a tile's `pairs` to two flat cubes."""
    for n in range(len(samples)):
        first[samples[n]] += pairs[n, 0]
        second[samples[n]] += pairs[n, 1]
