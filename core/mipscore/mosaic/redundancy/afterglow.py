"""The afterglow of the sky: each pixel keeps a fading share of what it saw, with the time constant of a stim latent."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.mosaic.redundancy.samples import Samples, thinned
from mipscore.mosaic.redundancy.signatures import NOTHING
from mipscore.mosaic.redundancy.tuning import TUNING
from mipscore.robust import nanmedian


@kernel()
def _trail(values: np.ndarray, known: np.ndarray, left: np.ndarray) -> np.ndarray:
    """A running mean of the earlier frames. `left` is the share of it that survives from one frame to the next."""
    trail = np.empty_like(values)
    level = np.zeros(values.shape[1], np.float32)
    latest = np.zeros(values.shape[1], np.float32)
    for frame in range(len(values)):
        for pixel in range(values.shape[1]):
            level[pixel] = latest[pixel] + left[frame] * (level[pixel] - latest[pixel])
            trail[frame, pixel] = level[pixel]
            if known[frame, pixel]:
                latest[pixel] = values[frame, pixel]
    return trail


def afterglow_of(
    sky: np.ndarray, known: np.ndarray, times: np.ndarray, tau: float, *, reverse: bool = False
) -> np.ndarray:
    """The afterglow of `sky` (frame, pixel), for a size of 1: a wide source then glows as brightly again.

    The background is left out, since the stim flashes calibrate it as it is. A measurement that is not `known`
    counts as the one before it. `reverse` runs time backward, which no detector does.
    """
    order = slice(None, None, -1 if reverse else 1)
    left = np.exp(-np.minimum(np.abs(np.diff(times[order], prepend=times[order][0])) / tau, 40)).astype(np.float32)
    background = np.float32(np.nan_to_num(nanmedian(thinned(sky, known, 101))))
    return _trail(sky[order] - background, np.ascontiguousarray(known[order]), left)[order]


class Afterglow:
    """The afterglow of a modelled sky, and its size in the data.

    Attributes
    ----------
    size, error : float
        The share of steady sky that it adds. The size is 0 unless it reaches `significance`.
    mean : numpy.ndarray
        (sample,), MJy/sr, for a size of 1.
    template : numpy.ndarray
        (sample,): `mean` less a share of the same with time reversed. The sky itself favours neither.
    """

    def __init__(self, samples: Samples, times: np.ndarray, tau: float, significance: float) -> None:
        self._samples = samples
        self._times = times
        self._tau = tau
        self._significance = significance
        self._by_pixel = NOTHING
        (self.mean, self.template) = np.zeros((2, len(samples)), np.float32)
        self.size = self.error = self._estimate = 0.0

    def model(self, sky: np.ndarray, weights: np.ndarray) -> None:
        """Take a (sample,) model of the sky: the noise of the measurements leaves no afterglow."""
        seen = self._samples.spread(sky), weights > 0, self._times, self._tau
        self._by_pixel = afterglow_of(*seen)
        self.mean = self._samples.mean(self._by_pixel, weights)[0]
        backward = self._samples.mean(afterglow_of(*seen, reverse=True), weights)[0]
        template = self.mean - TUNING.backward_share * backward
        self.template = template - nanmedian(template)

    def fit(self, weighted_template: np.ndarray, values: np.ndarray) -> None:
        """Measure the size in (sample,) `values`, given the template times the inverse covariance of the samples."""
        response = float(weighted_template @ (self.mean - nanmedian(self.mean)).astype(float))
        self.size = self.error = self._estimate = 0.0
        if response > 0:
            self._estimate = float(weighted_template @ (values - nanmedian(values)).astype(float)) / response
            self.error = float(np.sqrt(max(weighted_template @ self.template.astype(float), 0)) / response)
            if self._estimate > max(self._significance * self.error, TUNING.least_afterglow):
                self.size = self._estimate

    def signal(self) -> np.ndarray:
        """(frame, pixel), MJy/sr."""
        return np.float32(self.size) * self._by_pixel if self.size else NOTHING

    def error_left(self) -> np.ndarray:
        """(sample,), MJy/sr: the 1σ afterglow that stays, which includes one that was seen but too weak to remove."""
        if self.size:
            return np.hypot(self.error, TUNING.afterglow_shape * self.size) * self.mean
        return max(self._estimate - self.error, 0.0) * self.mean
