"""Files as they arrive, sound and damaged."""

import gzip
import shutil
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from mipscore.errors import InputError
from mipscore.io import sources
from mipscore.io.archive.load import load_all
from mipscore.io.archive.report import describe
from support.raw_files import (
    assert_same,
    load_one,
    make_dces,
    mentions,
    pmask,
    write_calibration,
    write_dces,
    write_file,
)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = write_dces(tmp_path_factory.mktemp("clean"), make_dces(count=12))
    write_calibration(folder, "MIPS70_PMASK.fits", pmask(70))
    return folder


@pytest.fixture(scope="module")
def clean(original):
    return load_one(original)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "données de Zoë" / "r1234" / "ch2")


def raw_files(folder):
    return sorted((folder / "raw").iterdir())


def compress(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return packed


@pytest.mark.parametrize(
    "rename",
    [
        lambda name, index: name.replace(".fits", ".fit"),
        lambda name, index: name.replace(".fits", ".FITS"),
        lambda name, index: f"SPITZER_M2_1234_0_{index}_1_raw.fits",
        lambda name, index: f"MIPS.2.0000001234.0000.{index:04d}.01.mipl.fits",
        lambda name, index: f"frame n° {99 - index}",
    ],
)
def test_names_do_not_matter(folder, clean, rename):
    for index, path in enumerate(raw_files(folder)):
        path.rename(path.with_name(rename(path.name, index)))
    assert_same(load_one(folder), clean)


@pytest.mark.parametrize("gzipped", [False, True])
def test_an_unopened_zip_loads_with_its_calibration(folder, clean, tmp_path, gzipped):
    for path in list(folder.rglob("*.fits")) if gzipped else ():
        compress(path)
    archive = shutil.make_archive(tmp_path / "download" / "aor", "zip", folder.parents[1])
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("__MACOSX/r1234/ch2/cal/._MIPS70_DARK.fits", "resource fork")
    for path in (archive, tmp_path / "download", folder):
        assert_same(load_one(path), clean)


def test_naming_raw_or_its_files_still_finds_cal(folder, clean):
    assert_same(load_one(folder / "raw"), clean)
    assert_same(load_one(*reversed(raw_files(folder))), clean)


def test_overlapping_paths_and_a_link_loop_give_each_file_once(folder, clean):
    (folder / "raw" / "again").symlink_to(folder)
    observation = load_one(folder, folder / "raw", raw_files(folder)[0])
    assert_same(observation, clean)
    assert not observation.report.skipped


def test_other_files_beside_the_raw_ones_are_passed_over(folder, clean):
    dce = make_dces(count=1)[0]
    (folder / "raw" / f"._{dce.name}").write_bytes(b"\0\5\26\7")
    (folder / "README").write_text("Spitzer Heritage Archive")
    for name, size in [
        (dce.name.replace("raw", "bcd"), 32),
        ("SPITZER_M2_1234_0000_1_E1_maic.fits", 90),
        ("m.fits", 90),
    ]:
        write_file(folder / "raw" / name, fits.PrimaryHDU(np.ones((size, size)), fits.Header(dce.cards)))
    observation = load_one(folder)
    assert_same(observation, clean)
    for name in ("README", "bcd.fits", "maic.fits", "m.fits"):
        assert mentions(observation.report.skipped, name)


def test_the_later_version_of_a_dce_wins_unless_it_is_damaged(folder):
    later = make_dces(count=2)
    for dce in later:
        dce.name = dce.name.replace("_1_raw", "_10_raw")
        dce.data = dce.data * 2
    later[0].write(folder / "raw")
    damaged = compress(later[1].write(folder / "raw"))
    damaged.write_bytes(damaged.read_bytes()[:-2000])
    observation = load_one(folder)
    assert len(observation) == 12
    np.testing.assert_array_equal(observation.reads[:2], [later[0].data, later[1].data // 2])
    assert mentions(observation.report.skipped, "0000_1_raw", "another version")
    assert mentions(observation.report.skipped, damaged.name, "truncated")


def with_card(content, keyword, value):
    start = content.index(f"{keyword:<8}=".encode())
    return content[:start] + f"{keyword:<8}= {value:>20}".ljust(80).encode() + content[start + 80 :]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: content[:-5000], "truncated"),
        (lambda content: content[:1000], "truncated in the header"),
        (lambda content: b"", "empty file"),
        (lambda content: b"<html>Not found</html>", "not a FITS file"),
        (lambda content: gzip.compress(content)[:-3000], "truncated"),
        (lambda content: gzip.compress(content)[:-8] + bytes(8), "CRC check failed"),
        (lambda content: with_card(content, "INSTRUME", "'IRAC'"), "neither a raw MIPS DCE"),
        (lambda content: with_card(content, "NAXIS1", 31), "31×32×8 pixels do not fit the 70 µm array"),
        (lambda content: with_card(content, "NAXIS3", 10**9), "outside the limits"),
        (lambda content: with_card(content, "BITPIX", 12), "BITPIX"),
        (lambda content: content[:80] + b" " * 2**21, "no END card"),
    ],
)
def test_a_damaged_file_is_skipped_and_named(folder, clean, damage, cause):
    path = raw_files(folder)[4]
    path.write_bytes(damage(path.read_bytes()))
    observation = load_one(folder)
    np.testing.assert_array_equal(observation.reads, np.delete(clean.reads, 4, axis=0))
    np.testing.assert_array_equal(observation.pointing.crval, np.delete(clean.pointing.crval, 4, axis=0))
    assert mentions(observation.report.skipped, path.name, cause)
    assert mentions(observation.report.missing, "EXPID 0 DCENUM 4")


