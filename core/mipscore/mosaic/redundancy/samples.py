"""Average the measurements that the map-maker need not tell apart: those of one series, cell and time."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.geometry.cells import Cells

_LONGEST_PAUSE = 1000.0
"""s. A longer one within an AOR counts as this long, so that it needs no knots."""
_SAME_PASS = 60.0
"""s for which a 70 µm column stays on one cell in a medium scan."""


def aor_clock(dces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(DCE,): the number of each one's AOR, and the s since that began."""
    aor = np.unique(dces["aorkey"], return_inverse=True)[1]
    seconds = np.zeros(len(dces))
    for number in range(aor.max() + 1):
        times = dces["time"][aor == number]
        seconds[aor == number] = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), _LONGEST_PAUSE))
    return aor, seconds


def thinned(values: np.ndarray, known: np.ndarray, step: int) -> np.ndarray:
    """Every `step`th of the values, if it is known: enough for a median."""
    return values.ravel()[::step][known.ravel()[::step]]


@kernel()
def _group(
    cell: np.ndarray, series: np.ndarray, seconds: np.ndarray, usable: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sample of each measurement, or −1; and each sample's first measurement, as a flat index.

    A cell remembers the last two series that passed over it.
    """
    sample = np.empty(cell.shape, np.int32)
    first = np.empty(cell.size, np.int64)
    count = 0
    latest = np.empty((cells, 2), np.int32)
    owner = np.full((cells, 2), -1, np.int32)
    since = np.zeros((cells, 2))
    for frame in range(cell.shape[0]):
        for pixel in range(cell.shape[1]):
            sample[frame, pixel] = -1
            if usable[frame, pixel]:
                at = cell[frame, pixel]
                own = series[frame, pixel]
                slot = own & 1
                if owner[at, slot] != own or seconds[frame] - since[at, slot] > _SAME_PASS:
                    latest[at, slot] = count
                    owner[at, slot] = own
                    since[at, slot] = seconds[frame]
                    first[count] = frame * cell.shape[1] + pixel
                    count += 1
                sample[frame, pixel] = latest[at, slot]
    return sample, first[:count]


@kernel()
def _sum(sample: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Add the weighted values and the weights to `sums` (sample + 1, 2). Its first row takes those of no sample."""
    for frame in range(sample.shape[0]):
        for pixel in range(sample.shape[1]):
            at = np.uint32(sample[frame, pixel] + 1)
            weight = weights[frame, pixel]
            sums[at, 0] += weight * values[frame, pixel]
            sums[at, 1] += weight


@kernel()
def _spread(sample: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """As `numpy.take`, which would first copy the indices. `values` begins with one for no sample."""
    for frame in range(sample.shape[0]):
        for pixel in range(sample.shape[1]):
            out[frame, pixel] = values[np.uint32(sample[frame, pixel] + 1)]


@kernel()
def _add_rows(values: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(values)):
        for column in range(values.shape[1]):
            sums[places[row], column] += values[row, column]


class Samples:
    """Means of the (frame, pixel) measurements, sorted by cell. A *series* is a set of pixels that drift together."""

    def __init__(self, cells: Cells, series: np.ndarray, seconds: np.ndarray, weights: np.ndarray) -> None:
        """`series` is (frame, pixel), and numbered apart in each AOR. `seconds` is (frame,)."""
        self.shape = cells.grid.shape
        series = np.ascontiguousarray(np.broadcast_to(series, weights.shape), np.int32)
        sample, first = _group(cells.index, series, seconds, weights > 0, self.shape[0] * self.shape[1])
        row, column = np.divmod(cells.index.take(first).astype(np.int64), self.shape[1])
        # The solver works through patches of 2×2 cells.
        order = np.argsort(((row >> 1) * self.shape[1] + column) * 2 + (row & 1), kind="stable")
        place = np.full(len(first) + 1, -1, np.int32)
        place[order] = np.arange(len(first))
        self.of_measurement = place.take(sample)
        """(frame, pixel): its sample, or −1."""
        self.series = series.take(first[order])
        self.cell = cells.index.take(first[order])
        begins = np.diff(self.cell, prepend=-1) != 0
        self.cells = self.cell[begins]
        self.place_of_cell = np.cumsum(begins) - 1
        """The cells that have samples, as flat indices of the map; and each sample's place among them."""
        self.starts = np.flatnonzero(np.append(begins, True)).astype(np.uint32)
        self.seconds = self.mean(np.repeat(seconds.astype(np.float32)[:, None], weights.shape[1], axis=1), weights)[0]
        self.offset = np.array([self.mean(each.astype(np.float32), weights)[0] for each in cells.offset]) / 100
        """(2, sample): y and x from the centre of the cell, in cells."""

    def __len__(self) -> int:
        return len(self.cell)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(sample,) float32: the weighted mean of (frame, pixel) values, and its weight."""
        sums = np.zeros((len(self) + 1, 2))
        _sum(self.of_measurement, values, weights, sums)
        total, weight = sums[1:].T
        return (total / np.maximum(weight, 1e-30)).astype(np.float32), weight.astype(np.float32)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(frame, pixel) float32: the value of each measurement's sample, or 0."""
        out = np.empty(self.of_measurement.shape, np.float32)
        _spread(self.of_measurement, np.concatenate([[0], values], dtype=np.float32), out)
        return out

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The float32 sums of (sample, ...) values over each of `cells`."""
        sums = np.zeros((len(self.cells), values.size // len(self)), np.float32)
        _add_rows(np.ascontiguousarray(values, np.float32).reshape(len(self), -1), self.place_of_cell, sums)
        return sums.reshape(-1, *values.shape[1:])

    def image(self, by_cell: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """(y, x, ...) from values for each of `cells`."""
        image = np.full((self.shape[0] * self.shape[1], *by_cell.shape[1:]), fill, np.float32)
        image[self.cells] = by_cell
        return image.reshape(*self.shape, *by_cell.shape[1:])
