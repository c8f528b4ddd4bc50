import shutil

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.analysis.sky.maps import SkyMap
from mipscore.io.archive.finished_images import finished_images
from support.star_field import FLUX, star_field, write_star_image


def names(*paths):
    return [each.name for each in finished_images(paths)]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    mipscore.reduce(star_field()).write(folder, per_dce=True)
    return folder


def test_an_export_is_viewed_but_its_frames_and_its_recipe_are_reduced(exported):
    assert names(exported) == names(*exported.glob("*.fits")) == ["mips70_mosaic.fits"]
    for name in ("mips70_frames.fits", "mips70_recipe.toml", "mips70_dces"):
        assert names(exported / name) == []
    assert names(exported / "mips70_recipe.toml", exported) == []


@pytest.mark.parametrize("name", ["more/frame.fits", "frames.zip"])
def test_a_mosaic_among_frames_does_not_keep_them_from_being_reduced(exported, tmp_path, name):
    shutil.copy(exported / "mips70_mosaic.fits", tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "more").mkdir()
    assert names(tmp_path) == ["mips70_mosaic.fits"]
    if name.endswith(".zip"):
        shutil.make_archive(tmp_path / "frames", "zip", exported / "mips70_dces")
    else:
        write_star_image(tmp_path / name, FLUX)
    assert names(tmp_path) == []


def test_one_image_is_viewed_and_two_are_frames(tmp_path):
    first, second = (write_star_image(tmp_path / name, FLUX) for name in ("a.fits", "b.fits.gz"))
    assert (names(first), names(second), names(first, second)) == (["a.fits"], ["b.fits.gz"], [])


def test_each_chip_of_a_file_is_an_image(tmp_path):
    chips = [fits.ImageHDU(np.ones((4, 5)), name="SCI", ver=number) for number in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / "a.fits")
    assert names(tmp_path / "a.fits") == ["a.fits[1]", "a.fits[2]"]


def test_each_plane_of_a_cube_is_an_image_unless_it_may_be_a_ramp(tmp_path):
    cube = np.arange(60, dtype=np.uint16).reshape(1, 3, 4, 5)
    fits.writeto(tmp_path / "a.fits", cube)
    fits.writeto(tmp_path / "raw.fits", cube[0], fits.Header({"INSTRUME": "MIPS"}))
    *_, last = finished_images([tmp_path / "a.fits"])
    assert last.name == "a.fits, plane 3 of 3" and names(tmp_path / "raw.fits") == []
    np.testing.assert_array_equal(SkyMap.read(last.path, last.chip, last.plane, needs_wcs=False).mosaic.sci, cube[0, 2])


def test_the_archives_filtered_mosaic_comes_last_and_is_known_as_such(tmp_path):
    paths = [write_star_image(tmp_path / name, FLUX) for name in ("a_mfilt.fits", "b_maic.fits")]
    assert names(tmp_path) == ["b_maic.fits", "a_mfilt.fits"]
    assert [SkyMap.read(path).is_filtered for path in paths] == [True, False]