def test_a_zip_cut_short_explains_itself(folder, tmp_path):
    shutil.make_archive(tmp_path / "aor", "zip", folder)
    archive = tmp_path / "aor.zip"
    archive.write_bytes(archive.read_bytes()[:-3000])
    with pytest.raises(InputError, match=r"aor\.zip: not a complete zip"):
        load_one(archive)


def test_unpacked_sizes_are_limited(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_ZIP_BYTES", 10**5)
    with pytest.raises(InputError, match=r"aor\.zip: unpacked, it .* beyond the limit"):
        load_one(shutil.make_archive(tmp_path / "aor", "zip", folder))
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 2**20)
    (folder / "cal" / "MIPS70_DARK.fits.gz").write_bytes(gzip.compress(bytes(2**21)))
    assert mentions(load_one(folder).report.skipped, "DARK.fits.gz: unpacks to more than the limit of 1 MiB")


def loads_or_explains(path):
    try:
        assert "Found:" in describe(load_all([path]))
    except InputError as error:
        assert str(error).isprintable()
        assert path.name in str(error)


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    """A folder for each kind of reader, and the files in it with their sound content."""
    found = []
    for band, planes in [(70, 8), (160, 8), (24, 2)]:
        folder = write_dces(tmp_path_factory.mktemp("specimen"), make_dces(band, count=2, planes=planes, CSM_PRED=1.0))
        write_calibration(folder, f"MIPS{band}_PMASK.fits", pmask(band), NODES=np.zeros(2))
        found += [(folder, path) for path in sorted(folder.rglob("*.fits"))[:2]]
    frame = make_dces(count=1)[0]
    frame.name = "a_bcd.fits"
    frame.data = frame.data[0].astype(np.float32)
    path = frame.write(tmp_path_factory.mktemp("specimen"))
    found.append((path.parent, path))
    return [(folder, path, path.read_bytes()) for folder, path in found]


ODD_VALUES = ["", "T", "0", "-1", "3", "1E-320", "1E29", "-1E29", "1E999", "NaN", "'x'", "'7'", "9" * 40, "2147483647"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(data=st.data())
def test_any_header_values_load_or_are_explained(specimens, data):
    folder, path, content = data.draw(st.sampled_from(specimens))
    keywords = st.sampled_from(list(fits.Header.fromstring(content[: content.index(b"END" + b" " * 77)])))
    damaged = content
    for keyword, value in data.draw(st.dictionaries(keywords, st.sampled_from(ODD_VALUES), max_size=5)).items():
        damaged = with_card(damaged, keyword, value)
    try:
        path.write_bytes(damaged)
        loads_or_explains(folder)
    finally:
        path.write_bytes(content)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(data=st.data(), packing=st.sampled_from(["fits", "fits.gz", "zip"]))
def test_any_damage_to_the_bytes_loads_or_is_explained(specimens, data, packing):
    folder, _, content = specimens[3]
    path = folder.parent / f"damaged.{packing}"
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as file:
            file.writestr(zipfile.ZipInfo("a.fits"), content, zipfile.ZIP_DEFLATED)
        content = path.read_bytes()
    damaged = bytearray(gzip.compress(content, mtime=0) if packing == "fits.gz" else content)
    places = st.integers(-100, len(damaged) - 1)
    for place, value in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=4)):
        damaged[place] = value
    path.write_bytes(damaged[: data.draw(st.none() | places)])
    loads_or_explains(path)
