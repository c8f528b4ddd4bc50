import errno
import gzip
import io
import tarfile
import tempfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from astropy.io import fits

from mipscore.errors import InputError
from mipscore.instrument.arrays import MIPS70
from mipscore.io.archive.finished_images import finished_images
from mipscore.io.archive.load import load_all
from mipscore.io.calibration_files import read_calibration_file
from mipscore.io.fits import file
from mipscore.io.images import read_for_viewing, read_image
from mipscore.io.limits import MAX_FOLDER_DEPTH
from support.raw_files import WCS_CARDS, load_one, make_dces, write_file

READERS = [read_image, read_for_viewing, load_one]
ZEROS = gzip.compress(bytes(2**24))


@pytest.fixture
def image(tmp_path):
    header = fits.Header(WCS_CARDS | {"CRPIX1": 2, "CRPIX2": 3, "BUNIT": "MJy/sr"})
    return write_file(tmp_path / "a.fits", fits.PrimaryHDU(np.ones((32, 32), np.float32), header))


def extension_header(rows):
    header = fits.ImageHDU(np.zeros((1, 1024), np.float32), name="MORE").header
    header["NAXIS2"] = rows
    return header.tostring().encode()


def packed(image, more):
    path = image.with_name("b.fits.gz")
    path.write_bytes(gzip.compress(image.read_bytes() + more) + ZEROS * 200)
    return path


@pytest.mark.parametrize("read", READERS)
def test_gigabytes_that_follow_a_compressed_image_are_not_unpacked(image, read):
    read(image)
    path = packed(image, b"")
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("more", "cause"),
    [(extension_header(700_000), "beyond the limit"), (b"XTENSION= 'IMAGE'", "no END card")],
    ids=["data", "header"],
)
def test_a_compressed_extension_beyond_the_limit_is_refused(image, read, more, cause):
    with pytest.raises(InputError, match=f"b.fits.gz: .*{cause}"):
        read(packed(image, more))


@pytest.mark.parametrize("read", READERS)
def test_the_number_of_extensions_is_limited(image, read, monkeypatch):
    monkeypatch.setattr(file, "MAX_ALL_HEADER_BYTES", 2**16)
    image.write_bytes(image.read_bytes() + extension_header(0) * 30)
    with pytest.raises(InputError, match="the list of its extensions needs"):
        read(image)


def test_tiles_that_unpack_beyond_the_limit_are_refused(tmp_path):
    path = write_file(tmp_path / "dark.fits", fits.PrimaryHDU(), fits.CompImageHDU(np.zeros((32, 32), np.int32)))
    path.write_bytes(path.read_bytes().replace(b"ZNAXIS1 =                   32", b"ZNAXIS1 =             32000000"))
    with pytest.raises(InputError, match="beyond the limit"):
        read_calibration_file(path, "DARK", MIPS70)


def test_folders_are_read_down_to_the_limit_and_refused_beyond_it(tmp_path):
    deepest = tmp_path.joinpath(*"a" * MAX_FOLDER_DEPTH)
    make_dces(count=1)[0].write(deepest)
    assert len(load_one(tmp_path)) == 1
    (deepest / "a").mkdir()
    with pytest.raises(InputError, match=f"{tmp_path.name}: its folders are nested beyond the limit"):
        load_one(tmp_path)
    assert finished_images([tmp_path]) == []


def test_the_folders_in_an_archive_have_the_same_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a/" * 2000 + "MIPS70_DARK.fits", b"")
    with pytest.raises(InputError, match=r"a\.zip: its folders are nested beyond the limit"):
        load_one(tmp_path)


class FullDisk(io.BytesIO):
    def write(self, content):
        if self.tell():
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(content[:100])


def no_room_for_a_file(**options):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("temporary_file", [lambda **options: FullDisk(), no_room_for_a_file])
def test_a_full_temporary_disk_stops_the_run(image, tmp_path, monkeypatch, temporary_file):
    with tarfile.open(tmp_path / "more.tgz", "w:gz") as tar:
        tar.add(image, "b_bcd.fits")
    monkeypatch.setattr(tempfile, "TemporaryFile", temporary_file)
    with pytest.raises(InputError, match=r"more\.tgz: .* temporary folder .*No space left"):
        load_all([image, tmp_path / "more.tgz"])
