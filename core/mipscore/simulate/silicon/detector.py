"""The fixed properties of a simulated Si:As array, and the calibration files that describe them."""

import numpy as np
from astropy.io import fits

from mipscore.simulate.archive import BAD_PIXEL, image_file
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.schedule import ARCSEC_PER_COUNT, MIRROR_CENTRE
from mipscore.simulate.sky.patterns import power_law_noise

_SPOTS = 14
_SPOT_SIGMA = 1.5


class SiDetector:
    """Images are (y, x); `flats` has one for each of the `mirror` positions."""

    def __init__(self, simulation: Simulation, mirror: np.ndarray) -> None:
        self._simulation = simulation
        self.mirror = np.unique(mirror)
        si = simulation.si
        shape = simulation.array.shape
        rng = simulation.random("detector", "pixels")
        self.pedestal = np.round(rng.normal(-31000, 150, shape))
        self.dark = si.dark * rng.uniform(0.76, 1.24, shape)
        self.nonlinearity = si.nonlinearity * rng.uniform(0.8, 1.2, shape)
        self.read2 = si.read2 * np.exp(-np.indices(shape)[0] / 30)
        gain = 1 + si.flat_spread * (0.8 * power_law_noise(rng, shape[0], -3.0) + 0.6 * rng.standard_normal(shape))
        self.flats = np.array([gain * self._spots(position) for position in self.mirror])
        self.flats /= np.median(self.flats, axis=(1, 2), keepdims=True)
        self.pmask = np.zeros(shape, np.int16)
        self.pmask.flat[rng.permutation(self.pmask.size)[: si.dead_pixels]] = BAD_PIXEL

    def _spots(self, position: float) -> np.ndarray:
        """Dust on the pick-off mirror, whose shadows move along y with the scan mirror."""
        array = self._simulation.array
        rng = self._simulation.random("detector", "spots")
        shift = (position - MIRROR_CENTRE) * ARCSEC_PER_COUNT / array.pixel_size
        y, x = np.indices(array.shape)
        clear = np.ones(array.shape)
        for spot_x, spot_y, depth in rng.uniform((2, -20, 0.5), (126, 148, 1), (_SPOTS, 3)):
            shadow = np.exp(-0.5 * ((x - spot_x) ** 2 + (y - spot_y - shift) ** 2) / _SPOT_SIGMA**2)
            clear *= 1 - self._simulation.si.spot_depth * depth * shadow
        return clear

    def dark_ramp(self, reads: int) -> np.ndarray:
        return self.pedestal + self.dark * self._simulation.array.read_time * np.arange(reads)[:, None, None]

    def calibration_files(self) -> dict[str, fits.HDUList]:
        raw = self._simulation.readout == "raw"
        return {
            "PMASK": image_file(self.pmask),
            "DARK": image_file(self.dark_ramp(2 * self._simulation.plan.dce_seconds) if raw else self.dark),
            "FLAT": image_file(self.flats, CSM_PRED=self.mirror),
            "LIN": image_file(self.nonlinearity),
            "READ2": image_file(self.read2),
        }
