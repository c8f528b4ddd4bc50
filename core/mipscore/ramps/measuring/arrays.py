"""Measure the noise and the shared shapes of the ramps that were passed to `fit_ramps`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.errors import InputError
from mipscore.ramps.arguments import Ramps
from mipscore.ramps.fitting.block import RampBlock, linked
from mipscore.ramps.measuring.shape import FEWEST_RAMPS, Shapes
from mipscore.ramps.measuring.study import Study, evenly_chosen, sample_size, study_integrations
from mipscore.ramps.screening import screened_block
from mipscore.robust import nanmedian

_FEWEST_IN_AN_IMAGE = 10 * FEWEST_RAMPS


@dataclass(frozen=True, eq=False)
class Measured:
    ramps: Ramps
    """With their measured noise."""
    study: Study
    """Of reads that were multiplied by `scale`."""
    scale: float

    def prepare(self, block: RampBlock, chosen: slice | np.ndarray, scale: np.ndarray) -> RampBlock:
        """For the block that `screened_block` has made of some of the ramps, and multiplied by `scale`."""
        count = self.ramps.reads.shape[1]
        numbers = np.arange(*chosen.indices(count)) if isinstance(chosen, slice) else chosen
        integration = numbers // (count // len(self.study.shapes.curvature))
        if integration[0] == integration[-1] and scale.size == 1:
            integration = integration[:1]
        shapes = self.study.shapes.take(integration)
        factor = (scale / self.scale).astype(np.float32)
        return self.study.prepare(block, Shapes(shapes.reads * factor, shapes.curvature * factor))


def measure_ramps(ramps: Ramps, reject_first: int) -> Measured:
    """Each image is one integration if the reads are shaped (read, ..., y, x), and otherwise all the ramps are.

    Raises `InputError` if the ramps are too short to show their noise.
    """
    n, count = ramps.reads.shape
    pixels = math.prod(ramps.shape[-2:])
    if pixels < _FEWEST_IN_AN_IMAGE:
        pixels = count
    spread = evenly_chosen(count, sample_size(n))
    rough = _with_noise(ramps, _rough_noise(ramps.reads[:, spread]), walk=0.0)
    first_sample, scales = screened_block(rough.take(spread), slice(0, None), reject_first)
    scale = float(scales.max())

    def sample_of(integrations: np.ndarray, size: int) -> RampBlock:
        chosen = integrations[:, None] * pixels + evenly_chosen(pixels, size)
        block, scales = screened_block(rough.take(chosen.ravel()), slice(0, None), reject_first)
        factor = (scale / scales).astype(np.float32)
        return replace(block, reads=block.reads * factor, photon=block.photon * factor)

    study = study_integrations(sample_of, np.arange(count // pixels), reads=n)
    if study is None:
        if linked(first_sample).any():
            raise InputError(
                "the noise cannot be measured, as no ramp has three usable reads in a row; give read_noise"
            )
        study = Study.of_nothing(n, count // pixels)
    read_noise = math.sqrt(study.white * ramps.frames) / scale
    return Measured(_with_noise(ramps, read_noise, walk=math.sqrt(study.walk) / scale), study, scale)


def _rough_noise(reads: np.ndarray) -> float:
    """Right within a factor of a few, which is enough to scale the reads and to find those at a rail."""
    with np.errstate(invalid="ignore", over="ignore"):
        kinks = np.abs(np.diff(reads.astype(float), 2, axis=0))
    return float(np.nan_to_num(nanmedian(kinks[np.isfinite(kinks) & (kinks > 0)]))) / 1.65


def _with_noise(ramps: Ramps, read_noise: float, *, walk: float) -> Ramps:
    """A random walk that the caller gave is the least that is allowed for."""
    count = ramps.reads.shape[1]
    given = ramps.correlated_noise if any(ramps.correlated_noise.strides) else ramps.correlated_noise[:1]
    return replace(
        ramps,
        read_noise=np.broadcast_to(read_noise, count),
        correlated_noise=np.broadcast_to(np.maximum(given, walk), count),
    )
