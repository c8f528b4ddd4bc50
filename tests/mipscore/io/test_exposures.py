import gzip

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.instrument.flags import ReadFlag
from mipscore.io.archive.finished_images import finished_images
from mipscore.io.archive.load import load_all
from mipscore.io.exposures.load import read_rates
from support.exposures import (
    MIRI_RATEINTS,
    MIRI_UNCAL,
    WFC3_RAW,
    WFC3_TIMES,
    write_jwst,
    write_jwst_rates,
    write_wfc3,
    write_wfc3_rates,
)
from support.shared import needs_shared

WRITERS = {
    "uncal": write_jwst,
    "ramp": lambda path: write_jwst(path, pixel_dq=0),
    "raw": write_wfc3,
    "ima": lambda path: write_wfc3(path, unit="ELECTRONS/S"),
}


def refusal(path):
    with pytest.raises(mipscore.InputError) as raised:
        mipscore.load(path)
    assert path.name in str(raised.value)
    return str(raised.value)


def test_an_uncal_file_gives_its_own_numbers_and_the_mean_time_of_each_group(tmp_path):
    truth = write_jwst(tmp_path / "any name.fits", frames=4, gap=1, frame_time=2.0, groups=3)
    observation = mipscore.load(truth.path)
    assert (observation.name, observation.mode, observation.band) == ("ramps_any_name", "ramps", 0)
    assert observation.reads.dtype == np.uint16
    assert np.array_equal(observation.reads, fits.getdata(truth.path))
    assert observation.exposure.times.tolist() == [5.0, 15.0, 25.0]
    assert (observation.exposure.frames_per_group, observation.exposure.frame_time) == (4, 2.0)
    assert np.array_equal(observation.dead, truth.reference)


def test_groups_of_five_frames_are_rescaled_from_the_divisor_of_eight(tmp_path):
    observation = mipscore.load(write_jwst(tmp_path / "a.fits", frames=5, rate=20.0, hits=0).path)
    reads = observation.raw_reads(0)[:, ~observation.dead]
    assert np.mean(reads[-1] - reads[0]) / np.ptp(observation.exposure.times) == pytest.approx(20, rel=0.005)


def test_miri_states_its_averaged_frames_by_the_divisor(tmp_path):
    cards = {"NFRAMES": 1, "FRMDIVSR": 4}
    observation = mipscore.load(write_jwst(tmp_path / "a.fits", instrument="MIRI", frames=4, cards=cards).path)
    assert (observation.exposure.frames_per_group, observation.exposure.scale) == (4, 1.0)
    assert observation.report.warnings == ()


def test_times_that_disagree_get_a_warning(tmp_path):
    (warning,) = mipscore.load(write_jwst(tmp_path / "a.fits", cards={"TGROUP": 3.0}).path).report.warnings
    assert "TGROUP is 3 s" in warning


@pytest.mark.parametrize(
    ("instrument", "start", "expected"),
    [("MIRI", (1, 1), 32 * 4), ("MIRI", (9, 993), 32 * 4), ("NIRISS", (2017, 500), 4 * 40), ("NIRSPEC", (99, 99), 0)],
)
def test_a_subarray_has_the_reference_pixels_that_it_reaches(tmp_path, instrument, start, expected):
    truth = write_jwst(tmp_path / "a.fits", instrument=instrument, start=start)
    dead = mipscore.load(truth.path).dead
    assert dead.sum() == expected
    assert np.array_equal(dead, truth.reference)


def test_a_segment_numbers_its_integrations_as_the_whole_exposure_does(tmp_path):
    observation = mipscore.load(write_jwst(tmp_path / "a.fits", cards={"INTSTART": 41, "NINTS": 90}).path)
    assert observation.dces["dcenum"].tolist() == [40, 41]


