import numpy as np
import pytest
from astropy.io import fits

from mipscore.errors import InputError
from mipscore.io import images
from mipscore.io.atomic import write_atomically
from mipscore.io.images import read_image
from support.raw_files import WCS_CARDS, write_file
from support.shared import DATA, needs_shared

HEADER = fits.Header(WCS_CARDS | {"CRPIX1": 2, "CRPIX2": 3})
IMAGE = np.arange(2000, dtype=np.int16).reshape(40, 50)


@pytest.mark.parametrize("name", ["image.fits", "image.fits.gz"])
def test_sci_is_preferred_and_keeps_its_distortion(tmp_path, name):
    path = write_file(tmp_path / name, fits.PrimaryHDU(IMAGE * 0), fits.ImageHDU(IMAGE, HEADER, name="SCI"))
    data, wcs = read_image(path)
    np.testing.assert_array_equal(data, IMAGE.astype(np.float32), strict=True)
    np.testing.assert_allclose(wcs.all_pix2world(1, 2, 0), [337.4, -20.8])
    assert wcs.sip.a[1, 1] == 3e-4


def test_axes_of_length_one_are_dropped(tmp_path):
    assert read_image(write_file(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE[None, None], HEADER)))[0].shape == (40, 50)


def test_a_file_just_opened_can_be_exported_over(tmp_path):
    path = write_file(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE / 1, HEADER))
    old = read_image(path)[0]
    write_atomically(path, fits.PrimaryHDU(2 * old, HEADER).writeto, overwrite=True)
    np.testing.assert_array_equal([old, read_image(path)[0]], [IMAGE, 2 * IMAGE])


@pytest.mark.parametrize(
    ("data", "header", "length", "cause"),
    [
        (None, None, None, "holds no image"),
        (IMAGE, None, None, "has no celestial WCS"),
        (np.stack([IMAGE, IMAGE]), HEADER, None, "is a cube of 50×40×2"),
        (IMAGE, HEADER, 4000, "truncated"),
        (IMAGE, HEADER, 0, "empty file"),
    ],
)
def test_an_unusable_image_is_refused_by_name(tmp_path, data, header, length, cause):
    path = write_file(tmp_path / "a.fits", fits.PrimaryHDU(data, header))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=f"a.fits: {cause}"):
        read_image(path)


def test_an_image_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_IMAGE_BYTES", 1000)
    with pytest.raises(InputError, match="beyond the limit"):
        read_image(write_file(tmp_path / "a.fits", fits.PrimaryHDU(IMAGE, HEADER)))


@needs_shared
def test_the_archives_mosaic_opens_with_the_helix_in_it():
    path = next((DATA / "helix").glob("*M2*maic.fits"))
    data, wcs = read_image(path)
    np.testing.assert_array_equal(data, fits.getdata(path))
    assert np.isfinite(data[wcs.world_to_array_index_values(337.4106, -20.8371)])
