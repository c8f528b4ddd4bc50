"""How often the first suspects are wrong, and how well their effect on a source's flux is predicted."""

import time

import numpy as np
from common import heading, row

import mipscore
from mipscore.analysis.vetting.influence import Influence, possible_change
from mipscore.analysis.vetting.source import measure_source
from mipscore.analysis.vetting.suspects import find_suspects
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from support.shared import OBSERVATIONS
from support.simulated import simulated
from support.vetting import brightest_source, errors_in_sigma, overruled


def overrule(reduction, result, rows):
    """The figure that the window shows for the brightest source, against full reruns. Changes are in mJy."""
    influence = Influence(result, brightest_source(result))
    observation = result.observation
    changes = influence.of_suspects(rows)
    flux = influence.photometry.flux
    ranked = np.argsort(-np.abs(changes))[: np.count_nonzero(np.nan_to_num(changes))]
    cells = [len(ranked), f"{1e3 * influence.photometry.error:.3g}", f"{1e3 * possible_change(changes):.3g}"]
    for chosen in (ranked, np.random.default_rng(0).permutation(ranked)[::2], ranked[:1]):
        plan = result.plan.with_edits(*(overruled(observation, each) for each in rows[chosen]))
        start = time.process_time()
        estimate = influence.flux_under(plan)
        middle = time.process_time()
        rerun = reduction.run(plan)
        end = time.process_time()
        cells.append(f"{1e3 * (measure_source(rerun, influence.source).flux - flux):+.3g}")
    return *cells, f"{1e3 * (estimate - flux):+.3g}", f"{(middle - start) / (end - middle):.1%}"


def main():
    folders = {f"Own {band} µm scan": simulated(band=band, seed=11) for band in (70, 160)}
    fluxes = {}
    heading("Observation", "All ramps", "First 20 suspects", "First 100", "Edges in the first 100")
    for name, folder in (folders | {path.name: path for path in sorted(OBSERVATIONS.glob("*/"))}).items():
        if name not in folders and name not in ("raw24", "scan160", "scan70", "sur24"):
            continue
        reduction = Reduction(mipscore.load(folder))
        result = reduction.run(Plan.default(reduction.observation))
        rows = find_suspects(result).rows
        errors = errors_in_sigma(result, folder)
        ramps = rows["ramp"]
        used = np.isfinite(errors)
        wrong = np.abs(errors) > 3
        shares = (f"{wrong[ramps[used[ramps]][:top]].mean():.0%}" for top in (20, 100))
        edges = np.count_nonzero(rows["coverage"][:100] < np.median(result.cov[result.cov > 0]) / 2)
        row(name, f"{wrong[used].mean():.2%}", *shares, edges)
        fluxes[name] = overrule(reduction, result, rows)
    print()
    heading("Observation", "Suspects", "Error", "Figure shown", "All", "Half", "First", "First, provisional", "Time")
    for name, cells in fluxes.items():
        row(name, *cells)
