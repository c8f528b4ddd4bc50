import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mipscore.errors import InputError
from mipscore.instrument.observation import MISSING
from mipscore.io.frames import raw
from mipscore.io.import_settings import ImportSettings
from support.raw_files import load_one, make_dces, mentions, write_dces

STORAGES = {
    "BZERO": lambda dn: dn.astype(np.uint16),
    "unsigned without BZERO": lambda dn: dn.astype(np.uint16).view(np.int16),
    "signed without BZERO": lambda dn: (dn - 32768).astype(np.int16),
    "32 bits": lambda dn: dn.astype(np.int32),
    "floats": lambda dn: dn.astype(np.float32),
}


def stored_as(storage, band=70, planes=8):
    """DCEs in one storage, and the values that should come back."""
    dces = make_dces(band, count=2, planes=planes)
    expected = np.array([dce.data.astype(int) + (32768 if band == 24 else 0) for dce in dces])
    if planes > 2:
        expected[:, :, 20, 3] = np.linspace(3000, 65535, planes)
        expected[:, :, 21, 3] = np.linspace(40000, 100, planes)
    for dce, values in zip(dces, expected, strict=True):
        dce.data = STORAGES[storage](values)
    return dces, expected


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("band", "planes"), [(70, 8), (24, 8), (24, 2)])
def test_every_storage_gives_the_same_reads_without_wraparound(tmp_path, storage, band, planes):
    dces, expected = stored_as(storage, band, planes)
    np.testing.assert_array_equal(load_one(write_dces(tmp_path, dces)).reads, expected)


@pytest.mark.parametrize("at_once", [1, 20000, 10**6])
def test_a_damaged_file_or_a_lost_row_leaves_the_dces_around_it_in_place(tmp_path, monkeypatch, at_once):
    monkeypatch.setattr(raw, "_READS_AT_ONCE", at_once)
    dces = make_dces(70, count=7, planes=8)
    for number, dce in enumerate(dces):
        dce.data = (dce.data + number).astype(np.uint16).view(np.int16)
    dces[4].data[2, 5] = -1
    expected = np.array([dce.data.view(np.uint16) for dce in dces])
    expected[4, 2, 5] = MISSING
    path = sorted(write_dces(tmp_path, dces).rglob("*.fits"))[3]
    path.write_bytes(gzip.compress(path.read_bytes()[:-6000]))
    observation = load_one(tmp_path)
    np.testing.assert_array_equal(observation.reads, np.delete(expected, 3, axis=0))
    assert observation.dces["dcenum"].tolist() == [0, 1, 2, 4, 5, 6]
    assert mentions(observation.report.found, "32 reads marked as missing")


def test_a_shift_is_reported_and_can_be_overruled(tmp_path):
    dces, expected = stored_as("signed without BZERO")
    assert mentions(load_one(write_dces(tmp_path, dces)).report.assumed, "shifted", "import.storage")
    np.testing.assert_array_equal(load_one(tmp_path, storage="header").reads, expected ^ 32768)
    np.testing.assert_array_equal(load_one(tmp_path, storage="shifted").reads, expected)


@pytest.mark.parametrize(
    ("storage", "value", "blank"),
    [
        ("BZERO", 32768 + 99, 99),
        ("BZERO", 65000, 65000),
        ("unsigned without BZERO", -32768, -32768),
        ("signed without BZERO", 77, 77),
        ("32 bits", -999, -999),
        ("floats", np.nan, None),
    ],
)
def test_blank_reads_are_missing(tmp_path, storage, value, blank):
    dces, expected = stored_as(storage)
    dces[1].data[4, 10, 5] = value
    expected[1, 4, 10, 5] = MISSING
    dces[1].late_cards = {"BLANK": blank} if blank else {}
    np.testing.assert_array_equal(load_one(write_dces(tmp_path, dces)).reads, expected)


@pytest.mark.parametrize("storage", STORAGES)
def test_whole_rows_of_minus_one_are_missing(tmp_path, storage):
    dces, expected = stored_as(storage)
    dces[0].data[3:5, 10] = 32767 if storage == "BZERO" else -1
    expected[0, 3:5, 10] = MISSING
    np.testing.assert_array_equal(load_one(write_dces(tmp_path, dces)).reads, expected)
    assert load_one(tmp_path, missing_value="none").reads[0, 3:5, 10].all()


def test_a_row_that_climbs_to_the_top_is_not_missing(tmp_path):
    dces, expected = stored_as("unsigned without BZERO")
    expected[0, :, 10] = np.minimum(3000 + 15000 * np.arange(8), 65535)[:, None]
    dces[0].data = STORAGES["unsigned without BZERO"](expected[0])
    np.testing.assert_array_equal(load_one(write_dces(tmp_path, dces)).reads, expected)


def test_sur_slopes_of_minus_one_are_data_unless_the_difference_is_lost_too(tmp_path):
    dces = make_dces(24, count=1, planes=2)
    dces[0].data[0, 5] = dces[0].data[:, 6] = dces[0].data[:, 7, 0] = -1
    reads = load_one(write_dces(tmp_path, dces)).reads[0]
    assert (reads[0, 5] == 32767).all()
    assert (reads == MISSING).sum() == (reads[:, 6] == MISSING).sum() == 256


def test_the_missing_value_can_be_set(tmp_path):
    dces, expected = stored_as("BZERO")
    dces[0].data[2, 10, 5] = 9999
    expected[0, 2, 10, 5] = MISSING
    np.testing.assert_array_equal(load_one(write_dces(tmp_path, dces), missing_value=9999).reads, expected)
    with pytest.raises(InputError, match=r"import\.missing_value = 'many'"):
        ImportSettings().changed(missing_value="many")


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(arrays(np.uint16, (3, 32, 32), elements=st.integers(0, 65535)), st.sampled_from(list(STORAGES)))
def test_any_cube_comes_back_when_the_storage_is_stated(tmp_path_factory, cube, storage):
    dce = make_dces(count=1)[0]
    dce.data = STORAGES[storage](cube.astype(int))
    stated = "shifted" if storage == "signed without BZERO" else "header"
    path = dce.write(tmp_path_factory.mktemp("cube"))
    observation = load_one(path, storage=stated, missing_value="none", mirror_frames="no")
    np.testing.assert_array_equal(observation.reads[0], cube)
