"""The table of DCEs, in time order, from their headers."""

import math
from datetime import UTC, datetime

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import DCE_DTYPE
from mipscore.io.fits.header import Header, column, text
from mipscore.io.identify import Entry
from mipscore.wording import count

_DAY = 86400.0
_EPOCH = datetime(1980, 1, 1, tzinfo=UTC)
_EPOCH_MJD = 44239.0
_J2000 = (51544.5 - _EPOCH_MJD) * _DAY
_CLOCKS = ("SCLK_OBS", "MJD_OBS", "UTCS_OBS", "DATE_OBS")
STIM_KEYWORDS = {70: "STMFL_70", 160: "STMFL160"}
RESET_KEYWORDS = {70: "RSTP_70", 160: "RSTP160"}


def make_dce_table(entries: list[Entry], array: Array, report: Report) -> tuple[list[Entry], np.ndarray]:
    """The entries in time order and their `DCE_DTYPE` rows. `time` does not start at zero yet."""
    headers = [entry.header for entry in entries]
    dces = np.zeros(len(entries), DCE_DTYPE)
    dces["aorkey"], dces["expid"], dces["dcenum"] = np.transpose([entry.identity for entry in entries])
    dces["planes"] = [entry.block.shape[0] if entry.is_raw else 0 for entry in entries]
    _fill_timing(dces, headers, array, report)
    _fill_instrument_state(dces, headers, array, report)
    _fill_times(dces, headers, report)
    if not array.band:
        # No step needs the times of other images.
        dces["time"] = np.nan_to_num(dces["time"], nan=np.nanmax(dces["time"]))
    for index in np.flatnonzero(np.isnan(dces["time"])):
        entries[index].leave_out(report, "damaged", f"has no valid time in {', '.join(_CLOCKS)}")
    order = np.lexsort((dces["dcenum"], dces["expid"], dces["aorkey"], dces["time"]))
    order = order[np.isfinite(dces["time"][order])]
    dces = dces[order]
    _number_the_unnumbered(dces, report)
    return [entries[index] for index in order], dces


def _within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.where((values >= low) & (values <= high), values, np.nan)


def _power_of_two(ratio: np.ndarray) -> np.ndarray:
    """1, 2, 4 or 8 where the ratio is near one of them; otherwise NaN."""
    exponent = np.log2(_within(ratio, 0.75, 10))
    return np.where(np.abs(exponent - np.round(exponent)) < 0.3, 2 ** np.round(exponent), np.nan)


def _fill_timing(dces: np.ndarray, headers: list[Header], array: Array, report: Report) -> None:
    interval = _within(column(headers, "SAMPTIME"), 1e-3, 100)
    exptime = _within(column(headers, "EXPTIME"), 1e-3, 1e5)
    is_raw = bool(dces["planes"].any())
    if is_raw and (lacking := int(np.isnan(interval).sum())):
        report.add("assumed", f"No valid SAMPTIME in {count(lacking, 'DCE')}: reads are {array.read_time} s apart")
    interval = np.nan_to_num(interval, nan=array.read_time)
    coadded = np.ones(len(dces))
    if is_raw and array.is_ge:
        coadded, interval = _coadding(column(headers, "COADD"), interval, exptime / dces["planes"], array)
    dces["coadded"] = coadded
    dces["read_time"] = interval
    if is_raw and (lacking := int(np.isnan(exptime).sum())):
        source = "taken as 10 s DCEs" if array.band == 24 and dces["planes"].max() == 2 else "taken from the reads"
        report.add("assumed", f"No valid EXPTIME in {count(lacking, 'DCE')}: {source}")
    intervals = dces["planes"]
    if array.band == 24:
        intervals = np.where(intervals > 2, intervals, 20) - np.where(dces["dcenum"] == 0, 3, 1)
    dces["exptime"] = np.where(np.isnan(exptime), intervals * interval, exptime)


