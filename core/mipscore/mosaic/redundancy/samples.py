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
    aor, seconds = np.unique(dces["aorkey"], return_inverse=True)[1], np.zeros(len(dces))
    for number in range(aor.max() + 1):
        times = dces["time"][aor == number]
        seconds[aor == number] = np.cumsum(np.minimum(np.diff(times, prepend=times[0]), _LONGEST_PAUSE))
    return aor, seconds


@kernel()
def _group(
    cell: np.ndarray, series: np.ndarray, seconds: np.ndarray, usable: np.ndarray, cells: int
) -> tuple[np.ndarray, int]:
    """The sample of each measurement, or −1. A cell remembers the last two series that passed over it."""
    sample, count = np.full(cell.shape, -1, np.int32), 0
    latest, owner, since = np.full((cells, 2), -1, np.int32), np.full((cells, 2), -1, np.int32), np.zeros((cells, 2))
    for frame in range(cell.shape[0]):
        for pixel in range(cell.shape[1]):
            if usable[frame, pixel]:
                at, own = cell[frame, pixel], series[frame, pixel]
                slot = own & 1
                if owner[at, slot] != own or seconds[frame] - since[at, slot] > _SAME_PASS:
                    latest[at, slot], owner[at, slot], since[at, slot] = count, own, seconds[frame]
                    count += 1
                sample[frame, pixel] = latest[at, slot]
    return sample, count


@kernel()
def _sum(sample: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, 2))
    for frame in range(sample.shape[0]):
        for pixel in range(sample.shape[1]):
            at = sample[frame, pixel]
            if at >= 0:
                sums[at, 0] += weights[frame, pixel] * values[frame, pixel]
                sums[at, 1] += weights[frame, pixel]
    return sums


class Samples:
    """Means of the (frame, pixel) measurements, sorted by cell. A *series* is a set of pixels that drift together."""

    def __init__(self, cells: Cells, series: np.ndarray, seconds: np.ndarray, weights: np.ndarray) -> None:
        """`series` is (frame, pixel), and numbered apart in each AOR. `seconds` is (frame,)."""
        self.shape = cells.grid.shape
        series = np.ascontiguousarray(np.broadcast_to(series, weights.shape), np.int32)
        sample, count = _group(cells.index, series, seconds, weights > 0, self.shape[0] * self.shape[1])
        cell, own = np.zeros((2, count + 1), np.int32)
        cell[sample], own[sample] = cells.index, series
        order = np.argsort(cell[:-1], kind="stable")
        place = np.full(count + 1, -1, np.int32)
        place[order] = np.arange(count)
        self.of_measurement = place[sample]
        """(frame, pixel): its sample, or −1."""
        self.series, self.cell = own[order], cell[order]
        self.cells, first, self.place_of_cell = np.unique(self.cell, return_index=True, return_inverse=True)
        """The cells that have samples, as flat indices of the map; and each sample's place among them."""
        self.starts = np.append(first, count).astype(np.uint32)
        self.seconds = self.mean(np.repeat(seconds.astype(np.float32)[:, None], weights.shape[1], axis=1), weights)[0]
        self.offset = np.array([self.mean(each.astype(np.float32), weights)[0] for each in cells.offset]) / 100
        """(2, sample): y and x from the centre of the cell, in cells."""

    def __len__(self) -> int:
        return len(self.cell)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(sample,) float32: the weighted mean of (frame, pixel) values, and its weight."""
        total, weight = _sum(self.of_measurement, values, weights, len(self)).T
        return (total / np.maximum(weight, 1e-30)).astype(np.float32), weight.astype(np.float32)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(frame, pixel) float32: the value of each measurement's sample, or 0."""
        return np.append(values, 0).astype(np.float32)[self.of_measurement]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums of (sample, ...) values over each of `cells`."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def image(self, by_cell: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """(y, x, ...) from values for each of `cells`."""
        image = np.full((self.shape[0] * self.shape[1], *by_cell.shape[1:]), fill, np.float32)
        image[self.cells] = by_cell
        return image.reshape(*self.shape, *by_cell.shape[1:])
