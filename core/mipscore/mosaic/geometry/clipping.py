"""The exact areas that detector pixels share with the sky pixels in a window.

Take the part of a quadrilateral that lies to the left of a corner C of the grid and below it. Seen from C, the cuts
have no area, so the part's area is the sum of the triangles from C to what is left of each edge. Four such parts give
one cell. That needs no branch, so neighbouring detector pixels are done together, one in each lane of a vector.
"""

import numpy as np

from mipscore import vectors as v
from mipscore.compiling import inner_kernel, kernel
from mipscore.mosaic.geometry.projection import LANES
from mipscore.vectors import Vector

PATCH = 8
"""Frames are located on the grid in squares of this many detector pixels."""
SLIVER = 1e-8
"""Overlaps below this many sky pixels are rounding error."""
_TINY = 1e-30
"""Stands for the extent of an edge that has none along one axis."""
Four = tuple[Vector, Vector, Vector, Vector]
Edge = tuple[Vector, ...]


@kernel(error_model="numpy")
def patches_meeting(
    boxes: np.ndarray, counts: np.ndarray, patches: np.ndarray, window: np.ndarray
) -> tuple[np.ndarray, float]:
    """Those of `patches` whose boxes meet `window`, and the share of their `counts` that falls in it."""
    found = np.empty_like(patches)
    count = 0
    total = 0.0
    for n in patches:
        width = min(boxes[n, 2], np.float32(window[2])) - max(boxes[n, 0], np.float32(window[0]))
        height = min(boxes[n, 3], np.float32(window[3])) - max(boxes[n, 1], np.float32(window[1]))
        if width > 0 and height > 0:
            found[count] = n
            count += 1
            total += counts[n] * (width * height / ((boxes[n, 2] - boxes[n, 0]) * (boxes[n, 3] - boxes[n, 1])))
    return found[:count].copy(), total


@inner_kernel()
def _corners(at: np.ndarray, first: int) -> Four:
    """One coordinate of the pixels' corners, in order around them, from lattices. Cell i then spans i to i + 1."""
    low = first
    high = first + PATCH + 1
    return (
        v.load(at, low, LANES) + 0.5,
        v.load(at, low + 1, LANES) + 0.5,
        v.load(at, high + 1, LANES) + 0.5,
        v.load(at, high, LANES) + 0.5,
    )


@inner_kernel()
def _range(at: Four) -> tuple[Vector, Vector]:
    return v.smaller(v.smaller(at[0], at[1]), v.smaller(at[2], at[3])), v.larger(
        v.larger(at[0], at[1]), v.larger(at[2], at[3])
    )


@inner_kernel()
def _meeting(at: Four, start: int, stop: int, widest: float, chosen: Vector) -> tuple[Vector, Vector, Vector]:
    """Along one axis: `chosen`, made 0 where they miss the window; the cells spanned; and how far they stick out."""
    low, high = _range(at)
    chosen = v.where(high > start, v.where(stop > low, v.where(widest > high - low, chosen, 0), 0), 0)
    chosen = v.where(np.inf > abs((at[0] + at[1]) + (at[2] + at[3])), chosen, 0)
    return chosen, v.floor(high) - v.floor(low) + 1, start - low


