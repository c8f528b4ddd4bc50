"""Find files under folders and in zip and tar archives, and open them whether or not they are compressed."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

from mipscore.errors import InputError
from mipscore.instrument.findings import Kind, Report
from mipscore.io.fits.data import Block
from mipscore.io.fits.file import FitsFile, is_packed
from mipscore.io.fits.header import Header, Unreadable
from mipscore.io.limits import MAX_FILE_BYTES, MAX_FOLDER_DEPTH, MAX_ZIP_BYTES, too_large
from mipscore.wording import plain

FITS_ENDING = re.compile(r"\.(fits?|fts)(\.fz)?(\.(gz|bz2|xz))?$", re.IGNORECASE)
_BUNDLE_ENDING = re.compile(r"\.(zip|tar(\.(gz|bz2|xz))?|tgz|tbz2?|txz)$", re.IGNORECASE)
_ARCHIVE_NAME = re.compile(r"spitzer_([a-z])(\d)_(\d{1,9})_(\d{1,9})_(\d{1,9})_(\d{1,9})_")
_INTERNAL_NAME = re.compile(r"(m)ips\.(\d)\.(\d{1,10})\.(\d{1,9})\.(\d{1,9})\.(\d{0,9})")
# RuntimeError is how zipfile reports a password or an unknown compression method.
_READ_ERRORS = (
    *(OSError, EOFError, ValueError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
_OPEN_BUNDLES = 8
_BUFFER = 1 << 13
"""Bytes. If it is not stated, Python asks of every file whether it is a terminal."""
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


class ArchiveName(NamedTuple):
    """What a name such as SPITZER_M2_12345678_0001_0004_2_raw.fits says."""

    instrument: str
    channel: int
    aorkey: int
    expid: int
    dcenum: int
    version: int


@dataclass(frozen=True, slots=True)
class Source:
    """A file, or a member of a zip or tar. `folder` is absolute and, for a member, runs through the archive."""

    file: str
    folder: str
    name: str
    size: int
    member: str = ""
    named_by_user: bool = False

    def __str__(self) -> str:
        return plain(f"{self.file}/{self.member}" if self.member else self.file)

    @property
    def stem(self) -> str:
        name = self.name.lower()
        return name.removesuffix(".fits") if name.endswith(".fits") else FITS_ENDING.sub("", name)

    def archive_name(self) -> ArchiveName | None:
        name = self.name.lower()
        found = _ARCHIVE_NAME.match(name) or _INTERNAL_NAME.match(name)
        if found is None:
            return None
        instrument, channel, aorkey, expid, dcenum, version = found.groups()
        return ArchiveName(instrument, int(channel), int(aorkey), int(expid), int(dcenum), int(version or 0))

    def leave_out(self, report: Report, kind: Kind, cause: object, *, setting: str = "") -> None:
        """Record why it is not used. Only its name can tell which DCE it is of."""
        name = self.archive_name()
        dces = [(name.aorkey, name.expid, name.dcenum)] if name else []
        report.add(kind, cause, setting=setting, files=[str(self)], dces=dces)


def cause_of(error: Exception) -> str:
    if isinstance(error, EOFError):
        return "truncated"
    return plain(getattr(error, "strerror", None) or str(error))


def _unpacker(stream: IO[bytes]) -> Callable[[IO[bytes]], Any]:
    return _UNPACKERS.get(cast(gzip.GzipFile, stream).peek(2)[:2], contextlib.nullcontext)


class _Bundle:
    """An open zip or tar. `sizes` has the bytes in each of its files, by name."""

    def __init__(self, file: str) -> None:
        with contextlib.ExitStack() as stack:
            self.open: Callable[[str], Any]
            if file.lower().endswith(".zip"):
                archive = stack.enter_context(zipfile.ZipFile(file))
                self.open = archive.open
                self.sizes = {each.filename: each.file_size for each in archive.infolist()}
            else:
                tar = stack.enter_context(tarfile.TarFile(fileobj=self._plain_tar(file, stack)))
                members = {each.name: each for each in tar if each.isfile()}
                # A file that is stored twice, as hard links are, has its content under the first name.
                members |= {each.name: members[each.linkname] for each in tar if each.linkname in members}
                self.open = lambda name: tar.extractfile(members[name])
                self.sizes = {name: each.size for name, each in members.items()}
            self.close = stack.pop_all().close

    @staticmethod
    def _plain_tar(file: str, stack: contextlib.ExitStack) -> IO[bytes]:
        """A compressed tar can be read only from its start, so it is unpacked once into a temporary file."""
        stream = stack.enter_context(Path(file).open("rb"))  # noqa: SIM115
        if file.lower().endswith(".tar") and stream.peek(262)[257:262] == b"ustar":
            return stream
        with _unpacker(stream)(stream) as unpacked:
            return stack.enter_context(_temporary_copy(unpacked, file))


@contextlib.contextmanager
def _temporary_disk(file: str) -> Iterator[None]:
    """A failure here is the machine's, so the archive must not be skipped as damaged."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{plain(file)}: cannot be unpacked into the temporary folder {plain(str(tempfile.tempdir or ''))} "
            f"({cause_of(error)}); make room there, set TMPDIR to another folder, or unpack it yourself"
        ) from None


def _temporary_copy(unpacked: IO[bytes], file: str) -> IO[bytes]:
    with contextlib.ExitStack() as stack:
        with _temporary_disk(file):
            # Unbuffered, so that every failure to write comes at once, and none at closing.
            copy = stack.enter_context(tempfile.TemporaryFile(buffering=0))
        while chunk := unpacked.read(2**20):
            if (size := copy.tell() + len(chunk)) > MAX_ZIP_BYTES:
                raise InputError(f"{plain(file)}: unpacked, it {too_large(size, MAX_ZIP_BYTES)}")
            with _temporary_disk(file):
                while chunk:
                    chunk = chunk[copy.write(chunk) :]
        copy.seek(0)
        stack.pop_all()
        return copy


