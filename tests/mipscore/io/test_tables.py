import gzip

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from mipscore import InputError
from mipscore.io.tables.positions import parse_position, read_positions
from mipscore.io.tables.spectra import read_model_spectrum, read_response_table

CLEAN = "wavelength,flux\n50.5,1234.5\n100,0.25\n"
FORMATS = ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "votable", "fits"]


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "table.dat"
        if isinstance(content, Table):
            content.write(path, overwrite=True, **options)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode(**options))
        return str(path)

    return save


def assert_clean(path):
    np.testing.assert_allclose(read_model_spectrum(path), [[50.5, 100], [1234.5, 0.25]], rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", "\t\t", 1).replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,\r\n\r\n"),
        "# " + CLEAN.replace(",", " "),
        "sep=;\nWavelength;Flux\n50,5;1.234,5\n100;2,5E-1",
        'wavelength,flux\n50.5,"1,234.5"\n100,2.5D-1',
        "Wavelength and flux of Arcturus\n\n" + CLEAN,
        "Wavelength, flux, and nothing else\n" + CLEAN,
        'note,Flux,Wavelength\n"a, b\nc",0.25,100\n5" off,1234.5,50.5',
        "wavelength,flux\nnm,mJy\n50500,1234500\n100000,250",
        "# wavelength flux\n# micron mJy\n50.5 1234500\n100 250",
        "Wavelength (µm)  Flux [mJy]\n50.5 1234500\n100 250",
        "WAVELENGTH_UM,FLUX_MJY\n50.5,1234500\n100,250",
        "| wavelength | flux |\n|---|---|\n| 50.5 | 1234.5 |\n| 100 | 0.25 |\n",
        "wavelength,flux\n50.5,1234.5\nwavelength,flux\n# 70,3\n100,0.25",
    ],
)
def test_ordinary_layouts_give_the_clean_table(saved, text):
    assert_clean(saved(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding_is_read(saved, encoding):
    assert_clean(saved(CLEAN.replace("wavelength", "wavelength (µm)"), encoding=encoding))


def test_a_gzipped_table_is_read(saved):
    assert_clean(saved(gzip.compress(CLEAN.encode())))


@pytest.mark.parametrize("kind", FORMATS)
def test_astronomical_formats_are_read_with_their_units(saved, kind):
    columns = {"name": ["a", "b"], "wavelength": [50500, 1e5] * u.nm, "flux": [1234500, 250] * u.mJy}
    assert_clean(saved(Table(columns), format=kind))


def test_flux_per_wavelength_is_converted(saved):
    _, flux = read_model_spectrum(saved("wavelength,flux\num,W/(m2 um)\n100,2.99792458e-16"))
    assert flux == pytest.approx([1.0])


@pytest.mark.parametrize("kind", ["ascii.ecsv", "fits"])
def test_a_response_keeps_its_cards_and_its_blanks(saved, kind):
    table = Table({"ROW": [1, 2], "RESPONSE": MaskedColumn([7, 8], mask=[False, True])}, meta={"APWIDTH": 3.0})
    file = read_response_table(saved(table, format=kind))
    np.testing.assert_array_equal(file.extensions["RESPONSE"], [7, np.nan])
    assert file.cards["APWIDTH"] == 3


IPAC = "|wavelength|  flux|\n|    double|double|\n       50.5    1.5\n"
ECSV = (
    "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: wavelength, datatype: float64}\n# - {name: flux, datatype: float64}\n"
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "WAVELENGTH and FLUX.*empty"),
        ("50,1\n60,2", "column names.*line 1 is '50,1'"),
        ("wavelength,flux\n", "no rows"),
        ("Title\n\n" + CLEAN + "\n70,n.d.", "line 7, column flux: 'n.d.' is not a number"),
        (CLEAN + "70,", "line 4, column flux: expected a positive number, but found nothing"),
        (CLEAN + "70", "line 4, column flux"),
        (CLEAN + "70,5,1,5", "line 4, column 3.*decimal points"),
        ("wavelength\tflux\n50\t1,234", "line 2, column flux.*decimals or thousands"),
        ("wavelength;flux\n50,5;1.234", "line 2, column flux.*decimals or thousands"),
        ('wavelength,flux,note\n50,1,"a\n60,2,b\n70,3,c', "line 2: a quotation mark"),
        ("wavelength,flux (mag)\n50,1", r"column flux \(mag\).*cannot be converted to Jy"),
        ("wavelength,flux,Flux\n50,1,2", r"columns 2 \(flux\) and 3 \(Flux\)"),
        (IPAC + "      100.012345.6", "line 4, column flux"),
        (IPAC + "      100.0   -1.0", "line 4, column flux: expected a positive"),
        (ECSV + "wavelength flux\n50 1\n60 x\n", "line 8: .*'flux'"),
        (b"PK\x03\x04", "save the table as CSV"),
        (b"SIMPLE  = nonsense", "not valid FITS"),
    ],
)
def test_an_error_names_the_file_line_and_column(saved, text, cause):
    with pytest.raises(InputError, match=f"table.dat: .*{cause}"):
        read_model_spectrum(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "Name,RA,Dec\nHD 1,157.5,-0.5",
        "Object;RA (J2000);Dec (J2000)\nHD 1;10:30:00,0;−00:30:00,0",
        'ID\t_RAJ2000\t_DEJ2000\n\t"h:m:s"\t"d:m:s"\n--\t---\t---\nHD 1\t10 30 00\t-00 30 00',
        'name ra dec\n"HD 1" 10 30 00.0 -00 30 00',
        "name,R.A.,Decl.\nHD 1,10h30m00s,-0°30'00\"",
        "name,ra,dec\nHD 1,157d30m,'-0:30",
        "name,ra (hours),dec_deg\nHD 1,10.5,-0.5",
        "name,ra,dec\nHD 1,-202.5,-0.5",
    ],
)
def test_positions_in_the_usual_forms(saved, text):
    ra, dec, names, *_ = read_positions(saved(text))
    assert (ra, dec, names) == (pytest.approx([157.5]), pytest.approx([-0.5]), ["HD 1"])


