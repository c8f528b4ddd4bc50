"""The `paper` preset against the defaults, and with nominal noise, on simulated scans."""

import numpy as np
from common import heading, passing, row

import mipscore
from support.simulated import compare

SEEDS = range(3)


def main():
    paper = mipscore.Recipe.load("paper")
    recipes = {
        "Defaults": mipscore.Recipe(),
        "`paper`": paper,
        "`paper`, given noise": paper.set("noise.source", "given"),
    }
    heading("Band", "Recipe", "Extended flux", "Stars", "Brightest star", "Pixel noise", "Stripes")
    for band in (70, 160):
        found = {name: [] for name in recipes}
        for seed in SEEDS:
            with passing(band=band, seed=seed) as folder:
                observation = mipscore.load(folder)
                for name, recipe in recipes.items():
                    result = mipscore.reduce(observation, recipe)
                    each = compare((result.sci, result.wcs), folder)
                    found[name].append(
                        (each.extended_flux, each.point_flux, each.brightest_flux, each.pixel_noise, each.stripes)
                    )
        for name, figures in found.items():
            row(f"{band} µm", name, *(f"{each:.3f}" for each in np.mean(figures, axis=0)))
