"""Raw 24 µm reads to corrected ramps: rejected reads, dark, read 2, rowdroop, droop and nonlinearity."""

import math
from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.instrument.observation import MISSING, Observation
from mipscore.ramps.saturation import flag_saturation
from mipscore.ramps.settings import RejectSettings
from mipscore.robust import divide

FULL_RANGE = 63700.0
"""DN from a typical pedestal to the top of the ADC's range."""
EXTRAPOLATION_PASSES = 2
"""Droop and the extrapolated ramps depend on each other, but weakly."""


@dataclass(frozen=True, eq=False)
class SiCorrections:
    """What to take out of 24 µm data. The defaults take out nothing."""

    dark: np.ndarray | None = None
    """RAW: the dark ramp in DN, from the reset read on. SUR: (y, x) in DN/s."""
    read2: np.ndarray | None = None
    """(y, x), DN."""
    rowdroop: float = 0.0
    droop: float = 0.0
    extrapolate: bool = True
    nonlinearity: np.ndarray | None = None
    """(y, x): q in measured = s − q s²."""


NO_CORRECTIONS = SiCorrections()


def filled(image: np.ndarray | None, shape: tuple[int, int]) -> np.ndarray:
    """A calibration image as float32, with its median where it has no value; zeros for none."""
    if image is None:
        return np.zeros(shape, np.float32)
    known = np.isfinite(image)
    return np.where(known, image, np.median(image[known]) if known.any() else 0).astype(np.float32)


def apply_nonlinearity(signal: np.ndarray, q: np.ndarray) -> np.ndarray:
    """What the array measures for `signal` DN. The well is full where the parabola turns over."""
    signal = np.minimum(signal, divide(np.float32(0.5), q, fill=np.inf))
    return signal - q * signal * signal


