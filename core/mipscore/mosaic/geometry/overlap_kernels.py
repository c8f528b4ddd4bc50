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


def flat(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A read-only, one-dimensional form of an array, so that each kernel is compiled for one signature."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).reshape(-1).view()
    view.flags.writeable = False
    return view


@kernel(error_model="numpy", inline="always")
def _trace_edge(cells: np.ndarray, width: int, x0: float, y0: float, x1: float, y1: float) -> None:
    """Add a directed edge to `cells`, whose running sums along each row are then the signed areas of the polygon.

    In each cell that it crosses, the edge covers a trapezoid to its right, and its whole height in all cells beyond.
    """
    column, row = int(x0), int(y0)
    dx, dy = x1 - x0, y1 - y0
    columns_left, rows_left = abs(int(x1) - column), abs(int(y1) - row)
    column_step, row_step = (1 if dx > 0 else -1), (1 if dy > 0 else -1)
    per_column, per_row = 1 / abs(dx), 1 / abs(dy)
    # Fractions of the edge at which it next leaves its column and its row.
    leaves_column = (column + 1 - x0 if dx > 0 else x0 - column) * per_column if columns_left else np.inf
    leaves_row = (row + 1 - y0 if dy > 0 else y0 - row) * per_row if rows_left else np.inf
    start = 0.0
    for _ in range(columns_left + rows_left + 1):
        end = min(leaves_column, leaves_row, 1.0)
        height = (end - start) * dy
        beyond = height * (x0 + 0.5 * (start + end) * dx - column)
        at = row * width + column
        cells[np.uint64(at)] += height - beyond
        cells[np.uint64(at + 1)] += beyond
        start = end
        sideways = leaves_column < leaves_row
        column += column_step if sideways else 0
        row += 0 if sideways else row_step
        columns_left -= sideways
        rows_left -= not sideways
        leaves_column = (leaves_column + (per_column if sideways else 0.0)) if columns_left > 0 else np.inf
        leaves_row = (leaves_row + (0.0 if sideways else per_row)) if rows_left > 0 else np.inf


@kernel()
def find_touching(
    x: np.ndarray, y: np.ndarray, patches: np.ndarray, live: np.ndarray, window: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The live detector pixels whose bounding boxes meet `window` (left, bottom, right, top).

    `x` and `y` are the (patch, row, column) corners on the grid of `patches`, whose rows are (frame, y, x). Returns
    the flat indices of the samples, their corners (n, 8) with sky pixel i spanning i to i + 1, a bound on the number
    of overlaps, and the cells that the largest needs.
    """
    rows, columns = live.shape
    capacity = x.shape[0] * (x.shape[1] - 1) * (x.shape[2] - 1)
    samples, corners = np.empty(capacity, np.uint32), np.empty((capacity, 8))
    left, bottom, right, top = window[0] - 0.5, window[1] - 0.5, window[2] - 0.5, window[3] - 0.5
    count = bound = cells = 0
    for n in range(len(patches)):
        frame, first_row, first_column = patches[n, 0], patches[n, 1], patches[n, 2]
        for j in range(min(x.shape[1] - 1, rows - first_row)):
            for i in range(min(x.shape[2] - 1, columns - first_column)):
                xs = x[n, j, i], x[n, j, i + 1], x[n, j + 1, i + 1], x[n, j + 1, i]
                ys = y[n, j, i], y[n, j, i + 1], y[n, j + 1, i + 1], y[n, j + 1, i]
                x_low, x_high, y_low, y_high = min(xs), max(xs), min(ys), max(ys)
                if not (x_high > left and x_low < right and y_high > bottom and y_low < top):
                    continue
                valid = math.isfinite(sum(xs) + sum(ys)) and max(x_high - x_low, y_high - y_low) < widest
                if not (valid and live[first_row + j, first_column + i]):
                    continue
                for k in range(4):
                    corners[count, k], corners[count, 4 + k] = xs[k] + 0.5, ys[k] + 0.5
                samples[count] = (frame * rows + first_row + j) * columns + first_column + i
                count += 1
                bound += int(min(x_high, right) - max(x_low, left) + 2) * int(min(y_high, top) - max(y_low, bottom) + 2)
                cells = max(cells, int(x_high - x_low + 4) * int(y_high - y_low + 3))
    return samples[:count].copy(), corners[:count], bound, cells


@kernel(error_model="numpy")
def clip_pixels(
    corners: np.ndarray, window: np.ndarray, bound: int, cell_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`starts`, `members` and `areas` of the exact overlaps of quadrilaterals with the sky pixels in `window`."""
    left, bottom, right, top = window[0], window[1], window[2], window[3]
    pixels, owners, areas = (
        np.empty(bound + 1, np.uint32),
        np.empty(bound + 1, np.uint32),
        np.empty(bound + 1, np.float32),
    )
    cells = np.zeros(cell_count)
    count = 0
    for n in range(len(corners)):
        c = corners[n]
        x0, y0 = math.floor(min(c[0], c[1], c[2], c[3])), math.floor(min(c[4], c[5], c[6], c[7]))
        width = int(max(c[0], c[1], c[2], c[3]) - x0) + 2
        height = int(max(c[4], c[5], c[6], c[7]) - y0) + 1
        for k in range(4):
            after = (k + 1) & 3
            _trace_edge(cells, width, c[k] - x0, c[4 + k] - y0, c[after] - x0, c[4 + after] - y0)
        for row in range(height):
            inside = bottom <= y0 + row < top
            first = (y0 + row - bottom) * (right - left) + x0 - left
            covered = 0.0
            for column in range(width):
                at, to = np.uint64(row * width + column), np.uint64(count)
                covered += cells[at]
                cells[at] = 0.0
                # Written always and kept sometimes: a branch here would be mispredicted half the time.
                pixels[to], owners[to], areas[to] = first + column, n, abs(covered)
                count += inside & (abs(covered) > SLIVER) & (x0 + column >= left) & (x0 + column < right)
    return _stack(pixels[:count], owners, areas, (right - left) * (top - bottom))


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
