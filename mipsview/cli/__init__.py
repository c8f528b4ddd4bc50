"""The command line. Each command imports the core only when it runs, so that help and the window start at once."""

import argparse
import errno
import importlib
import io
import os
import sys
from collections.abc import Sequence

from mipscore import InputError, __version__

__all__ = ["main"]

COMMANDS = ("demo", "reduce", "mosaic", "measure", "calibrate", "inspect", "simulate")


def _command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mipsview",
        usage="mipsview [PATH ...] [--screenshot FILE.png] [--view VIEW] [--theme THEME]\n       mipsview COMMAND ...",
        description="Reduce Spitzer MIPS data. With folders, files or a recipe, or with nothing, open the window.",
        epilog="A PATH is searched recursively. The exit status is 0 on success and 2 on bad input.",
    )
    parser.add_argument("--version", action="version", version=f"mipsview {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", prog="mipsview", required=True)
    for name in COMMANDS:
        importlib.import_module(f"mipsview.cli.{name}").add_parser(subparsers)
    return parser


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Those of a command, or else of the window."""
    if arguments and arguments[0] in (*COMMANDS, "-h", "--help", "--version"):
        from mipsview.cli.measure import shield_negatives

        return _command_parser().parse_args(shield_negatives(list(arguments)))
    from mipsview.cli.window import window_parser

    return window_parser().parse_args(arguments)


def _abandon_stdout() -> None:
    """Flush what can be. The rest is dropped, or the flush at exit would fail too."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a log in a Latin encoding has no σ or τ
    args = parse(sys.argv[1:] if argv is None else argv)
    try:
        status = int(args.run(args))
        print(end="", flush=True)
        return status
    except BrokenPipeError:  # as in `mipsview inspect PATH | head`
        _abandon_stdout()
        return 141
    except OSError as error:  # as in `mipsview reduce PATH > log` on a full disk
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _abandon_stdout()
        print(f"mipsview: {error.filename or 'output'}: cannot be written: {error.strerror}", file=sys.stderr)
        return 2
    except InputError as error:
        print(f"mipsview: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mipsview: interrupted", file=sys.stderr)
        return 130
