"""The fine structure of the gain: errors of the flat, dark latents, and spots that move with the scan mirror."""

from collections.abc import Collection

import numpy as np

from mipscore.mosaic.selfcal.model import NEVER, Fault, Schedule
from mipscore.mosaic.selfcal.passes import Residuals
from mipscore.mosaic.selfcal.terms import Sparse
from mipscore.parallel import map_chunks
from mipscore.robust import MEDIAN_SQUARE, divide

_FLAT_SCALES = 4.0, 1.5, 0.0
_SPOT_SCALES = 2.5, 0.8, 0.0
"""Pixels: the σ of each smoothing. 0 stands for single pixels."""
_WIDE = 8.0
"""Pixels: the σ of the structure that is left to the fit of blocks."""
_LOCAL = 4.0
"""A patch gets a variance of its own where its power is this many times the usual."""
_CLEAR = 64.0
"""The χ² that a map must explain. With so many pixels, a few patches stand out by chance."""
_MOST_TRAVEL = 64
"""Pixels by which a spot may move over the mirror's range."""


def _blur(image: np.ndarray, sigma: float, *, reach: float = 3.0) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(image, sigma, mode="constant", truncate=reach) if sigma else image


def shrink(total: np.ndarray, weight: np.ndarray, scales: tuple[float, ...], significance: float) -> np.ndarray:
    """A Wiener filter of the image `total` / `weight`, scale by scale, with variances that the image itself gives.

    An image that is all noise gives zero.
    """
    kept = np.zeros_like(total)
    seen = weight > 0
    if not seen.any():
        return kept
    for sigma in scales:
        smooth_weight = _blur(weight, sigma)
        band = divide(_blur(total - kept * weight, sigma), smooth_weight, fill=0)
        area = max(4 * np.pi * sigma**2, 1.0)
        # The squared kernel must reach as far, or the hole that a star leaves in the weights looks well measured.
        squared_kernel = _blur(weight, sigma / np.sqrt(2), reach=3 * np.sqrt(2))
        precision = divide(area * smooth_weight**2, squared_kernel, fill=0)
        power = band**2 * precision
        excess = np.median(power[seen]) / MEDIAN_SQUARE - 1
        # The median of N squared normal values has a relative variance of 5.4 / N.
        shown = excess > significance * np.sqrt(5.4 * area / np.count_nonzero(seen))
        usual = excess * precision / np.median(precision[seen]) if shown else np.zeros_like(power)
        around = _blur(power, max(1.2 * sigma, 1.2))
        # What is seen at the rim of such a hole says little of its middle.
        covered = np.minimum(divide(smooth_weight, _blur(smooth_weight, max(1.2 * sigma, 1.2)), fill=0), 1)
        signal = usual + 2 * covered * np.maximum(around - _LOCAL * (1 + usual), 0)
        kept += band * signal / (1 + signal)
    return kept if np.sum(weight * kept**2) > _CLEAR else np.zeros_like(kept)


def _shifts(offsets: np.ndarray, height: int) -> Sparse:
    """(group × y, row): cubic interpolation of a taller image that has moved up by each of the `offsets`."""
    from scipy.sparse import csr_array

    margin = int(np.abs(offsets).max()) + 3
    places = (np.arange(height) + margin - offsets[:, None]).reshape(-1, 1)
    rows = np.floor(places).astype(int) + np.arange(-1, 3)
    distance = np.abs(places - rows)
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    shares = np.where(distance < 1, near, far).astype(np.float32)
    return csr_array(
        (shares.ravel(), rows.ravel(), 4 * np.arange(len(rows) + 1)), shape=(len(rows), height + 2 * margin)
    )


