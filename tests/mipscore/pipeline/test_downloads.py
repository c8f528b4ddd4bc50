"""Raw DCEs with their BCDs and no calibration file, on other detectors than the usual one."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.simulate.parameters import GeEffects, ObservingPlan, SiEffects, Sky
from support.chopped import fitsverify
from support.command import mipsview, refused, succeeds
from support.download import as_two_zips, own_noise_and_stims, recipe_with, write_download
from support.reductions import result_of, under_each
from support.shared import OBSERVATIONS, SHARED, needs_shared, score
from support.simulated import cal, compare, simulated, tiny

SKIES = {
    70: {"seed": 21, "plan": ObservingPlan(legs=4), "ge": GeEffects(dark=0.012, stim_gradient=2.0)},
    160: {"band": 160, "seed": 22, "ge": GeEffects(dark=0.015, illumination_gradient=0.3)},
    24: {"band": 24, "mode": "photometry", "seed": 23, "si": SiEffects(nonlinearity=2.4e-6, dark=3.0)},
}


def figures(path, folder):
    result = mipscore.reduce(mipscore.load(path))
    return compare((result.sci, result.wcs), folder), result


def with_true_files(band):
    result = result_of(folder := simulated(**SKIES[band]))
    return compare((result.sci, result.wcs), folder)


@pytest.mark.parametrize("band", SKIES)
def test_mirrored_raw_files_and_bcds_of_their_own_mind_give_the_true_sky(band, tmp_path):
    folder = simulated(**SKIES[band])
    write_download(folder, tmp_path / "in", mirror=True, stims=False, latents=True, alter=own_noise_and_stims)
    found, result = figures(as_two_zips(tmp_path / "in", tmp_path / "zips"), folder)
    assert (found.extended_flux, found.point_flux) == pytest.approx((1, 1), abs=0.02)
    assert abs(found.background_error) < 0.5 and found.position_fwhm < 0.02
    assert found.stripes < 1.3 * with_true_files(band).stripes
    assert result.warnings == [each.text for each in result.cautions]
    assert result.observation.pointing.sip.any()


@pytest.mark.parametrize(("band", "most_stripes", "gain"), [(70, 0.12, 0.8), (160, 0.03, 1.0), (24, 0.03, 0.8)])
def test_bcds_alone_give_the_true_sky_and_latent_removal_helps(band, most_stripes, gain, tmp_path):
    """A 160 µm latent has all but faded by the middle of the next 10 s DCE, so there is less to gain."""
    folder = simulated(**SKIES[band])
    observation = mipscore.load(write_download(folder, tmp_path, raw=False))
    result, without = under_each(observation, recipe_with(), recipe_with(latents__enabled=False))
    found = compare((result.sci, result.wcs), folder)
    assert (found.extended_flux, found.point_flux) == pytest.approx((1, 1), abs=0.02)
    assert found.stripes < most_stripes
    assert found.stripes < gain * compare((without.sci, without.wcs), folder).stripes


@needs_shared
def test_a_reference_download(tmp_path):
    """`python tests/benchmarks downloads` covers the two scans as well, which take a minute to write."""
    name = "sur24"
    most_stripes = 0.029
    flags = "--mirror", "--no-sip", "--zips"
    subprocess.run(
        [sys.executable, SHARED / "make_download.py", OBSERVATIONS / name, tmp_path / "in", *flags], check=True
    )
    assert "Warning" not in succeeds("reduce", tmp_path / "in", "-o", tmp_path / "out")
    found = score(next(tmp_path.glob("out/*_mosaic.fits")), OBSERVATIONS / name / "truth.fits")
    assert [found[f"{each}_flux"] for each in ("extended", "point", "brightest")] == pytest.approx([1] * 3, abs=0.02)
    assert abs(found["background_error"]) < 0.5 and found["stripes"] < most_stripes


def test_blank_sky_keeps_its_background_and_is_said_not_to_separate_dark_from_illumination(tmp_path):
    folder = simulated(band=160, plan=ObservingPlan(legs=2), sky=Sky(kind="blank", stars=0))
    found, result = figures(write_download(folder, tmp_path), folder)
    (warning,) = result.warnings
    assert "separate the dark from the illumination" in warning and abs(found.background_error) < 0.3


@pytest.mark.parametrize(("band", "kept", "wanted"), [(160, "DARK", "IC"), (160, "IC", "DARK")])
def test_one_missing_file_is_recovered_with_the_help_of_the_other(band, kept, wanted, tmp_path):
    folder = tiny(band)
    channel = next(write_download(folder, tmp_path).glob("r*/ch*"))
    shutil.copy(next(folder.rglob(f"MIPS*_{kept}.fits")), channel / "cal")
    observation = mipscore.load(tmp_path)
    assert not observation.calibration[kept].recovered
    ratio = (observation.calibration[wanted].data / cal(folder, wanted))[~observation.dead]
    assert np.median(ratio) == pytest.approx(1, abs=0.01 if wanted == "IC" else 0.1)


def test_raw_ramps_at_24_microns_are_calibrated_too(tmp_path):
    folder = simulated(
        band=24, mode="photometry", readout="raw", seed=24, plan=ObservingPlan(legs=2, leg_dces=8, dce_seconds=4)
    )
    found, result = figures(write_download(folder, tmp_path), folder)
    assert (found.extended_flux, found.point_flux) == pytest.approx((1, 1), abs=0.02) and result.warnings == []


def test_bcds_of_an_older_pipeline_are_brought_to_the_final_flux_factor(tmp_path):
    write_download(tiny(160), tmp_path, alter=lambda sci, _: sci * 44.7 / 41.7, cards={"FLUXCONV": 44.7})
    observation = mipscore.load(tmp_path)
    ratio = (observation.calibration["IC"].data / cal(tiny(160), "IC"))[~observation.dead]
    assert np.median(ratio) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("band", [24, 160])
def test_saved_files_calibrate_and_turn_mirrored_frames_that_have_no_bcds(band, tmp_path):
    folder = simulated(**SKIES[band])
    write_download(folder, tmp_path / "in", mirror=True)
    assert "PMASK" in succeeds("calibrate", "from-bcds", tmp_path / "in", "-o", tmp_path / "cal")
    shutil.rmtree(next(tmp_path.glob("in/r*/ch*/bcd")))
    printed = succeeds("reduce", tmp_path / "in", "--cal", tmp_path / "cal", "-o", tmp_path / "out")
    found = compare(tmp_path / f"out/mips{band}_mosaic.fits", folder)
    assert "were turned" in printed and found.extended_flux == pytest.approx(1, abs=0.02)
    assert "no unfiltered BCDs" in refused("calibrate", "from-bcds", tmp_path / "in", "-o", tmp_path / "other")
    fitsverify(list((tmp_path / "cal").iterdir()))


def test_the_report_and_the_header_give_the_origin_of_each_item(tmp_path):
    write_download(tiny(160), tmp_path / "in", mirror=True)
    report = succeeds("inspect", tmp_path / "in")
    for text in ("PMASK: recovered", "DARK: recovered", "IC: recovered", "distortion: from", "going by the BCDs"):
        assert text in report
    assert "By pixel: ratio" in report and "By DCE: ratio" in report and "MIPS160_ENL.fits: is 9×7" in report
    succeeds("reduce", tmp_path / "in", "-o", tmp_path / "out")
    assert fits.getval(tmp_path / "out/mips160_mosaic.fits", "CAL IC") == "recovered from the BCDs"


@pytest.mark.parametrize(
    ("alter", "with_files", "complaint"),
    [
        (lambda sci, _: sci * 1.2, True, "sources are 0.8"),
        (lambda sci, _: sci + 4, True, "the background differs by -"),
        (lambda sci, _: sci * (1 + 0.4 * (np.arange(20) < 4)), True, "of the pixels differ"),
        (lambda sci, _: np.roll(sci, 7, axis=0), False, "sources do not match"),
    ],
    ids=["scale", "offset", "some pixels", "other DCEs"],
)
def test_bcds_that_disagree_give_a_warning_everywhere(alter, with_files, complaint, tmp_path):
    write_download(tiny(160), tmp_path / "in", alter=alter)
    own = ("--cal", next(tiny(160).rglob("cal"))) * with_files
    assert complaint in succeeds("inspect", tmp_path / "in", *own)
    assert complaint in succeeds("reduce", tmp_path / "in", *own, "-o", tmp_path / "out")
    assert fits.getval(tmp_path / "out/mips160_mosaic.fits", "NWARN") >= 1


def test_without_bcds_an_unreadable_file_is_named_and_the_lack_of_calibration_is_a_warning(tmp_path):
    channel = next(write_download(tiny(160), tmp_path / "in").glob("r*/ch*"))
    shutil.rmtree(channel / "bcd")
    for kind in ("FLUXCONV", "FLUXNL"):
        fits.writeto(channel / f"cal/MIPS160_{kind}.fits", np.ones((2, 2)))
    for number, flags in enumerate([(), ("--cal", channel / "cal"), ("--set", "linearise.enabled=false")]):
        printed = succeeds("reduce", tmp_path / "in", "-o", tmp_path / str(number), *flags)
        assert all(f"MIPS160_{kind}.fits: " in printed for kind in ("ENL", "FLUXCONV", "FLUXNL"))
        assert "Warning: mips160: There is no DARK or IC file" in printed


def test_a_file_that_the_user_named_is_refused_but_inspect_still_reports(tmp_path):
    channel = next(write_download(tiny(160), tmp_path / "in").glob("r*/ch*"))
    shutil.copytree(channel / "cal", tmp_path / "mine")
    assert "mine/MIPS160_ENL.fits" in refused(
        "reduce", tmp_path / "in", "--cal", tmp_path / "mine", "-o", tmp_path / "o"
    )
    outcome = mipsview("inspect", tmp_path / "in", "--cal", tmp_path / "mine")
    assert outcome.status == 2 and "75 DCEs" in outcome.out and "mine/MIPS160_ENL.fits" in outcome.err
    (tmp_path / "mine/notes.txt").write_text("nothing to reduce")
    assert "notes.txt: not FITS" in mipsview("inspect", tmp_path / "mine").out


def test_filtered_bcds_calibrate_nothing_and_alone_they_get_a_warning(tmp_path):
    write_download(tiny(160), tmp_path, kind="fbcd", alter=lambda sci, _: sci - 11)
    assert mipscore.load(tmp_path).archive is None
    assert "median filters" in succeeds("mosaic", tmp_path, "-o", tmp_path / "out.fits")