@kernel()
def find_touching(
    x: np.ndarray, y: np.ndarray, patches: np.ndarray, live: np.ndarray, window: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The live detector pixels whose bounding boxes meet `window` (left, bottom, right, top).

    `x` and `y` are the (patch, row, PATCH + 1) corners on the grid of `patches`, whose rows are (frame, y, x). `live`
    is 1.0 or 0.0, and padded to whole patches. Returns the same for each patch's pixels; for each patch, the width and
    height of a box that holds any of them, and whether any sticks out of the window to the left and below; and the
    numbers of pixels and of cells that `clip_pixels` needs room for.
    """
    rows = x.shape[1] - 1
    none = v.of(0.0, 0.0, 0.0, 0.0)
    chosen = np.empty((len(patches), rows, PATCH), np.float32)
    sizes = np.empty((len(patches), 4), np.int64)
    count = none
    cells = 0
    for n in range(len(patches)):
        width = height = to_left = below = none
        groups = 0
        for j in range(rows):
            for i in range(0, PATCH, LANES):
                first = (n * (rows + 1) + j) * (PATCH + 1) + i
                kept = v.load(live, (patches[n, 1] + j) * live.shape[1] + patches[n, 2] + i, LANES)
                kept, across, out_x = _meeting(_corners(x, first), window[0], window[2], widest, kept)
                kept, up, out_y = _meeting(_corners(y, first), window[1], window[3], widest, kept)
                v.store(kept, chosen, (n * rows + j) * PATCH + i)
                width = v.larger(v.where(kept > 0, across, 0), width)
                height = v.larger(v.where(kept > 0, up, 0), height)
                to_left = v.larger(v.where(kept > 0, out_x, 0), to_left)
                below = v.larger(v.where(kept > 0, out_y, 0), below)
                count = count + kept
                if v.total(kept) > 0:
                    groups += 1
        sizes[n, 0] = min(int(v.largest(width)), window[2] - window[0])
        sizes[n, 1] = min(int(v.largest(height)), window[3] - window[1])
        sizes[n, 2] = v.largest(to_left) > 0
        sizes[n, 3] = v.largest(below) > 0
        cells += groups * LANES * sizes[n, 0] * sizes[n, 1]
    return chosen, sizes, int(v.total(count)), cells


@inner_kernel()
def _edge(x: Vector, y: Vector, next_x: Vector, next_y: Vector) -> Edge:
    """From its lower end: x, y, 1/dx, 1/dy, 1 if it runs to the left, and the signed dx/2 and dy/2."""
    dx = next_x - x
    dy = next_y - y
    run = v.where(dy > 0, dx, x - next_x)
    rise = v.larger(abs(dy), _TINY)
    run = v.where(abs(run) > _TINY, run, _TINY)
    scale = 1 / (run * rise)
    leftward = v.where(run < 0, v.of(1.0, 1, 1, 1), 0)
    half = 0.5 - leftward
    return (
        v.where(dy > 0, x, next_x),
        v.where(dy > 0, y, next_y),
        rise * scale,
        run * scale,
        leftward,
        half * dx,
        half * dy,
    )


@inner_kernel()
def _cross_column(edge: Edge, x: float, crossings: np.ndarray, at: int) -> None:
    """Store how far along the edge it reaches this x, and the term in x of its triangle's area."""
    reach = x - edge[0]
    v.store(v.larger(reach * edge[2], 0), crossings, at)
    v.store(reach * edge[6], crossings, at + LANES)


@inner_kernel()
def _cross_row(edge: Edge, y: float) -> Edge:
    """The fraction of the edge that is below this y; the same, or 0 if it runs to the right; and the term in y."""
    reach = y - edge[1]
    along = v.smaller(v.larger(reach * edge[3], 0), 1)
    return along, along * edge[4], reach * edge[5]


@inner_kernel()
def _add_triangle(area: Vector, row: Edge, crossings: np.ndarray, at: int) -> Vector:
    """An edge that runs to the right is inside until its first crossing. Any other is inside from x's to y's."""
    return v.add_product(
        area, v.smaller(v.load(crossings, at, LANES), row[0]) - row[1], row[2] - v.load(crossings, at + LANES, LANES)
    )


@kernel(error_model="numpy")
def clip_pixels(
    x: np.ndarray,
    y: np.ndarray,
    patches: np.ndarray,
    shape: tuple[int, int],
    window: np.ndarray,
    chosen: np.ndarray,
    sizes: np.ndarray,
    count: int,
    cells: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `samples`, `boxes`, `slots` and `shares` of a `Tile`, from the frames' shape and `find_touching`."""
    samples = np.empty(count + 1, np.uint32)
    slots = np.empty(count + 1, np.uint32)
    boxes = np.empty((count + 1, 4), np.uint16)
    shares = np.empty(cells, np.float32)
    left = window[0]
    bottom = window[1]
    right = window[2]
    top = window[3]
    # For each line of x: two vectors for each edge, and the area to its left below the last line of y.
    crossings = np.empty((right - left + 1) * 9 * LANES)
    step = 9 * LANES
    rows = chosen.shape[1]
    found = np.uint64(0)
    slot = 0
    none = v.of(0.0, 0.0, 0.0, 0.0)
    for n in range(len(patches)):
        width = sizes[n, 0]
        height = sizes[n, 1]
        first_column = 1 - sizes[n, 2]
        first_row = 1 - sizes[n, 3]
        for group in range(rows * PATCH // LANES if width else 0):
            j, i = divmod(group * LANES, PATCH)
            kept = v.load(chosen, (n * rows + j) * PATCH + i, LANES)
            if v.total(kept) == 0:
                continue
            first = (n * (rows + 1) + j) * (PATCH + 1) + i
            xs = _corners(x, first)
            ys = _corners(y, first)
            x0 = v.smaller(v.larger(v.floor(_range(xs)[0]), left), right - width)
            y0 = v.smaller(v.larger(v.floor(_range(ys)[0]), bottom), top - height)
            sample = (patches[n, 0] * shape[0] + patches[n, 1] + j) * shape[1] + patches[n, 2] + i
            for lane in range(LANES):
                samples[found] = sample + lane
                slots[found] = slot + lane
                boxes[found, 0] = np.int32((x0 - left)[lane])
                boxes[found, 1] = np.int32((y0 - bottom)[lane])
                boxes[found, 2] = width
                boxes[found, 3] = height
                found += np.uint64(kept[lane] > 0)

            xa = xs[0] - x0
            xb = xs[1] - x0
            xc = xs[2] - x0
            xd = xs[3] - x0
            ya = ys[0] - y0
            yb = ys[1] - y0
            yc = ys[2] - y0
            yd = ys[3] - y0
            a = _edge(xa, ya, xb, yb)
            b = _edge(xb, yb, xc, yc)
            c = _edge(xc, yc, xd, yd)
            d = _edge(xd, yd, xa, ya)
            for column in range(first_column, width + 1):
                at = column * step
                _cross_column(a, column, crossings, at)
                _cross_column(b, column, crossings, at + 2 * LANES)
                _cross_column(c, column, crossings, at + 4 * LANES)
                _cross_column(d, column, crossings, at + 6 * LANES)
                v.store(none, crossings, at + 8 * LANES)
            for row in range(first_row, height + 1):
                on_a = _cross_row(a, row)
                on_b = _cross_row(b, row)
                on_c = _cross_row(c, row)
                on_d = _cross_row(d, row)
                before = none
                for column in range(first_column, width + 1):
                    at = column * step
                    area = _add_triangle(_add_triangle(none, on_a, crossings, at), on_b, crossings, at + 2 * LANES)
                    area = _add_triangle(area, on_c, crossings, at + 4 * LANES)
                    area = _add_triangle(area, on_d, crossings, at + 6 * LANES)
                    in_row = area - v.load(crossings, at + 8 * LANES, LANES)
                    v.store(area, crossings, at + 8 * LANES)
                    share = abs(in_row - before)
                    before = in_row
                    if row > 0 and column > 0:
                        v.store(v.where(share > SLIVER, share, 0), shares, slot)
                        slot += LANES
    return samples[:count], boxes[:count], slots[:count], shares
