"""Default settings on simulated skies and detectors of many kinds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import mipscore
from mipscore.mosaic.regions import SkyRegion
from mipscore.simulate import parameters
from mipscore.simulate.demo import DEMO
from mipscore.simulate.parameters import GeEffects, Simulation, Sky
from support.reductions import opened, result_of
from support.simulated import TINY, compare, simulated, true_sky

STRIPES = {70: 0.08, 160: 0.02}
"""MJy/sr. At 70 µm these maps are shallower than the reference scan, and their noise alone gives about 0.07."""
ANGLED = parameters.ObservingPlan(angle=30.0)
SKIES = {
    "70": Simulation(),
    "70 turned, short strong latents": Simulation(seed=2, plan=ANGLED, ge=GeEffects(latent_a1=0.02, latent_tau1=8.0)),
    "70 large nebula": Simulation(seed=4, sky=Sky(radius=450.0)),
    "70 unsteady latents": Simulation(ge=GeEffects(latent_scatter=0.175)),
    "160": Simulation(band=160, seed=1),
    "160 turned, long latents": Simulation(
        band=160, seed=2, plan=ANGLED, ge=GeEffects(latent_a1=0.07, latent_tau1=6.0)
    ),
    "160 large nebula": Simulation(band=160, seed=4, sky=Sky(radius=450.0)),
}


def reduced(folder, **redundancy):
    return result_of(folder, redundancy=redundancy)


def figures(folder, **redundancy):
    result = reduced(folder, **redundancy)
    return compare((result.sci, result.wcs), folder)


def sky_and_error(result, folder):
    y, x = np.indices(result.sci.shape)
    sky = true_sky(folder, *result.wcs.all_pix2world(x, y, 0))
    return sky, result.sci - sky


def smoothed_error(result, folder):
    error = sky_and_error(result, folder)[1]
    share = ndimage.uniform_filter(np.isfinite(error) * 1.0, 15)
    return np.std(ndimage.uniform_filter(np.nan_to_num(error), 15)[share > 0.9] / share[share > 0.9])


@pytest.mark.parametrize("name", SKIES)
def test_stripes_go_while_flux_and_background_stay(name):
    folder = simulated(SKIES[name])
    found = figures(folder)
    assert (found.extended_flux, found.point_flux, found.brightest_flux) == pytest.approx((1, 1, 1), abs=0.02)
    assert abs(found.background_error) < 0.3
    assert found.stripes < STRIPES[SKIES[name].band] < figures(folder, enabled=False).stripes
    assert reduced(folder).sky.redundancy.converged


@pytest.mark.parametrize(("band", "flux"), [(70, (0.01, 0.02)), (160, (0.008, 0.016))])
def test_stars_too_faint_for_the_mask_keep_their_flux(band, flux):
    sky = Sky(kind="blank", stars=120, star_flux=flux, star_spacing=80.0 if band == 70 else 130.0)
    folder = simulated(band=band, seed=5, sky=sky, ge=GeEffects(hit_rate=0))
    on, off = (reduced(folder, enabled=enabled) for enabled in (True, False))
    stars = np.where(np.isfinite(on.sci), sky_and_error(on, folder)[0], np.nan)
    stars -= ndimage.uniform_filter(np.nan_to_num(stars, nan=np.nanmedian(stars)), 15)
    assert np.nansum(stars * on.sci) / np.nansum(stars * off.sci) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("band", "peak"), [(70, 3.0), (160, 0.8)])
def test_a_nebula_no_brighter_than_the_stripes_keeps_most_of_its_flux(band, peak):
    assert figures(simulated(band=band, seed=5, sky=Sky(peak=peak, stars=0))).extended_flux == pytest.approx(1, abs=0.1)


def test_a_stripe_that_runs_through_stars_is_not_taken_for_their_outskirts():
    plan = parameters.ObservingPlan(legs=12, leg_dces=101)
    folder = simulated(band=160, seed=1, plan=plan, sky=Sky(stars=14), ge=GeEffects(pixel_drift=0.5, column_drift=0.3))
    assert figures(folder).stripes < STRIPES[160]


@pytest.mark.parametrize("band", [70, 160])
def test_cirrus_is_recognised_and_kept(band):
    folder = simulated(band=band, seed=3, sky=Sky(kind="cirrus", stars=0))
    result = reduced(folder)
    blank = reduced(simulated(SKIES[str(band)])).sky.uncertainty
    assert (
        result.sky.uncertainty.sky_rms > 5 * blank.sky_rms
        and "legs are all parallel" in result.notes["redundancy"].text
    )
    sky = sky_and_error(result, folder)[0]
    seen = np.isfinite(result.sci)
    # Drift that happens to follow the sky moves the contrast by a few percent, so judge it against no removal.
    kept, untouched = (np.polyfit(sky[seen], each.sci[seen], 1)[0] for each in (result, reduced(folder, enabled=False)))
    assert abs(kept - 1) < abs(untouched - 1) + 0.005
    assert abs(np.mean(result.sci[seen] - sky[seen])) < 0.3
    assert smoothed_error(result, folder) < smoothed_error(reduced(folder, enabled=False), folder)


@pytest.mark.parametrize("name", ["70", "160"])
def test_err_matches_the_scatter_of_blank_sky(name):
    folder = simulated(SKIES[name])
    result = reduced(folder)
    sky, error = sky_and_error(result, folder)
    blank = np.isfinite(error) & (sky < np.median(sky) + 0.01)
    assert np.std((error[blank] - error[blank].mean()) / result.err[blank]) == pytest.approx(1, abs=0.1)


def test_a_detector_without_drift_is_left_nearly_alone():
    folder = simulated(ge=GeEffects(pixel_drift=0.0, column_drift=0.0, latent_a1=0.0))
    result = reduced(folder)
    assert np.nanstd(result.sky.removed_image) < 0.2 * np.nanmedian(result.err)


def test_pixels_that_answer_differently_to_stars_are_found():
    stars = Sky(kind="blank", stars=60, star_flux=(3.0, 6.0), star_spacing=100.0)
    uneven = simulated(sky=stars, ge=GeEffects(point_response_spread=0.15))
    assert "point response" in reduced(uneven).sky.redundancy.signatures
    assert "point response" not in reduced(simulated(DEMO)).sky.redundancy.signatures


def test_a_drawn_source_protects_emission_too_faint_to_be_found():
    """Twin skies with the same noise and drift differ by the nebula alone, so its flux shows through both."""
    folder, twin = (simulated(band=160, seed=5, sky=Sky(peak=peak, stars=0)) for peak in (0.1, 1e-6))

    def kept(*regions):
        result, without = (
            reduction.run(replace(plan, regions=regions)) for reduction, plan in map(opened, (folder, twin))
        )
        nebula = sky_and_error(result, folder)[0] - sky_and_error(without, twin)[0]
        seen = np.isfinite(result.sci - without.sci)
        return np.polyfit(nebula[seen], (result.sci - without.sci)[seen], 1)[0]

    drawn = kept(SkyRegion(kind="source", ra=83.2, dec=-12.6, radius=320.0))
    assert drawn == pytest.approx(1, abs=0.1)
    assert kept() < drawn - 0.1


def test_aors_with_different_offsets_make_one_mosaic():
    first, second = (
        simulated(TINY[70], aorkey=key, plan=replace(TINY[70].plan, angle=a)) for key, a in ((1, 0), (2, 70))
    )
    both = mipscore.reduce(mipscore.load([first, second]))
    one = reduced(first)
    assert np.nansum(both.cov) == pytest.approx(2 * np.nansum(one.cov), rel=0.01)
    assert compare((both.sci, both.wcs), first).extended_flux == pytest.approx(1, abs=0.02)
