"""The afterglow of the sky: each pixel keeps a fading share of what it saw, with the time constant of a stim latent."""

import numpy as np

from mipscore.compiling import kernel


@kernel()
def _trail(values: np.ndarray, known: np.ndarray, left: np.ndarray) -> np.ndarray:
    """A running mean of the earlier frames. `left` is the share of it that survives from one frame to the next."""
    trail = np.empty_like(values)
    level, latest = np.zeros(values.shape[1], np.float32), np.zeros(values.shape[1], np.float32)
    for frame in range(len(values)):
        for pixel in range(values.shape[1]):
            level[pixel] = latest[pixel] + left[frame] * (level[pixel] - latest[pixel])
            trail[frame, pixel] = level[pixel]
            if known[frame, pixel]:
                latest[pixel] = values[frame, pixel]
    return trail


def afterglow_of(
    sky: np.ndarray, known: np.ndarray, times: np.ndarray, tau: float, reverse: bool = False
) -> np.ndarray:
    """The afterglow of `sky` (frame, pixel), for a size of 1: a wide source then glows as brightly again.

    The background is left out, since the stim flashes calibrate it as it is. A measurement that is not `known`
    counts as the one before it. `reverse` runs time backward, which no detector does.
    """
    order = slice(None, None, -1 if reverse else 1)
    left = np.exp(-np.minimum(np.abs(np.diff(times[order], prepend=times[order][0])) / tau, 40)).astype(np.float32)
    background = np.float32(np.median(sky[known][::101]))
    return _trail(sky[order] - background, np.ascontiguousarray(known[order]), left)[order]


def fit_afterglow(pull: np.ndarray, values: np.ndarray, glow: np.ndarray, probe: np.ndarray) -> tuple[float, float]:
    """The size of the afterglow and its error.

    Parameters
    ----------
    pull, probe
        (sample,). The probe is the afterglow less its reverse, which the sky itself does not favour; the pull is the
        probe times the inverse covariance of the samples.
    values, glow
        (sample,): the data, and their afterglow for a size of 1.
    """
    response = float(pull @ (glow - np.median(glow)).astype(float))
    if response <= 0:
        return 0.0, np.inf
    size = float(pull @ (values - np.median(values)).astype(float)) / response
    return size, float(np.sqrt(max(pull @ probe.astype(float), 0)) / response)