class Opener(contextlib.AbstractContextManager["Opener"]):
    """Opens sources. The last few archives stay open until the `with` block ends, as they are slow to open."""

    def __init__(self) -> None:
        self._bundles: dict[str, _Bundle] = {}

    def __exit__(self, *exception: object) -> None:
        while self._bundles:
            self._bundles.popitem()[1].close()

    def bundle(self, file: str) -> _Bundle:
        if file not in self._bundles:
            if len(self._bundles) == _OPEN_BUNDLES:
                self._bundles.pop(next(iter(self._bundles))).close()
            self._bundles[file] = _Bundle(file)
        return self._bundles[file]

    @contextlib.contextmanager
    def open(self, source: Source) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Every failure to read them becomes `Unreadable`."""
        try:
            # Building a Path takes longer than opening the file.
            stream = self.bundle(source.file).open(source.member) if source.member else open(source.file, "rb", _BUFFER)  # noqa: PTH123, SIM115
            with stream, _unpacker(stream)(stream) as unpacked:
                yield unpacked
        except InputError:
            raise
        except _READ_ERRORS as error:
            raise Unreadable(cause_of(error)) from None

    def read_all(self, source: Source) -> bytes:
        with self.open(source) as stream:
            size = source.size
            if is_packed(stream) and size <= MAX_FILE_BYTES:
                size = stream.seek(MAX_FILE_BYTES + 1)
                stream.seek(0)
            if size > MAX_FILE_BYTES:
                raise Unreadable(f"unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
            return stream.read(size)


@contextlib.contextmanager
def open_fits(
    source: Source, opener: Opener, *, limit: int = MAX_FILE_BYTES, known: tuple[Header, Block] | None = None
) -> Iterator[FitsFile]:
    """A `FitsFile`, whether or not it is compressed or in an archive."""
    with opener.open(source) as stream:
        yield FitsFile(stream, limit=limit, known=known)


def find_files(paths: Sequence[Path], opener: Opener, skipped: Report) -> list[Source]:
    """Every file at or under `paths`, once, in name order. Hidden files are passed over."""
    found: dict[tuple[str, str], Source] = {}
    visited: set[Path] = set()
    for path in paths:
        for file in files_at(path, visited, skipped):
            for source in _members(file, opener, skipped) if _BUNDLE_ENDING.search(file.name) else [file]:
                found.setdefault((source.folder, source.name), source)
    return list(found.values())


def files_at(path: Path, visited: set[Path], skipped: Report) -> Iterator[Source]:
    """The file, or those under the folder, without opening archives. Folders that were `visited` are passed over."""
    try:
        path.stat()
        if not path.is_dir():
            return iter([file_source(path)])
        os.scandir(path).close()
    except (OSError, ValueError) as error:
        raise InputError(f"{plain(str(path))}: {cause_of(error)}") from None
    return _walk(path, visited, skipped, depth=0)


def file_source(path: Path) -> Source:
    """The file that the user named. Raises `OSError`."""
    size = path.stat().st_size
    if not path.is_file():
        raise OSError("not a regular file")
    return Source(str(path), str(path.absolute().parent.resolve()), path.name, size, named_by_user=True)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _walk(folder: Path, visited: set[Path], skipped: Report, *, depth: int) -> Iterator[Source]:
    if depth > MAX_FOLDER_DEPTH:
        top = plain(str(folder.parents[depth - 1]))
        raise InputError(f"{top}: its folders are nested beyond the limit of {MAX_FOLDER_DEPTH}; name a deeper one")
    try:
        real = folder.resolve()
        if real in visited:
            return
        visited.add(real)
        with os.scandir(folder) as listing:
            entries = sorted((entry for entry in listing if not _is_hidden(entry.name)), key=lambda each: each.name)
    except OSError as error:
        skipped.add("damaged", cause_of(error), files=[str(folder)])
        return
    for entry in entries:
        try:
            if entry.is_dir():
                yield from _walk(Path(entry.path), visited, skipped, depth=depth + 1)
            elif entry.is_file():
                yield Source(entry.path, str(real), entry.name, entry.stat().st_size)
            else:
                skipped.add("damaged", "not a regular file", files=[entry.path])
        except OSError as error:
            skipped.add("damaged", cause_of(error), files=[entry.path])


def _members(file: Source, opener: Opener, skipped: Report) -> list[Source]:
    try:
        sizes = opener.bundle(file.file).sizes
    except InputError:
        raise
    except _READ_ERRORS as error:
        kind = "zip" if file.name.lower().endswith(".zip") else "tar"
        file.leave_out(skipped, "damaged", f"not a complete {kind} ({cause_of(error)})")
        return []
    size = sum(sizes.values())
    if size > MAX_ZIP_BYTES:
        raise InputError(f"{file}: unpacked, it {too_large(size, MAX_ZIP_BYTES)}")
    sources = []
    for member in sorted(sizes):
        *folders, name = [part for part in re.split(r"[/\\]", member) if part != "."] or [""]
        if len(folders) > MAX_FOLDER_DEPTH:
            raise InputError(f"{file}: its folders are nested beyond the limit of {MAX_FOLDER_DEPTH}")
        if name and not any(map(_is_hidden, [*folders, name])):
            folder = "/".join([file.folder, file.name, *folders])
            sources.append(Source(file.file, folder, name, sizes[member], member))
    return sources