@pytest.mark.parametrize("kind", ["ascii.ecsv", "fits"])
def test_a_column_of_coordinates_is_converted_to_icrs(saved, kind):
    found = read_positions(saved(Table({"where": SkyCoord([157.5], [-0.5], unit="deg").galactic}), format=kind))
    assert (found.ra, found.dec, found.names) == (pytest.approx([157.5]), pytest.approx([-0.5]), None)


def test_a_sextractor_catalogue_is_read(saved):
    text = "#   1 NUMBER  Running number\n#   2 ALPHA_J2000  RA  [deg]\n#   3 DELTA_J2000  Dec  [deg]\n 7 157.5 -0.5\n"
    assert [list(each) for each in read_positions(saved(text))[:3]] == [[157.5], [-0.5], ["7"]]


def test_the_first_table_with_the_columns_is_taken(tmp_path):
    tables = [fits.table_to_hdu(Table(each)) for each in ({"x": [1]}, {"RA": [1.0], "DEC": [2.0]})]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "two.fits")
    assert read_positions(tmp_path / "two.fits").dec == [2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec\n1,91", "line 2, column dec"),
        ("ra,dec\n1,2\n3\nra,dec\n4,5", "line 3, column dec"),
        ("ra,dec\n157:30:00,2", "line 2, column ra.*hours"),
        ("ra,dec\n10:75:00,2", "line 2, column ra"),
        ("ra (deg),dec\n10:30:00,2", "looks like hours"),
        ("ra (hms),dec\n103000,2", "line 2, column ra"),
        ("ra (J2016),dec (J2016)\n1,2", "J2016 may be an equinox or the date"),
        ("ra (B1950),dec (J2000)\n1,2", "no single frame"),
        ("# From B1950 to J2000\nra,dec\n1,2", "no single frame"),
        ("ra,dec,radesys\n1,2,GAPPT", "GAPPT"),
        ("RAh,RAm,DEd,DEm\n1,75,2,3", "line 2, column RAm"),
        ("# galactic\n1 2\n4 5", "needs a line of column names"),
        ("1 2 3\n4 5 6", "needs a line of column names"),
    ],
)
def test_a_doubtful_position_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(saved(text))


@pytest.mark.parametrize("text", ["157.5,-0.5", "10:30:00 -00:30:00", "10 30 00 -00 30 00", "10h30m, −0d30m"])
def test_a_typed_position(text):
    assert parse_position(text) == pytest.approx((157.5, -0.5))


def test_a_typed_position_with_decimal_commas_is_not_taken_for_sexagesimal():
    with pytest.raises(InputError, match="expected RA and Dec"):
        parse_position("10,5 12,6")
