"""Lines of RA and Dec across a grid, and positions as text."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mipscore.mosaic.geometry.grid import Grid

_SIXTIETHS = np.array([1, 2, 5, 10, 15, 20, 30])
DEC_STEPS = np.concatenate([_SIXTIETHS / 3600, _SIXTIETHS / 60, _SIXTIETHS])
RA_STEPS = 15 * np.concatenate([np.array([0.1, 0.2, 0.5]) / 3600, _SIXTIETHS / 3600, _SIXTIETHS / 60, [1, 2, 3, 4]])
POINTS = 256


@dataclass(frozen=True, eq=False)
class GridLine:
    """A line of constant RA or Dec (`value`, degrees) in grid pixels. NaN breaks it where it leaves the region."""

    axis: Literal["ra", "dec"]
    value: float
    label: str
    x: np.ndarray
    y: np.ndarray
    anchor: tuple[float, float]
    """A place for the label: the lowest point of a line that runs upward, else the leftmost."""


def _sexagesimal(value: float, unit: str, decimals: int) -> str:
    from astropy.coordinates import Angle

    return str(Angle(value, unit).to_string(sep=":", precision=decimals, pad=True))


def format_ra(ra: float, decimals: int = 1) -> str:
    """Degrees as hours, such as 22:29:38.5."""
    if not math.isfinite(ra):
        return "–"
    hours = round(float(ra) * 240, decimals) / 3600  # rounded first, so that 23:59:59.99 becomes 0
    return _sexagesimal(hours % 24, "hourangle", decimals)


def format_dec(dec: float, decimals: int = 0) -> str:
    """Degrees with a sign, such as −20:50:13."""
    if not math.isfinite(dec):
        return "–"
    text = _sexagesimal(round(abs(float(dec)) * 3600, decimals) / 3600, "deg", decimals)
    return ("−" if dec < 0 and text.strip("0:.") else "+") + text


def format_position(ra: float, dec: float) -> str:
    return f"{format_ra(ra)} {format_dec(dec)}"


def grid_lines(grid: Grid, count: int = 5, region: tuple[float, float, float, float] | None = None) -> list[GridLine]:
    """About `count` lines each of round RA and Dec, across the grid or a `region` (left, right, bottom, top) of it."""
    region = region or (-0.5, grid.shape[1] - 0.5, -0.5, grid.shape[0] - 0.5)
    ra, dec = grid.to_sky(*np.meshgrid(np.linspace(*region[:2], 33), np.linspace(*region[2:], 33)))
    known = np.isfinite(ra + dec)
    if not known.any():
        return []
    ra = np.sort(ra[known])
    dec = dec[known]
    # The range of RA is all but the widest gap, which copes with RA 0.
    gaps = np.diff(ra, append=ra[0] + 360)
    first = ra[(gaps.argmax() + 1) % len(ra)]
    ra_range = (first, first + 360 - gaps.max())
    dec_range = (dec.min(), dec.max())
    for pole in (-90.0, 90.0):
        if _within(region, *grid.to_pixel(0.0, pole)):
            ra_range = (0.0, 360.0)
            dec_range = (min(dec_range[0], pole), max(dec_range[1], pole))

    lines = []
    for value in _round_values(ra_range, RA_STEPS, count):
        label = format_ra(value).removesuffix(".0")
        path = grid.to_pixel(np.full(POINTS, value), np.linspace(*dec_range, POINTS))
        lines.append(_line("ra", value % 360, label, path, region))
    for value in _round_values(dec_range, DEC_STEPS, count):
        path = grid.to_pixel(np.linspace(*ra_range, POINTS), np.full(POINTS, value))
        lines.append(_line("dec", value, format_dec(value), path, region) if abs(value) < 90 - 1e-9 else None)
    return [line for line in lines if line]


def _round_values(span: tuple[float, float], steps: np.ndarray, count: int) -> list[float]:
    step = steps[np.abs(np.log(steps * count / max(span[1] - span[0], 1e-9))).argmin()]
    return (np.arange(math.ceil(span[0] / step), math.ceil(span[1] / step - 1e-9)) * step).tolist()


def _within(region: tuple[float, float, float, float], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    left, right, bottom, top = region
    return (x >= left - 1e-6) & (x <= right + 1e-6) & (y >= bottom - 1e-6) & (y <= top + 1e-6)


def _line(
    axis: Literal["ra", "dec"],
    value: float,
    label: str,
    path: tuple[np.ndarray, np.ndarray],
    region: tuple[float, float, float, float],
) -> GridLine | None:
    x, y = path
    inside = _within(region, x, y)
    inside[1:] &= ~(np.abs(np.diff(x)) > (region[1] - region[0]) / 2)  # the seam of an all-sky projection
    if inside.sum() < 2:
        return None
    x = np.where(inside, x, np.nan)
    y = np.where(inside, y, np.nan)
    at = np.nanargmin(y if np.ptp(y[inside]) > np.ptp(x[inside]) else x)
    return GridLine(axis, value, label, x, y, (float(x[at]), float(y[at])))
