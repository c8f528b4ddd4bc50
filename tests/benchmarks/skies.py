"""Default settings against the truth: our own simulator's skies and stim latents.

To measure how far latents fall, a scan is simulated twice with the same sky, noise and hits, with latents and
without. The latent is the difference of their frames in the DCEs that start within 2τ of a flash.
"""

from dataclasses import replace

import numpy as np
from common import heading, row

import mipscore
from mipscore.simulate.parameters import GeEffects, ObservingPlan, Simulation, Sky
from support.latents import PAPER_PIXELS, fit_paper_pixel, latent_suppression
from support.simulated import compare, simulated, truth

NO_REDUNDANCY = mipscore.Recipe().set("redundancy.enabled", False)
FLUXES = ("extended_flux", "point_flux", "brightest_flux")


def skies(band):
    latents = {70: GeEffects(latent_a1=0.02, latent_tau1=8.0), 160: GeEffects(latent_a1=0.07, latent_tau1=6.0)}[band]
    return {
        "Nebula and stars": Simulation(band=band, seed=1),
        "Another angle and latents": Simulation(band=band, seed=2, plan=ObservingPlan(angle=30.0), ge=latents),
        "Nebula 15′ wide": Simulation(band=band, seed=4, sky=Sky(radius=450.0)),
        "Cirrus and stars": Simulation(band=band, seed=3, sky=Sky(kind="cirrus")),
    }


def with_and_without(simulation):
    folder = simulated(simulation)
    results = (mipscore.reduce(mipscore.load(folder), recipe) for recipe in (None, NO_REDUNDANCY))
    return [compare((result.sci, result.wcs), folder) for result in results]


def other_skies():
    heading("µm", "Sky", "Extended", "Median star", "Brightest star", "Background", "Stripes", "Without redundancy")
    for band in (70, 160):
        for name, simulation in skies(band).items():
            on, off = with_and_without(simulation)
            fluxes = [f"{getattr(on, flux):.3f}" for flux in FLUXES]
            fluxes[0] = "" if simulation.sky.kind == "cirrus" else fluxes[0]
            row(band, name, *fluxes, f"{on.background_error:+.2f}", f"{on.stripes:.3f}", f"{off.stripes:.3f}")


def faint_sources(seeds=16):
    """One field would show only its own noise. Stars are kept apart, as they would bias the nebula's annulus."""
    heading("µm", "Faint sources", "Mean flux", "Scatter", "Scatter without redundancy")
    for band, peak in ((70, 3.0), (160, 0.8)):
        kinds = {
            f"Nebula that peaks at {peak:g} MJy/sr": (Sky(peak=peak, stars=0), "extended_flux"),
            "Stars of 0.03 to 0.3 Jy, the median of each field": (
                Sky(kind="blank", star_flux=(0.03, 0.3)),
                "point_flux",
            ),
        }
        for name, (sky, flux) in kinds.items():
            pairs = [with_and_without(Simulation(band=band, seed=seed, sky=sky)) for seed in range(seeds)]
            on, off = np.array([[getattr(each, flux) for each in pair] for pair in pairs]).T
            mean = f"{on.mean():.3f} ± {on.std(ddof=1) / seeds**0.5:.3f}"
            row(band, name, mean, f"{on.std(ddof=1):.1%}", f"{off.std(ddof=1):.1%}")


def latents():
    scans = {
        "70 µm, 4 s DCEs": Simulation(),
        "160 µm, 4 s DCEs": Simulation(band=160, plan=ObservingPlan(dce_seconds=4)),
        "160 µm, 10 s DCEs, long": Simulation(band=160, plan=ObservingPlan(legs=14, leg_dces=109)),
        "160 µm, 10 s DCEs": Simulation(band=160),
    }
    heading("Scan", "Flashes", "Steady", "Varying by flash", "Varying by flash and pixel")
    for name, simulation in scans.items():
        kinds = GeEffects(), GeEffects(latent_scatter=0.175), GeEffects(latent_pixel_scatter=0.175)
        flashes = len(truth(simulated(simulation), "FLASHES"))
        row(
            name,
            flashes,
            *("{:.1f}× ({:.1f}×)".format(*latent_suppression(replace(simulation, ge=ge))) for ge in kinds),
        )


def paper_pixels():
    heading("Pixel", "True a1 (DN/s) and τ1 (s)", "Fitted, 4 s DCEs", "Fitted, 10 s DCEs")
    for band, pixel in PAPER_PIXELS.items():
        fits = ("{:.0f}, {:.3g}".format(*fit_paper_pixel(band, seconds)) for seconds in (4, 10))
        row(f"{band} µm, flash of {pixel.stim} DN/s", f"{pixel.a1}, {pixel.tau1:g}", *fits)


def main():
    other_skies()
    faint_sources()
    latents()
    paper_pixels()
