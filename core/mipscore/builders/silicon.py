"""Build the 24 µm darks, flats and linearity."""

from dataclasses import replace

import numpy as np

from mipscore.builders.context import BuildContext, Built, typical
from mipscore.builders.images import (
    FEWEST_FOR_DARK,
    Combining,
    DarkParameters,
    combine_darks,
    image_product,
    sources_in,
)
from mipscore.builders.linearity import LinearityParameters, steady_fitter, sum_ramps, unlinearised
from mipscore.builders.linearity_fit import Sums, quadratic_sums, solve_pooled
from mipscore.calibration.combine import Combined, clipped_mean, flat_field, median
from mipscore.calibration.germanium.illumination import FEWEST_FOR_ILLUMINATION
from mipscore.calibration.silicon.first_dces import FirstDceSettings
from mipscore.calibration.silicon.flats import FlatSettings, mirror_positions
from mipscore.instrument.observation import MISSING
from mipscore.io.products import image
from mipscore.pipeline.plan import Plan
from mipscore.ramps.settings import NoiseSettings, RejectSettings
from mipscore.ramps.silicon.reads import NO_CORRECTIONS, SiCorrections, SiCorrector, apply_nonlinearity, filled
from mipscore.settings import setting
from mipscore.wording import count

_FEWEST_PER_POSITION = 5
_FEWEST_BLANK = 3
_LINEARITY_PASSES = 3
"""The jump search and the droop of saturated ramps both depend on the answer."""


class FlatParameters(Combining):
    key = "flat"
    title = "Flat field"

    by_mirror: bool = setting(
        True, "By mirror position", "A plane for each position of the scan mirror, which moves the dust shadows."
    )


def _after_boost(context: BuildContext, plan: Plan) -> np.ndarray:
    """(DCE,): all but those that open an exposure, whatever the recipe does with them in a mosaic."""
    return context.observation.dces["dcenum"] >= plan[FirstDceSettings].count


def _corrections(context: BuildContext) -> SiCorrections:
    return context.up_to(NoiseSettings).get("corrections", NO_CORRECTIONS)


def _dark_ramp(context: BuildContext, parameters: DarkParameters) -> Built:
    observation = context.observation
    plan = context.plan()
    used = np.flatnonzero(_after_boost(context, plan))
    context.need_dces(np.ones(len(used), bool), FEWEST_FOR_DARK)
    length = np.sort(observation.dces["planes"][used])[-FEWEST_FOR_DARK]
    planes = []
    for read in range(length):
        context.show(f"{observation.name}: Dark ramp", read / length)
        stored = observation.reads[used, read]
        values = np.where((stored == MISSING) | observation.dead, np.nan, stored - np.float32(observation.array.zero))
        errors = np.full(values.shape, observation.array.read_noise)
        planes.append((median if parameters.combine == "median" else clipped_mean)(values, errors))
    ramp, error = map(np.array, zip(*planes, strict=True))
    # The reduction takes this offset out separately.
    ramp[1] -= filled(_corrections(context).read2, observation.shape)
    first = min(2, length - 2)
    rate = (ramp[-1] - ramp[first]) / ((length - 1 - first) * observation.dces["read_time"][used[0]])
    summary = f"{length} reads that rise by {typical(rate):.3g} DN/s, ± {typical(error):.2g} DN, from {len(used)} DCEs"
    cards = {"NCOMBINE": (len(used), "DCEs combined")}
    return Built(
        summary,
        rate,
        "Dark current (DN/s)",
        ramp,
        unit="DN",
        extensions=[image("ERR", error, "DN")],
        cards=cards,
        suffix="_ramp",
    )


def dark(context: BuildContext, parameters: DarkParameters) -> Built:
    context.need_dark_sequence()
    if context.observation.readout == "raw":
        return _dark_ramp(context, parameters)
    # The dark comes off first, so it is measured before all that follows it.
    frames = context.up_to(FlatSettings, "dark", "rowdroop", "droop", "linearise", "latents")["frames"]
    return combine_darks(context, frames, _after_boost(context, context.plans[-1]), parameters, unit="DN/s")


