"""The report's figures, as PNG bytes. They hold no text from a header, which matplotlib could take for maths."""

import functools
import io
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import numpy as np
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from mipscore.calibration.chopped.spectrum import Spectrum
from mipscore.calibration.germanium.flashes import FlashState
from mipscore.calibration.germanium.stims import FlashHistory
from mipscore.calibration.latents.fold import LatentCurve
from mipscore.instrument.observation import Agreement
from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.grid import Grid
from mipscore.robust import divide

P = ParamSpec("P")

_WIDTH = 10.0
_DPI = 120
"""Inches, and dots per inch."""
_MOST_PIXELS = 1000
_DATA = "#0b5cad"
_MODEL = "#c77700"
_BAD = "#c1272d"
_STYLE = {"font.size": 10.5, "legend.frameon": False, "axes.formatter.useoffset": False, "axes.titlesize": 11}


def _png(height: float) -> Callable[[Callable[Concatenate[Figure, P], None]], Callable[P, bytes]]:
    """Turns a function that draws on a figure this many inches high into one that returns the picture."""

    def decorate(draw: Callable[Concatenate[Figure, P], None]) -> Callable[P, bytes]:
        @functools.wraps(draw)
        def render(*arguments: P.args, **named: P.kwargs) -> bytes:
            with style.context(["default", _STYLE]), io.BytesIO() as stream:
                figure = Figure((_WIDTH, height), _DPI, layout="compressed")
                draw(figure, *arguments, **named)
                figure.savefig(stream, format="png", bbox_inches="tight", metadata={"Software": None})
                return stream.getvalue()

        return render

    return decorate


