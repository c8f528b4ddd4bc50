"""Find the reads at which a whole 70 µm readout jumps.

These jumps move all 4×8 pixels of a readout at once. To find them, each difference's deviation from its ramp's
slope is clipped at 2σ and averaged over the readout. Where that average stands 6σ from those of the other reads and
the other readouts, all the readout's ramps are split. No read is rejected.
"""

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.ramps.fitting.block import BREAK, TINY_VARIANCE, VETO, RampBlock, differences
from mipscore.robust import MAD_TO_SIGMA, divide, nanmedian
from mipscore.vectors import (
    LANES,
    aligned_zeros,
    lanes_of,
    larger,
    load_padded,
    root,
    single,
    smaller,
    store_padded,
    total,
    where,
)

_CLIP = 2.0
"""σ: one pixel's hit adds no more than this to its readout's sum."""
_FEWEST_PIXELS = 8
_DIFFERENCE = lanes_of("deviation", "used")


@inner_kernel(fastmath={"contract"})
def _deviations(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    noise: tuple[np.ndarray, np.ndarray, np.ndarray],
    bend: float,
    first: int,
    out: np.ndarray,
) -> None:
    """For the ramps from `first` on: each difference's clipped deviation from the rate, in σ; 0 where unused."""
    a = b = c = count_a = count_b = count_c = single(0)
    for i in range(len(reads) - 1):
        diff, use = differences(reads, read_flags, marks, first, i + 1)
        used = where(use, 1, 0)
        store_padded(diff, out[i].deviation)
        store_padded(used, out[i].used)
        a, b, c = b, c, a + where(use, diff, 0)
        count_a, count_b, count_c = count_b, count_c, count_a + used
    # The middle one of three interleaved means ignores one step up and one step down.
    a = a / larger(count_a, 1.0)
    b = b / larger(count_b, 1.0)
    c = c / larger(count_c, 1.0)
    rate = larger(smaller(a, b), smaller(larger(a, b), c))
    signal = larger(rate, 0.0)
    variance = 2 * load_padded(noise[0], first) + load_padded(noise[1], first) + load_padded(noise[2], first) * signal
    scale = 1 / root(variance + (bend * signal) * (bend * signal) + TINY_VARIANCE)
    for i in range(len(reads) - 1):
        deviation = larger(smaller((load_padded(out[i].deviation) - rate) * scale, _CLIP), -_CLIP)
        store_padded(deviation * load_padded(out[i].used), out[i].deviation)


@kernel(fastmath={"contract"})
def _sum_by_readout(
    reads: np.ndarray,
    read_flags: np.ndarray,
    marks: np.ndarray,
    noise: tuple[np.ndarray, np.ndarray, np.ndarray],
    bend: float,
    members: np.ndarray,
    own: np.ndarray,
    by_lane: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums` (2, DCE, readout, difference) with the sum of the deviations and their number.

    `members` (readout, pixel) is 1 for a readout's pixels. `own` (difference,) and `by_lane` (readout, difference)
    are zeros to work in.
    """
    readouts, pixels = members.shape
    for dce in range(sums.shape[1]):
        for pixel in range(0, pixels, LANES):
            _deviations(reads, read_flags, marks, noise, bend, dce * pixels + pixel, own)
            for readout in range(readouts):
                member = load_padded(members, readout, pixel)
                for i in range(len(own) if total(member) else 0):
                    so_far = by_lane[readout, i]
                    deviation = member * load_padded(own[i].deviation)
                    store_padded(load_padded(so_far.deviation) + deviation, so_far.deviation)
                    store_padded(load_padded(so_far.used) + member * load_padded(own[i].used), so_far.used)
        for readout in range(readouts):
            for i in range(len(own)):
                so_far = by_lane[readout, i]
                sums[0, dce, readout, i] = total(load_padded(so_far.deviation))
                sums[1, dce, readout, i] = total(load_padded(so_far.used))
                store_padded(single(0), so_far.deviation)
                store_padded(single(0), so_far.used)


def _readout_significance(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(DCE, readout, difference): how far each readout's mean deviation stands out."""
    valid = counts >= _FEWEST_PIXELS
    means = divide(sums, counts * (valid & (valid.sum(axis=2, keepdims=True) >= 3)))
    values = (means - nanmedian(means, axis=2)[..., None]) * np.sqrt(counts)
    # Noise that the pixels of a readout share would otherwise look like jumps.
    significance = np.nan_to_num(values / np.fmax(1, MAD_TO_SIGMA * nanmedian(np.abs(values), axis=2))[..., None])
    if significance.shape[1] >= 4:
        # A step common to the whole array is not a readout jump.
        significance -= nanmedian(significance, axis=1)[:, None]
    return significance


def mark_readout_jumps(
    block: RampBlock, readout: np.ndarray, threshold: float, bend: float
) -> tuple[np.ndarray, np.ndarray]:
    """Break the ramps of every readout that jumps, and return the read and the ramp of each break.

    `readout` numbers the readout of each live pixel; the block holds those pixels for one DCE after another.
    """
    (n, count) = block.reads.shape
    own = readout == np.arange(readout.max() + 1)[:, None]
    room = aligned_zeros((len(own) + 1, n - 1), _DIFFERENCE)
    sums = np.empty((2, count // len(readout), len(own), n - 1), np.float32)
    noise = block.white, block.walk, block.photon
    ramps = block.reads, block.read_flags, block.marks
    _sum_by_readout(*ramps, noise, bend, own.astype(np.float32), room[0], room[1:], sums)
    significance = _readout_significance(*sums)
    reads = [np.empty(0, int)]
    broken = [np.empty(0, int)]
    for dce, number, step in np.argwhere(np.abs(significance) > threshold):
        members = dce * len(readout) + np.flatnonzero(own[number])
        unused = block.read_flags[step, members] | block.read_flags[step + 1, members]
        members = members[unused | (block.marks[step + 1, members] & (BREAK | VETO)) == 0]
        block.marks[step + 1, members] |= BREAK
        reads.append(np.full(len(members), step + 1))
        broken.append(members)
    return np.concatenate(reads), np.concatenate(broken)
