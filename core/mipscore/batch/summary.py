"""The figures by which a batch's reductions are compared, and their table."""

from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mipscore.calibration.germanium.stims import typical_repeatability
from mipscore.instrument.cautions import LEAK, NONLINEAR
from mipscore.io.atomic import check_free, write_atomically
from mipscore.io.spreadsheet import csv_bytes
from mipscore.pipeline.report.statistics import jump_rates, typical_error
from mipscore.pipeline.result import Result

SUMMARY_NAME = "summary.csv"
_CAUTIONS = {LEAK: "blue leak if a source is a star", NONLINEAR: "uncorrected flux nonlinearity"}


@dataclass(frozen=True)
class Row:
    """One observation, or one failure. The names are the CSV's columns; a figure that does not apply is None."""

    aorkey: int
    observation: str
    status: Literal["done", "kept", "failed"]
    target: str = ""
    mode: str = ""
    dces: int | None = None
    noise_mjy_sr: float | None = None
    jumps_per_pixel_per_s: float | None = None
    stim_repeatability_percent: float | None = None
    remarks: str = ""


def _figure(value: Any) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


def _remarks(result: Result) -> str:
    """The warnings, missing inputs, estimated calibrations and skipped files, as one line."""
    titles = {key: step.title.lower() for key, step in result.plan.steps.items()} | {"reject": "dead pixels"}
    estimated = [titles[key] for key, note in result.notes.items() if note.state == "estimated"]
    report = result.observation.report
    skipped = report.sentences("damaged") + report.sentences("duplicate")
    # Most AORs of a survey share these two, so they are only named.
    brief = {each.text: _CAUTIONS[each.flag] for each in result.cautions}
    lists = {
        "warning": [brief.get(each, each) for each in result.warnings],
        "missing": report.missing,
        "estimated": estimated,
        "skipped": skipped,
    }
    return "; ".join(f"{title}: {', '.join(items)}" for title, items in lists.items() if items)


def row_of(aorkey: int, result: Result) -> Row:
    observation = result.observation
    stims = result.calibrated.stims
    repeatability = None if stims is None else _figure(typical_repeatability(observation, stims))
    figures = len(observation), _figure(typical_error(result)), _figure(jump_rates(result)[0]), repeatability
    return Row(aorkey, observation.name, "done", observation.target, observation.mode, *figures, _remarks(result))


def aor_folder(aorkey: int) -> str:
    return f"r{aorkey}" if aorkey >= 0 else "no_aorkey"


def starts_with(path: Path, opening: bytes) -> bool:
    """How a batch knows its own earlier files."""
    try:
        with path.open("rb") as stream:
            return stream.read(len(opening)) == opening
    except OSError:
        return False


def check_summary_free(folder: Path, *, overwrite: bool) -> None:
    """An earlier batch's table may be replaced, but no other file of that name."""
    path = folder / SUMMARY_NAME
    heading = csv_bytes([[each.name for each in fields(Row)]])
    check_free(path, overwrite or starts_with(path, heading))


def write_summary(rows: list[Row], folder: Path) -> Path:
    content = csv_bytes([[each.name for each in fields(Row)], *map(astuple, rows)])

    def write(draft: Path) -> None:
        draft.write_bytes(content)

    write_atomically(folder / SUMMARY_NAME, write, overwrite=True)
    return folder / SUMMARY_NAME