def _limits(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Two percentiles that are never equal."""
    known = values[np.isfinite(values)]
    first, last = np.percentile(known, [low, high]).tolist() if known.size else (0.0, 1.0)
    return (first, last) if last > first else (first, first + (abs(first) or 1.0))


def _sky(figure: Figure, place: int, grid: Grid, image: np.ndarray, norm: Normalize, colours: str, label: str) -> Axes:
    """An image on celestial axes, averaged in blocks if it is larger than the picture."""
    step = -(-max(image.shape) // _MOST_PIXELS)
    padded = np.pad(image, [(0, -size % step) for size in image.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // step, step, -1, step)
    small = divide(np.nansum(blocks, axis=(1, 3)), np.isfinite(blocks).sum(axis=(1, 3)))
    axes = figure.add_subplot(place, projection=grid.wcs)
    extent = -0.5, padded.shape[1] - 0.5, -0.5, len(padded) - 0.5
    shown = axes.imshow(small, colours, norm, origin="lower", extent=extent)
    for coordinate in axes.coords:
        coordinate.set_ticklabel(exclude_overlapping=True)
    if grid.wcs.wcs.ctype[0].startswith("RA"):
        axes.set(xlabel="RA", ylabel="Dec")
    ticks = [float(f"{each:.3g}") for each in norm.inverse(np.linspace(0.02, 0.98, 6))]
    figure.colorbar(shown, label=label, ticks=ticks if isinstance(norm, ImageNormalize) else None, format="%g")
    return axes


@_png(7.0)
def sky_map(figure: Figure, mosaic: Mosaic, fwhm: float) -> None:
    """With a circle `fwhm` arcsec across, unless that is 0."""
    (low, high) = _limits(mosaic.sci, 0.5, 99.9)
    (_, sky) = _limits(mosaic.sci, 0.5, 50)
    knee = float(np.clip(2 * (sky - low) / (high - low), 1e-3, 1))
    norm = ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(knee))
    axes = _sky(figure, 111, mosaic.grid, mosaic.sci, norm, "inferno", "Surface brightness (MJy/sr)")
    if fwhm:
        radius = fwhm / mosaic.grid.pixel_size / 2
        inset = radius + 0.03 * min(mosaic.sci.shape)
        axes.add_patch(Circle((inset, inset), radius, facecolor="white", edgecolor="black", linewidth=0.7))


@_png(4.2)
def depth(figure: Figure, mosaic: Mosaic) -> None:
    coverage = np.where(mosaic.cov > 0, mosaic.cov, np.nan)
    _sky(figure, 121, mosaic.grid, coverage, Normalize(0, _limits(coverage, 0, 100)[1]), "viridis", "Coverage (frames)")
    _sky(figure, 122, mosaic.grid, mosaic.err, Normalize(*_limits(mosaic.err, 0, 98)), "cividis", "Error (MJy/sr)")


@_png(4.0)
def spectrum(figure: Figure, found: Spectrum) -> None:
    value, error = found.flux if found.calibrated else found.signal
    axes = figure.subplots()
    axes.errorbar(found.wavelength, value, error, fmt="o-", color=_DATA, markersize=4, linewidth=1)
    axes.set(xlabel="Wavelength (µm)", ylabel="Flux density (Jy)" if found.calibrated else "Signal (uncalibrated)")


@_png(3.0)
def stim_history(figure: Figure, minutes: np.ndarray, aorkeys: np.ndarray, history: FlashHistory) -> None:
    """`minutes` and `aorkeys` are by DCE."""
    axes = figure.subplots()
    used = history.state == FlashState.GOOD
    at = minutes[history.dce]
    breaks = np.flatnonzero(np.diff(aorkeys)) + 1
    curve = (np.insert(each, breaks, np.nan) for each in (minutes, history.curve))
    axes.plot(*curve, color=_MODEL, label="Interpolated")
    axes.errorbar(at[used], history.signal[used], history.error[used], fmt="o", ms=4, color=_DATA, label="Used")
    if not used.all():
        # Some have no signal, and a corrupt one may be far off the scale.
        low = np.full((~used).sum(), 0.04)
        axes.plot(at[~used], low, "x", color=_BAD, transform=axes.get_xaxis_transform(), label="Not used")
    axes.set(xlabel="Time, without the pauses between AORs (min)" if len(breaks) else "Time (min)")
    axes.set(ylabel="Stim signal (DN/s)", ymargin=0.15)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


@_png(4.0)
def latent_fit(figure: Figure, curve: LatentCurve, cause: str) -> None:
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.errorbar(curve.time, 100 * curve.observed, 100 * curve.error, fmt="o", ms=4, color=_DATA, label="Measured")
    top.plot(curve.time, 100 * curve.model, color=_MODEL, label="Model")
    top.set(ylabel=f"Latent (% of {cause})")
    top.legend()
    bottom.axhline(0, color=_MODEL)
    bottom.errorbar(curve.time, 100 * curve.residual, 100 * curve.error, fmt="o", ms=4, color=_DATA)
    bottom.set(xlabel=f"Time since the {cause} (s)", ylabel="Residual (%)")


def _by_pixel(axes: Axes, image: np.ndarray, label: str, colours: str, limits: tuple[float, float]) -> None:
    """An image of the array, with pixels counted from 1."""
    rows, columns = image.shape
    extent = 0.5, columns + 0.5, 0.5, rows + 0.5
    shown = axes.imshow(image, colours, Normalize(*limits), origin="lower", extent=extent, interpolation="nearest")
    axes.set(xlabel="x", ylabel="y", facecolor="#b8bcc2", aspect="equal" if rows == columns else "auto")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(4, integer=True))
    axes.figure.colorbar(shown, ax=axes, label=label)


@_png(3.0)
def jumps(figure: Figure, sizes: np.ndarray, rate_by_dce: np.ndarray, rate_by_pixel: np.ndarray) -> None:
    """Sizes are in DN, and rates in jumps per pixel per second."""
    figure.set_layout_engine("constrained")
    by_size, by_dce, by_pixel = figure.subplots(1, 3)
    sizes = np.clip(np.abs(sizes[np.isfinite(sizes)]), 1, None)
    by_size.hist(sizes, np.geomspace(sizes.min(initial=10), sizes.max(initial=100), 30), color=_DATA)
    by_size.set(xscale="log", xlabel="Size (DN)", ylabel="Jumps")
    by_dce.plot(np.arange(len(rate_by_dce)) + 1, rate_by_dce, ".", markersize=3, color=_DATA)
    by_dce.set(xlabel="DCE, in time order", ylabel="Jumps per pixel per s")
    by_dce.set_ylim(0, 1.15 * _limits(rate_by_dce, 0, 100)[1])
    _by_pixel(by_pixel, rate_by_pixel, "Jumps per s", "viridis", (0, _limits(rate_by_pixel, 0, 100)[1]))


@_png(5.4)
def against_bcds(figure: Figure, agreement: Agreement) -> None:
    figure.set_layout_engine("constrained")
    # Wide enough that a sound reduction looks pale and flat, however small its differences are.
    least_offset = 0.03 * abs(float(np.nan_to_num(agreement.background)))
    rows = (
        ("Ours / BCD − 1 (%)", 100 * (agreement.pixel_ratio - 1), 100 * (agreement.dce_ratio - 1), 3.0),
        ("Ours − BCD (MJy/sr)", agreement.pixel_offset, agreement.dce_offset, least_offset),
    )
    for (left, right), (label, by_pixel, by_dce, least) in zip(
        figure.subplots(2, 2, width_ratios=(1, 2)), rows, strict=True
    ):
        reach = max(least, _limits(np.abs(by_pixel), 0, 99)[1])
        _by_pixel(left, by_pixel, label, "RdBu_r", (-reach, reach))
        right.plot(np.arange(len(by_dce)) + 1, by_dce, ".", markersize=3, color=_DATA)
        reach = 1.1 * max(least, _limits(np.abs(by_dce), 0, 100)[1])
        right.set(xlabel="DCE, in time order", ylabel=label, ylim=(-reach, reach))
