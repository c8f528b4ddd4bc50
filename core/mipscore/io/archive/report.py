"""Report what was found, assumed, skipped and missing when the files were read."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mipscore.instrument.findings import CONTENTS, Report
from mipscore.instrument.observation import Observation
from mipscore.io.archive.grouping import Group, stated_mode
from mipscore.io.calibration_files import KINDS, file_name
from mipscore.io.fits.header import get_int
from mipscore.io.frames.dce_table import STIM_KEYWORDS
from mipscore.io.import_settings import ImportSettings
from mipscore.version import __version__
from mipscore.wording import READOUT_NAMES, count, mode_name, plain, some_of

_GAP = 120.0
"""Seconds between DCEs of one AOR beyond which the pause is reported."""


def note_contents(group: Group, dces: np.ndarray, settings: ImportSettings, report: Report, *, is_whole: bool) -> None:
    """Add what the table of DCEs shows. Absences are reported only if the whole observation was read."""
    aors = [str(key) for key in dict.fromkeys(dces["aorkey"].tolist())]
    exposures = len(set(zip(dces["aorkey"].tolist(), dces["expid"].tolist(), strict=True)))
    minutes = (dces["time"][-1] + dces["exptime"][-1]) / 60
    found = [f"{count(len(dces), 'DCE')} in {count(exposures, 'exposure')} over {minutes:.1f} min"]
    found[0] += f", from AOR {some_of(aors, 8)}" if dces["aorkey"].any() else ""
    if group.setup.readout == "raw":
        found += _ramp_lengths(dces)
    band = group.setup.band
    if band in STIM_KEYWORDS and dces["stim"].any():
        found.append(count(int(dces["stim"].sum()), "stim DCE"))
    elif band in STIM_KEYWORDS and group.setup.readout == "raw" and is_whole:
        report.add("missing", f"Stim flashes: no DCE has {STIM_KEYWORDS[band]} above 0")
    pauses = (np.diff(dces["time"]) - dces["exptime"][:-1])[np.diff(dces["aorkey"]) == 0]
    if (gaps := pauses[pauses > _GAP]).size:
        found.append(f"{count(gaps.size, 'gap')} in time, the longest {gaps.max():.0f} s")
    for text in found:
        report.add("found", text, subject=CONTENTS)
    if is_whole and (absent := _absent_dces(dces)):
        report.add("missing", f"DCEs inside an exposure: {some_of(absent, 8)}")
    headers = [entry.header for entry in group.entries]
    if band and settings.mode == "auto" and not all(map(stated_mode, headers)):
        report.add("assumed", "DCEs with no known EXPTYPE or AOT_TYPE are photometry", setting="import.mode")
    if non_prime := sum(get_int(header, "PRIMEARR", 1) == 2 for header in headers):
        report.add(
            "assumed",
            f"Taken while another array was prime, but used: {count(non_prime, 'DCE')}",
            setting="import.non_prime",
        )


def _ramp_lengths(dces: np.ndarray) -> list[str]:
    kinds, numbers = np.unique(dces[["planes", "read_time", "reset_after"]], return_counts=True)
    return [
        f"{count(number, 'DCE')} of {planes} reads, {interval:.4g} s apart"
        + (f", reset after read {reset}" if reset else "")
        for (planes, interval, reset), number in zip(kinds.tolist(), numbers.tolist(), strict=True)
    ]


def _absent_dces(dces: np.ndarray) -> list[str]:
    numbers = sorted(dces[["aorkey", "expid", "dcenum"]].tolist())
    absent = []
    for (*exposure, before), (*next_exposure, after) in pairwise(numbers):
        if exposure == next_exposure and after > before + 1:
            last = f"–{after - 1}" if after > before + 2 else ""
            absent.append(f"EXPID {exposure[1]} DCENUM {before + 1}{last}")
    return absent


def describe(observations: Sequence[Observation], skipped: Sequence[str] = ()) -> str:
    """What was found, assumed, skipped and missing, as plain text for a bug report."""
    lines = [f"mipsview {__version__}"]
    lines += [f"Input: {path}" for path in dict.fromkeys(path for each in observations for path in each.inputs)]
    defaults = ImportSettings().model_dump()
    chosen = observations[0].import_settings if observations else {}
    for name, value in chosen.items():
        if value != defaults.get(name):
            lines.append(f"Setting: import.{name} = {value}")
    for observation in observations:
        report = observation.report
        lines += ["", _title(observation)]
        if dates := dates_of(observation):
            lines.append(f"  Observed: {dates}")
        lines += [f"  Warning: {sentence}" for sentence in report.warnings]
        missing = [*report.missing, *_optional_files_lacking(observation)]
        for heading, sentences in (("Found", report.found), ("Assumed", report.assumed), ("Missing", missing)):
            lines += [f"  {heading}:", *(f"    {sentence}" for sentence in sentences or ["nothing"])]
        if observation.agreement:
            lines += ["  Agreement with the BCDs:", *(f"    {each}" for each in observation.agreement.summary)]
    skipped = list(dict.fromkeys([*skipped, *(sentence for each in observations for sentence in each.report.skipped)]))
    lines += ["", "Skipped:", *(f"  {sentence}" for sentence in skipped or ["nothing"])]
    return "\n".join(map(plain, lines))


def _optional_files_lacking(observation: Observation) -> list[str]:
    band = observation.band
    has_ramps = observation.readout != "bcd"
    return [
        f"{file_name(band, kind)} (optional: its step is skipped unless you give it a table)"
        for kind, layout in KINDS.items()
        if has_ramps
        and band in layout.bands
        and observation.mode in layout.optional_in
        and kind not in observation.calibration
    ]


def dates_of(observation: Observation) -> str:
    """Such as "2004-11-03" or "2004-11-03 to 2005-06-12"; empty if the headers have none."""
    days = observation.dces["mjd"][np.isfinite(observation.dces["mjd"])].astype(int)
    ends = np.datetime64("1858-11-17") + np.array([days.min(), days.max()] if len(days) else [], int)
    return " to ".join(map(str, np.unique(ends)))


def _title(observation: Observation) -> str:
    rows, columns = observation.shape
    target = f', of "{observation.target}"' if observation.target else ""
    if observation.exposure:
        return f"{observation.name}: {observation.exposure.instrument} ramps, {columns}×{rows}{target}"
    array = f"{observation.band} µm" if observation.band else f"another instrument's {columns}×{rows}"
    scale = " fine scale" if observation.array.fine else ""
    mode = mode_name(observation.mode)
    return f"{observation.name}: {array}{scale} {mode}, {READOUT_NAMES[observation.readout]}{target}"
