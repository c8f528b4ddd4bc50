import io
import string

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from mipscore.io import products
from mipscore.io.fits.header import column, read_header
from mipscore.io.sources import Opener, file_source, open_fits
from support.raw_files import load_one, make_dces, write_dces


def parse(*cards):
    content = b"".join(card.ljust(80) for card in (b"SIMPLE  = T", *cards, b"END")).ljust(2880)
    header = read_header(io.BytesIO(content))[0]
    del header["SIMPLE"]
    return header


VALUES = (
    st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(-1e300, 1e300)
    | st.text(string.ascii_letters + " '/=,.", max_size=30).map(str.strip)
)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(VALUES, max_size=45))
def test_standard_cards_are_read_as_they_were_written(values):
    cards = [("SIMPLE", True), *((f"KEY{index}", value, "a = 1") for index, value in enumerate(values))]
    content = fits.Header(cards).tostring().encode()
    header, size = read_header(io.BytesIO(content + bytes(2880)))
    assert size == len(content)
    # A card holds only 20 characters of a float.
    assert header == {
        key: pytest.approx(value, 1e-12, 0) if type(value) is float else value for key, value, *_ in cards
    }


TEXTS = st.text(string.ascii_letters + " '&/=,µ″é\n", max_size=250) | st.text("a '&", min_size=60, max_size=150)
NAMES = st.text(string.ascii_lowercase + "_", min_size=1, max_size=16)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.lists(VALUES | TEXTS, max_size=6), st.dictionaries(NAMES, VALUES | TEXTS, max_size=6))
def test_any_header_that_we_write_reads_the_same_through_our_opener_and_astropy(tmp_path_factory, values, step):
    texts = [products.ascii_text(each) if isinstance(each, str) else each for each in values]
    cards = {f"KEY{index}": value for index, value in enumerate(texts)}
    header = products.opening_cards("mosaic")
    header.update(cards)
    header.add_history("KEY0    = 'not a card'")
    products.add_settings(header, {"import": step})
    image = np.zeros((1, 2, 3), np.float32)
    extensions = [
        products.image("SCI", image, "DN/s", cards),
        products.Cube("ERR", image, cards),
        products.table("DCES", {"TIME": np.zeros(2)}, {"TIME": "s"}),
    ]
    path = tmp_path_factory.mktemp("header") / "a.fits"
    products.writer(lambda: extensions, header)(path)
    with Opener() as opener, open_fits(file_source(path), opener) as ours, fits.open(path, checksum=True) as theirs:
        for hdu, peer in zip(ours.hdus, theirs, strict=True):
            expected = {key: (type(value), value) for key, value in peer.header.items() if key != "HISTORY"}
            assert {key: (type(value), value) for key, value in hdu.header.items()} == expected


def test_a_long_value_is_joined_and_a_stray_continue_card_is_passed_over():
    cards = (b"APPLIED = 'a b &'", b"CONTINUE  'it''s &'", b"CONTINUE  'c' / steps", b"GAIN    = 2", b"CONTINUE  'x'")
    assert parse(*cards) == {"APPLIED": "a b it's c", "GAIN": 2}


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        (b"exptime = 4.19", {"EXPTIME": 4.19}),
        (b"EXPTIME=4.19/no spaces", {"EXPTIME": 4.19}),
        (b"CD1_1   = -1.5D-3", {"CD1_1": -0.0015}),
        (b"OBJECT  = NGC 7293 / no quotes", {"OBJECT": "NGC 7293"}),
        (b"OBJECT  = 'unclosed", {"OBJECT": "unclosed"}),
        (b"OBJECT  = 'caf\xe9\x1b[2J'", {"OBJECT": "café?[2J"}),
        (b"GAIN    =   / undefined", {}),
        (b"COMMENT = 3", {}),
        (b"GAIN    = 5 e/DN", {"GAIN": "5 e"}),
        (b"DATE_OBS= 2005-03-01", {"DATE_OBS": "2005-03-01"}),
        (b"GAIN    = 5E2", {"GAIN": 500.0}),
        (b"          EXPTIME = 3 in a comment", {}),
        (b"\xff\0\1 rubbish", {}),
    ],
)
def test_non_standard_cards_are_understood_or_passed_over(card, expected):
    assert parse(card) == expected


def test_the_first_of_two_cards_counts():
    assert parse(b"GAIN    = 1", b"GAIN    = 2") == {"GAIN": 1}


def test_a_column_takes_quoted_numbers_and_no_other_text():
    assert column([{"A": 1}, {"A": "2.5"}, {"A": "NaN"}, {}], "A", -1).tolist() == [1, 2.5, -1, -1]


def test_the_target_is_neither_markup_nor_a_formula(tmp_path):
    assert load_one(write_dces(tmp_path, make_dces(count=1, OBJECT="=<b>M31</b>"))).target == "(b)M31(/b)"
