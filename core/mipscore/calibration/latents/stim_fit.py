"""Fit the latents of stim flashes to the observation itself, and work out what to subtract from its ramps.

1. Each science ramp is cut into parts of 2 MIPS seconds (2.1 s), whose slopes are divided by the stim signal.
2. The parts of one DCE see the same sky, so their differences measure the latent even on a source. Any curvature
   that a pixel's ramps still show long after a flash is not a latent, and is removed first.
3. Whole DCEs are compared with a straight line through the DCEs of their stim cycle. They get less weight where the
   sky is not smooth. If each place was measured five times or more, a rough mosaic of the sky is subtracted.
4. The array supplies a prior for each pixel: normal in a1 and a2, and log-normal in τ1, with the means and widths
   that make all the data most likely. A pixel with a strong latent thus keeps its own values, and one with a weak
   latent gets the array's. All pixels share τ2 and the growth.
5. Steps 2 to 4 repeat until the mean latent changes by less than 1%, at most eight times.

At 160 µm a second term is fitted if the data show it. The test asks what a2 is left after the one-term fit, if τ2
is 20 s and the array's a1, τ1 and growth may change too. Pixels share sky and drift, so the error of this a2 comes
from leaving out each stim cycle in turn. Cycles that fit badly get less weight. The term is taken if there are at
least ten cycles, a1 is above 1%, a2 is above 3σ, and the full fit then gives a median a2 between 0.1% and the
paper's limit of 3%.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mipscore.calibration.germanium.flashes import FlashState
from mipscore.calibration.germanium.stims import Stims
from mipscore.calibration.latents.fold import BASIS_TAUS, FoldedLatent, model_coefficients
from mipscore.calibration.latents.model import PAPER_TAU2, PAPER_VALUES, FitError, LatentModel, LatentSettings
from mipscore.calibration.latents.prior import fit_pixels
from mipscore.calibration.latents.stim_cycles import (
    CYCLES_AT_ONCE,
    Cycle,
    WeightedCycle,
    basis_products,
    cycle_equations,
    for_each,
    normal_equations,
)
from mipscore.calibration.latents.uncertainty import allow_for_bias, array_errors
from mipscore.instrument.observation import Observation
from mipscore.ramps.germanium import Decays
from mipscore.ramps.survey import PART_TIME, SubSlopes
from mipscore.robust import divide, nanmedian

SkyModel = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From signals and weights (DCE, live pixel) to the part of each signal that other DCEs show to be the sky's."""

FEWEST_CYCLES = 3
_MOST_RAMPS = 1_500_000
"""About 120 flashes at 70 µm. More would cost memory and add no accuracy."""
_RUN = 4
_ROUNDS = 8
_CONVERGED = 0.01
_TAIL = 0.7
"""A cycle runs to this fraction of the way to the next flash; what follows is the next one's baseline."""
_LONGEST_CYCLE = 150.0
_SIGNIFICANT = 3.0
"""σ at which the second term is taken."""
_LEAST_A1 = 0.01
"""Where there is hardly a first term, two would only fit the sky."""
_LEAST_A2 = 0.001
"""A smaller second term hardly changes τ1."""
_MOST_A2 = 0.03
"""The paper saw none larger, but bright sky can drive both terms up to cancel."""
_FEWEST_TO_TEST = 10
"""Fewer cycles do not measure their own scatter well enough to test for the second term."""


def _flash_times(observation: Observation, flashes: np.ndarray, stim_length: float) -> tuple[np.ndarray, ...]:
    """When each flash ends and its hours into the AOR; then each DCE's latest flash, and the time since."""
    dces = observation.dces
    ends = dces["time"][flashes] + stim_length
    _, first, aor = np.unique(dces["aorkey"], return_index=True, return_inverse=True)
    hours = (dces["time"] - dces["time"][first][aor])[flashes] / 3600
    latest = np.searchsorted(flashes, np.arange(len(dces))) - 1
    elapsed = np.where(latest >= 0, np.maximum(dces["time"] - ends[latest], 0), np.inf)
    return ends, hours, np.maximum(latest, 0), elapsed


@dataclass(frozen=True, eq=False)
class FlashTrain:
    """The DCE and brightness of each stim flash."""

    dce: np.ndarray
    """(flash,): index of the stim DCE."""
    brightness: np.ndarray
    """(flash,): relative to the standard flash."""
    signal: np.ndarray
    """(DCE, y, x): the standard flash, in the unit of the data."""

    @classmethod
    def of(cls, stims: Stims) -> "FlashTrain":
        """Each flash is as bright as commanded, except that a corrupt one takes the array's median measured ratio."""
        flashes = stims.flashes
        seen = nanmedian((flashes.signal / stims.signal[flashes.dce]).reshape(len(flashes), -1), axis=1)
        corrupt = (flashes.state == FlashState.CORRUPT) & np.isfinite(seen)
        return cls(flashes.dce, np.where(corrupt, seen.clip(0), flashes.level), stims.signal)


