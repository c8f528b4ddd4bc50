"""Write the reference pages from the code: `python docs/make_reference.py`.

They are laid out here and not by argparse or `typing`, whose text depends on the terminal and the version of Python.
"""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mipscore
from mipscore.io.import_settings import ImportSettings
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.settings import Declaration
from mipsview.cli import _command_parser, calibrate
from mipsview.cli.window import window_parser

NOTICE = "<!-- Written by make_reference.py. Change the code, not this page. -->\n"
SETTINGS = """\
# Settings

Each setting is in its step's form in the window, in a [recipe](file-formats.md), and on the command line:
`--set jumps.threshold=5` for every band, or `--set mips160.jumps.threshold=5` for one. An observation has only the
steps that its band and mode need.
"""
COMMANDS = """\
# Commands

A folder is searched recursively. The exit status is 0 on success and 2 on bad input. Every command takes `--help`, and
`mipsview --version` prints the version. `--set` changes any of the [settings](settings.md).
"""
API = """\
# Python reference

These are the public names of `mipscore`, besides `__version__`. [Python API](python-api.md) has examples.
"""
METHODS = {"Recipe": ("load", "set", "save"), "Result": ("to_ccddata", "write"), "SlopeResult": ("write",)}


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in [headings, *rows]]
    lines.insert(1, "|---" * len(headings) + "|")
    return "\n".join(lines) + "\n"


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value) or "none"


def _setting_row(setting: Declaration) -> list[str]:
    defaults = [_value(setting.default)]
    for band, value in setting.by_band.items():
        label = f"{band} µm" if band else "other frames"
        defaults.append(f"{label}: {_value(value)}")
    values = ", ".join(map(_value, setting.choices)) or ("a file" if setting.is_file else "")
    if setting.low is not None:
        values = f"{setting.low:g} to {setting.high:g} {setting.unit}".strip()
        if setting.zero_means:
            values += f"; 0 for {setting.zero_means}"
    only = f" {' and '.join(map(str, setting.bands))} µm only." if setting.bands else ""
    return [f"`{setting.name}`", "; ".join(defaults), values, setting.help + only]


def settings() -> Iterator[str]:
    yield SETTINGS
    for step in (ImportSettings, *ALL_STEPS.values()):
        yield f"## {step.title}: `{step.key}`\n"
        yield f"{inspect.getdoc(step)}\n"
        yield _table(["Name", "Default", "Values", "Meaning"], [_setting_row(each) for each in step.declarations()])


def _operands(action: argparse.Action) -> str:
    if action.nargs == 0:
        return ""
    if isinstance(action.metavar, tuple):
        return " ".join(action.metavar)
    name = action.metavar or "|".join(map(str, action.choices or ())) or action.dest.upper()
    return {"+": f"{name} ...", "*": f"[{name} ...]", "?": f"[{name}]"}.get(str(action.nargs), name)


def _argument_row(action: argparse.Action) -> list[str]:
    spelling = f"{', '.join(action.option_strings)} {_operands(action)}".strip()
    meaning = ((action.help or "") % vars(action)).replace("<", r"\<")
    if action.required and action.option_strings:
        meaning = f"(required) {meaning}".strip()
    return [f"`{spelling}`", meaning]


# argparse has no public way to list a parser's arguments.
def _argument_rows(parser: argparse.ArgumentParser) -> list[list[str]]:
    return [_argument_row(each) for each in parser._actions if each.dest != "help" and each.help != argparse.SUPPRESS]


def _subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    return next(dict(each.choices) for each in parser._actions if isinstance(each.choices, dict))


def _command(heading: str, parser: argparse.ArgumentParser, rows: list[list[str]]) -> Iterator[str]:
    yield f"{heading}\n"
    if parser.description:
        yield f"{parser.description}\n"
    if rows:
        yield _table(["Argument", "Meaning"], rows)


def _calibrate() -> Iterator[str]:
    """The arguments that all kinds share are listed once."""
    parser = calibrate._parser()
    kinds = _subcommands(parser)
    rows = {name: _argument_rows(kind) for name, kind in kinds.items()}
    shared = [row for row in next(iter(rows.values())) if all(row in each for each in rows.values())]
    yield from _command("## mipsview calibrate KIND", parser, shared)
    for name, kind in kinds.items():
        yield from _command(f"### {name}", kind, [row for row in rows[name] if row not in shared])


def commands() -> Iterator[str]:
    yield COMMANDS
    window = window_parser()
    yield from _command("## mipsview", window, _argument_rows(window))
    for name, parser in _subcommands(_command_parser()).items():
        if name == "calibrate":
            yield from _calibrate()
        else:
            yield from _command(f"## mipsview {name}", parser, _argument_rows(parser))


def _signature(function: Callable[..., Any]) -> str:
    """Without annotations, since the docstring gives the types."""
    parts: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if parameter.default is not parameter.empty:
            parts.append(f"{name}={getattr(parameter.default, '__name__', repr(parameter.default))}")
        elif name != "self":
            parts.append(name)
    return f"({', '.join(parts)})"


def _docstring(member: Any) -> Iterator[str]:
    """A numpydoc docstring in Markdown, with its sections of named entries as lists."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(member) or "", flags=re.MULTILINE)
    yield f"{summary.strip()}\n"
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**\n"
        if title not in ("Parameters", "Attributes", "Returns", "Raises"):
            yield f"{body.strip()}\n"
            continue
        items = []
        for entry in re.split(r"\n(?=\S)", body.strip()):
            first_line, _, meaning = entry.partition("\n")
            name, _, kind = first_line.partition(" : ")
            label = f"- `{name}` ({kind})" if kind else f"- `{name}`"
            items.append(f"{label}: {' '.join(meaning.split())}" if meaning else label)
        yield "\n".join(items) + "\n"


def _function(heading: str, name: str, function: Callable[..., Any]) -> Iterator[str]:
    yield f"{heading} {name}\n"
    yield f"`{name}{_signature(function)}`\n"
    yield from _docstring(function)


def api() -> Iterator[str]:
    yield API
    members = {name: getattr(mipscore, name) for name in mipscore.__all__}
    for name, member in members.items():
        if inspect.isfunction(member):
            yield from _function("##", name, member)
    for name, member in members.items():
        if inspect.isclass(member):
            yield f"## {name}\n"
            yield from _docstring(member)
            for method in METHODS.get(name, ()):
                yield from _function("###", f"{name}.{method}", getattr(member, method))


def pages() -> dict[str, str]:
    """The text of each page, by its file's name."""
    makers = {"settings.md": settings, "commands.md": commands, "python-reference.md": api}
    return {name: NOTICE + "\n".join(make()) for name, make in makers.items()}


if __name__ == "__main__":
    for file_name, text in pages().items():
        Path(__file__).with_name(file_name).write_text(text, encoding="utf-8")
