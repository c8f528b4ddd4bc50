"""The iteration of Gordon et al. (2005): mosaic, take each pixel's differences from it, fit signatures, and repeat."""

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from mipscore.mosaic.redundancy.findings import Redundancy, significant, typical_noise, weighted_rms
from mipscore.mosaic.redundancy.settings import RedundancySettings
from mipscore.mosaic.redundancy.signatures import KnownSignatures, StimLatents
from mipscore.mosaic.source_mask import SourceMask
from mipscore.parallel import Progress
from mipscore.robust import robust_std

_CONVERGED = 0.03
"""The change in one iteration, over the noise of one measurement, below which nothing new was found."""
_SUBSAMPLING = 4
"""Map pixels across one detector pixel."""
_REJECTION = 4.0
"""σ from the mosaic."""
_BLUR_ERROR = 0.5
"""The share of a point source's signal by which a model from the mosaic may be off, as the overlaps blur it twice."""


def iterate_on_mosaic(
    observation: Observation,
    cells: Cells,
    values: np.ndarray,
    weights: np.ndarray,
    *,
    latents: StimLatents,
    settings: RedundancySettings,
    progress: Progress,
) -> Redundancy:
    """Fit (frame, pixel) `values` in MJy/sr against a sub-sampled mosaic with exact overlaps."""
    pointing = observation.pointing
    live = cells.live
    noise = typical_noise(weights)
    grid = plan_grid(
        pointing, live, cells.used, cells.grid.pixel_size / _SUBSAMPLING, GridSettings(orientation="frames")
    )
    overlaps = Overlaps(pointing, live, cells.used, grid)
    known = KnownSignatures(observation.dces, cells, latents, settings)

    def differences(cleaned: np.ndarray, kept: np.ndarray) -> np.ndarray:
        total, weight = overlaps.accumulate(cells.cube(cleaned), cells.cube(kept))
        return np.nan_to_num(cleaned - overlaps.model(total / np.where(weight > 0, weight, np.nan))[:, live])

    changes: list[float] = []
    while len(changes) < settings.iterations and not (changes and changes[-1] < _CONVERGED * noise):
        progress(1 - 0.5 ** len(changes))
        before = known.total()
        cleaned = values - before
        compact = known.compact_part(cleaned, weights)
        # The model of a point source is uncertain, which adds to the variance of the samples on it.
        fit_weights = weights / (1 + weights * (_BLUR_ERROR * compact) ** 2)
        deviation = differences(cleaned, weights) * np.sqrt(fit_weights)
        scatter = np.float32(max(float(robust_std(deviation[weights > 0])), 1.0))
        kept = np.abs(deviation) < _REJECTION * scatter
        known.refit(
            differences(cleaned, np.where(kept, weights, 0)), np.where(kept, fit_weights, 0) / scatter**2, compact
        )
        changes.append(weighted_rms(known.total() - before, weights))
    covered = cells.map(values, weights)[1] > 0
    mask = SourceMask(np.ones_like(covered), covered, cells.grid)
    return Redundancy(significant(known.named(), noise), live, mask, tuple(changes), changes[-1] < _CONVERGED * noise)
