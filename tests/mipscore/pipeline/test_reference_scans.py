"""Default settings on the reference Ge scans, which a different simulator made."""

import functools

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from support.shared import OBSERVATIONS, jump_rates, needs_shared, score

pytestmark = needs_shared


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def export(band):
        folder = tmp_path_factory.mktemp("out")
        mipscore.reduce(mipscore.load(OBSERVATIONS / f"scan{band}")).write(folder)
        return folder, OBSERVATIONS / f"scan{band}" / "truth.fits"

    return export


@pytest.mark.parametrize(("band", "stripes"), [(70, 0.065), (160, 0.01)])
def test_the_mosaic_has_its_flux_and_background_and_no_stripes(exported, band, stripes):
    folder, truth = exported(band)
    figures = score(folder / f"mips{band}_mosaic.fits", truth)
    assert [figures[f"{kind}_flux"] for kind in ("extended", "point", "brightest")] == pytest.approx([1] * 3, abs=0.02)
    assert figures["position_fwhm"] <= 0.03
    assert abs(figures["background_error"]) <= 0.3
    assert figures["stripes"] <= stripes


@pytest.mark.parametrize("band", [70, 160])
def test_the_latent_fit_follows_the_truth(exported, band):
    folder, truth = exported(band)
    a1, tau1 = (fits.getdata(folder / f"mips{band}_latent.fits", name) for name in ("A1", "TAU1"))
    live = np.isfinite(a1)
    assert np.median(tau1[live]) == pytest.approx(np.median(fits.getdata(truth, "LATENT_TAU1")[live]), rel=0.2)
    assert np.corrcoef(a1[live], fits.getdata(truth, "LATENT_A1")[live])[0, 1] >= 0.7


def test_the_jump_table_holds_the_large_hits_and_few_false_ones(exported):
    folder, truth = exported(70)
    found, false = jump_rates(folder / "mips70_frames.fits", truth)
    assert found >= 0.93 and false <= 0.1