def test_a_ramp_file_gives_its_flags_but_not_its_jumps(tmp_path):
    pixel_dq = np.zeros((32, 40), int)
    pixel_dq[10, 10:12] = 1, 2048
    group_dq = np.zeros((2, 10, 32, 40), int)
    group_dq[1, 5:9, 20, 20] = 1, 4, 2, 3
    observation = mipscore.load(write_jwst(tmp_path / "a.fits", pixel_dq=pixel_dq, group_dq=group_dq).path)
    assert observation.dead[10, 10:12].tolist() == [True, False]
    quality = observation.exposure.quality
    assert quality[1, 5:9, 20, 20].tolist() == [ReadFlag.FILE_FLAGGED, 0, ReadFlag.SATURATED, ReadFlag.SATURATED]
    assert np.count_nonzero(quality) == 3
    assert "linearity" in observation.exposure.applied


@pytest.mark.parametrize("unit", ["COUNTS", "COUNTS/S", "ELECTRONS", "ELECTRONS/S"])
def test_an_ima_file_in_any_unit_gives_the_raw_reads_less_the_first(tmp_path, unit):
    raw = mipscore.load(write_wfc3(tmp_path / "raw.fits").path)
    ima = mipscore.load(write_wfc3(tmp_path / "ima.fits", unit=unit).path)
    assert raw.exposure.times.tolist() == list(WFC3_TIMES)
    reads = raw.raw_reads(0)
    assert np.abs(ima.raw_reads(0) - (reads - reads[0])).max() <= 1.01


def test_wfc3_quality_bits_mark_reads_and_pixels(tmp_path):
    quality = np.zeros((10, 42, 42), int)
    quality[:, 8, 8:10] = 4, 16
    quality[3:6, 9, 9] = 2, 8192, 256
    observation = mipscore.load(write_wfc3(tmp_path / "a.fits", unit="COUNTS", quality=quality).path)
    assert observation.dead[8, 8:10].tolist() == [True, False]
    assert observation.exposure.quality[0, 3:6, 9, 9].tolist() == [ReadFlag.FILE_FLAGGED, 0, ReadFlag.SATURATED]


@pytest.mark.parametrize("kind", WRITERS)
def test_gzip_changes_nothing_and_the_window_takes_both_for_observations(tmp_path, kind):
    path = WRITERS[kind](tmp_path / "a.fits").path
    packed = tmp_path / "a.fits.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(mipscore.load(packed).reads, mipscore.load(path).reads)
    assert mipscore.load(packed).stem == "a"
    assert finished_images([path]) == finished_images([packed]) == finished_images([tmp_path]) == []


