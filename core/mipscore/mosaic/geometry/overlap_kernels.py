"""Compiled loops that apply one tile of the overlap matrix. `Tile` describes `boxes`, `slots` and `shares`.

Indices are unsigned, so that the loops need not test for negative ones.
"""

import math

import numpy as np

from mipscore import vectors as v
from mipscore.compiling import inner_kernel, kernel
from mipscore.mosaic.geometry.projection import LANES

NEXT_SHARE = np.uint64(LANES)


def flat(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A read-only, one-dimensional form of an array, so that each kernel is compiled for one signature."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).reshape(-1).view()
    view.flags.writeable = False
    return view


@inner_kernel()
def row_of_box(boxes: np.ndarray, n: int, row: int, columns: int) -> tuple[np.uint64, np.uint64]:
    """The range of the tile's flat pixels in one row of sample n's box."""
    first = np.uint64((boxes[n, 1] + row) * columns + boxes[n, 0])
    return first, first + boxes[n, 2]


@kernel()
def sum_terms(
    boxes: np.ndarray, slots: np.ndarray, shares: np.ndarray, shape: tuple[int, int], terms: np.ndarray
) -> np.ndarray:
    """(y, x, 4): Σ area·weight·value, Σ area·weight, Σ (area·weight·uncertainty)², and Σ area where there is weight.

    `terms` holds each sample's value, weight and uncertainty, which must be finite.
    """
    sums = np.zeros((shape[0], shape[1], LANES))
    for n in range(len(slots)):
        weight = np.float64(terms[n, 1])
        at = np.uint64(slots[n])
        own = v.of(weight * terms[n, 0], weight, (weight * terms[n, 2]) ** 2, weight > 0)
        for row in range(boxes[n, 3]):
            for pixel in range(*row_of_box(boxes, n, row, shape[1])):
                area = np.float64(shares[at])
                to = pixel * NEXT_SHARE
                v.store(v.add_product(v.load(sums, to, LANES), v.of(1.0, 1, area, 1) * area, own), sums, to)
                at += NEXT_SHARE
    return sums


@kernel(fastmath={"contract"})
def spread_image(
    boxes: np.ndarray, slots: np.ndarray, shares: np.ndarray, shape: tuple[int, int], image: np.ndarray
) -> np.ndarray:
    """(sample, 2): Σ area·value and Σ area over the finite pixels of the tile's flat `image`."""
    sums = np.empty((len(slots), 2))
    for n in range(len(slots)):
        total = 0.0
        covered = 0.0
        at = np.uint64(slots[n])
        for row in range(boxes[n, 3]):
            for pixel in range(*row_of_box(boxes, n, row, shape[1])):
                if math.isfinite(image[pixel]):
                    total += shares[at] * image[pixel]
                    covered += shares[at]
                at += NEXT_SHARE
        sums[n, 0] = total
        sums[n, 1] = covered
    return sums


@kernel()
def _boxes_holding(boxes: np.ndarray, shape: tuple[int, int], wanted: np.ndarray) -> tuple[np.ndarray, np.int64]:
    """The samples whose boxes hold any of the flat `wanted` pixels, and the number of cells in those boxes."""
    within = np.zeros((shape[0] + 1, shape[1] + 1), np.int32)
    for y in range(shape[0]):
        in_row = 0
        for x in range(shape[1]):
            in_row += wanted[y * shape[1] + x]
            within[y + 1, x + 1] = within[y, x + 1] + in_row
    found = np.empty(len(boxes), np.uint32)
    count = 0
    cells = np.int64(0)
    for n in range(len(boxes)):
        left = boxes[n, 0]
        bottom = boxes[n, 1]
        right = left + boxes[n, 2]
        top = bottom + boxes[n, 3]
        if within[top, right] + within[bottom, left] > within[top, left] + within[bottom, right]:
            found[count] = n
            count += 1
            cells += np.int64(boxes[n, 2] * boxes[n, 3])
    return found[:count], cells


@kernel()
def stack_overlaps(
    boxes: np.ndarray, slots: np.ndarray, shares: np.ndarray, shape: tuple[int, int], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the overlaps of the flat `wanted` pixels by pixel, keeping their order within each."""
    near, cells = _boxes_holding(boxes, shape, wanted)
    pixels = np.empty(cells, np.uint32)
    owners = np.empty(cells, np.uint32)
    areas = np.empty(cells, np.float32)
    count = np.uint64(0)
    for n in near:
        at = np.uint64(slots[n])
        for row in range(boxes[n, 3]):
            for pixel in range(*row_of_box(boxes, n, row, shape[1])):
                # Written always and kept sometimes: a branch here would be mispredicted half the time.
                pixels[count] = pixel
                owners[count] = n
                areas[count] = shares[at]
                count += np.uint64((shares[at] > 0) & wanted[pixel])
                at += NEXT_SHARE
    starts = np.zeros(len(wanted) + 2, np.uint32)
    for k in range(count):
        starts[pixels[k] + np.uint32(2)] += 1
    for p in range(2, len(starts)):
        starts[p] += starts[p - 1]
    members = np.empty(count, np.uint32)
    stacked = np.empty(count, np.float32)
    for k in range(count):
        slot = pixels[k] + np.uint32(1)
        to = starts[slot]
        starts[slot] += 1
        members[to] = owners[k]
        stacked[to] = areas[k]
    return starts[:-1], members, stacked


@kernel()
def finite_terms(samples: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For `sum_terms`, from flat cubes: 0 where the value or the weight is not finite."""
    terms = np.zeros((len(samples), 3), np.float32)
    for n in range(len(samples)):
        value = values[samples[n]]
        weight = weights[samples[n]]
        if math.isfinite(value) and math.isfinite(weight):
            terms[n, 0] = value
            terms[n, 1] = weight
    return terms


@kernel()
def add_pairs(samples: np.ndarray, pairs: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Add the two columns of a tile's `pairs` to two flat cubes."""
    for n in range(len(samples)):
        first[samples[n]] += pairs[n, 0]
        second[samples[n]] += pairs[n, 1]
