"""Find how much a measurement affects the mosaic, and how far it lies from the others on the same sky."""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import Flag
from mipscore.mosaic.coadd import coadd_weights
from mipscore.mosaic.geometry.overlaps import Tile
from mipscore.mosaic.products import MosaicProducts
from mipscore.mosaic.weights import Weights
from mipscore.parallel import Progress, no_progress
from mipscore.robust import divide

DEVIANT = 4.0
"""σ from the other frames at which a measurement that is still in the mosaic is suspect."""
_SOURCE_TOL = 0.1
"""Frames sample a source at different places, so they may differ by this fraction of its height."""
_CONTRAST_TOL = 0.5
"""The same, as a fraction of its contrast."""

# Sums over the mosaic pixels under a measurement, each weighted by the overlap. The last four need other frames.
_AREA, _SHARE, _SHARE_PER_ERROR, _SEEN, _OTHERS, _SQUARES, _VARIANCE = range(7)


@dataclass(frozen=True, eq=False)
class Leverage:
    """One value for each of `ramps`, averaged over the mosaic pixels under it; 0 where there is none."""

    ramps: np.ndarray
    """Sorted indices into the flattened cube."""
    share: np.ndarray
    """MJy/sr of the mosaic per MJy/sr of the measurement. For an outlier, as if it were not rejected."""
    share_per_error: np.ndarray
    """σ of the mosaic per MJy/sr of the measurement."""
    difference: np.ndarray
    """MJy/sr above the mean of the other frames."""
    deviation: np.ndarray
    """The same in σ, with allowance for the structure of the sky."""
    weights: Weights

    def pull(self, step: np.ndarray) -> np.ndarray:
        """MJy/sr of the mosaic, if each measurement moved by `step` in the worse direction. Its weight moves too."""
        value, weight, error = self.weights.at(self.ramps).T
        pulls = []
        for signed in (step, -step):
            ratio = divide(self.weights.if_measured(self.ramps, value + signed, error), weight, 1.0)
            share = divide(self.share * ratio, 1 + self.share * (ratio - 1), 0.0)
            pulls.append(np.abs(share * signed + (share - self.share) * self.difference))
        return np.maximum(*pulls)


def measure_leverage(sky: MosaicProducts, wanted: np.ndarray, progress: Progress = no_progress) -> Leverage:
    """For the `wanted` ramps, every outlier, and every measurement that may be `DEVIANT`."""
    frames = sky.frames
    overlaps = sky.overlaps
    mask = frames.mask.ravel()
    with_outliers = frames.mask & Flag.LEFT_OUT.value == 0
    weights = coadd_weights(frames.sci, frames.err, with_outliers, sky.coadding)
    chosen = np.zeros(frames.sci.size, bool)
    chosen[wanted] = True
    half_a_pixel = (overlaps.detector_pixel / overlaps.grid.pixel_size) ** 2 / 2

    def deviation(samples: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, _, error = weights.at(samples).T
        others, squares, variance = divide(sums[:, _OTHERS:].T, sums[:, _SEEN])
        height = others - weights.frame_facts[samples // frames.sci[0].size, 0]
        variance += error**2 + (_SOURCE_TOL * height) ** 2 + _CONTRAST_TOL**2 * np.maximum(squares - others**2, 0)
        return np.nan_to_num(value - others), np.nan_to_num(divide(value - others, np.sqrt(variance)))

    def work(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        outlier = mask[tile.samples] & Flag.OUTLIER.value > 0
        sums = _sum_over_footprints(*tile.stacks(), weights.at(tile.samples), outlier)
        deviant = (sums[:, _SEEN] > half_a_pixel) & (np.abs(deviation(tile.samples, sums)[1]) > DEVIANT)
        keep = chosen[tile.samples] | outlier | deviant
        return tile.samples[keep], sums[keep]

    parts = [(wanted, np.zeros((len(wanted), _VARIANCE + 1))), *overlaps.sweep(work, progress)]
    ramps, row = np.unique(np.concatenate([samples for samples, _ in parts]).astype(np.int64), return_inverse=True)
    columns = np.concatenate([sums for _, sums in parts]).T
    sums = np.column_stack([np.bincount(row, column, len(ramps)) for column in columns]).astype(float)
    share, share_per_error = divide(sums[:, [_SHARE, _SHARE_PER_ERROR]].T, sums[:, _AREA], 0.0)
    return Leverage(ramps, share, share_per_error, *deviation(ramps, sums), weights)


@kernel(error_model="numpy")
def _sum_over_footprints(
    starts: np.ndarray, members: np.ndarray, areas: np.ndarray, terms: np.ndarray, outlier: np.ndarray
) -> np.ndarray:
    """(sample, 7), from each sample's value, weight and uncertainty."""
    sums = np.zeros((len(terms), _VARIANCE + 1))
    for p in range(len(starts) - 1):
        total = norm = variance = 0.0
        for k in range(starts[p], starts[p + 1]):
            n = members[k]
            weight = 0.0 if outlier[n] else np.float64(areas[k]) * terms[n, 1]
            total = total + weight * terms[n, 0]
            norm = norm + weight
            variance = variance + (weight * terms[n, 2]) ** 2
        for k in range(starts[p], starts[p + 1]):
            n = members[k]
            area = np.float64(areas[k])
            weight = area * terms[n, 1]
            if weight <= 0:
                continue
            inside = 0.0 if outlier[n] else weight
            own = (weight * terms[n, 2]) ** 2
            rest = norm - inside
            rest_variance = max(variance - (0.0 if outlier[n] else own), 0.0)
            sums[n, _AREA] += area
            sums[n, _SHARE] += area * weight / (rest + weight)
            sums[n, _SHARE_PER_ERROR] += area * weight / np.sqrt(rest_variance + own)
            if rest > 0.1 * weight:  # a tiny overlap with another frame is too noisy to compare with
                others = (total - inside * terms[n, 0]) / rest
                sums[n, _SEEN] += area
                sums[n, _OTHERS] += area * others
                sums[n, _SQUARES] += area * others * others
                sums[n, _VARIANCE] += area * rest_variance / (rest * rest)
    return sums