def test_tile_compression_changes_nothing(tmp_path):
    path = write_jwst(tmp_path / "a.fits").path
    with fits.open(path) as hdus:
        fits.HDUList([hdus[0], fits.CompImageHDU(hdus[1].data, name="SCI")]).writeto(tmp_path / "b.fits.fz")
    assert np.array_equal(mipscore.load(tmp_path / "b.fits.fz").reads, mipscore.load(path).reads)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_cut_anywhere_says_so(tmp_path, kind, pack):
    whole = pack(WRITERS[kind](tmp_path / "a.fits").path.read_bytes())
    cut = tmp_path / "cut.fits"
    for size in (2880, 4000, 5760, *np.linspace(8640, len(whole) - 9000, 6, dtype=int), len(whole) // 5760 * 2880):
        cut.write_bytes(whole[:size])
        assert any(words in refusal(cut) for words in ("cut short", "truncated")), size


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cards": {"TGROUP": None, "TFRAME": None}}, "no read times: it needs the card TGROUP"),
        ({"cards": {"TELESCOP": None, "INSTRUME": None}}, "no INSTRUME card, so its read times are unknown"),
        ({"cards": {"TELESCOP": "VLT", "INSTRUME": "ERIS"}}, "from ERIS, so its read times are unknown"),
        ({"cards": {"INSTRUME": "FGS"}}, "INSTRUME is FGS"),
        ({"cards": {"SSTR_NST": 12}}, "multistripe"),
        ({"instrument": "NIRSPEC", "shape": (3200, 8)}, "IRS2"),
        ({"groups": 1, "hits": 0}, "a slope needs two"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, options, words):
    assert words in refusal(write_jwst(tmp_path / "a.fits", **options).path)


def test_wfc3_without_a_read_time_names_the_card(tmp_path):
    path = write_wfc3(tmp_path / "a.fits").path
    fits.delval(path, "SAMPTIME", extname="SCI", extver=3)
    assert "SCI,3 has no SAMPTIME" in refusal(path)


def test_a_folder_gives_an_observation_for_each_sound_file_of_ramps(tmp_path):
    (tmp_path / "again").mkdir()
    truth = write_wfc3(tmp_path / "x.fits")
    write_jwst(tmp_path / "again" / "X.fits")
    write_wfc3_rates(tmp_path / "x_flt.fits", truth.path, truth.rate)
    (tmp_path / "cut.fits").write_bytes(truth.path.read_bytes()[:20_000])
    found = load_all([tmp_path])
    assert [(each.name, each.stem) for each in found] == [("ramps_x", "X"), ("ramps_x_2", "x_2")]
    assert "cut.fits: is cut short" in found[0].report.sentences("damaged")[0]
    with pytest.raises(mipscore.InputError, match="holds ramps_x, ramps_x_2"):
        mipscore.load(tmp_path)
    assert mipscore.load(tmp_path, "ramps_x_2").exposure.instrument == "HST WFC3/IR"


def test_the_pipelines_rates_come_back_in_dn_per_second_and_stay_images(tmp_path):
    jwst = write_jwst(tmp_path / "a.fits")
    cards = {"S_GANSCL": "COMPLETE", "GAINFACT": 1.5}
    rate = write_jwst_rates(tmp_path / "rate.fits", jwst.path, 1.5 * jwst.rate, quality=jwst.reference, cards=cards)
    wfc3 = write_wfc3(tmp_path / "b.fits")
    flt = write_wfc3_rates(tmp_path / "flt.fits", wfc3.path, wfc3.rate)
    for path, truth in ((rate, jwst), (flt, wfc3)):
        expected = np.where(truth.reference, np.nan, truth.rate)[None]
        np.testing.assert_allclose(read_rates(path, mipscore.load(truth.path)), expected, rtol=1e-6)
        assert len(finished_images([path])) == 1


@pytest.mark.parametrize(
    ("shape", "cards", "words"),
    [
        ((3, 32, 40), None, "has 3 integrations, and the ramps have 2"),
        ((32, 41), None, "has 41×32 pixels, not 40×32"),
        ((32, 40), {"DETECTOR": "NRCB1"}, "another exposure: its DETECTOR is NRCB1"),
        ((2, 10, 32, 40), None, "holds no rates"),
    ],
)
def test_the_rates_of_other_ramps_are_refused(tmp_path, shape, cards, words):
    ramps = write_jwst(tmp_path / "a.fits").path
    rates = write_jwst_rates(tmp_path / "rate.fits", ramps, np.ones(shape), cards=cards)
    with pytest.raises(mipscore.InputError, match=f"rate.fits: .*{words}"):
        read_rates(rates, mipscore.load(ramps))


@needs_shared
def test_the_real_files_are_read_as_astropy_and_the_pipeline_read_them():
    miri = mipscore.load(MIRI_UNCAL)
    assert np.array_equal(miri.reads, fits.getdata(MIRI_UNCAL))
    assert np.array_equal(miri.exposure.reference, fits.getdata(MIRI_RATEINTS, "DQ")[0] >= 2**31)
    assert np.nanmedian(read_rates(MIRI_RATEINTS, miri)[0]) > 10
    wfc3 = mipscore.load(WFC3_RAW)
    assert np.array_equal(wfc3.reads[0, -1], fits.getdata(WFC3_RAW, "SCI", 1))
    assert wfc3.exposure.times[[0, 1, -1]].tolist() == [0, 0.277815, 103.128586]
