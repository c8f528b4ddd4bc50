"""Raw 70 and 160 µm ramps: the collected charge, with hits, noise, resets and the faults of the electronics.

Read n is taken n read intervals after the DCE starts. The effects are these:

- Flash. The lamp warms up, turns off after read 16, and cools. The array is reset after read 20, and not again in
  that DCE.
- Latent. a1 exp(−t/τ1) − a2 exp(−t/τ2) times the pixel's own flash, from when the lamp turns off. a2 is 0 by
  default. Earlier flashes add. The amplitude grows as 1 + growth × hours since the first DCE.
- Drift. The responsivity drifts smoothly and randomly, and so does an additive offset in each pixel and each
  column. The offsets average to zero over the observation, and are off in the modes `dark`, `flat`, `steady` and
  `stim-pairs`. `drift_scale` multiplies all three.
- Afterglow. Off by default. A pixel adds the share `afterglow` of its running exponential mean of the sky above the
  background. The share differs from pixel to pixel, and the time constant is the pixel's τ1 unless `afterglow_tau`
  is given. A source seen in one DCE has the right brightness in that DCE, so extended emission comes out too
  bright.
- Unsteady pixels. Off by default. The offsets of `unsteady_pixels` pixels jump to a new random level, of 3 MJy/sr
  rms, every 30 s on average.
- Noise. There is white noise, a random walk and photon noise. The first two differ from pixel to pixel.
- Hits. Each pixel is hit once in 12 s on average, by 20 to 6300 DN. A three-read tail follows at 70 µm, and a
  steeper slope until the next reset at 160 µm.
- Electronics. Reset signature, nonlinearity, saturation, spikes, readouts that jump up and back, and lost rows,
  which read 0.
- Flux nonlinearity. Off by default. Light x, in stim units, gives x (1 + k) / (1 + k x), where k has a global part
  and one per pixel.
- Point response. Off by default. Starlight is scaled by a factor per pixel.
"""

import numpy as np
from astropy.io import fits

from mipscore.simulate.events import EVENT_DTYPE, Events, draw_events, log_uniform
from mipscore.simulate.germanium.detector import GeDetector, enl_correction
from mipscore.simulate.germanium.signal import GeSignal
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.sky.true_sky import TrueSky

STIM_RESET = 20
"""Reads before the reset of a stim DCE, 2.5 MIPS seconds in."""
_RESET_SHAPE = np.array([1.5, 0.55, 0.2, 0.07], np.float32)
_TAIL_SHAPE = (0.67, 0.24, 0.09)
_STREAMS = ("hits", "walk", "white", "spikes", "readout jumps", "missing")


