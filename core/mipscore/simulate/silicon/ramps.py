"""Raw 24 µm ramps, and the on-board fit that turns them into SUR frames.

A ramp has EXPTIME / SAMPTIME + 1 reads, the first at the reset. It is built in this order:

1. Light, latents and hits are summed to a signal s, in DN. The nonlinearity turns that into s − q s². The faults of
   `flight.py`, which are off by default, act on the light.
2. Droop, rowdroop and jailbars are added. The last two are off by default.
3. The dark ramp, the offset of read 2 and the read noise are added. The dark current therefore causes no droop.

The first DCE of each sequence (DCENUM 0) starts with two planes of zeros, and reads 12% low. Every DCE leaves a
latent of its signal above the background, 1% after 5 s. Latents add up until the next bias boost.

SUR frames are made from the same ramps as RAW frames. The slope is fitted to reads 2 to N and rounded down. The
first difference is read 3 minus read 2, and is set to zero in faint pixels.
"""

import numpy as np
from astropy.io import fits

from mipscore.simulate.events import EVENT_DTYPE, Events, draw_events
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.silicon.detector import SiDetector
from mipscore.simulate.silicon.flight import FlightModel
from mipscore.simulate.sky.light import Light, steady_rate
from mipscore.simulate.sky.true_sky import TrueSky

_BOOST_FRAMES = 2
_ADC_LIMIT = 32767
_LATENT_DELAY = 5.0
_DIFFERENCE_FLOOR = 600 * 59
"""On board, a first difference is zeroed below this many DN over the ramp: 600 per read in a 30 s DCE."""


