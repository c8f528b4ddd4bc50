"""The passes over all the measurements: one makes a map of the sky, and one sums what differs from that map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.selfcal.model import READOUTS, Faults, Schedule
from mipscore.parallel import map_chunks
from mipscore.spill import new_cube, over_frames, release

T = TypeVar("T")

_UNWANTED = (Flag.LEFT_OUT | Flag.OUTLIER).value
_OUTLIER = np.float32(4.0)
"""σ at which a measurement's weight has halved. It takes care of cosmic rays, asteroids and variable stars."""
_LEAST_RESPONSE = np.float32(0.05)
_TRUST_IF_OVEREXPOSED = np.float32(0.05)
"""A pixel's weight in the map from then on. Its dark latent follows the star's track, and would pass for sky."""
_PIXELS_AT_ONCE = 1 << 20
_SHARES = 2
"""The frames are summed in this many parts, on any number of threads, so that the sums round alike."""


class Residuals(NamedTuple):
    """Sums of the residuals r, with weights w, on a sky s."""

    gain: np.ndarray
    """(group, 2, y, x): Σ w s r and Σ w s², before each pixel's onset."""
    late_gain: np.ndarray
    """(AOR, 2, y, x): the same from the onset on."""
    rows: np.ndarray
    """(DCE, y, 2, readout): Σ w r and Σ w."""
    blocks: np.ndarray
    """(DCE, block y, block x, 3): Σ w r, Σ w and Σ w s."""


@inner_kernel(fastmath={"contract", "arcp", "nsz"}, error_model="numpy")
def _compare_row(
    sci: np.ndarray,
    err: np.ndarray,
    mask: np.ndarray,
    cell: np.ndarray,
    sky: np.ndarray,
    faults: Faults,
    noise_factor: np.float32,
    dce: int,
    y: int,
    row: np.ndarray,
) -> None:
    """Fill `row` (4, x) with each measurement's residual, weight, sky and response. `sky` is (cell, 2)."""
    aor = faults.aor[dce]
    group = faults.group[dce]
    for x in range(row.shape[1]):
        at = np.uint32(cell[dce, y, x])
        row[0, x] = faults.offset[dce, y, x & (READOUTS - 1)]
        row[1, x] = sky[at, 1]
        row[2, x] = sky[at, 0]
    level = faults.level[aor]
    base = np.float32(1) + faults.frame_gain[dce]
    for x in range(row.shape[1]):
        late = faults.late_gain[aor, y, x] if faults.onset[aor, y, x] <= dce else np.float32(0)
        response = max(base + faults.gain[group, y, x] + late, _LEAST_RESPONSE)
        light = row[2, x] + level
        residual = sci[dce, y, x] - row[0, x] - light * response
        variance = noise_factor * err[dce, y, x] * err[dce, y, x] + row[1, x]
        limit = _OUTLIER * _OUTLIER * variance
        excess = residual * residual / limit
        weight = np.float32(1) / (variance * (np.float32(1) + excess * excess))
        usable = (weight > 0) & (err[dce, y, x] > 0) & (mask[dce, y, x] & _UNWANTED == 0)
        row[0, x] = residual if usable else np.float32(0)
        row[1, x] = weight if usable else np.float32(0)
        row[2, x] = light
        row[3, x] = response