class GeRamps:
    """Makes the DCEs of one observation, a few at a time and in time order."""

    def __init__(self, simulation: Simulation, dces: np.ndarray, sky: TrueSky) -> None:
        self._simulation = simulation
        self._ge = simulation.ge
        self._detector = GeDetector(simulation)
        self._signal = GeSignal(simulation, dces, sky, self._detector)
        self._live = self._detector.pmask == 0
        self._pixels = np.flatnonzero(self._live)
        self._rng = {name: simulation.random("noise", name) for name in _STREAMS}
        self._events = {name: [np.zeros(0, EVENT_DTYPE)] for name in ("HITS", "STIM_HITS", "SPIKES", "READOUT_JUMPS")}

    def observe(self, dces: np.ndarray) -> np.ndarray:
        """(DCE, read, y, x) as uint16."""
        resets = np.where(dces["flash"] > 0, STIM_RESET, self._simulation.plan.reset_after)
        charge = self._signal.charge(dces)
        variance = np.maximum(charge, 0) * np.float32(self._ge.photon_noise**2 / self._simulation.array.gain)
        variance += self._of_live(self._detector.walk_noise) ** 2
        self._add_hits(charge, dces, resets)
        charge += np.sqrt(variance) * self._rng["walk"].standard_normal(charge.shape, np.float32)
        reads = self._amplify(_integrate(charge, resets), resets)
        self._add_spikes(reads, dces)
        self._add_readout_jumps(reads, dces)
        cubes = np.tile(self._detector.dead_reads().ravel(), (*reads.shape[:2], 1))
        cubes[..., self._pixels] = np.clip(np.rint(reads), 1, np.ceil(self._of_live(self._detector.saturation)))
        cubes = cubes.reshape(*reads.shape[:2], *self._live.shape)
        self._lose_reads(cubes)
        return cubes

    def calibration_files(self) -> dict[str, fits.HDUList]:
        return self._detector.calibration_files()

    def truth(self) -> dict[str, np.ndarray]:
        tables = {name: np.concatenate(parts) for name, parts in self._events.items()}
        return tables | self._detector.truth_images() | {"FLASHES": self._signal.flashes}

    def _of_live(self, image: np.ndarray) -> np.ndarray:
        return image[self._live].astype(np.float32)

    def _record(self, name: str, events: Events, dces: np.ndarray) -> None:
        self._events[name].append(events.table(dces, self._pixels, self._live.shape[1]))

    def _add_hits(self, charge: np.ndarray, dces: np.ndarray, resets: np.ndarray) -> None:
        ge = self._ge
        hits = draw_events(self._rng["hits"], charge.shape, ge.hit_rate * self._simulation.array.read_time, ge.hit_size)
        if ge.hit_slope_change:
            steps = np.zeros_like(charge)
            hits.where(hits.read + 1 != resets[hits.dce]).add_to(steps, ge.hit_slope_change / 1000, delay=1)
            charge *= 1 + _integrate(steps, resets)
        hits.add_to(charge)
        for delay, share in enumerate(_TAIL_SHAPE, start=1):
            hits.add_to(charge, ge.hit_tail * share, delay)
        flashed = dces["flash"][hits.dce] > 0
        self._record("HITS", hits.where(~flashed), dces)
        self._record("STIM_HITS", hits.where(flashed), dces)

    def _amplify(self, ramps: np.ndarray, resets: np.ndarray) -> np.ndarray:
        """From charge since the reset to what the ADC is given."""
        detector = self._detector
        signature = self._ge.reset_signature
        ramps += self._of_live(detector.pedestal)
        ramps[:, 0] -= signature
        for reset in np.unique(resets[resets > 0]):
            fading = _RESET_SHAPE[: ramps.shape[1] - reset, None]
            ramps[resets == reset, reset : reset + len(fading)] -= signature * fading
        np.minimum(ramps, 80000, out=ramps)  # beyond the ADC, where the polynomial means nothing
        raw = ramps
        size = self._of_live(detector.enl_size)
        shape = self._of_live(detector.enl_shape)
        for _ in range(3):
            raw = ramps - enl_correction(raw, size, shape)
        return raw + self._of_live(detector.read_noise) * self._rng["white"].standard_normal(raw.shape, np.float32)

    def _add_spikes(self, reads: np.ndarray, dces: np.ndarray) -> None:
        rng = self._rng["spikes"]
        spikes = draw_events(rng, reads.shape, self._ge.spike_rate, self._ge.spike_size)
        spikes.size[rng.random(len(spikes.size)) < 0.5] *= -1
        spikes.add_to(reads)
        self._record("SPIKES", spikes, dces)

    def _add_readout_jumps(self, reads: np.ndarray, dces: np.ndarray) -> None:
        """One readout jumps up, and back a few reads later. The truth lists both steps, for each pixel."""
        rng = self._rng["readout jumps"]
        for dce in np.flatnonzero(rng.random(len(dces)) < self._ge.readout_jump_rate):
            readout = np.zeros_like(self._live)
            readout[self._simulation.array.readout_of(*divmod(rng.choice(self._pixels), readout.shape[1]))] = True
            pixels = np.flatnonzero(readout[self._live])
            up = rng.integers(3, reads.shape[1] - 8)
            down = up + rng.integers(2, 7)
            size = log_uniform(rng, self._ge.readout_jump_size, 1)
            reads[dce, up:down, pixels] += size
            for read, step in ((up, size), (down, -size)):
                self._record("READOUT_JUMPS", Events(*np.broadcast_arrays(dce, read, pixels, step)), dces)

    def _lose_reads(self, cubes: np.ndarray) -> None:
        rng = self._rng["missing"]
        for dce in np.flatnonzero(rng.random(len(cubes)) < self._ge.missing_rate):
            read, row = rng.integers(cubes.shape[1:3])
            cubes[dce, read, row : row + 8] = 0


def _integrate(charge: np.ndarray, resets: np.ndarray) -> np.ndarray:
    """Sum along the reads, in place, starting again after each DCE's reset."""
    for read in range(1, charge.shape[1]):
        charge[:, read] += charge[:, read - 1] * (resets != read)[:, None]
    return charge
