"""What a published number needs from the products: cards, checksums, warnings, and files that other programs take."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import WCS
from scipy.ndimage import map_coordinates

import mipscore
from mipscore import spill
from mipscore.io import products
from mipscore.simulate.parameters import Sky
from support.command import refused, succeeds
from support.simulated import raw_files, read_raw, tiny

DATA_SET = "ads/sa.spitzer#0004621056"
BRIGHT = Sky(kind="blank", stars=0, sources=((0, 0, 3.0),))


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"{programs[0]} is not installed")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = shutil.copytree(tiny(), tmp_path_factory.mktemp("raw") / "copy")
    for path, data_set in zip(raw_files(folder), (DATA_SET, DATA_SET + "7"), strict=False):
        fits.setval(path, "DS_IDENT", value=data_set)
    return mipscore.reduce(mipscore.load(folder))


@pytest.fixture(scope="module")
def out(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    result.write(folder, per_dce=True, split=True)
    return folder


def test_the_headers_give_the_dates_exposure_band_and_data_sets(out):
    science = [each for each in read_raw(tiny())[0] if not each["STMFL_70"]]
    for header in fits.getheader(out / "mips70_mosaic.fits", "SCI"), fits.getheader(out / "mips70_sci.fits"):
        assert header["DATE-OBS"] == science[0]["DATE_OBS"]
        last = Time(header["DATE-END"]) - Time(science[-1]["DATE_OBS"])
        assert last.sec == pytest.approx(science[-1]["EXPTIME"], abs=0.002)
        assert Time(header["DATE-END"]).mjd == pytest.approx(header["MJD-END"], abs=1e-8)
        assert (header["EXPTIME"], header["EXPTOTAL"]) == pytest.approx((4.19, 4.19 * len(science)))
        assert (header["WAVELEN"], header["BMAJ"] * 3600, header["CALERR"]) == pytest.approx((71.42, 18, 0.07))
    assert (header["DS_IDENT"], header["DS_ID002"]) == (DATA_SET, DATA_SET + "7")
    assert mipscore.load(out / "mips70_frames.fits").data_sets == (DATA_SET, DATA_SET + "7")


def test_every_hdu_has_true_checksums(out):
    for path in [*out.glob("*.fits"), *sorted(out.glob("*/*.fits"))[:3]]:
        with fits.open(path) as hdus:
            assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}, path


def test_a_cube_that_is_written_in_parts_is_whole_and_has_true_checksums(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "_PIXELS_AT_ONCE", 40)
    values, less = np.random.default_rng(0).normal(size=(2, 50, 3, 7)).astype(np.float32)
    flags = np.arange(values.size, dtype=np.uint16).reshape(values.shape)
    cubes = [products.Cube("A", values, {}, minus=less), products.Cube("B", flags, {}, np.int32)]
    products.writer(lambda: cubes, fits.Header())(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}
        np.testing.assert_array_equal([hdus["A"].data, hdus["B"].data], [values - less, flags])


def test_a_table_of_converted_columns_has_true_checksums(tmp_path):
    columns = {"STIM": np.array([True, False]), "BITS": np.arange(2, dtype=np.uint16), "CD": np.ones((2, 2, 2))}
    products.writer(lambda: [products.table("A", columns, {"CD": "deg"})], fits.Header())(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}


def test_the_inverse_sip_terms_undo_the_forward_ones(out):
    wcs = WCS(fits.getheader(sorted(out.glob("*/*_bcd.fits"))[5]))
    pixels = np.indices((33, 33)).reshape(2, -1).T + 0.5
    undistorted = wcs.sip_pix2foc(pixels, 1)
    assert np.abs(undistorted + wcs.wcs.crpix - pixels).max() > 0.05
    np.testing.assert_allclose(wcs.sip_foc2pix(undistorted, 1), pixels, atol=1e-3)


def test_the_split_files_hold_one_primary_image_each(result, out):
    for kind, image in {"sci": result.sci, "err": result.err, "cov": result.cov}.items():
        with fits.open(out / f"mips70_{kind}.fits", memmap=False) as (hdu,):
            np.testing.assert_array_equal(hdu.data, image)
            assert WCS(hdu.header).pixel_to_world(3, 50).separation(result.wcs.pixel_to_world(3, 50)).arcsec < 1e-5


@pytest.mark.parametrize("name", ["mips70_sci.fits", "mips70_mosaic.fits"])
def test_a_mosaic_of_mosaics_keeps_its_band(out, tmp_path, name):
    succeeds("mosaic", out / name, "-o", tmp_path / "m.fits", "--split")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.fits", "m_cov.fits", "m_err.fits", "m_sci.fits"]
    header = fits.getheader(tmp_path / "m_sci.fits")
    assert [header[key] for key in ("INSTRUME", "BAND", "WAVELEN", "DS_IDENT")] == ["MIPS", 70, 71.42, DATA_SET]
    assert "EXPTIME" not in header


def test_a_name_that_ends_in_gz_is_compressed(out, tmp_path):
    succeeds("mosaic", out / "mips70_sci.fits", "-o", tmp_path / "m.fits.gz")
    (path,) = tmp_path.iterdir()
    assert path.read_bytes().startswith(b"\x1f\x8b") and fits.getdata(path, "SCI", checksum=True).ndim == 2


def assert_same_sky(path, result):
    """A shift of a tenth of a pixel would fail this."""
    image, header = fits.getdata(path, header=True)
    x, y = result.wcs.world_to_pixel(WCS(header, fix=False).pixel_to_world(*np.indices(image.shape)[::-1]))
    ours = map_coordinates(result.sci, [y, x], order=1, cval=np.nan)
    assert np.isfinite(image - ours).sum() > 10000 and np.nanstd(image - ours) < 0.3
    assert np.nanmedian(image / ours) == pytest.approx(1, abs=0.002)


@needs("mProject")
def test_montage_reprojects_the_split_image_and_a_dce(result, out, tmp_path):
    template = WCS(fits.getheader(out / "mips70_sci.fits")).celestial.to_header()
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 2, "NAXIS1": 300, "NAXIS2": 300, "CRPIX1": 150, "CRPIX2": 150}
    cards |= {key: template[key] for key in ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2")}
    cards |= {"CDELT1": -0.001, "CDELT2": 0.001, "CROTA2": 20.0, "EQUINOX": 2000.0}
    (tmp_path / "grid.hdr").write_text(fits.Header(cards).tostring("\n", padding=False))
    for index, path in enumerate([sorted(out.glob("*/*_bcd.fits"))[5], out / "mips70_sci.fits"]):
        said = subprocess.run(["mProject", path, f"{index}.fits", "grid.hdr"], cwd=tmp_path, capture_output=True)
        assert b'stat="OK"' in said.stdout and b"AP_ORDER" not in said.stdout + said.stderr
    assert_same_sky(tmp_path / "1.fits", result)


@needs("SWarp")
def test_swarp_resamples_the_split_image(result, out, tmp_path):
    options = "-WEIGHT_TYPE MAP_WEIGHT -SUBTRACT_BACK N -FSCALASTRO_TYPE NONE -RESAMPLING_TYPE BILINEAR -NTHREADS 1"
    command = ["SWarp", out / "mips70_sci.fits", "-WEIGHT_IMAGE", out / "mips70_cov.fits", *options.split()]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert_same_sky(tmp_path / "coadd.fits", result)


def test_ccddata_is_a_whole_copy_that_can_be_written(result, tmp_path):
    result.to_ccddata().data[:] = 0
    result.to_ccddata().write(tmp_path / "ccd.fits")
    ccd = CCDData.read(tmp_path / "ccd.fits", memmap=False)
    assert ccd.unit == units.MJy / units.sr and ccd.meta["BAND"] == 70 and np.nanmax(result.sci) > 0
    np.testing.assert_array_equal(ccd.data, result.sci)
    np.testing.assert_array_equal(ccd.uncertainty.array, result.err)
    np.testing.assert_array_equal(ccd.mask, result.cov == 0)
    assert ccd.wcs.pixel_to_world(3, 50).separation(result.wcs.pixel_to_world(3, 50)).arcsec < 1e-5


def test_a_bright_160_micron_source_is_warned_of_in_the_summary_and_the_header(tmp_path):
    printed = succeeds("reduce", tiny(160, mode="photometry", sky=BRIGHT), "-o", tmp_path)
    header = fits.getheader(tmp_path / "mips160_mosaic.fits")
    assert header["WARNLEAK"] and header["WARNFLNL"] and not header["FLUXNL"]
    for text in printed, "".join(header["HISTORY"]):
        assert "blue leak" in text and "flux nonlinearity matters" in text


def test_a_star_is_no_silent_calibrator_at_160_microns(tmp_path):
    command = "calibrate", "flux", tiny(160, mode="photometry", sky=BRIGHT), "-o", tmp_path, "--flux"
    assert "blue leak" in refused(*command, 3.0 / 15)
    printed = succeeds(*command, 3.0)
    assert "blue leak" in printed and "flux nonlinearity matters" in printed
    assert "blue leak" in "".join(fits.getheader(tmp_path / "MIPS160_FLUXCONV.fits", checksum=True)["HISTORY"])


def test_frames_that_were_linearised_are_not_warned_of_when_read_back(out, tmp_path):
    assert mipscore.reduce(mipscore.load(out / "mips70_frames.fits")).cautions
    fits.setval(shutil.copy(out / "mips70_frames.fits", tmp_path), "FLUXNL", value=True)
    again = mipscore.reduce(mipscore.load(tmp_path / "mips70_frames.fits"))
    assert again.linearised and not again.cautions
