"""The charge that a Ge:Ga pixel collects between reads, before noise: sky, dark, stim flashes, latents and drift."""

import numpy as np

from mipscore.instrument.arrays import MIPS_SECOND
from mipscore.simulate.germanium.detector import ADC_TOP, GeDetector
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.sky.light import Light, steady_rate
from mipscore.simulate.sky.true_sky import TrueSky

STIM_OFF = 2 * MIPS_SECOND
FLASH_DTYPE = np.dtype([("EXPID", "i2"), ("DCENUM", "i2"), ("AMPLITUDE", "f8"), ("LATENT", "f8"), ("CORRUPT", "?")])
_DRIFT_WAVES = 16
_DRIFT_PERIOD_RANGE = 10.0


class Drift:
    """Smooth random functions of time with unit rms, one for each of `count` channels."""

    def __init__(self, rng: np.random.Generator, count: int, shortest_period: float) -> None:
        self._frequency = 2 * np.pi / shortest_period / _DRIFT_PERIOD_RANGE ** rng.random(_DRIFT_WAVES)
        self.weights = rng.standard_normal((2 * _DRIFT_WAVES, count)) / np.sqrt(_DRIFT_WAVES)

    def waves(self, time: np.ndarray) -> np.ndarray:
        phase = time[:, None] * self._frequency
        return np.hstack([np.cos(phase), np.sin(phase)])

    def at(self, time: np.ndarray) -> np.ndarray:
        return self.waves(time) @ self.weights

    def mean(self, time: np.ndarray, channels: np.ndarray) -> float:
        return float(self.waves(time).mean(axis=0) @ self.weights[:, channels].mean(axis=1))


class Latent:
    """One exponential term of the stim latent. It accumulates earlier flashes, so it takes DCEs in time order."""

    def __init__(self, amplitude: np.ndarray, tau: np.ndarray, edges: np.ndarray) -> None:
        self._amplitude = amplitude
        self._tau = tau
        self._rate = np.zeros_like(tau)
        self._since = 0.0
        self._from_start = _decay_integrals(edges[:, None], tau)
        self._from_stim_off = _decay_integrals(np.maximum(edges[:, None] - STIM_OFF, 0), tau)

    def add_to(self, charge: np.ndarray, start: float, flash: np.ndarray | None) -> None:
        """Add to the (read, pixel) charge of one DCE. `flash` is in DN/s, if the DCE has one."""
        charge += (self._rate * np.exp((self._since - start) / self._tau)).astype(np.float32) * self._from_start
        if flash is not None:
            new_latent = self._amplitude * flash
            off = start + STIM_OFF
            charge += new_latent * self._from_stim_off
            self._rate = self._rate * np.exp((self._since - off) / self._tau) + new_latent
            self._since = off


class Afterglow:
    """A share of each pixel's running exponential mean of the sky. It takes DCEs in time order.

    The flux factor is taken to be right for a source seen in one DCE, so what builds up within that DCE is divided out.
    """

    def __init__(self, share: np.ndarray, tau: np.ndarray, edges: np.ndarray) -> None:
        self._tau = tau
        self._steps = np.diff(edges)[:, None]
        self._fading = _decay_integrals(edges[:, None], tau)
        self._remembered = self._fading.sum(axis=0) / edges[-1]
        self._share = share / (1 + share * (1 - self._remembered))
        self._last: tuple[float, np.ndarray, np.ndarray] | None = None

    def during(self, start: float, sky: np.ndarray) -> np.ndarray:
        """(read, pixel): the extra light in one DCE, in the unit of `sky` times seconds."""
        # Each DCE's sky lasts until the next starts, and the first has been in view for long.
        since, mean, seen = self._last or (start, sky, sky)
        mean = seen + (mean - seen) * np.exp((since - start) / self._tau)
        self._last = start, mean, sky
        return self._share * ((mean - sky) * self._fading + sky * self._remembered * self._steps)


def _unsteady_offsets(simulation: Simulation, time: np.ndarray, count: int) -> np.ndarray:
    """(DCE, unsteady pixel) in MJy/sr: levels that hold until a jump, which is as likely at any moment."""
    ge = simulation.ge
    rng = simulation.random("noise", "unsteady")
    jumps = rng.random((len(time), count)) > np.exp(-np.diff(time, prepend=0)[:, None] / ge.unsteady_time)
    return np.take_along_axis(rng.normal(0, ge.unsteady_size, jumps.shape), jumps.cumsum(axis=0), axis=0)


def _decay_integrals(edges: np.ndarray, tau: np.ndarray | float) -> np.ndarray:
    """The integral of exp(-t / tau) between successive times."""
    tau = np.maximum(tau, 1e-9)
    return (-tau * np.diff(np.exp(-edges / tau), axis=0)).astype(np.float32)


