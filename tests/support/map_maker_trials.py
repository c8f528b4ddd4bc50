"""Run the map-maker alone with other tuning numbers, on a field that is calibrated only once."""

import importlib
import pkgutil
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.ndimage import binary_dilation

import mipscore
from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.mosaic import redundancy
from mipscore.mosaic.geometry.cells import smooth
from mipscore.mosaic.redundancy import step
from mipscore.mosaic.redundancy.germanium import fit_germanium
from mipscore.mosaic.redundancy.tuning import TUNING

SWITCHED_OFF = {
    "holding back wide drift": {"most_held_back": 0.0},
    "caution on bright sky": {"most_caution": 1.0},
    "evidence for diffuse sky": {"diffuse_evidence": 1e-3},
    "evidence for a common drift": {"common": replace(TUNING.common, evidence=0.0)},
    "loose ends of the ladders": {"end_scatter": 1.0},
    "overshoot": {"overshoot": 1.0},
    "shapes after a flash": {"latent_shape": 0.0, "latent_tail": 0.0},
    "shrinking a source's splines": {"least_source_factor": 1.0},
    "freeing only splines on a source": {"per_height": 1e9},
    "sampling error on sources": {"sampling": 0.0},
    "higher threshold at the edge": {"noisy_below": 0.0},
    "own prior for a drifting series": {"drifting_series": np.inf},
    "less weight for an unsteady pixel": {"unsteady_variance": np.inf},
    "less weight for outliers": {"outlier": 1e6},
    "least afterglow": {"least_afterglow": 0.0},
    "widening the sky's prior": {"widening": 1.0},
    "time-reversed afterglow": {"backward_share": 0.0},
}
"""The change of `TUNING` that switches off each heuristic."""


@contextmanager
def tuned(**changes):
    tuning = replace(TUNING, **changes)
    with ExitStack() as stack:
        for found in pkgutil.iter_modules(redundancy.__path__):
            module = importlib.import_module(f"{redundancy.__name__}.{found.name}")
            if hasattr(module, "TUNING"):
                stack.enter_context(mock.patch.object(module, "TUNING", tuning))
        yield


class Trial:
    """The map-maker's inputs for a `SimulatedField`. Maps are on its own cells, and in MJy/sr."""

    def __init__(self, field):
        with mock.patch.object(step, "fit_germanium", wraps=fit_germanium) as spy:
            result = mipscore.reduce(field.load())
        self._call = spy.call_args
        observation, self.cells, self._values, weights = self._call.args
        self._used = (weights > 0) & result.sky.usable[:, self.cells.live]
        self._true = field.true_frames(observation)[:, self.cells.live].astype(np.float32)
        self.seen = self.cells.map(self._true, self._used.astype(np.float32))[1] > 0

    def maps(self, **changes):
        """The true sky, and the error of the map."""
        with tuned(**changes):
            found = fit_germanium(*self._call.args, **self._call.kwargs)
        errors = self._values - sum(found.signatures.values()) - self._true
        weights = (self._used / found.unsteady**2).astype(np.float32)
        return [self.cells.map(each, weights)[0] for each in (self._true, errors)]

    def error(self, **changes):
        """As `smoothed_error`."""
        sigma = 2.25 * self.cells.beam / FWHM_PER_SIGMA
        return float(smooth(self.maps(**changes)[1], self.seen * 1.0, sigma)[0][self.seen].std())

    def kept(self, **changes):
        """The share of the true structure of about 10′ that is in the map, away from stars."""
        true, error = self.maps(**changes)
        compact = true - smooth(true, self.seen * 1.0, self.cells.beam)[0]
        away = self.seen & ~binary_dilation(compact > 1, iterations=4)

        def wide(image):
            finer, coarser = (smooth(image, away * 1.0, each / self.cells.grid.pixel_size)[0] for each in (100, 300))
            return (finer - coarser)[away]

        return 1 + np.polyfit(wide(true), wide(error), 1)[0]

    def star(self, **changes):
        """The flux of the brightest star within 1.2 beams, over the true one."""
        true, error = self.maps(**changes)
        y, x = np.unravel_index(np.argmax(true), true.shape)
        rows, columns = np.indices(true.shape)
        beams = np.hypot(rows - y, columns - x) / self.cells.beam

        def flux(image):
            background = image[self.seen & (beams > 2) & (beams < 3.5)].mean()
            return np.sum(image[self.seen & (beams < 1.2)] - background)

        return 1 + flux(error) / flux(true)
