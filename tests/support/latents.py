"""How much of a simulated latent the reduction takes out."""

from collections import namedtuple
from dataclasses import replace

import numpy as np

import mipscore
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Simulation, Sky
from support.reductions import result_of
from support.simulated import simulated, truth

NO_LATENTS = {"latents": {"enabled": False}, "redundancy": {"latents": False}}
Pixel = namedtuple("Pixel", "place stim b a1 tau1")
PAPER_PIXELS = {70: Pixel((21, 1), 18004, 372, 256, 14.0), 160: Pixel((0, 8), 26985, 193, 1091, 4.3)}


def fit_paper_pixel(band, dce_seconds=4):
    """a1 in DN/s and τ1 of the paper's example pixel, among neighbours with weaker and shorter latents."""
    pixel, stim, b, a1, tau1 = PAPER_PIXELS[band]
    shape = Simulation(band=band).array.shape
    rng = np.random.default_rng(band)
    amplitudes = 0.7 * a1 / stim * rng.lognormal(0, 0.3, shape)
    taus = 0.85 * tau1 * rng.lognormal(0, 0.2, shape)
    amplitudes[pixel] = a1 / stim
    taus[pixel] = tau1
    ge = GeEffects(np.full(shape, stim), dark=b / stim, latent_a1=amplitudes, latent_tau1=taus, latent_growth=0.0)
    plan = ObservingPlan(legs=3, leg_dces={4: 201, 10: 97}[dce_seconds], dce_seconds=dce_seconds)
    folder = simulated(band=band, sky=Sky(kind="blank", stars=0, background=0.0), plan=plan, ge=ge)
    result = mipscore.reduce(mipscore.load(folder), mipscore.Recipe().set("latents.fit_growth", False))
    return result.calibrated.latents.fitted.a1[pixel] * stim, result.calibrated.latents.fitted.tau1[pixel]


def latent_suppression(simulation, folder_of=simulated):
    """The rms latent in the DCEs that start within 2τ of a flash, over what is left: after the step, and at the end.

    The latent is the difference from a twin observation with the same sky, noise and hits, but no latent.
    """
    folder = folder_of(simulation)
    twin = folder_of(replace(simulation, ge=replace(simulation.ge, latent_a1=0.0, latent_scatter=0.0)))
    clean, left_in = (result_of(each, **NO_LATENTS).sky for each in (twin, folder))
    observation = result_of(folder).observation
    corrected = result_of(folder).sky
    time = observation.dces["time"]
    stim = observation.dces["stim"]
    since = time - np.maximum.accumulate(np.where(stim, time + 2.1, -np.inf))
    early = ~stim & (since < 2 * np.median(truth(folder, "LATENT_TAU1")))
    weights = np.nan_to_num(clean.before.err[early] ** -2.0)

    def rms(frames, reference):
        difference = (frames.sci - reference.sci)[early]
        return np.sqrt(np.nansum(weights * difference**2) / weights[np.isfinite(difference)].sum())

    before = rms(left_in.before, clean.before)
    return before / rms(corrected.before, clean.before), before / rms(corrected.frames, clean.frames)