class SiRamps:
    """Makes the DCEs of one observation, a few at a time and in time order. Read 1 is taken at the reset."""

    def __init__(self, simulation: Simulation, dces: np.ndarray, sky: TrueSky) -> None:
        self._simulation = simulation
        self._si = simulation.si
        self._background = sky.background + simulation.offset
        self._detector = SiDetector(simulation, dces["csm_pred"])
        self._flight = FlightModel(simulation, self._background)
        self._pixels = np.arange(self._detector.pmask.size)
        self._light = Light(simulation, sky, self._pixels)
        self._rng = {name: simulation.random("noise", name) for name in ("hits", "photons", "white")}
        self._hits = [np.zeros(0, EVENT_DTYPE)]
        self._reads = 2 * simulation.plan.dce_seconds
        self._offsets = self._detector.dark_ramp(self._reads).astype(np.float32)
        self._offsets[0] -= self._si.reset_signature
        self._offsets[1] += self._detector.read2
        self._latent = np.zeros(simulation.array.shape, np.float32)
        self._latent_time = 0.0

    def observe(self, dces: np.ndarray) -> np.ndarray:
        """(DCE, plane, y, x) as int16."""
        brightness = self._light.total(dces).reshape(len(dces), *self._latent.shape)
        cubes = []
        for i, dce in enumerate(dces):
            boost = _BOOST_FRAMES if dce["dcenum"] == 0 else 0
            charge = self._charge(dces[i : i + 1], self._flight.distort(dce, brightness[i]), self._reads - boost)
            self._add_hits(charge, dces[i : i + 1], boost)
            ramps = self._read_out(charge, brightness[i])
            raw = self._simulation.readout == "raw"
            cubes.append(np.pad(ramps, ((boost, 0), (0, 0), (0, 0))) if raw else fit_on_board(ramps))
        return np.array(cubes, np.int16)

    def calibration_files(self) -> dict[str, fits.HDUList]:
        return self._detector.calibration_files()

    def truth(self) -> dict[str, np.ndarray]:
        return {"HITS": np.concatenate(self._hits)}

    def _charge(self, dces: np.ndarray, brightness: np.ndarray, reads: int) -> np.ndarray:
        """(read, y, x): the DN collected since the read before, in the one DCE of `dces`."""
        si = self._si
        array = self._simulation.array
        dce = dces[0]
        flat = self._detector.flats[np.searchsorted(self._detector.mirror, dce["csm_pred"])]
        response = (flat * (self._detector.pmask == 0) / array.flux_factor).astype(np.float32)
        if dce["dcenum"] == 0:
            response *= 1 - si.first_dce_loss
            self._latent[:] = 0  # a bias boost flushes the traps
        rate = brightness * response
        if self._simulation.mode == "steady":
            rate += steady_rate(dces, 2 * _ADC_LIMIT / (1 + si.droop)) * response * array.flux_factor
        since = dce["time"] - self._latent_time + np.arange(reads) * array.read_time
        decay = np.exp(-since / si.latent_tau)
        charge = np.zeros((reads, *rate.shape), np.float32)
        weights = (-si.latent_tau * np.diff(decay)).astype(np.float32)
        charge[1:] = rate * array.read_time + weights[:, None, None] * self._latent
        source_rate = np.maximum(brightness - self._background, 0) * response
        self._latent *= decay[-1]
        self._latent += si.latent * np.exp(_LATENT_DELAY / si.latent_tau) * source_rate
        self._latent_time = dce["time"] + dce["exptime"]
        sigma = np.sqrt(np.maximum(charge[1:], 0) * (si.photon_noise**2 / array.gain))
        charge[1:] += sigma * self._rng["photons"].standard_normal(sigma.shape, np.float32)
        return charge

    def _add_hits(self, charge: np.ndarray, dces: np.ndarray, boost: int) -> None:
        cube = charge[1:].reshape(1, len(charge) - 1, -1)
        chance = self._si.hit_rate * self._simulation.array.read_time
        hits = draw_events(self._rng["hits"], cube.shape, chance, self._si.hit_size)
        hits.add_to(cube)
        in_file = Events(hits.dce, hits.read + 1 + boost, hits.pixel, hits.size)
        self._hits.append(in_file.table(dces, self._pixels, charge.shape[2]))

    def _read_out(self, charge: np.ndarray, brightness: np.ndarray) -> np.ndarray:
        si = self._si
        q = self._detector.nonlinearity.astype(np.float32)
        ramps = charge
        for read in range(1, len(ramps)):
            ramps[read] += ramps[read - 1]
        if si.nonlinearity > 0:
            np.minimum(ramps, 0.5 / q, out=ramps)  # the well is full where the parabola turns over
        ramps -= q * ramps**2
        # Droop counts charge beyond the ADC's limit too.
        ramps += si.droop * ramps.mean(axis=(1, 2), keepdims=True)
        if si.rowdroop:
            ramps += si.rowdroop / (1 - si.rowdroop * ramps.shape[2]) * ramps.sum(axis=2, keepdims=True)
        if si.jailbars:
            elapsed = np.arange(len(ramps)) * self._simulation.array.read_time
            ramps[..., np.argmax(brightness) % 4 :: 4] -= si.jailbars * elapsed[:, None, None]
        ramps += self._offsets[: len(ramps)]
        ramps += si.read_noise * self._rng["white"].standard_normal(ramps.shape, np.float32)
        return np.clip(np.rint(ramps), -_ADC_LIMIT, _ADC_LIMIT)


def fit_on_board(ramps: np.ndarray) -> np.ndarray:
    """The SUR planes, in DN per read: the slope through reads 2 to N, rounded down, and read 3 minus read 2."""
    count = len(ramps) - 1
    centred_index = 2.0 * np.arange(count) - (count - 1)  # whole numbers, so that rounding down is exact
    slope = np.floor(2 * np.einsum("r,ryx->yx", centred_index, ramps[1:]) / (centred_index @ centred_index))
    difference = ramps[2] - ramps[1]
    difference[difference < _DIFFERENCE_FLOOR / count] = 0
    return np.clip([slope, difference], -_ADC_LIMIT, _ADC_LIMIT)
