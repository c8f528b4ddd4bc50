"""Numbers as every view shows them."""

import math
from typing import Any


def dce_name(row: Any) -> str:
    """EXPID/DCENUM, as in the files' names, from a row of `Observation.dces`."""
    return f"{row['expid']}/{row['dcenum']}"


def with_error(value: float, error: float) -> str:
    """Both to the second figure of the error; a dash for no value."""
    if not math.isfinite(value):
        return "–"
    if not 0 < error < math.inf:
        return (f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}").replace("-", "−")
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 9)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}".replace("-", "−")