@kernel(fastmath={"contract", "arcp", "nsz"}, error_model="numpy")
def _sum_on_sky(
    sci: np.ndarray,
    err: np.ndarray,
    mask: np.ndarray,
    cell: np.ndarray,
    sky: np.ndarray,
    faults: Faults,
    noise_factor: np.float32,
    dces: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (cell, 2) the weighted residuals and the weights."""
    row = np.empty((4, sci.shape[2]), np.float32)
    for dce in dces:
        for y in range(sci.shape[1]):
            _compare_row(sci, err, mask, cell, sky, faults, noise_factor, dce, y, row)
            for x in range(row.shape[1]):
                at = np.uint32(cell[dce, y, x])
                is_late = faults.onset[faults.aor[dce], y, x] <= dce
                weight = row[1, x] * row[3, x] * (_TRUST_IF_OVEREXPOSED if is_late else np.float32(1))
                sums[at, 0] += weight * row[0, x]
                sums[at, 1] += weight * row[3, x]


@kernel(fastmath={"contract", "arcp", "nsz"}, error_model="numpy")
def _sum_on_detector(
    sci: np.ndarray,
    err: np.ndarray,
    mask: np.ndarray,
    cell: np.ndarray,
    sky: np.ndarray,
    faults: Faults,
    noise_factor: np.float32,
    dces: np.ndarray,
    side: int,
    sums: Residuals,
) -> None:
    """Add to all the `sums`, for blocks of `side` pixels."""
    width = sci.shape[2]
    row = np.empty((4, width), np.float32)
    columns = np.zeros((3, width), np.float32)
    for dce in dces:
        aor = faults.aor[dce]
        group = faults.group[dce]
        for y in range(sci.shape[1]):
            _compare_row(sci, err, mask, cell, sky, faults, noise_factor, dce, y, row)
            any_late = False
            for x in range(width):
                is_late = faults.onset[aor, y, x] <= dce
                any_late |= is_late
                weighted = np.float32(0) if is_late else row[1, x] * row[2, x]
                sums.gain[group, 0, y, x] += weighted * row[0, x]
                sums.gain[group, 1, y, x] += weighted * row[2, x]
            for x in range(width if any_late else 0):
                if faults.onset[aor, y, x] <= dce:
                    sums.late_gain[aor, 0, y, x] += row[1, x] * row[2, x] * row[0, x]
                    sums.late_gain[aor, 1, y, x] += row[1, x] * row[2, x] * row[2, x]
            for x in range(width):
                columns[0, x] += row[1, x] * row[0, x]
                columns[1, x] += row[1, x]
                columns[2, x] += row[1, x] * row[2, x]
            for readout in range(READOUTS):
                total = weight = np.float32(0)
                for x in range(readout, width, READOUTS):
                    total += row[1, x] * row[0, x]
                    weight += row[1, x]
                sums.rows[dce, y, 0, readout] = total
                sums.rows[dce, y, 1, readout] = weight
            if (y + 1) % side == 0 or y + 1 == sci.shape[1]:
                for kind in range(3):
                    for x in range(width):
                        sums.blocks[dce, y // side, x // side, kind] += columns[kind, x]
                        columns[kind, x] = 0


@kernel(error_model="numpy")
def _correct(
    sci: np.ndarray, err: np.ndarray, faults: Faults, first: int, new_sci: np.ndarray, new_err: np.ndarray
) -> None:
    """For the DCEs from `first` on."""
    for k in range(len(sci)):
        dce = first + k
        aor = faults.aor[dce]
        group = faults.group[dce]
        base = np.float32(1) + faults.frame_gain[dce]
        for y in range(sci.shape[1]):
            for x in range(sci.shape[2]):
                late = faults.late_gain[aor, y, x] if faults.onset[aor, y, x] <= dce else np.float32(0)
                scale = np.float32(1) / max(base + faults.gain[group, y, x] + late, _LEAST_RESPONSE)
                new_sci[k, y, x] = (sci[k, y, x] - faults.offset[dce, y, x & (READOUTS - 1)]) * scale
                new_err[k, y, x] = err[k, y, x] * scale


def corrected(frames: Frames, faults: Faults) -> Frames:
    """The frames without the faults."""
    sci = new_cube(frames.sci.shape, np.float32)
    err = new_cube(frames.sci.shape, np.float32)

    def work(some: slice) -> None:
        _correct(_plain(frames.sci)[some], _plain(frames.err)[some], faults, some.start, sci[some], err[some])

    over_frames(work, frames.sci, frames.err, sci, err)
    return Frames(sci, err, frames.mask)


def _plain(cube: np.ndarray) -> np.ndarray:
    """A view of one type, whether or not the cube can be written to, so that each kernel is compiled once."""
    view = np.ascontiguousarray(cube).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Passes:
    """`sky` is always (y, x, 2) float32: the map in MJy/sr, and the variance of what it cannot follow."""

    frames: Frames
    cells: Cells
    """Of every pixel, dead or live."""
    schedule: Schedule
    block_side: int
    noise_factor: float
    """The variance of a measurement over that which is stated."""

    def _in_shares(self, start: Callable[[], T], add: Callable[[tuple, np.ndarray, T], None]) -> list[T]:
        shape = self.frames.sci.shape
        cubes = self.frames.sci, self.frames.err, self.frames.mask, self.cells.index.reshape(shape)
        plain = tuple(map(_plain, cubes))
        shares = np.array_split(self.schedule.frames, _SHARES)
        count = _PIXELS_AT_ONCE // (shape[1] * shape[2]) + 1

        def work(share: slice) -> T:
            dces = shares[share.start]
            sums = start()
            for first in range(0, len(dces), count):
                add(plain, dces[first : first + count], sums)
                release(*cubes)
            return sums

        return map_chunks(work, _SHARES, 1)

    def map(self, sky: np.ndarray, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
        """(y, x): the weighted mean of the corrected measurements in each cell, and its weight."""
        by_cell = sky.reshape(-1, 2)

        def add(cubes: tuple, dces: np.ndarray, sums: np.ndarray) -> None:
            _sum_on_sky(*cubes, by_cell, faults, np.float32(self.noise_factor), dces, sums)

        sums, *others = self._in_shares(lambda: np.zeros_like(by_cell), add)
        for other in others:
            sums += other
        total, weight = np.moveaxis(sums.reshape(sky.shape), -1, 0)
        return sky[..., 0] + total / np.maximum(weight, np.float32(1e-30)), weight.copy()

    def residuals(self, sky: np.ndarray, faults: Faults) -> Residuals:
        count, height, width = self.frames.sci.shape
        rows = np.zeros((count, height, 2, READOUTS), np.float32)
        blocks = np.zeros((count, -(-height // self.block_side), -(-width // self.block_side), 3), np.float32)

        def start() -> Residuals:
            gain = np.zeros((self.schedule.groups, 2, height, width), np.float32)
            return Residuals(gain, np.zeros((self.schedule.aors, 2, height, width), np.float32), rows, blocks)

        def add(cubes: tuple, dces: np.ndarray, sums: Residuals) -> None:
            _sum_on_detector(
                *cubes, sky.reshape(-1, 2), faults, np.float32(self.noise_factor), dces, self.block_side, sums
            )

        sums, *others = self._in_shares(start, add)
        for other in others:
            sums.gain[:] += other.gain
            sums.late_gain[:] += other.late_gain
        return sums
