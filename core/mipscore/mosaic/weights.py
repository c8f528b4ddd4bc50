"""Weights that follow the noise of each measurement but not its signal.

A measurement's uncertainty grows with its own brightness, by photon noise and because saturation shortens its ramp.
Plain inverse variances would favour the faintest measurements in every stack, and so lose flux from every bright
source. Here the variance that the signal can account for is subtracted, down to the pixel's blank-sky variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from mipscore import vectors as v
from mipscore.compiling import kernel
from mipscore.mosaic.geometry.overlap_kernels import flat
from mipscore.robust import image_noise, nanmedian
from mipscore.spill import release

OWN_SHARE = 0.2
"""Uncertainty up to this fraction of a measurement's offset from its frame's median is attributed to its signal."""
SKY_BELOW = 3.0
"""Significance above the frame's median below which a measurement is taken for blank sky."""
SURVEY = 48
"""Pixels of each frame, and frames of each pixel, from which typical values are taken."""
_PIXELS_AT_ONCE = 1 << 21
_LOOK_AHEAD = 96
"""Samples. They lie in short runs all over the cubes, and the processor cannot guess the next."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The weight and uncertainty of any measurement, computed on demand so that no cube of them is stored."""

    sci: np.ndarray
    err: np.ndarray
    usable: np.ndarray
    frame_facts: np.ndarray
    """(frame, 3): the median, the uncertainty on blank sky, and the scatter if the frame states no uncertainties."""
    pixel_noise: np.ndarray
    """Each pixel's uncertainty on blank sky, relative to its frame's."""
    equal: bool
    own_share: float
    """`OWN_SHARE`, or 0 for plain inverse variances."""

    def at(self, samples: np.ndarray) -> np.ndarray:
        """(n, 3) float32: value, weight and uncertainty at flat indices of the cube; all 0 where it has no effect."""
        cubes = self.sci, self.err, self.usable
        return _weigh(flat(samples, np.uint32), *cubes, self.frame_facts, self.pixel_noise, self.equal, self.own_share)

    def if_measured(self, samples: np.ndarray, sci: np.ndarray, err: np.ndarray) -> np.ndarray:
        """The weights that these samples would have with other values and uncertainties."""
        frame, pixel = np.divmod(samples, len(self.pixel_noise))
        facts = self.frame_facts[frame]
        facts[:, 1] *= self.pixel_noise[pixel]
        cubes = flat(sci), flat(err), flat(np.ones(len(samples)), np.bool_)
        # Each sample stands in for a frame of one pixel.
        alone = Weights(*cubes, facts, flat(np.ones(1)), self.equal, self.own_share)
        return alone.at(np.arange(len(samples)))[:, 1]


def weigh(sci: np.ndarray, err: np.ndarray, usable: np.ndarray, *, equal: bool = False, plain: bool = False) -> Weights:
    """The weights of (frame, y, x) cubes. A frame with no uncertainties at all is given its own scatter."""
    cubes = flat(sci), flat(err), flat(usable, np.bool_)
    frames = len(sci)
    pixels = sci.shape[1] * sci.shape[2]
    values, errors = np.empty((2, frames, SURVEY), np.float32)
    for start in range(0, frames, size := _PIXELS_AT_ONCE // pixels + 1):
        part = [each[start * pixels : (start + size) * pixels] for each in cubes]
        sampled = _sample_frames(*part, len(part[0]) // pixels, pixels, SURVEY)
        values[start : start + size], errors[start : start + size] = sampled
        release(sci, err)
    level = nanmedian(values, axis=1)
    noise = nanmedian(errors, axis=1)
    scatter = np.full(frames, np.nan, np.float32)
    for frame in np.flatnonzero(np.isnan(noise) & np.isfinite(level)):
        noise[frame] = scatter[frame] = image_noise(np.where(usable[frame], sci[frame], np.nan))
    known = noise > 0
    noise[~known] = np.median(noise[known]) if known.any() else 1.0

    some = np.flatnonzero(np.isfinite(level))
    some = some[:: len(some) // SURVEY + 1]
    with np.errstate(invalid="ignore"):
        blank = usable[some] & (err[some] > 0) & (sci[some] - level[some, None, None] < SKY_BELOW * err[some])
    relative = np.where(blank, err[some] / noise[some, None, None], np.nan).reshape(len(some), pixels)
    pixel_noise = np.where(blank.sum(axis=0).ravel() >= 3, nanmedian(relative, axis=0), 1.0)
    return Weights(
        *cubes, np.column_stack([level, noise, scatter]), flat(pixel_noise), equal, 0.0 if plain else OWN_SHARE
    )


@kernel()
def _sample_frames(
    sci: np.ndarray, err: np.ndarray, usable: np.ndarray, frames: int, pixels: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` usable values of each frame and their uncertainties, padded with NaN."""
    values = np.full((frames, count), np.nan, np.float32)
    errors = np.full((frames, count), np.nan, np.float32)
    stride = int(0.618 * pixels) + 1  # the golden ratio spreads any number of steps evenly
    while math.gcd(stride, pixels) != 1:
        stride += 1
    for frame in range(frames):
        found = pixel = 0
        for _ in range(pixels):
            at = np.uint64(frame * pixels + pixel)
            pixel += stride - (pixels if pixel + stride >= pixels else 0)
            if usable[at] and math.isfinite(sci[at]):
                values[frame, found] = sci[at]
                errors[frame, found] = err[at] if 0 < err[at] < np.inf else np.nan
                found += 1
                if found == count:
                    break
    return values, errors


@kernel(error_model="numpy")
def _weigh(
    samples: np.ndarray,
    sci: np.ndarray,
    err: np.ndarray,
    usable: np.ndarray,
    frame_facts: np.ndarray,
    pixel_noise: np.ndarray,
    equal: bool,
    own_share: float,
) -> np.ndarray:
    terms = np.zeros((len(samples), 3), np.float32)
    pixels = len(pixel_noise)
    first = -pixels
    level = noise = scatter = np.float32(0)
    for n in range(len(samples)):
        at = samples[n]
        if n % 4 == 0 and n + _LOOK_AHEAD < len(samples):
            ahead = samples[n + _LOOK_AHEAD]
            v.prefetch(sci, ahead)
            v.prefetch(err, ahead)
            v.prefetch(usable, ahead)
        if not first <= at < first + pixels:
            frame = at // pixels
            first = frame * pixels
            level = frame_facts[frame, 0]
            noise = frame_facts[frame, 1]
            scatter = frame_facts[frame, 2]
        value = sci[at]
        sigma = err[at]
        if not (usable[at] and math.isfinite(value)):
            continue
        if 0 < sigma < np.inf:
            blank = noise * pixel_noise[np.uint64(at - first)]
            own = np.float32(own_share) * (value - level)
            variance = max(sigma * sigma - own * own, min(sigma, blank) * min(sigma, blank))
        elif math.isnan(scatter) and not equal:
            continue
        else:
            sigma = noise if math.isnan(scatter) else scatter
            variance = noise * noise
        weight = np.float32(1) if equal else np.float32(1) / variance
        if 0 < weight < np.inf:
            terms[n, 0] = value
            terms[n, 1] = weight
            terms[n, 2] = sigma
    return terms
