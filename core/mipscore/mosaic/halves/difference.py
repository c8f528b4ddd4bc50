"""Half the difference of the halves. The sky cancels in it, and errors that they do not share do not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic.halves.sums import CELL, HalfSums
from mipscore.mosaic.redundancy.findings import LARGE_SCALE
from mipscore.robust import divide

WIDTHS = np.array([1.0, 3.0, 9.0]) * LARGE_SCALE / FWHM_PER_SIGMA
"""σ of the smoothings, in beams. The first is that of `LSERR`, and the others tell how wide the error is."""
_SHARP = 5.0
"""The sky's rms gradient in a cell, over that of a typical cell, that marks a compact source."""
_SHALLOW = 0.25
"""The share of the median weight below which a place is left out."""
_CLIP = 3.0
"""σ. No place counts for more, so that one variable or moving source cannot speak for the whole map."""
_CLIP_ROUNDS = 6
_FEWEST_AREAS = 6
"""Independent areas of the smoothed map, below which its rms says too little."""


@dataclass(frozen=True, eq=False)
class Halves:
    """Half their difference, smoothed to `LARGE_SCALE` beams. Variances are in (MJy/sr)²."""

    stated_noise: float
    """The variance that the measurements' stated errors give it."""
    noise: float
    """The same, raised to their scatter about the mosaic."""
    excess: np.ndarray
    """Its variance beyond that of the noise, for each of `WIDTHS`."""
    excess_error: float
    """What the noise alone would make of the first `excess`, as 1σ."""

    @property
    def rms(self) -> float:
        """MJy/sr."""
        return math.sqrt(max(self.noise + self.excess[0], 0))


class _Smoothed(NamedTuple):
    """For each place: the difference squared, and its variance by the stated errors and by the scatter."""

    squares: np.ndarray
    stated: np.ndarray
    scatter: np.ndarray


def compare_halves(sums: HalfSums, *, without_plane: bool = False) -> Halves | None:
    """None if too little of the map was seen twice. A constant is free, or a plane."""
    compared = (sums.weight[0] > 0) & (sums.weight[1] > 0)
    if compared.any():
        compared &= ~_near_sources(sums, compared)
    sigmas = WIDTHS / CELL
    cells_per_area = 2 * np.pi * sigmas[0] ** 2
    if np.count_nonzero(compared) < _FEWEST_AREAS * cells_per_area:
        return None

    inverse = np.where(compared, divide(np.float32(1), sums.weight, fill=0), 0)
    weight = divide(np.float32(1), inverse.sum(axis=0), fill=0)
    weight /= np.median(weight[compared])
    first, second = sums.residual * inverse
    difference = _levelled((first - second) / 2, weight, without_plane=without_plane)
    stated, scatter = ((each * inverse**2).sum(axis=0) / 4 for each in (sums.variance, sums.scatter))
    planes = np.array([compared, weight, weight * difference, weight**2 * stated, weight**2 * scatter], np.float32)

    binnings = np.rint(sigmas / sigmas[0]).astype(int)
    maps = [_smoothed(_binned(planes, side), sigma / side) for sigma, side in zip(sigmas, binnings, strict=True)]
    understated = max(float(np.median(maps[0].scatter / maps[0].stated)), 1.0)
    # The first term is the noise of all the measurements, and the second is what taking only some of them adds.
    expected = [sums.share * understated * each.stated + (1 - sums.share) * each.scatter for each in maps]
    areas = np.count_nonzero(compared) / cells_per_area
    stated_noise = sums.share * float(np.mean(maps[0].stated))
    return Halves(
        stated_noise=stated_noise,
        noise=understated * stated_noise,
        excess=np.array([_excess(each.squares, usual) for each, usual in zip(maps, expected, strict=True)]),
        excess_error=math.sqrt(2 * np.mean(expected[0] ** 2) / areas),
    )


def _near_sources(sums: HalfSums, compared: np.ndarray) -> np.ndarray:
    """Frames differ on a compact source for how they sample it, and because it may vary or move."""
    from scipy.ndimage import maximum_filter

    contrast = divide(sums.contrast.sum(axis=0), sums.weight.sum(axis=0), fill=0)
    return maximum_filter(contrast > _SHARP**2 * np.median(contrast[compared]), 3)


def _levelled(image: np.ndarray, weight: np.ndarray, *, without_plane: bool) -> np.ndarray:
    """Minus the constant, or the plane, that fits best."""
    y, x = np.nonzero(weight)
    terms = np.array([np.ones(len(x)), x - x.mean(), y - y.mean()] if without_plane else [np.ones(len(x))])
    normal = np.einsum("in,jn->ij", terms * weight[y, x], terms)
    fit = np.linalg.lstsq(normal, np.einsum("in,n->i", terms, (weight * image)[y, x]), rcond=None)[0]
    levelled = np.zeros_like(image)
    levelled[y, x] = image[y, x] - np.einsum("i,in->n", fit, terms)
    return levelled


def _binned(planes: np.ndarray, side: int) -> np.ndarray:
    """Sums over squares of cells."""
    if side == 1:
        return planes
    for axis in (1, 2):
        planes = np.add.reduceat(planes, np.arange(0, planes.shape[axis], side), axis=axis)
    return planes


def _smoothed(planes: np.ndarray, sigma: float) -> _Smoothed:
    """From each cell's count, weight, weighted difference, and its stated and measured variance times the weight²."""
    from scipy.ndimage import correlate1d

    profile = np.exp(-0.5 * (np.arange(-3, 4) / sigma) ** 2)

    def blur(images: np.ndarray, along: np.ndarray) -> np.ndarray:
        for axis in (1, 2):
            images = correlate1d(images, along, axis=axis, mode="constant")
        return images[:, planes[0] > 0].astype(float)

    weight, total = blur(planes[1:3], profile)
    stated, scatter = blur(planes[3:], profile**2) / weight**2
    deep = weight >= _SHALLOW * np.median(weight)
    return _Smoothed((total / weight)[deep] ** 2, stated[deep], scatter[deep])


def _excess(squares: np.ndarray, expected: np.ndarray) -> float:
    """The mean of what the squares have beyond their expected values, with each held to `_CLIP`."""
    excess = np.mean(squares - expected)
    for _ in range(_CLIP_ROUNDS):
        excess = np.mean(np.minimum(squares, _CLIP**2 * (expected + max(excess, 0))) - expected)
    return float(excess)