def _coadding(
    keyword: np.ndarray, interval: np.ndarray, plane_time: np.ndarray, array: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Reads per plane and seconds per plane.

    COADD may be the number of reads or its logarithm, and SAMPTIME may or may not allow for it. The times decide both.
    """
    in_samptime = np.nan_to_num(_power_of_two(interval / array.read_time), nan=1)
    by_keyword = np.where(np.isin(keyword, (1, 2, 3)), 2 ** np.clip(keyword, 0, 3), 1)
    by_keyword = np.where(np.isin(keyword, (4, 8)), keyword, by_keyword)
    by_exptime = _power_of_two(plane_time / interval)
    further = np.where(np.isnan(by_exptime), np.maximum(by_keyword / in_samptime, 1), by_exptime)
    further[keyword == 0] = 1
    return np.where(keyword == 0, 1, in_samptime * further), interval * further


def _fill_instrument_state(dces: np.ndarray, headers: list[Header], array: Array, report: Report) -> None:
    dces["csm_pred"] = column(headers, "CSM_PRED")
    dces["satthdif"] = _within(column(headers, "SATTHDIF"), 1, 65535) if array.band == 24 else np.nan
    if array.band == 24:
        ignored = np.where(dces["dcenum"] == 0, column(headers, "IGN_FRM1"), column(headers, "IGN_FRM2"))
        ignored = _within(ignored, 0, 60)
        if np.isnan(ignored).any() and dces["planes"].max() == 2:
            report.add("assumed", "No valid IGN_FRM1 or IGN_FRM2: the on-board fit left out one read")
        dces["ignored_reads"] = np.nan_to_num(ignored, nan=1)
    elif array.band:
        dces["stim_level"] = column(headers, STIM_KEYWORDS[array.band], 0)
        dces["stim"] = dces["stim_level"] > 0
        dces["reset_after"] = reset_planes(dces, column(headers, RESET_KEYWORDS[array.band], 0))


def reset_planes(dces: np.ndarray, after_read: np.ndarray | int) -> np.ndarray:
    """`reset_after`, from the number of the read, before coadding, that the reset follows."""
    planes = after_read // dces["coadded"]
    return np.where((planes > 0) & (planes < dces["planes"]), planes, 0)


def _date_seconds(header: Header) -> float:
    try:
        date = datetime.fromisoformat((text(header, "DATE_OBS") or text(header, "DATE-OBS")).upper())
    except ValueError:
        return math.nan
    has_time = ":" in text(header, "DATE_OBS") + text(header, "DATE-OBS")
    return (date.replace(tzinfo=UTC) - _EPOCH).total_seconds() if has_time else math.nan


def _clock(headers: list[Header], keyword: str) -> np.ndarray:
    """Seconds since 1980 by one keyword; NaN where it is absent or absurd."""
    if keyword == "DATE_OBS":
        seconds = np.array([_date_seconds(header) for header in headers])
    elif keyword == "MJD_OBS":
        days = column(headers, keyword)
        days = np.where(np.isnan(days), column(headers, "MJD-OBS"), days) if np.isnan(days).any() else days
        seconds = (days - _EPOCH_MJD) * _DAY
    else:
        seconds = column(headers, keyword) + (_J2000 if keyword == "UTCS_OBS" else 0)
    seconds = _within(seconds, 0, 4e9)
    known = seconds[np.isfinite(seconds)]
    if known.size > 1 and known.min() == known.max():
        return np.full(len(headers), np.nan)
    # A zero among real times is a placeholder.
    return np.where((seconds == 0) & (known.max(initial=0) > 1e8), np.nan, seconds)


def _merge_clocks(headers: list[Header], keywords: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    """Times by the first keyword, with its gaps filled from the others, and the keywords that were needed."""
    seconds = np.full(len(headers), np.nan)
    used = []
    for keyword in keywords:
        gaps = np.isnan(seconds)
        if not gaps.any():
            break
        other = _clock(headers, keyword)
        # The spacecraft clock runs some seconds off UTC.
        offsets = (seconds - other)[~gaps & np.isfinite(other)]
        seconds[gaps] = other[gaps] + (np.median(offsets) if offsets.size else 0)
        if np.isfinite(other[gaps]).any():
            used.append(keyword)
    return seconds, used


def _fill_times(dces: np.ndarray, headers: list[Header], report: Report) -> None:
    dces["time"], used = _merge_clocks(headers, _CLOCKS)
    dces["mjd"] = _EPOCH_MJD + _merge_clocks(headers, _CLOCKS[1:] + _CLOCKS[:1])[0] / _DAY
    if not used:
        order = np.lexsort((dces["dcenum"], dces["expid"], dces["aorkey"]))
        lengths = np.where(dces["exptime"] > 0, dces["exptime"], 1)[order]
        dces["time"][order] = np.cumsum(lengths) - lengths
        report.add("assumed", "No running clock in any file: the DCEs follow each other without gaps")
    elif used != ["SCLK_OBS"]:
        report.add("assumed", f"Not every file has a valid SCLK_OBS: times come from {' and '.join(used)}")


def is_timed(headers: list[Header]) -> bool:
    """Whether there is a running clock."""
    return bool(_merge_clocks(headers, _CLOCKS)[1])


def _number_the_unnumbered(dces: np.ndarray, report: Report) -> None:
    unnumbered = (dces["expid"] < 0) | (dces["dcenum"] < 0)
    dces["aorkey"] = np.maximum(dces["aorkey"], 0)
    if unnumbered.any():
        dces["expid"][unnumbered] = min(int(dces["expid"][~unnumbered].max(initial=-1)) + 1, 2**31 - 1)
        dces["dcenum"][unnumbered] = np.arange(unnumbered.sum())
        report.add("assumed", f"No EXPID or DCENUM in {count(int(unnumbered.sum()), 'file')}: numbered in time order")
