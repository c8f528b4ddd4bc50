"""What was found, assumed, missed and left out when files were read: the records, and their sentences."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Literal

from mipscore.wording import some_of

Kind = Literal["found", "assumed", "missing", "warning", "damaged", "unwanted", "duplicate"]
LEFT_OUT: tuple[Kind, ...] = ("damaged", "unwanted", "duplicate")
"""Files that cannot be read, that are sound but not needed, and of which another version is used."""
DceKey = tuple[int, int, int]
"""AORKEY, EXPID and DCENUM; −1 where unknown."""

POINTING = "pointing"
CONTENTS = "contents"
"""Subjects. Another is the kind of a calibration file, such as "DARK"."""

_DAMAGED_FILES_SHOWN = 50


@dataclass(frozen=True, slots=True)
class Finding:
    """One fact about the input. Code selects findings by their other fields, never by `text`."""

    kind: Kind
    text: str
    subject: str = ""
    setting: str = ""
    """The setting that decides it otherwise, such as "import.storage"."""
    files: tuple[str, ...] = ()
    """The paths of the files that it concerns. Its sentence starts with their names."""
    dces: tuple[DceKey, ...] = ()
    """The DCEs that it concerns, as far as they are known."""

    def sentence(self, files_shown: int = 3) -> str:
        names = some_of([PurePath(file).name for file in self.files], files_shown)
        start = f"{names}: " if names else ""
        end = f" ({self.setting})" if self.setting else ""
        return f"{start}{self.text}{end}"


class Report:
    """The findings of one observation, or of a search for files, in the order in which they were made."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._findings = dict.fromkeys(findings)

    def add(
        self,
        kind: Kind,
        text: object,
        *,
        subject: str = "",
        setting: str = "",
        files: Iterable[str] = (),
        dces: Iterable[DceKey] = (),
    ) -> None:
        """Record a `Finding`, unless it is known already. `text` may be an exception."""
        self.extend([Finding(kind, str(text), subject, setting, tuple(files), tuple(dces))])

    def extend(self, findings: Iterable[Finding]) -> None:
        self._findings.update(dict.fromkeys(findings))

    def select(self, *kinds: Kind, subject: str | None = None) -> list[Finding]:
        """The findings of these kinds, or of any kind."""
        of_kind = [each for each in self._findings if not kinds or each.kind in kinds]
        return [each for each in of_kind if subject in (None, each.subject)]

    def withdraw(self, *kinds: Kind, subject: str) -> None:
        """Forget findings that no longer hold."""
        for finding in self.select(*kinds, subject=subject):
            del self._findings[finding]

    def sentences(self, *kinds: Kind, subject: str | None = None, files_shown: int = 3) -> tuple[str, ...]:
        """Findings that differ only in their files share a sentence. Those on the contents come first."""
        files: dict[Finding, list[str]] = {}
        for finding in sorted(self.select(*kinds, subject=subject), key=lambda each: each.subject != CONTENTS):
            files.setdefault(replace(finding, files=(), dces=()), []).extend(finding.files)
        return tuple(replace(finding, files=tuple(paths)).sentence(files_shown) for finding, paths in files.items())

    @property
    def found(self) -> tuple[str, ...]:
        return self.sentences("found")

    @property
    def assumed(self) -> tuple[str, ...]:
        return self.sentences("assumed")

    @property
    def missing(self) -> tuple[str, ...]:
        return self.sentences("missing")

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the result wrong."""
        return self.sentences("warning")

    @property
    def skipped(self) -> tuple[str, ...]:
        """Damage first, with many more of its files named."""
        return self.sentences("damaged", files_shown=_DAMAGED_FILES_SHOWN) + self.sentences("unwanted", "duplicate")