def flat(context: BuildContext, parameters: FlatParameters) -> Built:
    context.need_dithered_sky()
    observation = context.observation
    by_median = parameters.combine == "median"
    frames = context.up_to(FlatSettings)["frames"]
    plan = context.plans[-1]
    used = _after_boost(context, plan) & np.isfinite(frames.sci).any(axis=(1, 2))
    context.need_dces(used, FEWEST_FOR_ILLUMINATION)
    sci = frames.sci[used]
    err = frames.err[used]
    source = sources_in(context, frames, used)[used]
    common = flat_field(sci, err, source, by_median=by_median)
    mirror = observation.dces["csm_pred"][used]
    positions = mirror_positions(mirror, plan[FlatSettings].tolerance)
    if not (parameters.by_mirror and positions):
        summary = f"one plane, {typical(common.error):.2%} noise per pixel, from {used.sum()} DCEs"
        return image_product(common, int(used.sum()), summary, "Flat field")
    enough = [rows for rows in positions if len(rows) >= _FEWEST_PER_POSITION]
    if not enough:
        context.refuse(f"has no mirror position with {_FEWEST_PER_POSITION} DCEs; switch off by-mirror for one plane")
    planes = []
    for number, rows in enumerate(enough):
        context.show(f"{observation.name}: Mirror positions", number / len(enough))
        own = flat_field(sci[rows], err[rows], source[rows], by_median=by_median)
        # Better to miss a shadow than to take in a star.
        blank = (np.isfinite(sci[rows]) & ~source[rows]).sum(axis=0) >= _FEWEST_BLANK
        planes.append(np.where(blank, own, common))
    cube = Combined(*np.moveaxis(np.array(planes), 1, 0))
    combined = sum(map(len, enough))
    summary = (
        f"{count(len(enough), 'mirror position')}, {typical(cube.error):.2%} noise per pixel, from {combined} DCEs"
    )
    if len(enough) < len(positions):
        summary += f"; {len(positions) - len(enough)} more had fewer than {_FEWEST_PER_POSITION} DCEs"
    middles = np.array([np.median(mirror[rows]) for rows in enough])
    built = image_product(cube, combined, summary, f"Flat field at CSM_PRED {middles[0]:g}")
    return replace(built, preview=cube.value[0], extensions=[image("CSM_PRED", middles), *built.extensions])


def linearity(context: BuildContext, _: LinearityParameters) -> Built:
    observation = context.observation
    if observation.readout != "raw":
        context.refuse("has only on-board slopes, and the linearity needs RAW ramps")
    plan = unlinearised(context)
    live = ~observation.dead
    used = _after_boost(context, plan)
    context.need_dces(used, 1)
    q = np.zeros(observation.shape, np.float32)

    def sums(straightened: np.ndarray, linked: np.ndarray) -> Sums:
        return quadratic_sums(
            apply_nonlinearity(straightened, np.resize(q[live], straightened.shape[1])), linked, q[live]
        )

    for _pass in range(_LINEARITY_PASSES):
        corrector = SiCorrector(observation, plan[RejectSettings], replace(_corrections(context), nonlinearity=q))
        total = sum_ramps(context, steady_fitter(context, plan, corrector), used, sums)
        fitted = solve_pooled(total)[:, 0]
        if np.isnan(fitted).all():
            context.refuse("has too few usable reads for a fit")
        q[live] = fitted
    top = float(np.median(total.top))
    found = np.where(live, q, np.nan)
    summary = f"median q {typical(found):.3g} per DN, from {used.sum()} DCEs that reach {top:,.0f} DN"
    return Built(
        summary,
        found * 1e6,
        "q (10⁻⁶ per DN)",
        found,
        unit="1/DN",
        cards={"NCOMBINE": (int(used.sum()), "DCEs fitted")},
    )
