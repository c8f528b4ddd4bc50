"""The map-maker for large arrays, such as that at 24 µm: one offset for each frame, from blocks of pixels."""

import numpy as np

from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.redundancy.findings import Redundancy, weighted_rms
from mipscore.mosaic.redundancy.joint import JointFit
from mipscore.mosaic.redundancy.priors import Options
from mipscore.mosaic.redundancy.samples import Samples, aor_clock
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.parallel import Progress, part_of
from mipscore.robust import divide, nanmedian
from mipscore.spill import over_frames

_BLOCKS = 8
"""Along each side of the array."""


def measure_blocks(
    observation: Observation, frames: Frames, usable: np.ndarray
) -> tuple[Cells, np.ndarray, np.ndarray]:
    """A map with cells the size of a block; each block's median (frame, block) in MJy/sr; and one over its variance."""
    side = min(frames.sci.shape[1:]) // _BLOCKS
    rows, columns = (size // side for size in frames.sci.shape[1:])
    centres = np.zeros(frames.sci.shape[1:], bool)
    centres[side // 2 : rows * side : side, side // 2 : columns * side : side] = True
    cells = Cells(
        observation.pointing, centres, np.asarray(usable.any(axis=(1, 2))), fwhm=observation.array.fwhm, binning=side
    )
    # An odd stride takes all four readouts alike.
    chosen = np.arange(side * side)[:: (side * side // 80) | 1]
    y, x = (each * side for each in np.indices((rows, columns)).reshape(2, -1, 1))
    pixels = (y + chosen // side) * frames.sci.shape[2] + x + chosen % side

    def blocks(cube: np.ndarray) -> np.ndarray:
        return cube.reshape(len(cube), -1).take(pixels, axis=1)

    values, weights = np.zeros((2, len(usable), rows * columns), np.float32)

    def work(some: slice) -> None:
        err = blocks(frames.err[some])
        good = blocks(usable[some]) & (err > 0) & cells.used[some, None, None]
        good &= good.mean(axis=-1, keepdims=True) > 0.5
        values[some] = np.nan_to_num(nanmedian(np.where(good, blocks(frames.sci[some]), np.nan), axis=-1))
        weights[some] = divide(good * np.float32(2 / np.pi), err**2, fill=0).sum(axis=-1, where=good)

    over_frames(work, frames.sci, frames.err)
    return cells, values, weights


def fit_frame_offsets(
    observation: Observation,
    cells: Cells,
    values: np.ndarray,
    weights: np.ndarray,
    settings: RedundancySettings,
    options: Options,
    progress: Progress,
) -> Redundancy:
    """Fit the blocks of `measure_blocks`. The offsets are kept only if they are clearly larger than their errors."""
    aor, seconds = aor_clock(observation.dces)
    samples = Samples(cells, np.arange(len(values))[:, None], seconds, weights)
    fit = JointFit(samples, aor, options)
    pattern = np.zeros(values.shape[1], np.float32)
    changes = []
    for done in range(settings.iterations):
        before = fit.drift
        (mean, weight) = samples.mean(values - pattern, weights)
        if done:
            fit.learn()
        fit.set_priors(mean, weight)
        share = 1 / settings.iterations
        fit.solve(
            mean, weight, 0.0, last=done == settings.iterations - 1, progress=part_of(progress, done * share, share)
        )
        changes.append(weighted_rms(fit.drift - before, weight))
        # An error of the flat would otherwise add up, overlap by overlap, to a slope across the mosaic.
        pattern = np.nan_to_num(
            nanmedian(np.where(weights > 0, values - samples.spread(fit.sky + fit.drift), np.nan), axis=0)
        )
    offsets = divide((samples.spread(fit.drift) * weights).sum(axis=1), weights.sum(axis=1), fill=0).astype(np.float32)
    left = fit.drift_left()
    helps = weighted_rms(fit.drift, weight) > (1 + settings.significance / 3) * float(left.std(axis=0).mean())
    signatures = {"frame offsets": offsets[:, None]} if helps and settings.drift else {}
    uncertainty = fit.uncertainty(cells, left) if signatures else None
    return Redundancy(
        signatures, ~observation.dead, fit.loosened(cells.grid), tuple(changes), fit.converged, uncertainty
    )