def _accumulate(own: np.ndarray, ends: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """(flash, ...): each flash's own latent, plus what is left of the earlier ones."""
    total = own.copy()
    for flash in range(1, len(total)):
        total[flash] += total[flash - 1] * np.exp(-np.minimum((ends[flash] - ends[flash - 1]) / tau, 40))
    return total


def stim_decays(observation: Observation, flashes: FlashTrain, model: LatentModel, settings: LatentSettings) -> Decays:
    """What `model` implies for the ramps. A flash that cannot be used for calibration still leaves a latent."""
    ends, hours, latest, elapsed = _flash_times(observation, flashes.dce, settings.stim_length)
    size = np.nan_to_num(flashes.signal[flashes.dce]) * flashes.brightness[:, None, None]
    size = size * (1 + model.growth * hours[:, None, None])
    terms = [(model.a1, model.tau1)] + ([(-model.a2, model.tau2)] if model.a2.any() else [])
    levels = np.stack([_accumulate(size * amplitude, ends, tau) for amplitude, tau in terms])
    return Decays(levels, np.stack([tau for _, tau in terms]), latest, elapsed)


def _basis_levels(flashes: FlashTrain, ends: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """(flash, 2 × basis): what each of `model_coefficients` amounts to as a flash ends."""
    own = flashes.brightness[:, None] * np.repeat(np.column_stack([np.ones(len(ends)), hours]), len(BASIS_TAUS), axis=1)
    return _accumulate(own, ends, np.tile(BASIS_TAUS, 2))


def basis_in_dces(observation: Observation, flashes: FlashTrain, stim_length: float) -> np.ndarray:
    """(DCE, 2 × basis): the mean over each DCE of what each of `model_coefficients` adds, as a fraction of a flash."""
    ends, hours, latest, elapsed = _flash_times(observation, flashes.dce, stim_length)
    taus = np.tile(BASIS_TAUS, 2)
    start = np.minimum(elapsed[:, None] / taus, 100)
    length = np.minimum(observation.dces["exptime"].clip(1e-3)[:, None] / taus, 100)
    return _basis_levels(flashes, ends, hours)[latest] * np.exp(-start) * -np.expm1(-length) / length


def _at_most(cycles: np.ndarray, most: int) -> np.ndarray:
    """Runs of neighbouring cycles, spread through the observation. Neighbours share sky, which the fit makes use of."""
    runs = np.arange(len(cycles)) // _RUN
    return (
        cycles[np.isin(runs, np.linspace(0, runs[-1], max(most // _RUN, 2)).round())] if len(cycles) > most else cycles
    )


def _cycles(observation: Observation, flashes: FlashTrain, sub: SubSlopes, stim_length: float) -> list[Cycle]:
    dces = observation.dces
    ends, hours, latest, elapsed = _flash_times(observation, flashes.dce, stim_length)
    taus = np.tile(BASIS_TAUS, 2)
    summed = _basis_levels(flashes, ends, hours)
    if sub.duration:
        summed *= np.sinh(sub.duration / 2 / taus) / (sub.duration / 2 / taus)  # the mean over a part, by its middle
    period = np.minimum(np.diff(ends, append=np.inf), _LONGEST_CYCLE / _TAIL)
    owner = np.where(elapsed > _TAIL * period[latest], latest + 1, latest)
    owner[np.isinf(elapsed)] = 0
    pause = np.diff(dces["time"], prepend=-np.inf) > 3 * (sub.duration or dces["planes"] * dces["read_time"])
    label = np.cumsum(pause | (np.diff(owner, prepend=-1) != 0))

    def cycle(number: int) -> Cycle | None:
        rows = np.flatnonzero((label == number) & ~dces["stim"])
        if len(rows) == 0 or elapsed[rows].min() > _LONGEST_CYCLE / 3:
            return None
        stim = flashes.signal[rows][:, None, ~observation.dead]
        signal = sub.slope[rows] / stim
        error = sub.error[rows] / stim
        known = np.isfinite(signal) & (error > 0)
        weight = np.where(known, divide(np.ones(1), error**2), 0)
        within = divide((weight * np.nan_to_num(sub.time[rows])).sum(axis=2), weight.sum(axis=2), fill=0)
        since = np.minimum(elapsed[rows, None] + within, 1e5)
        basis = summed[latest[rows], None] * np.exp(-np.minimum(since[..., None] / taus, 100))
        time = dces["time"][rows] - dces["time"][rows].mean()
        total = weight.sum(axis=1)
        time = time / max(np.abs(time).max(), 1)
        signal = np.where(known, signal, 0)
        share = divide(weight, total[:, None], fill=0)
        signal = np.ascontiguousarray(signal)
        share = np.ascontiguousarray(share)
        total = np.ascontiguousarray(total)
        return Cycle(
            rows=rows,
            signal=signal,
            share=share,
            weight=total,
            basis=basis,
            since=since,
            time=time,
            products=basis_products(basis),
        )

    numbers = _at_most(np.unique(label), _MOST_RAMPS * (label[-1] + 1) // sub.slope[:, 0].size)
    return [each for each in for_each(cycle, list(numbers)) if each]


def _ramp_pattern(weighted: list[WeightedCycle]) -> np.ndarray:
    """(part, pixel): the curvature that all of a pixel's ramps have, from whatever cause, long after a flash."""
    total, weight = np.zeros((2, *weighted[0].contrast.shape[1:]))
    for each in weighted:
        late = each.cycle.since.min(axis=1) > 0.4 * each.cycle.since.max()
        weights = each.cycle.share[late] * each.within[late, None]
        total += (weights * each.contrast[late]).sum(axis=0)
        weight += weights.sum(axis=0)
    return divide(total, weight, fill=0)


def _fold(weighted: list[WeightedCycle], live: np.ndarray) -> FoldedLatent:
    bins = int(_LONGEST_CYCLE / PART_TIME)
    pixels = int(live.sum())
    k = 2 * len(BASIS_TAUS)
    weight = np.zeros((bins, pixels))
    observed = np.zeros((bins, pixels))
    time = np.zeros(bins)
    response = np.zeros((bins, pixels, k))
    for start in range(0, len(weighted), CYCLES_AT_ONCE):
        some = (
            (*each.latent(), each.cycle.basis, each.cycle.since) for each in weighted[start : start + CYCLES_AT_ONCE]
        )
        signal, weights, basis, since = (np.concatenate(each) for each in zip(*some, strict=True))
        rows = (since / PART_TIME).astype(int)
        for row in np.unique(rows[rows < bins]):
            own = np.nonzero(rows == row)
            in_bin = weights[own]
            weight[row] += in_bin.sum(axis=0)
            observed[row] += (in_bin * signal[own]).sum(axis=0)
            time[row] += in_bin.sum(axis=1) @ since[own]
            response[row] += in_bin.T @ basis[own]
    seen = weight.any(axis=1)
    weight = weight[seen]
    means = divide(observed[seen], weight, fill=0), weight, divide(response[seen], weight[..., None], fill=0)
    return FoldedLatent(live, time[seen] / weight.sum(axis=1), *means, cycles=len(weighted))


def _without_sky(cycles: list[Cycle], coefficients: np.ndarray, count: int, sky_seen: SkyModel) -> list[Cycle]:
    """Take out the sky that all the pixels see together, once the latents found so far are removed."""
    means, weights = np.zeros((2, count, len(coefficients)), np.float32)

    def average(cycle: Cycle) -> None:
        weights[cycle.rows] = cycle.weight
        means[cycle.rows] = np.einsum("dkp,dkp->dp", cycle.share, cycle.signal - cycle.modelled(coefficients))

    for_each(average, cycles)
    sky = sky_seen(means, weights)
    return [replace(cycle, signal=cycle.signal - sky[cycle.rows, None]) for cycle in cycles]


def _as_image(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    """(y, x) from the live pixels' values. Dead pixels take the median."""
    image = np.full(live.shape, np.median(values))
    image[live] = values
    return image


def _fit(
    measured: list[Cycle],
    start: LatentModel,
    observation: Observation,
    sky_seen: SkyModel | None,
    *,
    growth: bool,
    second_term: bool,
) -> tuple[LatentModel, list[WeightedCycle]]:
    """The model, and the cycles as it weights them. With too few cycles the model stays at `start`."""
    live = ~observation.dead
    cycles = measured
    model = start
    population = None
    coefficients = model_coefficients(model, live)
    pattern = np.zeros(cycles[0].signal.shape[1:] if cycles else 1)
    typical_tau = PAPER_VALUES[observation.band][1]
    for iteration in range(_ROUNDS if len(cycles) >= FEWEST_CYCLES else 0):
        if iteration and sky_seen is not None:
            cycles = _without_sky(measured, coefficients, len(observation), sky_seen)
        weighted = for_each(partial(WeightedCycle, coefficients=coefficients, pattern=pattern), cycles)
        curvature = _ramp_pattern(weighted)
        sums = normal_equations(weighted, curvature)
        fitted, errors, population = fit_pixels(
            *sums, typical_tau, growth=growth, second_term=second_term, earlier=population
        )
        images = {name: _as_image(values, live) for name, values in fitted.items()}
        model = LatentModel(**images, origin=f"fitted to {len(cycles)} flashes", source="fit", errors={})
        before = coefficients
        coefficients = model_coefficients(model, live)
        pattern = pattern + curvature
        # The mean latent of the array, at the times that were seen, has converged.
        basis = np.concatenate([cycle.basis[:, 0] for cycle in cycles])
        new = basis @ coefficients.mean(axis=0)
        old = basis @ before.mean(axis=0)
        if iteration and np.linalg.norm(new - old) < _CONVERGED * np.linalg.norm(new):
            break
    weighted = for_each(partial(WeightedCycle, coefficients=coefficients, pattern=pattern), cycles)
    if population is None:
        return model, weighted
    shared = array_errors(partial(cycle_equations, weighted), model, live, growth=growth)
    found = {name: FitError(error, _as_image(errors[name], live)) for name, error in shared.items()}
    return replace(model, errors=found), weighted


def _second_term_significance(weighted: list[WeightedCycle], model: LatentModel, live: np.ndarray) -> float:
    """The a2 that a one-term `model` leaves in the data, in σ, if the array's a1, τ1 and growth may change with it.

    Sky and drift are shared by pixels, so χ² would overstate it. The error comes from leaving out each cycle in turn.
    """
    coefficients = model_coefficients(model, live)
    changes = ({"a1": 1.01 * model.a1}, {"tau1": 1.01 * model.tau1}, {"growth": model.growth + 0.01})
    changed = [replace(model, **each) for each in (*changes, {"a2": model.a1, "tau2": np.full(live.shape, PAPER_TAU2)})]
    slopes = np.stack([model_coefficients(each, live) - coefficients for each in changed])
    normal, right = cycle_equations(weighted, slopes)
    # A few cycles on a bright source would otherwise set the error of all.
    weight = np.ones((len(weighted), 1, 1))
    for _ in range(4):
        left = right - normal @ np.linalg.pinv((weight * normal).sum(axis=0)) @ (weight * right).sum(axis=0)
        misfit = left.mT @ np.linalg.pinv(normal, rcond=1e-9) @ left
        weight = divide(np.ones(1), np.median(misfit) + misfit, fill=0)
    normal = weight * normal
    right = weight * right
    a2 = (np.linalg.pinv(normal.sum(axis=0) - normal) @ (right.sum(axis=0) - right))[:, -1, 0]
    return float(divide(a2.mean(), a2.std() * np.sqrt(len(a2) - 1), fill=0))


def study_stim_latents(
    observation: Observation,
    flashes: FlashTrain,
    sub: SubSlopes,
    settings: LatentSettings,
    *,
    fallback: LatentModel,
    sky_seen: SkyModel | None = None,
) -> tuple[LatentModel, FoldedLatent]:
    """The fitted model, or `fallback` if no fit is wanted or possible, and the folded data."""
    live = ~observation.dead
    cycles = _cycles(observation, flashes, sub, settings.stim_length)
    fit = partial(_fit, cycles, fallback, observation, sky_seen, growth=settings.fit_growth)
    # The fit runs even when it is not to be used, since the folded data need a baseline that the latent does not bias.
    model, weighted = fit(second_term=settings.second_term == "yes")
    if settings.second_term == "auto" and observation.band == 160 and len(cycles) >= _FEWEST_TO_TEST:
        significance = _second_term_significance(weighted, model, live)
        if significance > _SIGNIFICANT and np.median(model.a1[live]) > _LEAST_A1:
            both, reweighted = fit(second_term=True)
            if _LEAST_A2 < np.median(both.a2[live]) < _MOST_A2:
                origin = f"{both.origin}, with a second term found at {significance:.1f}σ"
                model = replace(both, origin=origin)
                weighted = reweighted
    folded = _fold(weighted, live)
    if settings.source != "fit":
        return fallback, folded
    if len(cycles) < FEWEST_CYCLES:
        return replace(fallback, origin=f"{fallback.origin}: too few flashes to fit"), folded
    return allow_for_bias(model, folded, observation.band), folded
