"""Faults of the 24 µm array that its calibration files do not know of, so that they stay in calibrated frames.

    frame = light × flat error × dark latents × spots × early loss + bright latent + gradient + offset + jailbars

The Instrument Handbook names these faults. Their shapes here are made up, and are not those that the reduction fits.
"""

import numpy as np

from mipscore.simulate.parameters import FlightFaults, Simulation
from mipscore.simulate.schedule import MIRROR_CENTRE
from mipscore.simulate.sky.patterns import power_law_noise

HARD_SATURATION = 2800.0
"""MJy/sr that fill the ADC's range within the first difference."""
_SIZE = 128
_Y, _X = np.indices((_SIZE, _SIZE), np.float32)
_READOUTS = 4
_SPOTS = 22
_EARLY_LOSS = {1: 1.0, 2: 0.4}
"""By DCENUM."""
_BRIGHT_LATENT_TIME = 5000.0
_DARK_LATENT_TIME = 36000.0
_DRIFT_PERIODS = np.array([170.0, 430.0, 1100.0, 2900.0])


def _blob(x: float, y: float, *, width: float, length: float, angle: float = 0.0) -> np.ndarray:
    """An ellipse of unit height, flatter on top than a Gaussian."""
    across = (_X - x) * np.cos(angle) + (_Y - y) * np.sin(angle)
    along = (_Y - y) * np.cos(angle) - (_X - x) * np.sin(angle)
    return np.exp(-0.5 * np.minimum((across / width) ** 2 + (along / length) ** 2, 30) ** 1.3)


def _old_dark_latents(rng: np.random.Generator) -> np.ndarray:
    """Up to 1: where two stars stood in a few DCEs of an earlier scan."""
    image = np.zeros((_SIZE, _SIZE))
    for _ in range(2):
        x, first = rng.uniform((5, 0), (123, 60))
        step = rng.uniform(8, 25)
        width = rng.uniform(1.5, 3.5)
        depth = rng.uniform(0.6, 1)
        for i in range(rng.integers(2, 7)):
            image = np.maximum(image, depth * _blob(x + 0.3 * i, first + step * i, width=width, length=1.3 * width))
    return image


class FlightModel:
    """The faults of one AOR, whose DCEs must come in time order. Images are (y, x), in MJy/sr."""

    def __init__(self, simulation: Simulation, background: float) -> None:
        self._simulation = simulation
        self._faults = faults = simulation.si.flight
        self._background = background
        rng = simulation.random("noise", "flight")
        self._flat = 1 + faults.smooth_flat * power_law_noise(rng, 2 * _SIZE, -3.3)[:_SIZE, :_SIZE]
        self._flat += faults.pixel_flat * rng.laplace(0, 0.5**0.5, (_SIZE, _SIZE))
        self._old_loss = faults.old_dark_latents * _old_dark_latents(rng)
        self._new_loss = np.zeros((_SIZE, _SIZE))
        x, y = rng.uniform(15, 113, 2)
        self._bright_latent = faults.bright_latent * _blob(x, y, width=4, length=9, angle=rng.uniform(0, np.pi))
        self._drift_phases = rng.uniform(0, 2 * np.pi, len(_DRIFT_PERIODS))
        self._rng = {name: simulation.random("noise", f"flight {name}") for name in ("offsets", "jailbars")}
        self._spots: dict[float, np.ndarray] = {}

    def distort(self, dce: np.void, light: np.ndarray) -> np.ndarray:
        """What a reduction with the calibration files would make of `light`, apart from noise."""
        faults = self._faults
        if faults == FlightFaults(spot_rate=faults.spot_rate):
            return light
        frame = light * self._gain(dce) + self._offset(dce) + self._gradient(dce)
        frame += self._bright_latent * np.exp(-dce["time"] / _BRIGHT_LATENT_TIME)
        if light.max() > HARD_SATURATION:
            frame += self._jailbars(light)
            frame += faults.droop_error * 0.33 * np.maximum(light - HARD_SATURATION, 0).mean()
            depth = np.clip((light / HARD_SATURATION - 0.5) / 2, 0, 1)
            self._new_loss = np.maximum(self._new_loss, faults.new_dark_latents * depth)
        return frame.astype(np.float32)

    def _gain(self, dce: np.void) -> np.ndarray:
        mirror = float(dce["csm_pred"])
        if mirror not in self._spots:
            self._spots[mirror] = 1 + self._faults.spots * self._spot_errors(mirror)
        latents = self._old_loss * np.exp(-dce["time"] / _DARK_LATENT_TIME) + self._new_loss
        early = self._faults.early_dces * _EARLY_LOSS.get(int(dce["dcenum"]), 0.0)
        return self._flat * (1 - latents) * self._spots[mirror] * (1 - early)

    def _spot_errors(self, mirror: float) -> np.ndarray:
        """Elongated shadows, each divided by one of the wrong depth and a little out of place."""
        rng = self._simulation.random("detector", "flight spots")
        shift = (mirror - MIRROR_CENTRE) * self._faults.spot_rate
        image = np.zeros((_SIZE, _SIZE))
        for _ in range(_SPOTS):
            x, y = rng.uniform((2, -30), (126, 158))
            shape = {"width": rng.uniform(1, 2), "length": rng.uniform(2, 4), "angle": rng.normal(0, 0.5)}
            miss_x, miss_y = rng.normal(0, 0.6, 2)
            divided = rng.uniform(0.3, 1.7) * _blob(x + miss_x, y + shift + miss_y, **shape)
            image += divided - _blob(x, y + shift, **shape)
        return image

    def _offset(self, dce: np.void) -> float:
        waves = np.sin(2 * np.pi * dce["time"] / _DRIFT_PERIODS + self._drift_phases)
        drift = self._faults.drift * waves.sum() * np.sqrt(2 / len(waves))
        return float(drift + self._faults.frame_offsets * self._rng["offsets"].standard_normal())

    def _gradient(self, dce: np.void) -> np.ndarray:
        """Not quite linear in the row or in the mirror's position, nor quite along y."""
        mirror = (dce["csm_pred"] - MIRROR_CENTRE) / 100
        y = 2 * _Y / (_SIZE - 1) - 1
        x = 2 * _X / (_SIZE - 1) - 1
        return self._faults.gradient * self._background * (mirror + 0.08 * mirror**2) * (y + 0.12 * y**2 + 0.05 * x)

    def _jailbars(self, light: np.ndarray) -> np.ndarray:
        """Each readout falls with its share of the saturated pixels, and by more above the star's row than below."""
        rng = self._rng["jailbars"]
        counts = np.bincount(np.nonzero(light > HARD_SATURATION)[1] % _READOUTS, minlength=_READOUTS)
        above = -self._faults.jailbars * (counts / counts.max()) ** 2 * rng.lognormal(0, 0.4, _READOUTS)
        below = above * rng.uniform(0.1, 0.7)
        past = _Y[:, :1] - np.argmax(light) // _SIZE
        levels = np.where(past > 0, above * np.exp(-past / 600), below)
        return np.tile(levels, _SIZE // _READOUTS)
