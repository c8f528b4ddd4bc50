"""Series that are linear between knots in time."""

import numpy as np

from mipscore.compiling import kernel


class Knots:
    """Knots about `spacing` s apart, begun afresh in each AOR. A frame lies between knots `left` and `left` + 1."""

    def __init__(self, dces: np.ndarray, spacing: float) -> None:
        self.left = np.zeros(len(dces), np.int64)
        self.fraction = np.zeros(len(dces))
        steps: list[float] = []
        for aorkey in np.unique(dces["aorkey"]):
            own = dces["aorkey"] == aorkey
            time = dces["time"][own] - dces["time"][own].min()
            count = max(round(time.max() / spacing), 1)
            position = time * count / max(time.max(), 1e-9)
            interval = np.minimum(position.astype(int), count - 1)
            # Knots in a long pause would touch no frame, so they are left out.
            kept = np.union1d(interval, interval + 1)
            self.left[own] = len(steps) + np.searchsorted(kept, interval)
            self.fraction[own] = position - interval
            steps += [*np.diff(kept), np.inf]
        self.count = len(steps)
        self.steps = np.array(steps[:-1])
        """Spacings from each knot to the next; infinite between AORs."""
        self.aor = np.concatenate([[0], np.cumsum(np.isinf(self.steps))])

    def at_frames(self, values: np.ndarray) -> np.ndarray:
        """(frame, pixel) float32 from (knot, pixel)."""
        out = np.empty((len(self.left), values.shape[1]), np.float32)
        _interpolate(values.astype(np.float32), self.left, self.fraction.astype(np.float32), out)
        return out


@kernel()
def _interpolate(values: np.ndarray, left: np.ndarray, fraction: np.ndarray, out: np.ndarray) -> None:
    for frame in range(len(left)):
        before = values[left[frame]]
        after = values[left[frame] + 1]
        for p in range(out.shape[1]):
            out[frame, p] = before[p] + (after[p] - before[p]) * fraction[frame]


@kernel()
def knot_sums(
    values: np.ndarray, weights: np.ndarray, left: np.ndarray, fraction: np.ndarray, count: int
) -> np.ndarray:
    """(4, knot, pixel): Σ w·hat·value, Σ w·hat, Σ w·hat², and Σ w·hat·(the next knot's hat)."""
    sums = np.zeros((4, count, values.shape[1]))
    for frame in range(len(left)):
        for k, hat in ((left[frame], 1 - fraction[frame]), (left[frame] + 1, fraction[frame])):
            product = hat * (1 - hat) if k == left[frame] else 0.0
            for p in range(values.shape[1]):
                weight = weights[frame, p]
                sums[0, k, p] += weight * hat * values[frame, p]
                sums[1, k, p] += weight * hat
                sums[2, k, p] += weight * hat * hat
                sums[3, k, p] += weight * product
    return sums
