"""The errors of the latent fit against the truth, and the Stims view's quick estimates against full reruns."""

from dataclasses import replace

import numpy as np
from common import heading, passing, rms, row

import mipscore
from mipscore.analysis.latent_effect import source_near, study_latent_effect
from mipscore.calibration.latents.model import LatentTuning
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import ObservingPlan, SiEffects
from support.simulated import truth

SEEDS = range(201, 207)
"""The allowance for bias was set on other seeds."""
PLANS = {
    70: ObservingPlan(legs=3, leg_dces=61, stim_period=20),
    160: ObservingPlan(legs=3, leg_dces=121, dce_seconds=4),
    24: ObservingPlan(legs=1, leg_dces=24),
}


def deviations(band, seed):
    """For a1 and τ1: the array's fractional deviation, that in σ, and the pixels' rms deviation in σ."""
    with passing(band=band, seed=seed, plan=PLANS[band]) as folder:
        observation = mipscore.load(folder)
        si = SiEffects()
        latents = Reduction(observation).calibrate(Plan.default(observation)).latents
        if band == 24:
            true = {"a1": si.latent * np.exp(5 / si.latent_tau), "tau1": si.latent_tau}
        else:
            true = {name: truth(folder, f"LATENT_{name.upper()}") for name in ("a1", "tau1")}
    model = latents.fitted
    live = ~observation.dead
    mean = latents.folded.mean_over(live)
    for name, values in true.items():
        off = getattr(model, name) - values
        shift = mean.value(replace(model, **{name: off}), name)
        (shared, own) = model.errors[name]
        value = mean.value(model, name)
        yield shift / (value - shift), shift / mean.error(model, name), rms((off / np.hypot(own, shared * value))[live])


def errors():
    heading("Band (µm)", "Parameter", "Mean bias", "Array, rms (σ)", "Pixels, rms (σ)")
    for band in PLANS:
        found = np.array([list(deviations(band, seed)) for seed in SEEDS])
        for name, (bias, array, pixels) in zip(("a1", "τ1"), found.transpose(1, 2, 0), strict=True):
            row(band, name, f"{bias.mean():+.1%}", f"{rms(array):.1f}", "" if band == 24 else f"{rms(pixels):.1f}")


def estimates():
    heading("Band (µm)", "Hand value", "Flux, estimate", "Rerun", "Stripes (MJy/sr), estimate", "Rerun")
    for band in (70, 160):
        with passing(band=band, seed=SEEDS[0], plan=PLANS[band]) as folder:
            observation = mipscore.load(folder)
            reduction = Reduction(observation)
            plan = Plan.default(observation)
            result = reduction.run(plan)
            source = source_near(result)
            estimator = study_latent_effect(result, source)
            for name, factor in (("a1", 0.5), ("tau1", 1.3)):
                rerun = reduction.run(plan.with_tuning(LatentTuning(parameter=name, mode="factor", value=factor)))
                both = estimator.estimate(rerun.calibrated.latents.applied), study_latent_effect(rerun, source).measured
                fluxes = (f"{each.flux / estimator.measured.flux - 1:+.2%}" for each in both)
                row(band, f"{name.replace('tau', 'τ')} × {factor}", *fluxes, *(f"{each.stripes:+.3f}" for each in both))


def main():
    errors()
    estimates()
