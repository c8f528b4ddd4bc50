"""Write files whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import IO

from mipscore.errors import InputError
from mipscore.parallel import Progress, no_progress

Writer = Callable[[Path], None]
"""Writes one file at the path that it is given, which does not exist yet."""


def write_atomically(path: Path | str, write: Writer, overwrite: bool) -> None:
    """Write one file, as `write_all_or_nothing` does."""
    write_all_or_nothing({Path(path): write}, overwrite)


def write_all_or_nothing(writers: dict[Path, Writer], overwrite: bool, progress: Progress = no_progress) -> list[Path]:
    """Write every file under a hidden name in its folder, then rename them all.

    An error or a cancel leaves the folders as they were. A kill can leave hidden `.partial-*` files, but never part
    of a file under its real name.
    """
    drafts: dict[Path, Path] = {}
    replaced: dict[Path, Path | None] = {}
    new_folders: list[Path] = []
    path = Path()
    try:
        for path in writers:
            check_free(path, overwrite)
        for path, write in writers.items():
            new_folders += [folder for folder in reversed(path.parents) if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = _hidden_name(path)
            write(drafts[path])
            with drafts[path].open("rb+") as stream:
                start_saving(stream)
            progress(len(drafts) / len(writers))
        for path in writers:
            with drafts[path].open("rb+") as stream:
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            check_free(path, overwrite)
            replaced[path] = _keep_old(path)
            draft.replace(path)
    except BaseException as error:
        _undo(drafts, replaced, new_folders)
        if isinstance(error, OSError):
            cause = error.strerror or " ".join(str(error).split())
            # numpy reports a short write without its cause.
            cause += "; the disk may be full" * cause.endswith(" written")
            raise InputError(f"{path}: cannot be written: {cause}") from None
        raise
    for old in filter(None, replaced.values()):
        old.unlink()
    for folder in {path.parent for path in writers}:
        _sync_folder(folder)
    return list(writers)


def start_saving(stream: IO[bytes], start: int = 0, size: int = 0) -> None:
    """Have the system begin to put these bytes, or all, on the disk, so that less is left to wait for at the end."""
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(stream.fileno(), start, size, os.POSIX_FADV_DONTNEED)


def check_free(path: Path, overwrite: bool) -> None:
    # Unlike those of Path, these tests do not raise on a name that is too long or out of reach.
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{path}: is a folder")
    if os.path.isfile(path.parent):  # noqa: PTH113
        raise InputError(f"{path}: cannot be written: {path.parent.name} is a file, not a folder")
    if not overwrite and os.path.lexists(path):
        raise InputError(f"{path}: already exists; use --overwrite to replace it")


def _hidden_name(path: Path) -> Path:
    # The ending is kept because writers choose the format by it.
    return path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-50:]}")


def _keep_old(path: Path) -> Path | None:
    """A second name for the file about to be replaced, by which it can be put back."""
    if not path.exists():
        return None
    old = _hidden_name(path)
    try:
        old.hardlink_to(path)
    except OSError:
        path.replace(old)
    return old


def _undo(drafts: dict[Path, Path], replaced: dict[Path, Path | None], new_folders: list[Path]) -> None:
    for path, old in replaced.items():
        with contextlib.suppress(OSError):
            if old is not None:
                old.replace(path)
            (old or path).unlink(missing_ok=True)
    for draft in drafts.values():
        with contextlib.suppress(OSError):
            draft.unlink()
    for folder in reversed(new_folders):
        with contextlib.suppress(OSError):
            folder.rmdir()


def _sync_folder(folder: Path) -> None:
    # Some systems cannot open or sync a folder; the files themselves are already on disk.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
