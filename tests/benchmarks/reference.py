"""The reference observations against their truth. Without them the tables are empty."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from common import heading, row

import mipscore
from support.shared import OBSERVATIONS, jump_rates, score
from support.simulated import true_sky, truth


@functools.cache
def reduced(folder, method="likelihood"):
    result = mipscore.reduce(mipscore.load(folder), mipscore.Recipe().set("slopes.method", method))
    with tempfile.TemporaryDirectory() as out:
        result.write(out)
        stem = Path(out) / result.observation.name
        jumps = jump_rates(f"{stem}_frames.fits", folder / "truth.fits") if "scan" in folder.name else None
        return result, score(f"{stem}_mosaic.fits", folder / "truth.fits"), jumps


def scatter_over_err(result, folder):
    y, x = np.indices(result.sci.shape)
    sky = true_sky(folder, *result.wcs.all_pix2world(x, y, 0))
    blank = np.isfinite(result.sci) & (np.abs(sky - np.median(sky)) < 0.01)
    error = (result.sci - sky)[blank]
    return np.std((error - np.median(error)) / result.err[blank])


def main():
    heading(
        "Observation", "Extended", "Median star", "Brightest star", "Position", "Background", "Stripes", "Scatter / ERR"
    )
    for folder in sorted(OBSERVATIONS.glob("[rs]*/")):
        result, found, _ = reduced(folder)
        fluxes = (f"{found[f'{kind}_flux']:.3f}" for kind in ("extended", "point", "brightest"))
        errors = f"{found['position_fwhm']:.3f}", f"{found['background_error']:+.3f}", f"{found['stripes']:.3f}"
        row(folder.name, *fluxes, *errors, f"{scatter_over_err(result, folder):.2f}")
    heading("Observation", "Method", "Large hits found", "Jumps that are false", "Pixel noise (MJy/sr)")
    for folder in sorted(OBSERVATIONS.glob("scan*/")):
        for method in ("likelihood", "paper"):
            _, found, jumps = reduced(folder, method)
            row(folder.name, method, *(f"{share:.1%}" for share in jumps), f"{found['pixel_noise']:.4f}")
    heading("Observation", "Median τ1 (s)", "True (s)", "Correlation of a1 with the truth")
    for folder in sorted(OBSERVATIONS.glob("scan*/")):
        result = reduced(folder)[0]
        model = result.calibrated.latents.fitted
        live = ~result.observation.dead
        taus = (f"{np.median(each[live]):.2f}" for each in (model.tau1, truth(folder, "LATENT_TAU1")))
        row(folder.name, *taus, f"{np.corrcoef(model.a1[live], truth(folder, 'LATENT_A1')[live])[0, 1]:.2f}")
