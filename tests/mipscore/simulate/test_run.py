import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.modeling.models import BlackBody

from mipscore.errors import Cancelled, InputError
from mipscore.simulate import demo
from mipscore.simulate.parameters import IDEAL_GE, IDEAL_SI, GeEffects, ObservingPlan, SedSource, Simulation, Sky
from mipscore.simulate.run import simulate
from support.shared import OBSERVATIONS, needs_shared
from support.simulated import raw_files, read_raw, simulated, tiny, truth

PLANCK = BlackBody(50 * units.K)([53.65, 97.85] * units.um)
BRIEF = Simulation(band=160, plan=ObservingPlan(legs=1, leg_dces=4), sky=Sky(kind="blank"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.fits")}


def test_a_seed_gives_the_same_bytes_and_another_aorkey_only_other_noise(tmp_path):
    first = simulate(tmp_path / "a", BRIEF)
    assert contents(first) == contents(simulate(tmp_path / "b", BRIEF))
    other = simulate(tmp_path / "c", replace(BRIEF, aorkey=7))
    assert (read_raw(first)[1] != read_raw(other)[1]).any()
    assert all((truth(first, part) == truth(other, part)).all() for part in (0, "LATENT_A1"))


def test_a_leg_opens_on_a_flash_and_later_flashes_repeat_the_pointing_before():
    headers = read_raw(tiny())[0]
    assert [header["DCENUM"] for header in headers if header["STMFL_70"]] == [0, 10, 20] * 3
    still = [b["DCENUM"] for a, b in pairwise(headers) if a["CRVAL2"] == b["CRVAL2"]]
    assert still == [10, 20] * 3
    assert np.diff([header["SCLK_OBS"] for header in headers]).min() == pytest.approx(4.194304, abs=1e-5)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.parametrize("band", [24, 70, 160])
def test_the_files_pass_fitsverify(band):
    folder = tiny(band)
    files = [raw_files(folder)[1], folder / "truth.fits", *folder.rglob("MIPS*.fits")]
    report = subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True).stdout
    assert report.count("verification OK") == 7, report


@needs_shared
@pytest.mark.parametrize(("band", "name"), [(24, "sur24"), (70, "scan70"), (160, "scan160")])
def test_headers_have_the_keywords_of_the_reference_observations(band, name):
    ours, theirs = (fits.getheader(raw_files(folder)[1]) for folder in (tiny(band), OBSERVATIONS / name))
    assert set(theirs) - set(ours) <= {"A_3_0"}
    for key in ("BITPIX", "NAXIS1", "NAXIS2", "NAXIS3", "BZERO", "EXPTYPE", "FOVID", "SAMPTIME"):
        assert ours.get(key) == theirs.get(key), key


def slopes(reads):
    return (reads[:, 39] - reads[:, 0]) / (39 * 0.131072)


@pytest.mark.parametrize(
    ("source", "ratio"),
    [(SedSource(index=-2.0), (53.65 / 97.85) ** 2), (SedSource(temperature=50.0), float(PLANCK[1] / PLANCK[0]))],
)
def test_sed_on_minus_off_is_the_spectrum_times_the_response(source, ratio):
    folder = simulated(mode="sed", plan=ObservingPlan(legs=1, leg_dces=4), ge=IDEAL_GE, sed=source)
    headers, reads = read_raw(folder)
    assert (headers[1]["EXPTYPE"], headers[1]["CSM_PRED"], headers[2]["CSM_PRED"]) == ("sed", 3100, 3308)
    assert "SED" in headers[1]["FOVNAME"]
    image = (slopes(reads)[1] - slopes(reads)[2])[:27] * 702 / 10000
    spectrum = truth(folder, "SPECTRUM")
    flux = image[:, 5:10].sum(axis=1) * spectrum["APCORR"] / spectrum["RESPONSE"]
    assert flux == pytest.approx(spectrum["FLUX"], rel=0.002)
    assert flux[-1] / flux[0] == pytest.approx(ratio, rel=0.003)
    assert image[0, 8] / image[0, 7] < 0.7 * image[-1, 8] / image[-1, 7]


@pytest.mark.parametrize(("band", "per_dn"), [(24, 0.0454 / 0.524288), (70, 702 / 10000), (160, 41.7 / 4000)])
def test_total_power_alternates_sky_and_dark_with_the_offset_in_both(band, per_dn):
    base = Simulation(band=band, mode="total_power", plan=ObservingPlan(legs=1, leg_dces=5), ge=IDEAL_GE, si=IDEAL_SI)
    folder = simulated(base, sky=Sky(background=12.0), offset=6.0)
    headers, reads = read_raw(folder)
    chopped = truth(folder, "DCES")["CHOPPED"][1:4]
    level = (reads[:, 0] + 0.5 if band == 24 else slopes(reads))[1:4, 0, 0] * per_dn
    assert level == pytest.approx(np.where(chopped, 6, 18), abs=0.05)
    assert headers[1]["CSM_PRED"] == headers[3]["CSM_PRED"] != headers[2]["CSM_PRED"]
    assert len({(header["CRVAL1"], header["EXPTYPE"]) for header in headers}) == 1


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"band": 8}, "24, 70 or 160"),
        ({"band": 24, "mode": "sed"}, "no sed mode"),
        ({"band": 160, "fine": True}, "fine scale"),
        ({"plan": ObservingPlan(dce_seconds=30)}, "DCE lasts"),
        ({"plan": ObservingPlan(legs=0)}, "legs"),
        ({"plan": ObservingPlan(legs=900, leg_dces=900)}, "too large"),
        ({"seed": -1}, "seed"),
        ({"ge": GeEffects(latent_a1=np.zeros(3))}, "latent_a1 must be shaped"),
    ],
)
def test_an_impossible_simulation_is_refused_before_anything_is_written(tmp_path, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(tmp_path, Simulation(**changes))
    assert not any(tmp_path.iterdir())


def test_output_is_replaced_only_on_request_and_only_if_simulated(tmp_path):
    simulate(tmp_path, BRIEF)
    with pytest.raises(InputError, match="already exists"):
        simulate(tmp_path, BRIEF)
    simulate(tmp_path, replace(BRIEF, plan=ObservingPlan(legs=1, leg_dces=3)), overwrite=True)
    assert len(raw_files(tmp_path)) == 3
    fits.setval(raw_files(tmp_path)[1], "ORIGIN", value="Spitzer Science Center")
    with pytest.raises(InputError, match="not written by the simulator"):
        simulate(tmp_path, BRIEF, overwrite=True)
    assert len(raw_files(tmp_path)) == 3


def test_a_demo_is_reused_only_when_it_was_finished(tmp_path, monkeypatch):
    def cancel(fraction):
        raise Cancelled

    monkeypatch.setattr(demo, "DEMO", replace(demo.DEMO, plan=ObservingPlan(legs=2, leg_dces=12)))
    with pytest.raises(Cancelled):
        demo.demo_folder(tmp_path, cancel)
    assert not any(tmp_path.iterdir())
    folder = demo.demo_folder(tmp_path)
    assert len(raw_files(folder)) == 24
    assert demo.demo_folder(tmp_path, cancel) == folder
