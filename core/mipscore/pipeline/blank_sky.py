"""Which measurements fall on sources, for the steps that take the sky to be uniform."""

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.geometry.grid import stray_frames
from mipscore.mosaic.source_mask import SourceMaskSettings, first_mask


def on_sources(observation: Observation, sci: np.ndarray, err: np.ndarray) -> np.ndarray:
    """(DCE, y, x), from frames that are roughly flat. Each AOR has its own sky; one with no blank sky gets no mask."""
    source = np.zeros(sci.shape, bool)
    for aorkey in np.unique(observation.dces["aorkey"]):
        rows = np.flatnonzero((observation.dces["aorkey"] == aorkey) & np.isfinite(sci).any(axis=(1, 2)))
        pointing = observation.pointing.take(rows)
        if len(rows) < 4 or stray_frames(pointing).all():
            continue
        cells = Cells(pointing, ~observation.dead, np.ones(len(rows), bool), observation.array.fwhm)
        values, weights = cells.measurements(sci[rows], err[rows], np.isfinite(sci[rows]))
        mask = first_mask(cells, values, weights, SourceMaskSettings(), ())
        if mask.has_blank_sky:
            source[rows] = cells.cube(cells.read(mask.source))
    return source
