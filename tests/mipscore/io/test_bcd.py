import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.flags import Flag
from mipscore.io.archive.load import load_calibrated
from support.raw_files import corners, load_one, make_dces, mentions, write_dces, write_file
from support.shared import DATA, needs_shared


def write_bcds(folder, band, sci, cards=None, **companions):
    """Three frames of `sci`; the second is a stim flash at 70 and 160 µm."""
    for dce in make_dces(band, count=3, planes=2, BUNIT="MJy/sr", **cards or {}):
        for kind, image in ({"bcd": sci} | companions).items():
            write_file(folder / "bcd" / dce.name.replace("raw", kind), fits.PrimaryHDU(image, fits.Header(dce.cards)))
    return folder


def sky(band):
    return np.random.default_rng(0).normal(20, 0.5, ARRAYS[band].shape).astype(np.float32)


def test_mask_bits_become_flags_and_fatal_ones_remove_the_value(tmp_path):
    sci = sky(24)
    bits = np.zeros((128, 128), np.int16)
    bits[0, :4] = 1 << 11, 1 << 14, 1 << 13, 1 << 5
    sci[0, 4] = np.inf
    observation = load_one(write_bcds(tmp_path, 24, sci, bunc=sci / 10, bbmsk=bits))
    frames = observation.frames
    assert (observation.name, observation.readout, observation.reads.shape) == ("mips24", "bcd", (3, 0, 128, 128))
    assert np.isnan(frames.sci[0, 0, :5]).tolist() == np.isnan(frames.err[0, 0, :5]).tolist() == [1, 1, 0, 0, 1]
    lost = Flag.MISSING | Flag.DEAD
    assert frames.mask[0, 0, :5].tolist() == [Flag.DEAD, lost, Flag.SATURATED, 0, lost]
    np.testing.assert_array_equal([frames.sci[2, 1:], frames.err[2, 1:]], [sci[1:], sci[1:] / 10])
    assert np.isnan(load_one(tmp_path, fatal_bcd_bits=32).frames.sci[0, 0, :4]).tolist() == [0, 0, 0, 1]


def test_without_an_uncertainty_file_the_noise_is_measured_despite_a_gradient_and_stars(tmp_path):
    sci = sky(24) + np.linspace(0, 10, 128, dtype=np.float32)
    sci[::20, ::20] = 1e4
    observation = load_one(write_bcds(tmp_path, 24, sci))
    np.testing.assert_allclose(observation.frames.err, 0.5, rtol=0.03)
    assert mentions(observation.report.missing, "Uncertainty files for 3 frames")


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, 2)])
def test_160_um_frames_have_a_dead_middle_row_and_no_values_in_stim_dces(tmp_path, rows):
    observation = load_one(write_bcds(tmp_path, 160, sky(160)[rows]))
    assert observation.dead.sum(axis=1).tolist() == [0, 20, 0]
    np.testing.assert_array_equal(observation.frames.sci[0, ::2], sky(160)[::2])
    assert np.isnan(observation.frames.sci[1]).all()
    assert (observation.frames.mask[1] & Flag.STIM).all()


def test_raw_files_win_unless_calibrated_ones_are_asked_for(tmp_path):
    write_dces(write_bcds(tmp_path, 70, sky(70), fbcd=sky(70) - 20), make_dces())
    assert load_one(tmp_path).readout == "raw"
    (observation,) = load_calibrated([tmp_path])
    assert len(observation) == 3
    np.testing.assert_array_equal(observation.frames.sci[0], sky(70))


def test_an_uncertainty_file_of_the_wrong_shape_is_named(tmp_path):
    observation = load_one(write_bcds(tmp_path, 70, sky(70), bunc=np.ones((4, 4))))
    assert mentions(observation.report.skipped, "bunc.fits", "is 4×4")
    assert observation.frames.err[0, 0, 0] == pytest.approx(0.5, rel=0.15)


def test_a_frame_named_alone_still_finds_its_uncertainty_file(tmp_path):
    path = min(write_bcds(tmp_path, 70, sky(70), bunc=np.full((32, 32), 7.0)).rglob("*_bcd.fits"))
    assert (load_one(path).frames.err == 7).all()


def test_frames_exported_by_a_newer_release_are_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"bcd\.fits and 2 more: has format version 2"):
        load_one(write_bcds(tmp_path, 70, sky(70), {"FORMATV": 2}))


def test_frames_of_another_instrument_get_an_array_from_their_header(tmp_path):
    observation = load_one(write_bcds(tmp_path, 70, np.ones((10, 12)), {"INSTRUME": "IRAC"}))
    assert (observation.name, observation.band, observation.shape) == ("frames", 0, (10, 12))
    assert observation.array.pixel_size == pytest.approx(0.003 * 3600)
    assert np.isfinite(observation.frames.sci).all()


@needs_shared
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_real_irac_frames_agree_with_astropy():
    observation = load_one(DATA / "irac")
    assert (len(observation), observation.report.missing, observation.report.skipped) == (12, (), ())
    path = observation.files[5]
    good = np.isfinite(observation.frames.sci[5])
    assert good.mean() > 0.99
    np.testing.assert_array_equal(observation.frames.sci[5][good], fits.getdata(path)[good])
    sigma = fits.getdata(path.replace("_bcd", "_bunc"))
    np.testing.assert_array_equal(observation.frames.err[5][good & (sigma > 0)], sigma[good & (sigma > 0)])
    assert (observation.frames.err[5][good] > 0).all()
    assert mentions(observation.report.assumed, "no valid uncertainty")
    expected = WCS(fits.getheader(path)).all_pix2world(*np.meshgrid([-0.5, 255.5], [-0.5, 255.5]), 0)
    np.testing.assert_allclose(corners(observation, 5), expected, 0, 1e-10)
