import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from support.command import refused, succeeds
from support.point_sources import places, star_image, write_archive_mosaic

STARS = [(40.3, 50.6, 1.5), (120.5, 40.2, 0.5), (60.0, 120.0, 0.3)]


@pytest.fixture
def image(tmp_path):
    return write_archive_mosaic(tmp_path, star_image(STARS))


@pytest.mark.parametrize(
    ("suffix", "kind"),
    [("ecsv", None), ("csv", None), ("fits", None), ("vot", None), ("tbl", "ipac"), ("txt", "ascii")],
)
def test_the_table_follows_its_suffix(image, tmp_path, suffix, kind):
    lines = [f"α {number},{ra},{dec}" for number, (ra, dec) in enumerate(places([*STARS, (900, 900, 0)]))]
    (tmp_path / "list.csv").write_text("\n".join(["name,ra,dec", *lines]), encoding="utf-8")
    output = tmp_path / f"fluxes.{suffix}"
    said = succeeds("measure", image, "--positions", tmp_path / "list.csv", "-o", output)
    table = Table.read(output, format=kind)
    assert list(table["FLUX_TOTAL"][:3]) == pytest.approx([1.5, 0.5, 0.3], rel=0.03)
    assert list(table["FLAGS"]) == [128, 0, 0, 10] and {"RA", "DEC", "FLUX", "FLUX_ERR"} < set(table.colnames)
    assert "Warning: 1 source flagged nonlinear" in said
    assert suffix == "csv" or ((table["FLUX"].unit == "Jy" or suffix == "txt") and b"flagged" in output.read_bytes())


def test_a_southern_position_may_be_sexagesimal(image, tmp_path):
    star = SkyCoord(*places(STARS)[1], unit="deg").to_string("hmsdms", sep=":").split()
    said = succeeds("measure", image, "--at", *star, "--at", "0:0:1", "-12:36:00", "-o", tmp_path / "a.ecsv")
    assert Table.read(tmp_path / "a.ecsv")["FLUX_TOTAL"][0] == pytest.approx(0.5, rel=0.03) and "-12.60000" in said


def test_found_sources_are_compared_with_a_catalogue(image, tmp_path):
    np.savetxt(tmp_path / "c.csv", places(STARS) + np.array([0, 2 / 3600]), delimiter=",", header="ra,dec", comments="")
    options = "--find", "--psf", "--index", -1, "--catalogue", tmp_path / "c.csv"
    said = succeeds("measure", image, *options, "-o", tmp_path / "a.fits")
    assert Table.read(tmp_path / "a.fits").meta["OFFNORTH"] == pytest.approx(2, abs=0.1)
    assert "--set astrometry.east=" in said and "FLUX_TOTAL / 0.918" in said


def test_mistakes_are_refused_and_nothing_is_written(image, tmp_path):
    output = tmp_path / "a.ecsv"
    assert "names no format" in refused("measure", image, "--find", "-o", tmp_path / "a.xls")
    assert "is an input" in refused("measure", image, "--find", "-o", image, "--overwrite")
    assert "no position has data" in refused("measure", image, "--at", 1, 2, "-o", output)
    assert "expected RA and Dec" in refused("measure", image, "--at", "M", 31, "-o", output)
    assert "absent.fits" in refused("measure", tmp_path / "absent.fits", "--find", "-o", output)
    assert not output.exists()
    output.write_text("mine")
    assert "already exists" in refused("measure", image, "--find", "-o", output) and output.read_text() == "mine"
