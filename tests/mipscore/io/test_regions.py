"""Region files, against positions and angles from astropy."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from regions import CircleAnnulusSkyRegion, CircleSkyRegion

from mipscore.errors import InputError
from mipscore.io.regions.files import holds_regions, read_regions, write_regions
from mipscore.io.regions.placing import ImagePixels
from mipscore.io.regions.shapes import (
    angle_of,
    centre_of,
    colour_of,
    edges_of,
    hole_of,
    name_of,
    points_of,
    role_of,
    semi_axes,
    shape_of,
)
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


GRID = Grid.centred((21, 21), 0.0, 40.0, 4.0, angle=25)


def read(tmp_path, text, header=None):
    """With a `header`, on an image of `GRID`."""
    (tmp_path / "a.reg").write_text(text)
    return read_regions(tmp_path / "a.reg", None if header is None else ImagePixels(GRID.to_sky, 4.0, header))


def described(region):
    return shape_of(region), name_of(region), colour_of(region), role_of(region)


def test_every_shape_is_read_with_its_name_colour_and_role(tmp_path):
    regions, notes = read(tmp_path, EVERY_SHAPE)
    circle, annulus, ellipse, box, frame, polygon, line, point, text = regions
    assert (type(circle), type(annulus)) == (CircleSkyRegion, CircleAnnulusSkyRegion)
    assert (circle.center.ra.deg, circle.center.dec.deg, circle.radius.value) == pytest.approx((83.2, -62.6, 30))
    assert described(circle) == ("circle", "007", "cyan", "source")
    assert described(annulus) == ("circle", "a; background", "#ff0000", "source")
    assert (hole_of(annulus)[0], semi_axes(annulus)[0]) == (39, 65)
    assert (*semi_axes(ellipse), angle_of(ellipse), *semi_axes(box)) == pytest.approx((30, 10, 20, 30, 10))
    assert angle_of(box) == pytest.approx(0, abs=1e-4)
    assert (*hole_of(frame), *semi_axes(frame)) == pytest.approx((10, 5, 30, 15))
    assert (role_of(ellipse), role_of(box)) == ("excluded", "background")
    assert len(polygon.vertices) == 3 and centre_of(line)[1] == pytest.approx(-62.5)
    assert (shape_of(point), name_of(text), notes) == ("point", "NGC 1", ["left out: 1 vector"])


@pytest.mark.parametrize("part", [slice(None), slice(2, 3), slice(3, 4), slice(8, 9)])
def test_what_is_written_reads_back_the_same(tmp_path, part):
    regions = read(tmp_path, EVERY_SHAPE).regions[part]
    write_regions(tmp_path / "b.reg", regions)
    for old, new in zip(regions, read_regions(tmp_path / "b.reg").regions, strict=True):
        assert described(old) == described(new)
        np.testing.assert_allclose(edges_of(new), edges_of(old), atol=1e-7, rtol=0)
    with pytest.raises(InputError, match="already exists"):
        write_regions(tmp_path / "b.reg", [])


@pytest.mark.parametrize(
    ("text", "roles"),
    [
        ("point(1,2) # tag={background galaxies} tag={a;b}", "source"),
        ("point(1,2) # text='background' font=\"background 10\"", "source"),
        ("point(1,2) # tag={x} background", "background"),
        ("point(1,2) # background=0\npoint(1,2) # source=0", "source background"),
        ("global source=0\nglobal wcs=wcs\npoint(1,2)\npoint(1,2) # source", "background source"),
        ("global include=1\n-point(1,2)\npoint(1,2) # include=0", "excluded excluded"),
        ("global include=0\npoint(1,2)\n+point(1,2)", "excluded source"),
        (
            "# composite(1,2,0) || composite=1 background\npoint(1,2) ||\npoint(1,2)\npoint(1,2)",
            "background background source",
        ),
        ("line(1,2,3,4) # line=1 1\ncross point 1 2 # dash=1\ntext 1 2 {background}", "source source source"),
        ("circle(1,2,3')-circle(1,2,1')*!rotbox(1,2,1',1',5)", "source excluded excluded"),
    ],
)
def test_properties_mean_what_ds9s_manual_says(tmp_path, text, roles):
    assert [role_of(each) for each in read(tmp_path, f"fk5\n{text}").regions] == roles.split()


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ('annulus(1,2,0",13",20")', [(0, 13), (13, 20)]),
        ('annulus 1 2 0 30" n=3', [(0, 10), (10, 20), (20, 30)]),
        ('ellipse(1,2,0,0,8",4",16",8",30)', [(0, 8), (8, 16)]),
        ('box(1,2,0,0,8",4")', [(0, 4)]),
    ],
)
def test_an_annulus_may_start_from_zero(tmp_path, text, edges):
    assert [(hole_of(each)[0], semi_axes(each)[0]) for each in read(tmp_path, f"icrs;{text}").regions] == edges


@pytest.mark.parametrize("frame", ["fk5", "fk4", "galactic", "ecliptic"])
def test_an_ellipse_keeps_its_place_and_direction_from_any_frame(tmp_path, frame):
    there = PLACE.transform_to(frame.replace("ecliptic", "barycentricmeanecliptic"))
    lon = there.spherical.lon.deg
    lat = there.spherical.lat.deg
    (region,) = read(tmp_path, f'{frame}; ellipse({lon:.9f},{lat:.9f},60",20",30)').regions
    tip = there.directional_offset_by(-60 * u.deg, 60 * u.arcsec).icrs
    assert PLACE.separation(region.center).arcsec < 1e-3
    assert tip.separation(SkyCoord(*edges_of(region)[0], unit="deg")).arcsec.min() < 1e-2


@pytest.mark.parametrize("frame", ["image\n", "physical\n", ""])
def test_pixels_count_from_one_on_the_given_image(tmp_path, frame):
    (circle, box), notes = read(tmp_path, f"{frame}circle(11,11,5)\nbox(5,8,6,2,90)", {})
    assert (centre_of(circle)[1], *semi_axes(circle)) == pytest.approx((40, 20, 20))
    x, y = GRID.to_pixel(*edges_of(box)[0])
    assert (x.min(), x.max(), y.min(), y.max()) == pytest.approx((3, 5, 4, 10), abs=1e-3)
    assert "this image's pixels" in notes[0]


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("physical;circle(45,38,5)", {"LTV1": -40, "LTV2": -30}),
        ("image;circle(5,8,5)", {"LTV1": -40, "LTV2": -30}),
        ("circle(9.5,15.5,10)", {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": 0.25, "LTV2": 0.25}),
        ("circle(17,8,5)", {"LTM1_1": -1, "LTV1": 22}),
        ("circle(8,5,5)", {"LTM1_2": 1, "LTM2_1": 1}),
        ('fk5;circle(10p,16p,20")', {"LTM1_1": 0.5, "LTM2_2": 0.5}),
        ("physical;circle(5i,8i,10p)", {"LTM1_1": 0.5, "LTM2_2": 0.5}),
    ],
)
def test_physical_pixels_follow_a_cut_binned_or_turned_image(tmp_path, text, header):
    (circle,) = read(tmp_path, text, header).regions
    assert (*GRID.to_pixel(*centre_of(circle)), circle.radius.value) == pytest.approx((4, 7, 20), abs=1e-4)


def test_ciaos_form_is_j2000_where_it_is_sexagesimal(tmp_path):
    text = "circle(05:32:48,-62:36:00,0.5')\ncircle(05:32:48,-62:36:00,5)\nrectangle(3,4,7,9)\npie(1,1,2,3,0,90)"
    (circle, in_pixels, rectangle), notes = read(tmp_path, text, {})
    assert PLACE.separation(circle.center).arcsec < 0.05
    assert (circle.radius.value, in_pixels.radius.value) == pytest.approx((30, 20))
    np.testing.assert_allclose(GRID.to_pixel(*points_of(rectangle)), [[2, 6, 6, 2], [3, 3, 8, 8]], atol=1e-6)
    assert "J2000" in notes[1] and notes[2] == "left out: 1 pie"


@pytest.mark.parametrize(("stated", "frame"), [("J2000", "fk5"), ("B1950", "fk4"), ("GALACTIC", "galactic")])
def test_a_casa_ellipse_has_its_frame_and_its_angle_from_north(tmp_path, stated, frame):
    there = PLACE.transform_to(frame)
    centre = f"[{there.spherical.lon.deg:.9f}deg, {there.spherical.lat.deg:.9f}deg]"
    text = f"#CRTFv0\nglobal coord={stated}\nellipse [{centre}, [60arcsec, 20arcsec], 30deg] corr=[I, Q], label='a, b'"
    (region,), notes = read(tmp_path, text)
    tip = there.directional_offset_by(30 * u.deg, 60 * u.arcsec).icrs
    assert tip.separation(SkyCoord(*edges_of(region)[0], unit="deg")).arcsec.min() < 1e-2
    assert (name_of(region), notes) == ("a, b", [])


def test_casas_other_shapes_are_read_and_its_annotations_counted(tmp_path):
    text = """#CRTFv0 CASA Region Text Format version 0
