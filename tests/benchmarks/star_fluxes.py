"""`mipscore.measure` against published aperture corrections, simulated stars, and the reference data."""

import tempfile
from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord
from common import heading, passing, row

import mipscore
from mipscore.analysis.sky.apertures import standard_apertures
from mipscore.instrument.arrays import ARRAYS
from mipscore.simulate.parameters import ObservingPlan, Sky
from support.point_sources import mean_correction
from support.shared import DATA, OBSERVATIONS
from support.simulated import truth

FIRST_SEED = 100
"""The method was tuned on seeds below 10."""
STARS = Sky(kind="blank", psf="telescope")
# By band: the sky, the scan, and the number of fields. Every detector effect is at its default.
FIELDS = {
    24: (replace(STARS, stars=100, star_flux=(0.001, 0.03), star_spacing=60.0), ObservingPlan(legs=3, leg_dces=25), 3),
    70: (replace(STARS, stars=45, star_flux=(0.05, 1.0), star_spacing=130.0), ObservingPlan(legs=7, leg_dces=51), 7),
    160: (replace(STARS, stars=24, star_flux=(0.1, 2.0), star_spacing=260.0), ObservingPlan(legs=10, leg_dces=61), 13),
}
_SOUND = 128 + 256
"""The flags that say nothing against a simulated flux: nonlinearity and the leak, which it does not have."""


def published():
    heading("Band", "Aperture", "Published", "Model", "Difference")
    for band, array in ARRAYS.items():
        for known in standard_apertures(array):
            model = mean_correction(array, known.aperture)
            doubt = "" if known.confirmed else " (unconfirmed)"
            row(band, known.aperture, f"{known.factor:g}{doubt}", f"{model:.3f}", f"{model / known.factor - 1:+.1%}")


def one_field(band, seed):
    """By source of the image and by method: true Jy, measured Jy, error and flags, each (star,)."""
    sky, plan, _ = FIELDS[band]
    with passing(band=band, seed=seed, sky=sky, plan=plan) as folder, tempfile.TemporaryDirectory() as out:
        stars = truth(folder, "STARS")
        result = mipscore.reduce(mipscore.load(folder))
        path = next(each for each in result.write(out) if each.name.endswith("mosaic.fits"))
        figures = {}
        for name, image in {"result": result, "file": path}.items():
            for method in ("aperture", "PSF"):
                table = mipscore.measure(image, np.column_stack([stars["RA"], stars["DEC"]]), psf=method == "PSF")
                columns = (np.array(table[key], float) for key in ("FLUX_TOTAL", "FLUX_TOTAL_ERR", "FLAGS"))
                figures[method, name] = np.array([stars["JY"], *columns])
        return figures


def simulated_stars():
    heading("Band", "Method", "Image", "Stars", "Flagged", "Bias", "Scatter / error", "Fainter half", "Brighter half")
    for band, (_, _, count) in FIELDS.items():
        fields = [one_field(band, seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        for key in sorted(fields[0], key=lambda key: key[0].lower()):
            everything = np.hstack([each[key] for each in fields])
            true, flux, error, _ = everything[:, everything[3].astype(int) & ~_SOUND == 0]
            bias = flux / true - 1
            pulls = (flux - true) / error
            faint = true < np.median(true)
            ratios = (f"{np.sqrt(np.mean(each**2)):.2f}" for each in (pulls, pulls[faint], pulls[~faint]))
            mean = f"{bias.mean():+.1%} ± {bias.std() / len(bias) ** 0.5:.1%}"
            row(band, *key, len(true), everything.shape[1] - len(true), mean, *ratios)


def reference_data():
    stars = truth(OBSERVATIONS / "cirrus70", "STARS")
    table = mipscore.measure(mipscore.reduce(mipscore.load(OBSERVATIONS / "cirrus70")), psf=True)
    nearest, distance, _ = SkyCoord(stars["RA"], stars["DEC"], unit="deg").match_to_catalog_sky(
        SkyCoord(table["RA"], table["DEC"])
    )
    heading("Star of cirrus70, Jy", "Rank among those found", "Distance", "Fitted over true")
    for star, index, arcsec in zip(stars, nearest, distance.arcsec, strict=True):
        row(f"{star['JY']:.2f}", index + 1, f"{arcsec:.2f}″", f"{table['FLUX_TOTAL'][index].value / star['JY']:.3f}")
    helix = next((DATA / "helix").glob("*M3*maic.fits"))
    (found,) = mipscore.measure(helix, (337.4106, -20.8371), radius=620, sky_inner=620, sky_outer=760)
    print(f"\nNGC 7293 at 160 µm: {found['FLUX']:.1f} ± {found['FLUX_ERR']:.1f}; {found['NOTES']}")


def main():
    published()
    simulated_stars()
    if DATA.is_dir():
        reference_data()
