"""The ways in which an image is saved, and which of its pixels hold data."""

import bz2
import gzip
import lzma
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

import mipscore
from mipscore.errors import InputError
from mipscore.io.archive.load import load_all
from mipscore.io.images import read_sky_image
from support.command import refused, succeeds
from support.download import recipe_with
from support.images import SIGMA, SKY, header, image_file, image_hdu
from support.raw_files import assert_same, load_one, make_dces, mentions, pmask, write_dces, write_file
from support.shared import DATA, needs_shared
from support.simulated import tiny

BAD = np.zeros(SKY.shape, bool)
BAD[3:6, 7:9] = True
WITH_HOLE = np.where(BAD, np.nan, SKY)
SPOILT = np.where(BAD, 5000, SKY)


def scaled_integers():
    hdu = fits.PrimaryHDU(np.where(BAD, -32768, np.round((SKY - 10) * 1e4)).astype("i2"), header())
    hdu.header.update(BSCALE=1e-4, BZERO=10, BLANK=-32768)
    return [hdu]


SAVED = {
    "extension": lambda: [fits.PrimaryHDU(), image_hdu(WITH_HOLE)],
    "cards in the primary header": lambda: [fits.PrimaryHDU(None, header()), fits.ImageHDU(WITH_HOLE)],
    "SCI after a preview": lambda: [fits.PrimaryHDU(SKY[:4, :4]), image_hdu(WITH_HOLE, "SCI")],
    "before its background": lambda: [fits.PrimaryHDU(WITH_HOLE, header()), image_hdu(SIGMA, "BACKGROUND")],
    "DQ": lambda: [fits.PrimaryHDU(), image_hdu(BAD * np.uint32(2**31), "DQ"), image_hdu(SPOILT, "SCI")],
    "weight": lambda: [fits.PrimaryHDU(SPOILT, header()), image_hdu(1.0 - BAD, "WHT")],
    "scaled integers": scaled_integers,
    "degenerate axes": lambda: [fits.PrimaryHDU(WITH_HOLE[None, None], header(CTYPE3="FREQ", CTYPE4="STOKES"))],
    "tiles": lambda: [fits.PrimaryHDU(), fits.CompImageHDU(WITH_HOLE, header(), quantize_level=1000)],
}


def assert_holds(path, expected=WITH_HOLE):
    """As a frame and as a comparison image."""
    observation = load_one(path)
    image = read_sky_image(path)
    np.testing.assert_allclose([*observation.frames.sci, image.sci], [expected, expected], atol=1e-4)
    np.testing.assert_allclose(observation.pointing.to_sky(0, 3, 5), WCS(header()).pixel_to_world_values(3, 5))
    return observation, image


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_image(tmp_path, way):
    assert_holds(write_file(tmp_path / "a.fits", *SAVED[way]()))


