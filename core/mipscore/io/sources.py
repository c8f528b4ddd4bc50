"""Find files under folders and in zips, and open them whether or not they are compressed."""

import contextlib
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from mipscore.errors import InputError
from mipscore.io.fits.header import Unreadable, plain
from mipscore.io.limits import MAX_FILE_BYTES, MAX_ZIP_BYTES, too_large
from mipscore.io.notes import Skipped

FITS_ENDING = re.compile(r"\.(fits?|fts)(\.gz)?$", re.IGNORECASE)
_ARCHIVE_NAME = re.compile(r"spitzer_([a-z])(\d)_(\d{1,9})_(\d{1,9})_(\d{1,9})_(\d{1,9})_")
_INTERNAL_NAME = re.compile(r"(m)ips\.(\d)\.(\d{1,10})\.(\d{1,9})\.(\d{1,9})\.(\d{0,9})")
# RuntimeError is how zipfile reports a password or an unknown compression method.
_READ_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_OPEN_ZIPS = 8


@dataclass(frozen=True, slots=True)
class ArchiveName:
    """What a name such as SPITZER_M2_12345678_0001_0004_2_raw.fits says."""

    instrument: str
    channel: int
    aorkey: int
    expid: int
    dcenum: int
    version: int


@dataclass(frozen=True, slots=True)
class Source:
    """A file, or a member of a zip. `folder` is absolute and, for a member, runs through the zip."""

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
        return FITS_ENDING.sub("", self.name).lower()

    def archive_name(self) -> ArchiveName | None:
        name = self.name.lower()
        found = _ARCHIVE_NAME.match(name) or _INTERNAL_NAME.match(name)
        return ArchiveName(found[1], *(int(part or 0) for part in found.groups()[1:])) if found else None


def cause_of(error: Exception) -> str:
    if isinstance(error, EOFError):
        return "truncated"
    return plain(getattr(error, "strerror", None) or str(error))


class Opener(contextlib.AbstractContextManager["Opener"]):
    """Opens sources. The last few zips stay open until the `with` block ends, as their lists are slow to read."""

    def __init__(self) -> None:
        self._zips: dict[str, zipfile.ZipFile] = {}

    def __exit__(self, *exception: object) -> None:
        while self._zips:
            self._zips.popitem()[1].close()

    def zip(self, file: str) -> zipfile.ZipFile:
        if file not in self._zips:
            if len(self._zips) == _OPEN_ZIPS:
                self._zips.pop(next(iter(self._zips))).close()
            self._zips[file] = zipfile.ZipFile(file)
        return self._zips[file]

    @contextlib.contextmanager
    def open(self, source: Source) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Every failure to read them becomes `Unreadable`."""
        try:
            # Building a Path takes longer than opening the file.
            with self.zip(source.file).open(source.member) if source.member else open(source.file, "rb") as stream:  # noqa: PTH123
                if cast(gzip.GzipFile, stream).peek(2)[:2] == b"\x1f\x8b":
                    with gzip.GzipFile(fileobj=stream) as unpacked:
                        yield cast(IO[bytes], unpacked)
                else:
                    yield stream
        except _READ_ERRORS as error:
            raise Unreadable(cause_of(error)) from None

    def read_all(self, source: Source) -> bytes:
        with self.open(source) as stream:
            size = source.size
            if isinstance(stream, gzip.GzipFile) and size <= MAX_FILE_BYTES:
                size = stream.seek(MAX_FILE_BYTES + 1)
                stream.seek(0)
            if size > MAX_FILE_BYTES:
                raise Unreadable(f"unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
            return stream.read(size)


def find_sources(paths: Sequence[Path], opener: Opener, skipped: Skipped) -> list[Source]:
    """Every file at or under `paths`, once, in name order. Hidden files are passed over."""
    found: dict[tuple[str, str], Source] = {}
    visited: set[Path] = set()
    for path in paths:
        try:
            path.stat()
            if path.is_dir():
                os.scandir(path).close()
                files = list(_walk(path, visited, skipped))
            else:
                files = [file_source(path)]
        except (OSError, ValueError) as error:
            raise InputError(f"{plain(str(path))}: {cause_of(error)}") from None
        for file in files:
            is_zip = file.name.lower().endswith(".zip")
            for source in _members(file, opener, skipped) if is_zip else [file]:
                found.setdefault((source.folder, source.name), source)
    return list(found.values())


def file_source(path: Path) -> Source:
    """The file that the user named. Raises `OSError`."""
    size = path.stat().st_size
    if not path.is_file():
        raise OSError("not a regular file")
    return Source(str(path), str(path.absolute().parent.resolve()), path.name, size, named_by_user=True)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _walk(folder: Path, visited: set[Path], skipped: Skipped) -> Iterator[Source]:
    try:
        real = folder.resolve()
        if real in visited:
            return
        visited.add(real)
        with os.scandir(folder) as listing:
            entries = sorted((entry for entry in listing if not _is_hidden(entry.name)), key=lambda each: each.name)
    except OSError as error:
        skipped.damaged(str(folder), cause_of(error))
        return
    for entry in entries:
        try:
            if entry.is_dir():
                yield from _walk(Path(entry.path), visited, skipped)
            elif entry.is_file():
                yield Source(entry.path, str(real), entry.name, entry.stat().st_size)
            else:
                skipped.damaged(entry.name, "not a regular file")
        except OSError as error:
            skipped.damaged(entry.name, cause_of(error))


def _members(file: Source, opener: Opener, skipped: Skipped) -> list[Source]:
    try:
        members = opener.zip(file.file).infolist()
    except _READ_ERRORS as error:
        skipped.damaged(file.name, f"not a complete zip ({cause_of(error)})")
        return []
    size = sum(member.file_size for member in members)
    if size > MAX_ZIP_BYTES:
        raise InputError(f"{file}: unpacked, it {too_large(size, MAX_ZIP_BYTES)}")
    sources = []
    for member in sorted(members, key=lambda each: each.filename):
        *folders, name = [part for part in re.split(r"[/\\]", member.filename) if part != "."] or [""]
        if name and not any(map(_is_hidden, [*folders, name])):
            folder = "/".join([file.folder, file.name, *folders])
            sources.append(Source(file.file, folder, name, member.file_size, member.filename))
    return sources
