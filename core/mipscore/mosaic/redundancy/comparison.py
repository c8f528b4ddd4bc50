"""Compare each measurement with the mosaic that all of them make."""

from dataclasses import dataclass

import numpy as np

from mipscore.mosaic.geometry.cells import Cells, smooth
from mipscore.robust import MAD_TO_SIGMA, divide

_OUTLIER = 4.0
"""σ at which a measurement's weight has halved."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`source` and `stiffness` are maps of the cells; the rest are (frame, pixel)."""

    source: np.ndarray
    stiffness: np.ndarray
    """One over the variance of the sky's second difference across the scan; 0 where it is not used."""
    within: np.ndarray
    """The sky where a measurement lies, less that at the centre of its cell."""
    weights: np.ndarray
    """Lower on steep sky, and for outliers."""
    compact: np.ndarray
    """The part of the sky that is in point sources."""

    def differences(self, cells: Cells, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `excess` over the blank sky less the sources, and weights that match the scatter of what is left."""
        differences = excess - self.within
        mean, total = cells.map(differences, self.weights)
        level = np.average(mean[~self.source], weights=total[~self.source]) if total[~self.source].any() else 0
        differences -= cells.read(np.where(self.source, mean, level))
        # A cell's mean follows part of each measurement in it, which leaves that much less to learn from.
        weights = self.weights * (1 - self.weights * cells.read(divide(self.source, total, fill=0))).clip(0)
        scatter = (weights * differences**2).sum(dtype=float) / max(int(np.count_nonzero(weights)), 1)
        return differences, weights / np.float32(max(scatter, 1))


def _stiffness(image: np.ndarray, known: np.ndarray, source: np.ndarray) -> np.ndarray:
    """From the curvature of the map itself, stripes and noise included, so the sky is never taken to be too smooth."""
    curvature = np.zeros((2, *image.shape))
    values = np.where(known, image, np.nan)
    curvature[0, 1:-1], curvature[1, :, 1:-1] = np.diff(values, 2, axis=0) ** 2, np.diff(values, 2, axis=1) ** 2
    local = np.fmax(*(smooth(np.nan_to_num(each), (each > 0) * 1.0, 1.5)[0] for each in curvature))
    stiffness = divide(np.ones(1), 2 * np.fmax(local, np.fmax(*curvature) / 2), fill=0)
    near = source & (known | np.roll(known, 1, axis=1) | np.roll(known, -1, axis=1))
    stiffness[:, 1:-1] *= near[:, :-2] & near[:, 1:-1] & near[:, 2:]
    stiffness[:, [0, -1]] = 0
    return stiffness


def compare(cells: Cells, excess: np.ndarray, weights: np.ndarray, source: np.ndarray) -> Comparison:
    """`excess` is the measurements less the blank sky and the signatures found so far."""
    image, weight = cells.map(excess, weights)
    soft = smooth(image, weight, 1.0)[0]
    gradient = [np.nan_to_num(np.gradient(soft, axis=axis)) * source for axis in (0, 1)]
    # A cell cannot follow the sky within it, so a measurement there is worth less the rougher the sky is.
    rough = np.maximum(np.nan_to_num(image - soft) ** 2 - divide(np.ones(1), weight, fill=0), 0)
    weights = weights / (1 + weights * cells.read(0.03 * (gradient[0] ** 2 + gradient[1] ** 2) + 0.3 * rough * source))
    within = cells.offset[0] * cells.read(gradient[0] / 100) + cells.offset[1] * cells.read(gradient[1] / 100)
    centred = cells.map(excess - within, weights)[0]
    deviation = np.abs(excess - within - cells.read(centred * source)) * np.sqrt(weights)
    some = deviation.ravel()[:: deviation.size // 50000 + 1]
    scale = max(MAD_TO_SIGMA * float(np.median(some[some > 0])), 1.0) if some.any() else 1.0
    weights /= 1 + np.square(np.square(np.square(np.minimum(deviation / np.float32(scale * _OUTLIER), 100))))
    compact = np.nan_to_num(image - smooth(image, weight, cells.beam)[0])
    compact *= source & (compact * np.sqrt(weight) > 3)
    return Comparison(source, _stiffness(centred, weight > 0, source), within, weights, cells.read(compact))
