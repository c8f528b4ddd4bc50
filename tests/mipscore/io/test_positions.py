"""Lists of positions as archives, journals and people write them, and the tables that mipsview writes."""

import csv
import re

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.table import QTable, Table

from mipscore.io.tables.positions import positions_in, read_positions
from mipscore.io.tables.writing import TABLE_FORMATS, write_table

STAR = SkyCoord(157.5, -0.5, unit="deg")


def pair(place):
    return f"{place.spherical.lon.deg:.7f},{place.spherical.lat.deg:.7f}"


B1950 = pair(STAR.fk4)
J1975 = pair(STAR.transform_to(FK5(equinox="J1975")))
GALACTIC = pair(STAR.galactic)


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "list.txt").write_text(text, "utf-8")
        return read_positions(tmp_path / "list.txt")

    return read_text


def assert_at_star(found, rows=1):
    assert len(found.ra) == rows
    assert SkyCoord(found.ra, found.dec, unit="deg").separation(STAR).arcsec.max() < 0.1


def votable(*tables, system=""):
    return f'<VOTABLE version="1.3"><RESOURCE>{system}{"".join(tables)}</RESOURCE></VOTABLE>'


def element(names, row, ref=""):
    fields = "".join(f'<FIELD name="{name}" datatype="double" {ref}/>' for name in names.split())
    cells = "".join(f"<TD>{cell}</TD>" for cell in row.split(","))
    return f"<TABLE>{fields}<DATA><TABLEDATA><TR>{cells}</TR></TABLEDATA></DATA></TABLE>"


FK4_SYSTEM = '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/>'


@pytest.mark.parametrize(
    "text",
    [
        f"RA (B1950),Dec (B1950)\n{B1950}",
        f"RA (1950.0) [deg],Dec (1950.0) [deg]\n{B1950}",
        f"RAB1950,DEB1950\n{B1950}",
        f"ra_fk4,dec_fk4\n{B1950}",
        f"ra,dec\n(B1950),(B1950)\n{B1950}",
        f"ra,dec,equinox\n{B1950},1950",
        f"ra,dec,epoch\n{B1950},1950.0",
        f"ra,dec,frame\n{B1950},fk4",
        f"# equinox: 1950\nra,dec\n{B1950}",
        f"Galactic sources (B1950)\nra,dec\n{B1950}",
        f"#Coosys\tJ2000:\teq_FK5 J2000\n#Column\t_RA\t(F8.4)\tRight ascension (B1950)\n_RA,_DE\n{B1950}",
        f"RA (FK5 J1975),Dec (FK5 J1975)\n{J1975}",
        f"ra,dec,equinox\n{J1975},J1975",
        f"ra_fk5,dec_fk5,equinox\n{J1975},1975",
        f"GLON,GLAT\n{GALACTIC}",
        f"l (deg),b (deg)\n{GALACTIC}",
        f"GLON GLAT\n{STAR.galactic.to_string('dms', sep=':')}",
        f"ELON,ELAT\n{pair(STAR.barycentricmeanecliptic)}",
        f"#|coord1 (FK4,B1950/1950)\n1|{STAR.fk4.to_string('hmsdms', sep=' ')}",
        f"#|coord1 (Gal,J2000/2000)\n1|{GALACTIC.replace(',', ' ')}",
        votable(element("RA DEC", B1950), system=FK4_SYSTEM),
        votable(element("RA DEC", B1950, 'ref="old"'), system='<COOSYS ID="new" system="ICRS"/>' + FK4_SYSTEM),
    ],
)
def test_a_stated_frame_is_converted(read, text):
    found = read(text)
    assert_at_star(found)
    assert "1 position converted from" in found.notes[-1]


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv"])
@pytest.mark.parametrize("cards", [{"EQUINOX": 1950.0}, {"RADESYS": "FK4"}, {"RADECSYS": "FK4", "EPOCH": 1950}])
def test_a_frame_in_the_cards_is_converted(tmp_path, kind, cards):
    Table({"RA": [STAR.fk4.ra.deg], "DEC": [STAR.fk4.dec.deg]}, meta=cards).write(tmp_path / "t", format=kind)
    assert_at_star(read_positions(tmp_path / "t"))


def test_each_row_may_have_its_own_equinox(read):
    assert_at_star(read(f"ra,dec,equinox\n{B1950},B1950\n157.5,-0.5,2000\n{J1975},J1975\n157.5,-0.5,"), rows=4)


JOURNAL = """Title: Stars
================================================================================
Byte-by-byte Description of file: table1.txt
--------------------------------------------------------------------------------
   Bytes Format Units  Label  Explanations
--------------------------------------------------------------------------------
   1-  2 I2     h      RAh    Hour of Right Ascension ({})
   4-  5 I2     min    RAm    Minutes
   7- 12 F6.3   s      RAs    Seconds
      14 A1     ---    DE-    Sign
  15- 16 I2     deg    DEd    Degrees
  18- 19 I2     arcmin DEm    Arcminutes
  21- 26 F6.3   arcsec DEs    Arcseconds
--------------------------------------------------------------------------------
{}
"""
SIMBAD = """C.D.S.  -  SIMBAD4

coord 10 30 00 -00 30 00 (ICRS, J2000, 2000.0), radius: 1 arcmin
----------------------------------------------------------------

 # |identifier| coord1 (ICRS,J2000/2000) |Mag V|#bib
---|----------|--------------------------|-----|----
1  |HD 1      |10 30 00.000 -00 30.0     |  ~  |  12
====================================================
"""


