"""Write settings.md from the declarations: `python docs/make_settings.py`."""

import inspect
from pathlib import Path
from typing import Any

from mipscore.io.import_settings import ImportSettings
from mipscore.pipeline.steps import ALL_STEPS
from mipscore.settings import Declaration

PAGE = Path(__file__).with_name("settings.md")
OPENING = """\
<!-- Written by make_settings.py. Change the declarations, not this page. -->
# Settings

Each setting is in its step's form in the window, in a [recipe](file-formats.md), and on the command line:
`--set jumps.threshold=5` for every band, or `--set mips160.jumps.threshold=5` for one. An observation has only the
steps that its band and mode need.
"""


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value) or "none"


def _row(each: Declaration) -> str:
    others = [f"{f'{band} µm' if band else 'other frames'}: {_value(value)}" for band, value in each.by_band.items()]
    values = ", ".join(map(_value, each.choices)) or ("a file" if each.is_file else "")
    if each.low is not None:
        values = f"{each.low:g} to {each.high:g} {each.unit}".strip() + (
            f"; 0 for {each.zero_means}" * bool(each.zero_means)
        )
    only = f" {' and '.join(map(str, each.bands))} µm only." if each.bands else ""
    return f"| `{each.name}` | {'; '.join([_value(each.default), *others])} | {values} | {each.help}{only} |"


def page() -> str:
    lines = [OPENING]
    for step in (ImportSettings, *ALL_STEPS.values()):
        lines += [f"## {step.title}: `{step.key}`\n", f"{inspect.getdoc(step)}\n"]
        lines += ["| Name | Default | Values | Meaning |", "|---|---|---|---|", *map(_row, step.declarations()), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
