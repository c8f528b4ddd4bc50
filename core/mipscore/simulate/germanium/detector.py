"""The fixed properties of a simulated Ge:Ga array, and the calibration files that describe them."""

import numpy as np
from astropy.io import fits

from mipscore.errors import InputError
from mipscore.simulate.archive import BAD_HALF, BAD_PIXEL, image_file
from mipscore.simulate.parameters import AUTO, PerPixel, Simulation

ADC_TOP = 65535
_ENL_NODES = np.linspace(0, ADC_TOP, 33)


class GeDetector:
    """Every attribute is an image (y, x)."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        ge = simulation.ge
        self.pmask = self._pmask()
        y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in simulation.array.shape), indexing="ij")
        lamp = ge.stim_gradient ** (x / 2 if simulation.band == 160 else (x + y) / 4)
        self.stim = self._per_pixel("stim", ge.stim, ge.response_spread, lamp)
        vignetting = 1 - ge.illumination_gradient * (x**2 + y**2) / 2
        illumination = self._per_pixel("illumination", 1.0, ge.response_spread / 5, vignetting / lamp)
        self.illumination = illumination / np.median(illumination[self.pmask == 0])
        self.dark = self._per_pixel("dark", ge.dark, ge.noise_spread)
        self.read_noise = self._per_pixel("read_noise", ge.read_noise, ge.noise_spread)
        self.walk_noise = self._per_pixel("walk_noise", ge.walk_noise, ge.noise_spread)
        self.a1 = self._per_pixel("latent_a1", ge.latent_a1, ge.latent_spread)
        self.a2 = self._per_pixel("latent_a2", ge.latent_a2, ge.latent_spread)
        self.tau1 = self._per_pixel("latent_tau1", ge.latent_tau1, 0.4 * ge.latent_spread)
        self.tau2 = self._per_pixel("latent_tau2", ge.latent_tau2, 0.4 * ge.latent_spread)
        self.afterglow = self._per_pixel("afterglow", ge.afterglow, ge.afterglow_spread)
        own_tau = ge.afterglow_tau is not AUTO
        self.afterglow_tau = self._per_pixel("afterglow_tau", ge.afterglow_tau, 0.0) if own_tau else self.tau1
        self.unsteady = np.zeros(simulation.array.shape, bool)
        working = simulation.random("detector", "unsteady").permutation(np.flatnonzero(self.pmask == 0))
        self.unsteady.flat[working[: ge.unsteady_pixels]] = True
        if min(self.tau1.min(), self.tau2.min(), self.afterglow_tau.min()) <= 0:
            raise InputError("cannot simulate this: latent time constants must be positive")
        self.point_response = self._per_pixel("point_response", ge.point_response, ge.point_response_spread)
        self.flux_nonlinearity = ge.flux_nonlinearity + ge.flux_nonlinearity_spread * self._normal("flux")
        self.pedestal = np.round(self._uniform("pedestal", 2400, 3600))
        self.enl_size = ge.nonlinearity * self._uniform("enl", 2 / 3, 4 / 3)
        self.enl_shape = self._uniform("enl shape", -0.4, 0.4)
        level = ge.saturation * self._uniform("saturation", 0.94, 1.06) if ge.saturation else np.full_like(x, ADC_TOP)
        self.saturation = np.minimum(np.round(level), ADC_TOP) - 0.5

    def _normal(self, name: str) -> np.ndarray:
        return self._simulation.random("detector", name).standard_normal(self._simulation.array.shape)

    def _uniform(self, name: str, low: float, high: float) -> np.ndarray:
        return self._simulation.random("detector", name).uniform(low, high, self._simulation.array.shape)

    def _per_pixel(self, name: str, value: PerPixel, spread: float, pattern: PerPixel = 1.0) -> np.ndarray:
        if np.ndim(value) == 0:
            return value * pattern * np.exp(spread * self._normal(name))
        if np.shape(value) != self._simulation.array.shape:
            raise InputError(f"cannot simulate this: {name} must be shaped {self._simulation.array.shape}")
        return np.array(value, float)

    def _pmask(self) -> np.ndarray:
        simulation = self._simulation
        pmask = np.zeros(simulation.array.shape, np.int16)
        if simulation.band == 160:
            pmask[1] = BAD_PIXEL
            pmask[2, 10:15] = BAD_PIXEL * simulation.ge.dead
        elif simulation.ge.dead:
            pmask[:, 16:] = BAD_HALF
            pmask[:8, 12:16] = BAD_PIXEL
        working = simulation.random("detector", "dead").permutation(np.flatnonzero(pmask == 0))
        pmask.flat[working[: simulation.ge.dead_pixels]] = BAD_PIXEL
        return pmask

    def dead_reads(self) -> np.ndarray:
        """What the pixels that do not work read: side B sits at a fixed level, the rest at zero."""
        return np.where(self.pmask == BAD_HALF, self.pedestal + 1370, 0).astype(np.uint16)

    def calibration_files(self) -> dict[str, fits.HDUList]:
        table = enl_correction(_ENL_NODES[:, None, None], self.enl_size, self.enl_shape)
        return {
            "PMASK": image_file(self.pmask),
            "DARK": image_file(self.dark),
            "IC": image_file(self.illumination),
            "SAT": image_file(self.saturation),
            "ENL": image_file(table, NODES=_ENL_NODES),
        }

    def truth_images(self) -> dict[str, np.ndarray]:
        images = {
            "LATENT_A1": self.a1,
            "LATENT_TAU1": self.tau1,
            "LATENT_A2": self.a2,
            "LATENT_TAU2": self.tau2,
            "READ_NOISE": self.read_noise,
            "WALK_NOISE": self.walk_noise,
            "STIM": self.stim,
            "DARK": self.dark,
            "IC": self.illumination,
            "FLUX_NONLINEARITY": self.flux_nonlinearity,
            "POINT_RESPONSE": self.point_response,
        }
        if self.afterglow.any():
            images |= {"AFTERGLOW": self.afterglow, "AFTERGLOW_TAU": self.afterglow_tau}
        return images | ({"UNSTEADY": self.unsteady} if self.unsteady.any() else {})


def enl_correction(raw: np.ndarray, size: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The DN to add to a raw read: a parabola with a cubic departure, reaching `size` of the ADC range at its top."""
    return raw * raw * (size * (1 + shape) / ADC_TOP - size * shape / ADC_TOP**2 * raw)
