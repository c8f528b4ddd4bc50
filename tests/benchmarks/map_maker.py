"""The redundancy step on crowded skies, on real stripes and on fields drawn at random, against leaving it off."""

import tempfile
from pathlib import Path

import numpy as np
from common import heading, row

import mipscore
from mipscore.mosaic.redundancy.findings import LARGE_SCALE
from support.map_maker_trials import SWITCHED_OFF, Trial
from support.random_fields import (
    crossed_cirrus,
    faint_cirrus,
    glowing_star,
    random_field,
    smoothed_error,
    with_and_without,
)
from support.shared import DATA, OBSERVATIONS, scorer

SEEDS = range(200, 240)
"""The defaults were chosen on seeds 14 and 100 to 139."""
OFF = mipscore.Recipe().set("redundancy.enabled", False)


def given_skies():
    fidelity = scorer("fidelity")
    helix = scorer("score_helix")
    heading("Sky", "Off", "Default", "The point-sources preset")
    for path in (
        *(OBSERVATIONS / name for name in ("cirrus70", "cirrus160", "galaxy160")),
        DATA / "helix/frames70.zip",
        DATA / "helix/frames160.zip",
    ):
        observation = mipscore.load(path)
        scores = []
        for recipe in (OFF, None, "point-sources"):
            with tempfile.TemporaryDirectory() as out:
                mosaic = mipscore.reduce(observation, recipe).write(out)[0]
                scores.append(fidelity(mosaic, path / "truth.fits") if path.is_dir() else helix(mosaic))
        row(path.name, *(", ".join(f"{name} {value:g}" for name, value in each.items()) for each in scores))


def crossed_scans():
    heading("Crossed scans of cirrus", "Off", "Default", "Perfect detector")
    for seed in range(3):
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            field = crossed_cirrus(seed, Path(first))
            perfect = crossed_cirrus(seed, Path(second), perfect=True)
            errors = [smoothed_error(field, each) for each in with_and_without(field)[::-1]]
            errors.append(smoothed_error(perfect, mipscore.reduce(perfect.load(), OFF.set("latents.enabled", False))))
        row(field.description, *(f"{each:.3f}" for each in errors))


def random_fields():
    heading("Field", "Error / off", "Stated / true large-scale error", "Afterglow found")
    gains = []
    stated = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            field = random_field(seed, Path(folder))
            if field.simulations[0].band == 24:
                continue
            on, off = with_and_without(field)
            gains.append(smoothed_error(field, on) / smoothed_error(field, off))
            known = on.sky.uncertainty
            glow = on.sky.redundancy.afterglow
            stated.append(known.large_scale / smoothed_error(field, on, LARGE_SCALE) if known else np.nan)
        row(field.description, f"{gains[-1]:.2f}", f"{stated[-1]:.2f}", f"{glow[0]:.3f}" if glow else "")
    worse = np.sum(np.array(gains) > 1.05)
    ratios = np.array(stated)[np.isfinite(stated)]
    print(f"\nError / off: median {np.median(gains):.2f}, worst {max(gains):.2f}, {worse} over 1.05")
    within = np.sum(np.abs(np.log(ratios)) < np.log(1.5))
    print(f"Stated / true: median {np.median(ratios):.2f}, {within} of {len(ratios)} within a factor of 1.5")


def trials(make_field, seeds):
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            field = make_field(seed, Path(folder))
            if field.simulations[0].band != 24:
                yield Trial(field)


def hard_cases():
    heading("Case", "Over the truth, sorted")
    kept = [each.kept() for each in trials(faint_cirrus, range(20, 40))]
    stars = [each.star() for each in trials(glowing_star, range(12, 32))]
    for name, ratios in (("10′ structure of faint cirrus", kept), ("Star with afterglow", stars)):
        row(name, " ".join(f"{each:.3f}" for each in sorted(ratios)))


def heuristics():
    heading("Switched off", "Mean error over the default's", "Worst")
    fields = list(trials(random_field, SEEDS))
    usual = np.array([each.error() for each in fields])
    for name, changes in SWITCHED_OFF.items():
        ratios = [each.error(**changes) for each in fields] / usual
        row(name, f"{np.exp(np.log(ratios).mean()):.3f}", f"{ratios.max():.2f}")


def main():
    random_fields()
    hard_cases()
    heuristics()
    crossed_scans()
    if OBSERVATIONS.exists():
        given_skies()
