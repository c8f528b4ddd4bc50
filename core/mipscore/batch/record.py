"""The record kept beside each AOR's products: what they were made from, and whether they are complete."""

import hashlib
from pathlib import Path, PurePosixPath
from typing import Literal, Self

from pydantic import BaseModel, ValidationError, field_validator

from mipscore.batch.summary import Row
from mipscore.io.atomic import write_atomically


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Stamp(BaseModel):
    """A file's size, date and checksum, which show whether it has changed."""

    size: int
    modified: int
    sha256: str

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(size=status.st_size, modified=status.st_mtime_ns, sha256=_digest(path))

    def matches(self, path: Path) -> bool:
        """The content is read only if the date has changed, as it does in a copy."""
        try:
            status = path.stat()
            return status.st_size == self.size and (status.st_mtime_ns == self.modified or _digest(path) == self.sha256)
        except OSError:
            return False


class Record(BaseModel):
    format: Literal[1] = 1
    made_from: str = ""
    """The task's fingerprint. It is empty until every product is in place."""
    products: dict[str, Stamp | None] = {}
    """By path within the AOR's folder; None for one that is being written."""
    rows: list[Row] = []

    @field_validator("products")
    @classmethod
    def _within_folder(cls, products: dict[str, Stamp | None]) -> dict[str, Stamp | None]:
        if any(PurePosixPath(name).is_absolute() or ".." in name or "\0" in name for name in products):
            raise ValueError("a product lies outside its folder")
        return products

    @classmethod
    def read(cls, path: Path) -> Self:
        """A record that is absent, damaged or of another format is ignored."""
        try:
            return cls.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            return cls()

    def write(self, path: Path) -> None:
        def write(draft: Path) -> None:
            draft.write_text(self.model_dump_json(indent=1), "utf-8")

        write_atomically(path, write, overwrite=True)

    def is_finished(self, fingerprint: str, folder: Path) -> bool:
        stamps = self.products.items()
        return self.made_from == fingerprint and all(each and each.matches(folder / name) for name, each in stamps)

    def own_files(self, folder: Path) -> set[Path]:
        """The files that the batch wrote and nobody has changed since, and which it may therefore replace."""
        return {folder / name for name, each in self.products.items() if each is None or each.matches(folder / name)}
