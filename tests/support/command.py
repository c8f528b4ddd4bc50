"""Run `mipsview` as a user does, in this process."""

import contextlib
import io
from dataclasses import dataclass

from mipsview.cli import main


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str


def mipsview(*arguments):
    out = io.StringIO()
    err = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def succeeds(*arguments):
    """What the command printed."""
    outcome = mipsview(*arguments)
    assert (outcome.status, outcome.err) == (0, "")
    return outcome.out


def refused(*arguments):
    """The one line with which the command turned down bad input."""
    outcome = mipsview(*arguments)
    assert outcome.status == 2
    (line,) = outcome.err.splitlines()
    assert line.startswith("mipsview: ")
    return line


def contents(folder, pattern="*"):
    """The bytes of every file under a folder, hidden ones included, by relative path."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob(pattern) if path.is_file()}