@pytest.mark.parametrize(("ending", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
@pytest.mark.parametrize("stem", ["a", "SPITZER_I1_1_0000_0000_1_bcd"])
def test_a_packed_file_keeps_its_extensions(tmp_path, stem, ending, packer):
    path = tmp_path / f"{stem}.fits.{ending}"
    path.write_bytes(packer.compress(write_file(tmp_path / "b.fits", *SAVED["weight"]()).read_bytes()))
    assert_holds(path)


@pytest.mark.parametrize(("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)])
def test_ccddata_keeps_its_mask_and_uncertainty(tmp_path, kind, power):
    CCDData(SPOILT, kind(SIGMA**power), BAD, wcs=WCS(header()), unit="MJy/sr").write(tmp_path / "a.fits")
    observation, image = assert_holds(tmp_path / "a.fits")
    np.testing.assert_allclose([observation.frames.err[0][~BAD], image.err[~BAD]], [SIGMA[~BAD]] * 2, rtol=1e-6)


def test_each_chip_is_a_frame_with_its_own_uncertainty(tmp_path):
    layers = ("SCI", SKY), ("ERR", SIGMA)
    hdus = [image_hdu(chip * data, name, EXTVER=chip, CRPIX1=50 * chip) for chip in (1, 2) for name, data in layers]
    observation = load_one(write_file(tmp_path / "a.fits", fits.PrimaryHDU(), *hdus))
    np.testing.assert_allclose(observation.frames.err, [SIGMA, 2 * SIGMA], rtol=1e-6)
    for chip, x in enumerate([49, 99]):
        np.testing.assert_allclose(observation.pointing.to_sky(chip, x, 11.5), [150, 30], atol=1e-6)


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "xztar", "zip"])
def test_archives_are_read_unopened(tmp_path, kind):
    write_file(tmp_path / "frames" / "r1" / "a_bcd.fits.fz", *SAVED["tiles"]())
    archive = shutil.make_archive(tmp_path / "frames", kind, tmp_path / "frames")
    np.testing.assert_allclose(load_one(archive).frames.sci[0], WITH_HOLE, atol=1e-4)
    with open(archive, "r+b") as file:  # noqa: PTH123
        file.truncate(3000)
    with pytest.raises(InputError, match="not a complete"):
        load_one(archive)


def test_raw_dces_and_calibration_may_be_tile_compressed_in_a_tar(tmp_path):
    dces = make_dces()
    packed = tmp_path / "packed"
    write_file(write_dces(tmp_path / "plain", dces) / "cal" / "MIPS70_PMASK.fits", fits.PrimaryHDU(pmask(70)))
    write_file(packed / "cal" / "MIPS70_PMASK.fits.fz", fits.PrimaryHDU(), fits.CompImageHDU(pmask(70)))
    for dce in dces:
        tiles = fits.CompImageHDU(dce.data, fits.Header(dce.cards))
        write_file(packed / "raw" / f"{dce.name}.fz", fits.PrimaryHDU(), tiles)
    assert_same(load_one(shutil.make_archive(packed, "gztar", packed)), load_one(tmp_path / "plain"))


def test_images_of_different_sizes_and_dates_make_one_mosaic(tmp_path):
    image_file(tmp_path / "a.fits", np.full((24, 40), 1.0), **{"DATE-OBS": "2010-01-01T00:00:00"})
    image_file(tmp_path / "b.fits", np.full((50, 10), 2.0), CRPIX1=-19.5)
    mosaic = mipscore.reduce(mipscore.load(tmp_path)).sky.mosaic
    assert np.nansum(mosaic.sci * mosaic.cov) == pytest.approx(24 * 40 + 2 * 50 * 10, rel=1e-3)
    assert mosaic.sci.shape == pytest.approx((50, 50), abs=1)


def test_mosaics_of_two_bands_stay_apart(tmp_path):
    paths = [image_file(tmp_path / f"{band}.fits", SKY * band, INSTRUME="MIPS", BAND=band) for band in (70, 160)]
    assert len(load_all(paths)) == 2
    np.testing.assert_allclose(load_all(paths, band=160)[0].frames.sci, [SKY * 160], rtol=1e-6)


def test_a_named_mosaic_brings_its_companions_and_gives_way_to_frames(tmp_path):
    layers = {"E1_maic": SPOILT, "A2_mfilt": SKY - 10, "A3_munc": SIGMA, "A4_mcov": 4.0 * ~BAD}
    paths = [image_file(tmp_path / f"SPITZER_M2_1_0000_10_{name}.fits", data) for name, data in layers.items()]
    _, image = assert_holds(paths[0])
    assert (image.coverage.max(), image.err[0, 0]) == pytest.approx((4, SIGMA[0, 0]))
    np.testing.assert_allclose(load_one(*paths).frames.sci, [WITH_HOLE], rtol=1e-6)
    frame = image_file(tmp_path / "a_bcd.fits", DCENUM=0)
    assert load_one(*paths, frame).files == (str(frame),)


@pytest.mark.parametrize(
    ("name", "data", "cards", "cause"),
    [
        ("a.fits", np.stack([SKY, SKY]), {}, "a cube of 40×24×2"),
        ("a.fits", BAD.astype("i2"), {"BUNIT": None}, "give it a BUNIT"),
        ("a.fits", SKY, {"CRVAL1": None, "CTYPE1": None}, "no WCS"),
        ("a_err.fits", SIGMA, {}, "give their images too"),
    ],
)
def test_what_is_no_image_of_the_sky_is_refused_with_its_cause(tmp_path, name, data, cards, cause):
    assert cause in refused("mosaic", image_file(tmp_path / name, data, **cards), "-o", tmp_path / "out.fits")


@pytest.mark.parametrize("instrument", ["MIPS", "IRAC"])
def test_every_exported_image_is_an_input_that_gives_the_mosaic_again(tmp_path, instrument):
    source = tiny(160)
    if instrument == "IRAC":
        source = [image_file(tmp_path / f"{n}_bcd.fits", SKY + n, INSTRUME="IRAC", CHNLNUM=1) for n in range(2)]
    first = mipscore.reduce(mipscore.load(source), recipe_with(outliers__enabled=False))
    first.write(tmp_path / "out", per_dce=True)
    stem = tmp_path / "out" / first.observation.name
    for product in ("mosaic.fits", "frames.fits", "dces"):
        flags = "--set", "outliers.enabled=false", f"grid.match={stem}_mosaic.fits"
        succeeds("mosaic", f"{stem}_{product}", "-o", tmp_path / "again.fits", "--overwrite", *flags)
        again = fits.getdata(tmp_path / "again.fits", memmap=False)
        np.testing.assert_allclose(again, first.sci, rtol=1e-3, err_msg=product)


@needs_shared
def test_the_archives_mosaic_is_an_input():
    path = next((DATA / "helix").glob("*M3*maic.fits"))
    observation = load_one(path)
    assert np.nansum(observation.frames.sci) == pytest.approx(np.nansum(fits.getdata(path)), rel=1e-3)
    assert not mentions(observation.report.missing, "Uncertainty")


@pytest.mark.parametrize("blank", [0, np.inf, -1, 3e38])
def test_a_pixel_whose_uncertainty_is_zero_or_infinite_holds_no_data(tmp_path, blank):
    image_file(tmp_path / "a_bunc.fits", np.where(BAD, blank, SIGMA))
    assert_holds(image_file(tmp_path / "a_bcd.fits", SPOILT))


def test_an_uncertainty_of_nothing_but_zeros_is_a_placeholder(tmp_path):
    observation, _ = assert_holds(image_file(tmp_path / "a.fits", SKY, image_hdu(0 * SKY, "ERR")), SKY)
    np.testing.assert_allclose(observation.frames.err, 0.05, rtol=0.15)


def test_areas_of_zeros_are_blank_without_an_uncertainty_but_a_lone_zero_is_a_value(tmp_path):
    y, x = np.indices(SKY.shape)
    empty = (x + y < 20) | (x == 39)
    path = image_file(tmp_path / "a.fits", np.where(empty | ((x == 30) & (y == 15)), 0, SKY))
    observation = load_one(path)
    np.testing.assert_array_equal(np.isnan(observation.frames.sci[0]), empty)
    assert mentions(observation.report.warnings, "exactly 0", "a.fits")
    assert np.isfinite(load_one(path, blank_zeros=False).frames.sci).all()
    image_file(tmp_path / "a_unc.fits", SIGMA)
    assert np.isfinite(load_one(path).frames.sci).all()