def linearise(measured: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The inverse of `apply_nonlinearity`, in a form that holds for q = 0."""
    return 2 * measured / (1 + np.sqrt(np.maximum(1 - 4 * q * measured, 0)))


@kernel(fastmath={"reassoc"})
def _sum_rows(rows: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(2, row): the sum of the counted values, and their number."""
    sums = np.empty((2, len(rows)))
    for y in range(len(rows)):
        total = 0.0
        count = 0
        for x in range(rows.shape[1]):
            value = np.float64(rows[y, x])
            total += value if counted[y, x] else 0.0
            count += counted[y, x]
        sums[0, y] = total
        sums[1, y] = count
    return sums


def coupled_signal(
    images: np.ndarray, counted: np.ndarray, dead: tuple[np.ndarray, ...], corrections: SiCorrections
) -> np.ndarray:
    """(..., y, 1): the rowdroop and droop in `images` (..., y, x).

    Pixels not `counted` are taken to be typical, except for those of the `dead` ones (y, x) that show the droop and
    little else. Their readout works, but they collect no charge and so cause no droop.
    """
    rows = (np.ascontiguousarray(each).reshape(-1, images.shape[-1]) for each in np.broadcast_arrays(images, counted))
    sums, counts = _sum_rows(*rows).reshape(2, *images.shape[:-1])
    mean = divide(sums.sum(axis=-1, keepdims=True), counts.sum(axis=-1, keepdims=True), fill=0)
    rowdroop = corrections.rowdroop * (sums + (images.shape[-1] - counts) * mean)
    share = corrections.droop / (1 + corrections.droop)
    shown = images[..., dead[0], dead[1]]
    blind = (shown > share * mean / 2) & (shown < 2 * share * mean)
    mean = mean + np.where(blind, shown - mean, 0).sum(axis=-1, keepdims=True) / math.prod(images.shape[-2:])
    droop = (mean - rowdroop.mean(axis=-1, keepdims=True)) * share
    return (rowdroop + droop).astype(np.float32)[..., None]


def boost_frames(observation: Observation, dce: int) -> int:
    """The frames of zeros that open the first DCE of an exposure. The reset read follows them."""
    row = observation.dces[dce]
    count = 0
    while row["dcenum"] == 0 and count < row["planes"] - 1:
        plane = observation.reads[dce, count]
        if np.mean((plane == observation.array.zero) | (plane == MISSING)) < 0.9:
            break
        count += 1
    return count


def _dark_ramp(dark: np.ndarray, reads: int) -> np.ndarray:
    """`reads` planes of the dark, continued along its mean slope if it has too few."""
    ramp = np.array([filled(plane, plane.shape) for plane in dark[:reads]])
    if len(ramp) == reads:
        return ramp
    rate = (ramp[-1] - ramp[len(ramp) // 2]) / max(len(ramp) - 1 - len(ramp) // 2, 1)
    further = np.arange(1, reads - len(ramp) + 1, dtype=np.float32)[:, None, None]
    return np.concatenate([ramp, ramp[-1] + further * rate])


class SiCorrector:
    """A `Corrector` for 24 µm RAW data. Corrected reads are DN since the reset."""

    def __init__(self, observation: Observation, reject: RejectSettings, corrections: SiCorrections) -> None:
        self._observation = observation
        self._reject = reject
        self._corrections = corrections
        self._live = ~observation.dead
        self._dead = np.nonzero(observation.dead)
        self._read2 = filled(corrections.read2, observation.shape)
        self._q = filled(corrections.nonlinearity, observation.shape)
        self._dark = None if corrections.dark is None else _dark_ramp(corrections.dark, observation.reads.shape[1])

    def __call__(self, dces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        planes = self._observation.reads.shape[1]
        live = np.flatnonzero(self._live)
        reads = np.zeros((planes, len(dces), len(live)), np.float32)
        read_flags = np.full(reads.shape, ReadFlag.ABSENT, np.uint8)
        for position, dce in enumerate(dces):
            start = boost_frames(self._observation, dce)
            stop = self._observation.dces["planes"][dce]
            read_flags[:start, position] = ReadFlag.BIAS_BOOST
            cubes = self._correct(self._observation.reads[dce, start:stop])
            on_live = (cube.reshape(len(cube), -1).take(live, axis=1) for cube in cubes)
            reads[start:stop, position], read_flags[start:stop, position] = on_live
        return reads.reshape(planes, -1), read_flags.reshape(planes, -1)

    def _correct(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reads and fates (read, y, x) of one DCE, from its reset read on."""
        reads = stored.astype(np.float32) - np.float32(self._observation.array.zero)
        read_flags = self._read_flags(stored, reads)
        if self._dark is None:
            reads -= filled(np.where(stored[0] == MISSING, np.nan, reads[0]), self._live.shape)
        else:
            reads -= self._dark[: len(reads)]
        reads[1:2] -= self._read2
        if self._reject.enabled:
            plateau = FULL_RANGE / 2 if self._reject.plateaus else np.inf
            flag_saturation(reads.reshape(len(reads), -1), read_flags.reshape(len(reads), -1), plateau)
            if self._reject.keep_reset and len(reads) > 2:
                alone = (read_flags[1] == ReadFlag.USED) & (read_flags[2] == ReadFlag.SATURATED)
                read_flags[0, alone & (read_flags[0] == ReadFlag.RESET) & (reads[1] > FULL_RANGE / 3)] = ReadFlag.USED
        if self._corrections.droop or self._corrections.rowdroop:
            reads -= self._coupled(reads, read_flags)
        return linearise(reads, self._q), read_flags

    def _read_flags(self, stored: np.ndarray, reads: np.ndarray) -> np.ndarray:
        read_flags = np.zeros(stored.shape, np.uint8)
        reject = self._reject
        if reject.enabled:
            read_flags[reads > reject.high] = ReadFlag.SATURATED
            read_flags[reads < reject.low] = ReadFlag.LOW
            read_flags[: reject.first_reads] = ReadFlag.RESET
        read_flags[stored == MISSING] = ReadFlag.MISSING
        return read_flags

    def _coupled(self, reads: np.ndarray, read_flags: np.ndarray) -> np.ndarray:
        """Droop and rowdroop, with saturated and lost reads filled in from the rest of their ramps."""
        counted = self._live & (read_flags != ReadFlag.MISSING)
        coupled = coupled_signal(reads, counted, self._dead, self._corrections)
        wanted = read_flags == ReadFlag.MISSING
        if self._corrections.extrapolate:
            wanted |= read_flags == ReadFlag.SATURATED
        y, x = np.nonzero(wanted.any(axis=0) & self._live)
        index = np.arange(len(reads), dtype=np.float32)[:, None]
        last = ((read_flags[:, y, x] == ReadFlag.USED) * index).max(axis=0).astype(int)
        y = y[last > 0]
        x = x[last > 0]
        last = last[last > 0]
        if not len(y):
            return coupled
        whole = reads.copy()
        q = self._q[y, x]
        counted[:, y, x] |= wanted[:, y, x]
        for _ in range(EXTRAPOLATION_PASSES):
            rate = linearise(reads[last, y, x] - coupled[last, y, 0], q) / last
            whole[:, y, x] = np.where(
                wanted[:, y, x], apply_nonlinearity(rate * index, q) + coupled[:, y, 0], reads[:, y, x]
            )
            coupled = coupled_signal(whole, counted, self._dead, self._corrections)
        return coupled
