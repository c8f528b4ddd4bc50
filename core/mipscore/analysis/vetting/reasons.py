"""Why a ramp is a suspect: the row that holds the evidence, and the same in words.

The possible error of the slope for each reason is below. p is the chance that the search was wrong.

- Possible jump: the change of slope with the threshold 0.5σ lower, × √p.
- Weak jump: the same with it 0.5σ higher, × √p.
- Poor fit: the slope's uncertainty × √(reduced χ²). If no line fits, the uncertainty alone, which has been widened
  already.
- Segments disagree: the change of slope if that segment or the rest, whichever has less weight, is dropped.
- Few reads left: the slope's uncertainty.
- Readout jump: the slope's uncertainty.
- Mosaic outlier, kept: its difference from the other frames.
- Mosaic outlier, left out: at most the slope's uncertainty, as it does no harm now.
"""

from enum import IntEnum

import numpy as np


class Reason(IntEnum):
    NEAR_MISS = 0
    WEAK_JUMP = 1
    POOR_FIT = 2
    SEGMENTS = 3
    FEW_READS = 4
    READOUT = 5
    OUTLIER = 6


CLOSE_CALLS = (Reason.NEAR_MISS, Reason.WEAK_JUMP)

REASON_LABELS = {
    Reason.NEAR_MISS: "Just under the threshold",
    Reason.WEAK_JUMP: "Just over the threshold",
    Reason.POOR_FIT: "Poor fit",
    Reason.SEGMENTS: "Segments disagree",
    Reason.FEW_READS: "Few reads left",
    Reason.READOUT: "Readout jump",
    Reason.OUTLIER: "Mosaic outlier",
}

SUSPECT_DTYPE = np.dtype(
    [
        ("ramp", "i8"),  # index into a flattened (DCE, y, x) cube
        (
            "possible_error",
            "f4",
            len(Reason),
        ),  # DN/s by which each reason could move the slope; NaN if it does not apply
        ("statistic", "f4", len(Reason)),  # the number that `explain` quotes
        ("read", "i2", len(Reason)),  # where in the ramp, from 0; −1 if nowhere in particular
        ("stim", "?"),  # a stim flash, which acts through the measurements that it calibrates
        ("left_out", "?"),  # rejected from the mosaic as an outlier
        ("reason", "i1"),  # the one with the largest possible error; −1 if there is none
        ("shift", "f4"),  # MJy/sr by which the mosaic under the pixel could move; with no mosaic, DN/s of the slope
        ("sigma", "f4"),  # the same, in units of the uncertainty of the mosaic there, or of the slope
        ("share", "f4"),  # the ramp's fraction of the weight there
        ("coverage", "f4"),  # frames on that sky; NaN for a stim flash, or with no mosaic
        ("effect", "f4"),  # `sigma`, reduced in proportion where the coverage is under the typical one
        ("flux", "f4"),  # Jy by which overruling it would change the chosen source; NaN if it has no part in that
    ]
)


def blank_rows(ramps: np.ndarray) -> np.ndarray:
    """Rows for these ramps, with no reason set."""
    rows = np.zeros(len(ramps), SUSPECT_DTYPE)
    rows["ramp"] = ramps
    rows["possible_error"] = np.nan
    rows["read"] = -1
    rows["reason"] = -1
    rows["flux"] = np.nan
    return rows


def applies(rows: np.ndarray, reason: Reason) -> np.ndarray:
    return ~np.isnan(rows["possible_error"][..., reason])


def reasons_of(row: np.void) -> list[Reason]:
    """The reasons that apply, the largest possible slope error first."""
    return [
        Reason(each)
        for each in np.argsort(-row["possible_error"], kind="stable")
        if not np.isnan(row["possible_error"][each])
    ]


def doubtful_read(row: np.void) -> int | None:
    """The read to look at, if any reason names one."""
    return next((int(row["read"][each]) for each in reasons_of(row) if row["read"][each] >= 0), None)


def explain(row: np.void) -> str:
    text = "; ".join(_phrases(row, reason)[1] for reason in reasons_of(row)) or "nothing suspect now"
    return f"Stim flash: {text}" if row["stim"] else text[0].upper() + text[1:]


def headline(row: np.void) -> str:
    """The main reason, short enough for a thumbnail."""
    prefix = "stim: " if row["stim"] else ""
    return prefix + next((_phrases(row, reason)[0] for reason in reasons_of(row)), "nothing suspect")


def _phrases(row: np.void, reason: Reason) -> tuple[str, str]:
    """A short and a full description of one reason."""
    statistic = float(row["statistic"][reason])
    read = int(row["read"][reason]) + 1
    size = f"{abs(statistic):.1f}σ"
    step = "jump" if statistic > 0 else "drop"
    first_lost = f", the first lost is read {read}" if read else ""
    match reason:
        case Reason.NEAR_MISS:
            return f"{size}, not flagged", f"possible {step} at read {read}: {size}, just under the threshold"
        case Reason.WEAK_JUMP:
            return f"weak {step}, {size}", f"weak {step} at read {read}: {size}, just over the threshold"
        case Reason.POOR_FIT:
            worst = f", worst at read {read}" if read else ""
            return f"poor fit, χ²/ν {statistic:.1f}", f"poor fit: reduced χ² {statistic:.1f}{worst}"
        case Reason.SEGMENTS:
            return "segments differ", f"segments disagree by {size} at read {read}"
        case Reason.FEW_READS if statistic:
            return f"{statistic:.0f} reads left", f"only {statistic:.0f} reads left{first_lost}"
        case Reason.FEW_READS:
            return "no slope", "too few reads for a slope"
        case Reason.READOUT:
            return "readout jump", f"readout jump at read {read}"
    outcome = "left out" if row["left_out"] else "kept"
    distance = f": {size} {'above' if statistic > 0 else 'below'} the other frames" if statistic else ""
    return f"outlier, {outcome}", f"mosaic outlier, {outcome}{distance}"