class FineGains:
    """Fractions of the signal.

    Attributes
    ----------
    flat, late : numpy.ndarray
        (AOR, y, x): each pixel's error, and its change after the pixel has been overexposed.
    spots : numpy.ndarray
        (group, y, x).
    spot_rate : float
        Pixels along y for each count of the mirror.
    """

    def __init__(
        self, schedule: Schedule, shape: tuple[int, int], *, wanted: Collection[Fault], significance: float
    ) -> None:
        self._mirror = schedule.mirror
        self._groups = [np.flatnonzero(schedule.aor_of_group == aor) for aor in range(schedule.aors)]
        self._wanted = wanted
        self._significance = significance
        self.flat = np.zeros((schedule.aors, *shape), np.float32)
        self.late = np.zeros_like(self.flat)
        self.spots = np.zeros((schedule.groups, *shape), np.float32)
        self.spot_rate = 0.0

    def update(self, residuals: Residuals, onset: np.ndarray, *, find_rate: bool) -> float:
        """Fit the residuals that the present gains have left, overwriting them. Returns the flat's rms change."""
        if not {"flat", "spots", "dark_latents"}.intersection(self._wanted):
            return 0.0
        total = residuals.gain[:, 0]
        weight = residuals.gain[:, 1]
        before = self.flat.copy()
        for aor, own in enumerate(self._groups):
            wide = divide(_blur(total[own].sum(axis=0), _WIDE), _blur(weight[own].sum(axis=0), _WIDE), fill=0)
            total[own] += weight[own] * (self.flat[aor] + self.spots[own] - wide)
        if find_rate and "spots" in self._wanted:
            self.spot_rate = _find_spot_rate(total, weight, self._mirror, self._groups)

        def work(chunk: slice) -> None:
            aor = chunk.start
            own = self._groups[aor]
            self._split(aor, total[own], weight[own])
            late_total, late_weight = residuals.late_gain[aor]
            late_total += late_weight * (self.late[aor] + before[aor] - self.flat[aor])
            late = shrink(late_total, late_weight, _FLAT_SCALES[1:], self._significance)
            self.late[aor] = np.where(onset[aor] < NEVER, late, 0)

        map_chunks(work, len(self._groups), 1)
        return float(np.sqrt(np.mean((self.flat - before) ** 2)))

    def _split(self, aor: int, total: np.ndarray, weight: np.ndarray) -> None:
        """Share one AOR's gains (group, y, x) between what stays on the array and what moves over it."""
        own = self._groups[aor]
        offsets = self.spot_rate * (self._mirror[own] - self._mirror[own].mean())
        height, width = total.shape[1:]
        pixel_weight = weight.sum(axis=0)

        def fit_flat(spots: np.ndarray | float) -> None:
            if "flat" in self._wanted:
                left = (total - weight * spots).sum(axis=0)
                self.flat[aor] = shrink(left, pixel_weight, _FLAT_SCALES, self._significance)

        if np.ptp(offsets) < 1:
            self.spots[own] = 0
            fit_flat(0.0)
            return
        forward = _shifts(offsets, height)

        def follow_spots(images: np.ndarray) -> np.ndarray:
            return forward.T @ images.reshape(-1, width)

        spot_weight = follow_spots(weight)
        spot_weight[spot_weight < 0.02 * np.median(pixel_weight)] = 0
        spots = self.spots[own]
        pattern = divide(follow_spots(weight * spots), spot_weight, fill=0)
        spots = (forward @ pattern).reshape(total.shape)
        for _ in range(2):
            fit_flat(spots)
            left = follow_spots(total - weight * (self.flat[aor] + spots)) + pattern * spot_weight
            # Spots are few, so they never get a variance over the whole array.
            pattern = shrink(np.where(spot_weight > 0, left, 0), spot_weight, _SPOT_SCALES, np.inf)
            spots = (forward @ pattern).reshape(total.shape)
        self.spots[own] = spots


def _find_spot_rate(total: np.ndarray, weight: np.ndarray, mirror: np.ndarray, groups: list[np.ndarray]) -> float:
    """The motion along which the gains (group, y, x) add up best, once what stays on the array is taken out."""
    span = max(np.ptp(mirror[own]) for own in groups)
    if not span:
        return 0.0
    # The AORs with the most positions tell the most.
    groups = sorted(groups, key=len)[-2:]
    stacks = []
    for own in groups:
        still = divide(total[own].sum(axis=0), weight[own].sum(axis=0), fill=0)
        pairs = np.stack([total[own] - weight[own] * still, weight[own]], axis=2)
        # Pairs of columns are as good, since a spot is three or four wide.
        pairs = pairs[..., : pairs.shape[-1] // 2 * 2]
        stacks.append((pairs[..., ::2] + pairs[..., 1::2], (mirror[own] - mirror[own].mean()) / span))

    def power(travel: float) -> float:
        found = 0.0
        for pairs, places in stacks:
            height = pairs.shape[1]
            sums = np.zeros((height + 2 * _MOST_TRAVEL + 4, *pairs.shape[2:]), np.float32)
            for pair, start in zip(pairs, np.rint(_MOST_TRAVEL + 2 - travel * places).astype(int), strict=True):
                sums[start : start + height] += pair
            squares = divide(sums[:, 0] ** 2, sums[:, 1], fill=0)
            # Noise gives 1 in each place, and a few spots give far more in a few.
            found += float(np.maximum(squares - _LOCAL, 0).sum())
        return found

    coarse = np.arange(-_MOST_TRAVEL, _MOST_TRAVEL + 1, 2.0)
    best = coarse[np.argmax([power(travel) for travel in coarse])]
    fine = np.clip(best + np.linspace(-2, 2, 17), -_MOST_TRAVEL, _MOST_TRAVEL)
    powers = np.array([power(travel) for travel in fine])
    near = np.maximum(powers - (powers.max() + np.median(powers)) / 2, 0)
    return float(np.average(fine, weights=near + 1e-30) / span)