box[[83.3deg, -62.6deg], [83.2deg, -62.5deg]] coord=ICRS
-circle [[4pix, 7pix], 5pix] coord=J2000, color=2ee6d6
annulus[[05:32:48.0, -062.36.00.0], [0arcsec, 9arcsec]]
annulus[[05h32m48s, -62d36m00s], [9arcsec, 1arcmin]]
rotbox[[83.2deg, -62.6deg], [20arcsec, 10arcsec], 15deg] coord=ICRS
poly[[1pix, 1pix], [5pix, 1pix], [5pix, 6pix]]
symbol[[83.2deg, -62.6deg], .]
text[[83.2deg, -62.6deg], 'M=1']
ann circle[[83.2deg, -62.6deg], 9arcsec]
"""
    (box, circle, disc, ring, turned, polygon, point, label), notes = read(tmp_path, text, {})
    np.testing.assert_allclose(points_of(box), [[83.3, 83.2, 83.2, 83.3], [-62.6, -62.6, -62.5, -62.5]])
    assert GRID.to_pixel(*centre_of(circle)) == pytest.approx((4, 7))
    assert described(circle) == ("circle", "", "#2ee6d6", "excluded")
    assert all(PLACE.separation(each.center).arcsec < 0.05 for each in (disc, ring, point))
    assert (semi_axes(disc)[0], hole_of(ring)[0], semi_axes(ring)[0]) == (9, 9, 60)
    assert (*semi_axes(turned), angle_of(turned)) == pytest.approx((10, 5, 15))
    np.testing.assert_allclose(GRID.to_pixel(*points_of(polygon)), [[1, 5, 5], [1, 1, 6]], atol=1e-6)
    assert (name_of(label), notes[-1]) == ("M=1", "left out: 1 annotation")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_region_file_is_known_whatever_it_is_called(tmp_path, encoding):
    regions = ["# Region file format: CIAO", "#CRTFv0", "# mine\n\nFK5", "fk5;circle 1 2 3", "-box(1,2,3,4)"]
    tables = ["ra,dec", "image;ra;dec", "point ra dec", "# line 1\n10 20", ""]
    for text in regions + tables:
        (tmp_path / "a.txt").write_text(text + "\n", encoding=encoding)
        assert holds_regions(tmp_path / "a.txt") == (text in regions), text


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
        ("fk5\ncircle(10,20,3,4)", "line 2"),
        ("fk5\npolygon(1,2,3,4,5,6,7)", "line 2"),
        ("fk5\ncircle(10,20,3)*box(10,20,1,1,0)", "line 2"),
        ("fk5\ncircle(10,20,3)\n-panda(10,20,0,90,1,1,2,1)", "line 3.*other fluxes depend on it"),
        ("wcs0;fk5\ncircle(0,0,3)", "line 1.*template"),
        ("#CRTFv0\ncircle[[1deg, 2deg], 3arcsec] coord=AZEL", "line 2.*AZEL"),
        ("#CRTFv0\ncircle[[1pix, 2pix], 3arcsec]", "line 2.*mixes pixels and angles"),
        ("#CRTFv0\ncircle[[1deg, 2deg]]", "line 2.*not a CRTF region"),
        ("# nothing\nfk5", "holds no circle"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.reg.*{cause}"):
        read(tmp_path, text)
