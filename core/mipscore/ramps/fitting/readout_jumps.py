"""Find the reads at which a whole 70 µm readout jumps."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.ramps.fitting.block import BREAK, TINY_VARIANCE, VETO, RampBlock, linked
from mipscore.robust import MAD_TO_SIGMA, divide, nanmedian

_CLIP = np.float32(2.0)
"""σ: one pixel's hit adds no more than this to its readout's sum."""
_FEWEST_PIXELS = 8


@kernel(error_model="numpy", fastmath={"contract", "arcp"})
def _deviations(
    reads: np.ndarray, use: np.ndarray, white: np.ndarray, walk: np.ndarray, photon: np.ndarray, curvature: float
) -> np.ndarray:
    """Each difference's clipped deviation from its ramp's rate, in σ; 0 where unused."""
    steps, ramps = use.shape
    sums, counts = np.zeros((3, ramps), np.float32), np.zeros((3, ramps), np.float32)
    for i in range(steps):
        total, count, now, before, used = sums[i % 3], counts[i % 3], reads[i + 1], reads[i], use[i]
        for j in range(ramps):
            total[j] += (now[j] - before[j]) * np.float32(used[j])
            count[j] += np.float32(used[j])
    rate, scale = np.zeros(ramps, np.float32), np.zeros(ramps, np.float32)
    for j in range(ramps):
        # The middle one of three interleaved means ignores one step up and one step down.
        a, b, c = (
            sums[0, j] / max(counts[0, j], 1),
            sums[1, j] / max(counts[1, j], 1),
            sums[2, j] / max(counts[2, j], 1),
        )
        rate[j] = max(min(a, b), min(max(a, b), c))
        signal = max(rate[j], 0)
        scale[j] = 1 / np.sqrt(2 * white[j] + walk[j] + photon[j] * signal + (curvature * signal) ** 2 + TINY_VARIANCE)
    deviations = np.zeros((steps, ramps), np.float32)
    for i in range(steps):
        row, now, before, used = deviations[i], reads[i + 1], reads[i], use[i]
        for j in range(ramps):
            value = (now[j] - before[j] - rate[j]) * scale[j]
            value = value if value < _CLIP else _CLIP
            row[j] = (value if value > -_CLIP else -_CLIP) * np.float32(used[j])
    return deviations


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


@kernel(fastmath=True)
def _sum_by_readout(
    deviations: np.ndarray,
    use: np.ndarray,
    readout: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`edges` bound the runs of pixels that share a readout."""
    for i in range(len(use)):
        for d in range(len(sums)):
            for run in range(len(edges) - 1):
                total, count, first = np.float32(0), 0, d * len(readout)
                for j in range(np.uint64(first + edges[run]), np.uint64(first + edges[run + 1])):
                    total += deviations[i, j]
                    count += use[i, j]
                sums[d, readout[edges[run]], i] += total
                counts[d, readout[edges[run]], i] += count


def mark_readout_jumps(
    block: RampBlock, readout: np.ndarray, threshold: float, bend: float
) -> tuple[np.ndarray, np.ndarray]:
    """Break the ramps of every readout that jumps, and return the read and the ramp of each break.

    `readout` numbers the readout of each live pixel; the block holds those pixels for one DCE after another.
    """
    use = linked(block)
    deviations = _deviations(block.reads, use, block.white, block.walk, block.photon, bend)
    sums, counts = np.zeros((2, use.shape[1] // len(readout), readout.max() + 1, len(use)), np.float32)
    _sum_by_readout(deviations, use, readout, np.flatnonzero(np.diff(readout, prepend=-1, append=-1)), sums, counts)
    significance = _readout_significance(sums, counts)
    reads, ramps = [np.empty(0, int)], [np.empty(0, int)]
    for dce, number, step in np.argwhere(np.abs(significance) > threshold):
        members = dce * len(readout) + np.flatnonzero(readout == number)
        members = members[use[step, members] & (block.marks[step + 1, members] & VETO == 0)]
        block.marks[step + 1, members] |= BREAK
        reads.append(np.full(len(members), step + 1))
        ramps.append(members)
    return np.concatenate(reads), np.concatenate(ramps)
