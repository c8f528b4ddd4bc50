"""DS9 region files, against positions and angles from astropy."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from mipscore.errors import InputError
from mipscore.io.tables.regions import read_regions, write_regions
from mipscore.mosaic.geometry.grid import Grid

PLACE = SkyCoord(83.2, -62.6, unit="deg")
EVERY_SHAPE = """# Region file format: DS9 version 4.1; a comment
global color=cyan dashlist=8 3 width=1 font="helvetica 10 normal roman" select=1 include=1 source=1
icrs
circle(05:32:48,-62:36:00,0.5') # text={007}
annulus(83.2,-62.6,39",65") # color=#ff0000 text={a; background}
-ellipse(83.2,-62.6,30",10",20)
box(83.2,-62.6,60",20") # background
box(83.2,-62.6,20",10",60",30",15)
polygon(83.2,-62.6,83.3,-62.6,83.3,-62.5)
line(83.2,-62.6,83.2,-62.4) # line=0 0
point 83.2 -62.6 # point=x
# text(83.2,-62.6) text={NGC 1}
# vector(83.2,-62.6,30",20) vector=1
"""


def read(tmp_path, text, to_sky=None):
    (tmp_path / "a.reg").write_text(text)
    return read_regions(tmp_path / "a.reg", to_sky)


def test_every_shape_is_read_with_its_name_colour_and_role(tmp_path):
    regions, notes = read(tmp_path, EVERY_SHAPE)
    circle, annulus, ellipse, box, frame, polygon, line, point, text = regions
    assert (circle.ra, circle.dec, *circle.size) == pytest.approx((83.2, -62.6, 30, 30))
    assert (circle.name, circle.colour, annulus.name, annulus.colour) == ("007", "cyan", "a; background", "#ff0000")
    assert (annulus.hole[0], annulus.size[0]) == pytest.approx((39, 65))
    assert (*ellipse.size, ellipse.angle, *box.size, box.angle) == pytest.approx((30, 10, 110, 30, 10, 90))
    assert (*frame.hole, *frame.size) == pytest.approx((10, 5, 30, 15))
    assert [each.role for each in regions[1:4]] == ["source", "excluded", "background"]
    assert len(polygon.vertices) == 3 and line.dec == pytest.approx(-62.5)
    assert (point.shape, text.name, notes) == ("point", "NGC 1", ["left out: 1 vector"])


def test_what_is_written_reads_back_the_same(tmp_path):
    regions = read(tmp_path, EVERY_SHAPE).regions
    write_regions(tmp_path / "b.reg", regions)
    for old, new in zip(regions, read_regions(tmp_path / "b.reg").regions, strict=True):
        assert (old.shape, old.name, old.colour, old.role) == (new.shape, new.name, new.colour, new.role)
        np.testing.assert_allclose(new.outline(), old.outline(), atol=1e-7, rtol=0)
    with pytest.raises(InputError, match="already exists"):
        write_regions(tmp_path / "b.reg", [])


@pytest.mark.parametrize("frame", ["fk5", "fk4", "galactic", "ecliptic"])
def test_an_ellipse_keeps_its_place_and_direction_from_any_frame(tmp_path, frame):
    there = PLACE.transform_to(frame.replace("ecliptic", "barycentricmeanecliptic"))
    lon = there.spherical.lon.deg
    lat = there.spherical.lat.deg
    (region,) = read(tmp_path, f'{frame}; ellipse({lon:.9f},{lat:.9f},60",20",30)').regions
    tip = there.directional_offset_by(-60 * u.deg, 60 * u.arcsec).icrs
    assert PLACE.separation(SkyCoord(region.ra, region.dec, unit="deg")).arcsec < 1e-3
    assert tip.separation(SkyCoord(*np.array(region.outline())[:, :-1], unit="deg")).arcsec.min() < 1e-2


@pytest.mark.parametrize("frame", ["image\n", "physical\n", ""])
def test_pixels_count_from_one_on_the_given_image(tmp_path, frame):
    grid = Grid.centred((21, 21), 0.0, 40.0, 4.0, angle=25)
    (circle, box), notes = read(tmp_path, f"{frame}circle(11,11,5)\nbox(5,8,6,2,90)", grid.to_sky)
    assert (circle.dec, *circle.size) == pytest.approx((40, 20, 20))
    x, y = grid.to_pixel(*box.outline())
    assert (np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y)) == pytest.approx((3, 5, 4, 10), abs=1e-3)
    assert "this image's pixels" in notes[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('fk5\ncircle(10,20,3")\ncircle(10,20)', "line 3.*not a DS9 region"),
        ('fk5\ncircle(10,120,3")', "line 2"),
        ('fk5\ncircle(10,20,-3")', "line 2"),
        ("fk5\ncircle(10,20,3p)", "line 2"),
        ("ra,dec\n10,20", "line 1.*not a DS9 region"),
        ("image\ncircle(10,20,3)", "no image to place it on"),
        ("detector\ncircle(10,20,3)", "save the regions in ICRS"),
        ("# nothing\nfk5", "holds no circle"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.reg.*{cause}"):
        read(tmp_path, text)