@pytest.mark.parametrize(
    "text",
    [
        JOURNAL.format("J2000", "10 30 00.000 -00 30 00.000"),
        JOURNAL.format("B1950", STAR.fk4.to_string("hmsdms", sep=" ", precision=3)),
        "RAh RAm RAs DEd DEm DEs\n10 30 0 -00 30 0",
        SIMBAD,
        '_RAJ2000;_DEJ2000;RAJ2000;DEJ2000\ndeg;deg;"h:m:s";"d:m:s"\n--;--;--;--\n157.5;-00.5;10 30 00;-00 30 00',
        f"RA1950,DE1950,_RA.icrs,_DE.icrs\n{B1950},157.5,-0.5",
        "ra_1,dec_1,ra_2,dec_2\n157.5,-0.5,3,4",
        "ra,ra_error,dec,l,b,epoch\n157.5,1,-0.5,3,4,2016.0",
        "#Column\tRA\t(F8.4)\tRight ascension (ICRS) at Ep=2016.0\nRA,DE\n157.5,-0.5",
        "Galactic stars near PSR B1937+21, 1975\nra,dec\n157.5,-0.5",
        votable(element("_RAJ2000 _DEJ2000", "157.5,-0.5"), system=FK4_SYSTEM),
        "157.5 -0.5",
        "157,5;-0,5",
        "# my stars\n10 30 00 -00 30 00",
    ],
)
def test_the_layouts_of_archives_and_journals(read, text):
    assert_at_star(read(text))


def vizier_table(names, row):
    columns = "".join(f"#Column\t{name}\t(F8.4)\n" for name in names.split())
    return f"#Table\tt:\n{columns}" + f"{names}\n{row}\n\n".replace(" ", "\t").replace(",", "\t")


@pytest.mark.parametrize("is_xml", [True, False])
def test_every_table_is_read_or_remarked(read, is_xml):
    tables = [("RAJ2000 DEJ2000", "157.5,-0.5"), ("x y", "1,2"), ("GLON GLAT z", GALACTIC + ",1")]
    if is_xml:
        found = read(votable(*(element(*each) for each in tables)))
    else:
        found = read("".join(vizier_table(*each) for each in tables))
    assert_at_star(found, rows=2)
    assert "1 other table" in found.notes[0] and "2 tables of positions" in found.notes[-1]


@pytest.mark.parametrize(
    ("text", "rows", "note"),
    [
        ("name,ra,dec\nA,,\nB,1,2\nC,3,", 3, "2 rows without a position: line 2, line 4"),
        ("#|coord1 (ICRS,J2000/2000)\n1|No Coord.\n2|1 +2", 2, "1 row without a position"),
        ("name,ra,dec\n#2,1,2\nB,1,2", 1, "looks like a row.*line 2"),
        ("A,1,2\nname,ra,dec\nB,1,2", 1, "looks like a row.*line 1"),
        ("ra_1,dec_1,ra_2,dec_2\n1,2,3,4", 1, "ra_1 and dec_1 are used"),
        ("1 2\n3 4", 2, "taken for RA and DEC"),
    ],
)
def test_no_row_or_choice_goes_unremarked(read, text, rows, note):
    found = read(text)
    assert len(found.ra) == rows and np.array_equal(np.isnan(found.ra), np.isnan(found.dec))
    assert len(found.notes) == 1 and re.search(f"list.txt: .*{note}", found.notes[0])


@pytest.mark.parametrize(
    "columns",
    [
        {"ra": [157.5], "dec": [-0.5]},
        {"RAJ2000": ["10 30 00"], "DEJ2000": ["-00 30 00"]},
        {"GLON": STAR.galactic.l.reshape(1), "GLAT": STAR.galactic.b.reshape(1)},
        {"where": STAR.fk4.reshape(1)},
    ],
)
def test_a_table_in_memory_is_read_as_a_file_is(columns):
    found = positions_in(QTable({"main_id": ["HD 1"], **columns}))
    assert_at_star(found)
    assert found.names == ["HD 1"]


NAMES = [
    "+30 12",
    "#2",
    "# 3, b",
    "=1+1",
    "@SUM(A1)",
    "-x",
    "'=y",
    "α Boo",
    "µ Cep",
    '5" off',
    "a;b|c",
    "007",
    "",
    "NAME",
]


@pytest.mark.parametrize("suffix", TABLE_FORMATS)
def test_a_written_table_reads_back_whole(tmp_path, suffix):
    ra = np.r_[np.nan, np.arange(1.0, len(NAMES))]
    meta = {"RADESYS": "ICRS", "WARNINGS": ["1 position converted from FK4 B1950 to ICRS"]}
    write_table(tmp_path / f"t{suffix}", Table({"NAME": NAMES, "RA": ra, "DEC": -ra}, meta=meta))
    found = read_positions(tmp_path / f"t{suffix}")
    assert found.names == NAMES
    np.testing.assert_array_equal([found.ra, found.dec], [ra, -ra])
    assert len(Table.read(tmp_path / f"t{suffix}", format=TABLE_FORMATS[suffix])) == len(NAMES)


@pytest.mark.parametrize(("suffix", "delimiter"), [(".csv", ","), (".tsv", "\t"), (".txt", " ")])
def test_no_written_cell_is_a_formula(tmp_path, suffix, delimiter):
    write_table(tmp_path / f"t{suffix}", Table({"NAME": [*NAMES, "\t=1", " =1"]}))
    rows = csv.reader((tmp_path / f"t{suffix}").read_text("utf-8").splitlines(), delimiter=delimiter)
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(("=", "+", "-", "@"))]