class GeSignal:
    """Takes DCEs in time order. Read n is taken n read intervals after its DCE starts."""

    def __init__(self, simulation: Simulation, dces: np.ndarray, sky: TrueSky, detector: GeDetector) -> None:
        self._simulation = simulation
        self._detector = detector
        ge = simulation.ge
        self._live = detector.pmask == 0
        self._pixels = np.flatnonzero(self._live)
        self._columns = self._pixels % self._live.shape[1]
        self._light = Light(simulation, sky, self._pixels)
        self._background = sky.background
        edges = np.arange(8 * simulation.plan.dce_seconds + 1) * simulation.array.read_time
        on = np.minimum(edges, STIM_OFF)
        off = np.maximum(edges - STIM_OFF, 0)
        self._lamp = np.diff(on) - _decay_integrals(on, ge.stim_warm_up) + _decay_integrals(off, ge.stim_cool_down)
        terms = [(detector.a1, detector.tau1), (-detector.a2, detector.tau2)]
        self._latents = [Latent(a[self._live], tau[self._live], edges) for a, tau in terms if a.any()]
        glow = detector.afterglow[self._live], detector.afterglow_tau[self._live]
        self._afterglow = Afterglow(*glow, edges) if glow[0].any() else None
        self._times = dces["time"]
        self._unsteady = _unsteady_offsets(simulation, dces["time"], detector.unsteady.sum())
        self._latent_rng = simulation.random("noise", "latent by pixel")
        self.flashes = _flash_table(simulation, dces)
        self._next_flash = 0
        self._responsivity = Drift(simulation.random("noise", "responsivity"), self._live.size, 3 * ge.drift_time)
        self._by_pixel = Drift(simulation.random("noise", "pixel drift"), self._live.size, ge.drift_time)
        self._by_column = Drift(simulation.random("noise", "column drift"), self._live.shape[1], ge.drift_time)
        # No reduction could tell the mean of the drift from the sky, so the truth leaves it at zero.
        self._mean_drift = ge.pixel_drift * self._by_pixel.mean(dces["time"], self._pixels)
        self._mean_drift += ge.column_drift * self._by_column.mean(dces["time"], self._columns)

    def charge(self, dces: np.ndarray) -> np.ndarray:
        """(DCE, read, live pixel): the DN collected since the read before."""
        ge = self._simulation.ge
        array = self._simulation.array
        detector = self._detector
        live = self._live
        time = dces["time"]
        response = ge.drift_scale * ge.responsivity_drift * self._responsivity.at(time)[:, self._pixels]
        stim = detector.stim[live] * np.exp(response)
        to_stim_units = detector.illumination[live] / array.flux_factor
        brightness = self._brightness(dces)
        light = brightness * to_stim_units
        drift = ge.pixel_drift * self._by_pixel.at(time)[:, self._pixels] - self._mean_drift
        drift += ge.column_drift * self._by_column.at(time)[:, self._columns]
        drift *= ge.drift_scale
        drift[:, detector.unsteady[live]] += self._unsteady[np.searchsorted(self._times, time)]
        rate = stim * (self._respond(light) + detector.dark[live] + drift * to_stim_units)
        if self._simulation.mode == "steady":
            rate += steady_rate(dces, ADC_TOP - 3000)
        charge = np.repeat((rate * array.read_time).astype(np.float32)[:, None], len(self._lamp), axis=1)
        for i, dce in enumerate(dces):
            flash_rate = self._flash(charge[i], stim[i], light[i]) if dce["flash"] else None
            for latent in self._latents:
                latent.add_to(charge[i], dce["time"], flash_rate)
            if self._afterglow:
                glow = self._afterglow.during(dce["time"], brightness[i] - self._background)
                charge[i] += glow * stim[i] * to_stim_units
        return charge

    def _brightness(self, dces: np.ndarray) -> np.ndarray:
        excess = self._detector.point_response[self._live] - 1
        total = self._light.total(dces)
        return total + excess * self._light.of_stars(dces) if excess.any() else total

    def _respond(self, light: np.ndarray) -> np.ndarray:
        k = self._detector.flux_nonlinearity[self._live]
        return light * (1 + k) / np.maximum(1 + k * light, 0.1)

    def _flash(self, charge: np.ndarray, stim: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Add the next flash to one DCE, and return the DN/s to which its latent is proportional."""
        flash = self.flashes[self._next_flash]
        self._next_flash += 1
        height = stim * (self._respond(light + flash["AMPLITUDE"]) - self._respond(light))
        charge += self._lamp[:, None] * height
        scatter = self._simulation.ge.latent_pixel_scatter * self._latent_rng.standard_normal(len(height))
        return height * flash["LATENT"] * (1 + scatter)


def _flash_table(simulation: Simulation, dces: np.ndarray) -> np.ndarray:
    """Each flash's real amplitude, and the factor on its latent from growth and scatter."""
    ge = simulation.ge
    flashed = dces[dces["flash"] > 0]
    lamp, latent = simulation.random("noise", "flashes").standard_normal((2, len(flashed)))
    table = np.zeros(len(flashed), FLASH_DTYPE)
    table["EXPID"], table["DCENUM"] = flashed["expid"], flashed["dcenum"]
    table["CORRUPT"] = np.isin(np.arange(len(flashed)), ge.corrupt_flashes)
    table["AMPLITUDE"] = flashed["flash"] * (1 + ge.lamp_scatter * lamp)
    table["AMPLITUDE"][table["CORRUPT"]] *= ge.corrupt_factor
    table["LATENT"] = (1 + ge.latent_growth * flashed["time"] / 3600) * (1 + ge.latent_scatter * latent)
    return table
