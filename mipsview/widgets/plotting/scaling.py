"""From an image's values to colours: limits, stretches, colour maps and contrast."""

import math
from functools import cache

import numpy as np
import pyqtgraph as pg

_PERCENT_KEPT = {"99.5%": 99.5, "99%": 99.0, "95%": 95.0}
LIMITS = ("zscale", "min-max", *_PERCENT_KEPT)
STRETCHES = ("linear", "sqrt", "log", "asinh")
HELP = {
    "zscale": "Limits close around the background, as in DS9, to show faint things",
    "min-max": "From the lowest value to the highest",
    **{name: f"Limits that hold the middle {name} of the values" for name in _PERCENT_KEPT},
    "linear": "Colour in proportion to the value",
    "sqrt": "The square root, which brings out faint things",
    "log": "The logarithm, for the widest range",
    "asinh": "Linear for faint things and logarithmic for bright ones",
}
"""For each of `LIMITS` and `STRETCHES`."""
COLOUR_MAPS = {
    "grey": "",
    "inverted grey": "",
    "heat": "CET-L3",
    "inferno": "inferno",
    "viridis": "viridis",
    "rainbow": "turbo",
    "diverging": "CET-D1",
}
"""With pyqtgraph's names."""

_SAMPLE = 250_000
_AT_ONCE = 1 << 19
_LEVELS = 4096


def find_limits(image: np.ndarray, method: str) -> tuple[float, float]:
    """Finite limits that differ, whatever the image holds."""
    from astropy.visualization import PercentileInterval, ZScaleInterval

    low = high = 0.0
    if method != "min-max" and (sample := finite_sample(image)).size:
        interval = ZScaleInterval() if method == "zscale" else PercentileInterval(_PERCENT_KEPT[method])
        low, high = interval.get_limits(sample.astype(float))
    if high - low <= 1e-9 * abs(high) and (values := _finite(image)).size:
        low = float(values.min())
        high = float(values.max())
    return (float(low), float(high)) if high > low else (low, low + (abs(low) or 1.0))


def finite_sample(image: np.ndarray) -> np.ndarray:
    """The finite values, of a large image only at evenly spaced pixels."""
    stride = max(1, math.isqrt(image.size // _SAMPLE))
    return _finite(image[::stride, ::stride])


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


@cache
def _stretch_table(stretch: str) -> np.ndarray:
    from astropy import visualization

    curve = getattr(visualization, f"{stretch.capitalize()}Stretch")()
    return np.append(0, 1 + np.rint(254 * curve(np.linspace(0, 1, _LEVELS)))).astype(np.uint8)


def quantise(image: np.ndarray, limits: tuple[float, float], stretch: str) -> np.ndarray:
    """Indices into a `colour_table`: 0 for NaN, and 1 to 255 between the limits."""
    if image.size > _AT_ONCE and len(image) > 1:  # the temporary arrays are ten times the size of the answer
        return np.vstack([quantise(half, limits, stretch) for half in np.array_split(image, 2)])
    with np.errstate(all="ignore"):
        level = np.subtract(image, limits[0], dtype=np.result_type(image, np.float32))
        level *= (_LEVELS - 1) / (limits[1] - limits[0])
        level += 1.5
    np.clip(level, 1, _LEVELS, out=level)
    np.fmax(level, 0, out=level)
    return _stretch_table(stretch)[level.astype(np.uint16)]


@cache
def _colours(name: str) -> np.ndarray:
    if not COLOUR_MAPS[name]:
        greys = np.repeat(np.arange(256, dtype=np.uint8)[:, None], 3, axis=1)
        return greys if name == "grey" else greys[::-1]
    return pg.colormap.get(COLOUR_MAPS[name]).getLookupTable(nPts=256, alpha=False)


def colour_table(name: str, missing: tuple[int, int, int], bias: float = 0.5, contrast: float = 1.0) -> np.ndarray:
    """(256, 3). As in DS9, bias and contrast move the colours and leave the limits alone."""
    place = np.clip((np.linspace(0, 1, 255) - bias) * contrast + 0.5, 0, 1)
    return np.vstack([missing, _colours(name)[np.rint(255 * place).astype(int)]]).astype(np.uint8)
