"""Build the tables of electronic nonlinearity from ramps under steady light."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add

import numpy as np

from mipscore.builders.context import BuildContext, Built, typical
from mipscore.builders.linearity_fit import Sums, correction_table, gain_sums, solve_pooled
from mipscore.io.products import image
from mipscore.parallel import map_chunks
from mipscore.pipeline.plan import Plan
from mipscore.ramps.fitting.block import Corrector, linked
from mipscore.ramps.germanium import ADC_LEVELS, GeCorrector
from mipscore.ramps.noise import measure_noise
from mipscore.ramps.parts import dces_per_part
from mipscore.ramps.settings import JumpSettings, LineariseSettings, NoiseSettings, RejectSettings, SlopeSettings
from mipscore.ramps.slopes import RampFitter
from mipscore.settings import Settings, setting

_AFTER_FLASH = 30.0
"""s: a latent makes the light unsteady."""
_LEAST_RANGE = 0.3
"""Of the ADC's, that the typical pixel's ramps must reach."""
_BEND = 10.0
"""%: the jump search must take the curvature that is being measured for granted."""


class LinearityParameters(Settings):
    key = "linearity"
    title = "Linearity"

    degree: int = setting(
        2, "Degree", "Of the polynomial that describes each pixel's gain against level.", low=1, high=5, bands=(70, 160)
    )
    nodes: int = setting(33, "Nodes", "Levels at which the correction is tabulated.", low=3, high=129, bands=(70, 160))


def unlinearised(context: BuildContext) -> Plan:
    """The plan that leaves the curvature in the ramps. Under steady light, most of it is a shape that they share."""
    return context.plan(
        linearise={"enabled": False},
        latents={"enabled": False},
        noise={"shared_shape": False},
        jumps={"bend": _BEND},
    )


def steady_fitter(context: BuildContext, plan: Plan, corrector: Corrector) -> RampFitter:
    noise = measure_noise(context.observation, corrector, plan[NoiseSettings])
    return RampFitter(context.observation, corrector, noise, plan[JumpSettings], plan[SlopeSettings], plan.edits)


def sum_ramps(
    context: BuildContext, fitter: RampFitter, used: np.ndarray, sums: Callable[[np.ndarray, np.ndarray], Sums]
) -> Sums:
    """`sums` is given corrected reads, and which of their differences lie within a segment."""
    dces = np.flatnonzero(used)
    name = context.observation.name

    def work(chunk: slice) -> Sums:
        block = fitter.fit(dces[chunk]).block
        return sums(block.reads, linked(block))

    size = dces_per_part(context.observation)
    total = reduce(add, map_chunks(work, len(dces), size, lambda done: context.show(f"{name}: Ramps", done)))
    if (top := float(np.median(total.top))) < _LEAST_RANGE * ADC_LEVELS:
        context.refuse(f"has ramps that reach only {top:,.0f} DN, too little of the ADC's range to show its curvature")
    return total


def ge_linearity(context: BuildContext, parameters: LinearityParameters) -> Built:
    observation = context.observation
    plan = unlinearised(context)
    used = context.settled(_AFTER_FLASH)
    context.need_dces(used, 1)
    fitter = steady_fitter(context, plan, GeCorrector(observation, plan[RejectSettings], plan[LineariseSettings], None))
    nodes = np.linspace(0, ADC_LEVELS - 1, parameters.nodes)
    sums = sum_ramps(
        context,
        fitter,
        used,
        partial(
            gain_sums,
            pixels=int(np.count_nonzero(~observation.dead)),
            degree=parameters.degree,
            full_scale=nodes[-1],
        ),
    )
    coefficients = solve_pooled(sums)
    if np.isnan(coefficients).all():
        context.refuse("has too few usable reads for a fit")
    top = np.fmax(sums.top, np.median(sums.top))
    table = fitter.part(np.flatnonzero(used)).images(correction_table(coefficients, top, nodes))
    summary = (
        f"median correction {typical(table[-1]) / nodes[-1]:.2%} at the top of the ADC's range, "
        f"from {used.sum()} DCEs that reach {np.median(sums.top):,.0f} DN"
    )
    cards = {"NCOMBINE": (int(used.sum()), "DCEs fitted")}
    label = f"Correction at {nodes[-1]:,.0f} DN (DN)"
    return Built(summary, table[-1], label, table, unit="DN", extensions=[image("NODES", nodes, "DN")], cards=cards)
