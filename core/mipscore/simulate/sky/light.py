"""The light that reaches the pixels in each DCE, in any mode."""

from functools import cached_property

import numpy as np
from scipy.ndimage import spline_filter

from mipscore.compiling import kernel
from mipscore.instrument.optics import FWHM_PER_SIGMA
from mipscore.simulate.geometry import ARCSEC, frame_axes, pixel_samples
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.sky.sed import slit_images
from mipscore.simulate.sky.true_sky import JY_PER_ARCSEC2, TrueSky

_STEADY_LEVELS = np.array([1.05, 0.7, 0.95, 0.85])
_SPLINE_ORDER = 2
"""Linear interpolation would be wrong by up to 1% on the peak of a star."""


@kernel()
def _sample_spline(spline: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """As `scipy.ndimage.map_coordinates` on the coefficients of a quadratic spline, and several times faster.

    The sky reaches well beyond every pixel, so its edges need no care beyond staying inside the array.
    """
    for i in range(len(values)):
        y = min(max(int(rows[i] + 0.5), 1), spline.shape[0] - 2)
        x = min(max(int(columns[i] + 0.5), 1), spline.shape[1] - 2)
        dy = rows[i] - y
        dx = columns[i] - x
        along_y = 0.5 * (0.5 - dy) * (0.5 - dy), 0.75 - dy * dy, 0.5 * (0.5 + dy) * (0.5 + dy)
        left = 0.5 * (0.5 - dx) * (0.5 - dx)
        middle = 0.75 - dx * dx
        right = 0.5 * (0.5 + dx) * (0.5 + dx)
        total = 0.0
        for step in range(3):
            row = y + step - 1
            total += along_y[step] * (left * spline[row, x - 1] + middle * spline[row, x] + right * spline[row, x + 1])
        values[i] = total


class Light:
    """Brightness in MJy/sr, (DCE, pixel), for the pixels given by flat index."""

    def __init__(self, simulation: Simulation, sky: TrueSky, pixels: np.ndarray) -> None:
        self._simulation = simulation
        self._sky = sky
        self._pixels = pixels
        self._directions, self._weights = pixel_samples(simulation, pixels)

    def total(self, dces: np.ndarray) -> np.ndarray:
        if self._simulation.mode == "sed":
            background, source = slit_images(self._simulation, dces)
            return self._select(background + source)
        light = self._seen(self._sky_spline, dces) + np.float32(self._simulation.offset)
        self._add_transients(light, dces)
        return light

    def of_stars(self, dces: np.ndarray) -> np.ndarray:
        if self._simulation.mode == "sed":
            return self._select(slit_images(self._simulation, dces)[1])
        return self._seen(self._star_spline, dces)

    def _add_transients(self, light: np.ndarray, dces: np.ndarray) -> None:
        sigma = self._simulation.array.fwhm / FWHM_PER_SIGMA
        for source in self._simulation.sky.transients:
            since = self._simulation.plan.start + dces["time"] - source.epoch
            places = np.add((source.east, source.north), np.outer(since / 3600, source.motion)) @ self._sky.field.turn
            fluxes = source.flux * (1 + source.amplitude * np.cos(2 * np.pi * since / source.period))
            peaks = fluxes / (2 * np.pi * sigma**2 * JY_PER_ARCSEC2)
            for i in np.flatnonzero(~dces["chopped"]):
                u = self._directions[0] - (places[i, 0] - dces["u"][i]) * ARCSEC
                near = np.flatnonzero(np.abs(u[0]) < 6 * sigma * ARCSEC)
                v = self._directions[1][:, near] - (places[i, 1] - dces["v"][i]) * ARCSEC
                profile = np.exp(-0.5 * (u[:, near] ** 2 + v**2) / (sigma * ARCSEC) ** 2)
                light[i, near] += peaks[i] * (self._weights @ profile)

    def _select(self, images: np.ndarray) -> np.ndarray:
        return images.reshape(len(images), -1)[:, self._pixels].astype(np.float32)

    @cached_property
    def _sky_spline(self) -> np.ndarray:
        return spline_filter(self._sky.image, _SPLINE_ORDER, np.float32)

    @cached_property
    def _star_spline(self) -> np.ndarray:
        return spline_filter(self._sky.starlight, _SPLINE_ORDER, np.float32)

    def _seen(self, spline: np.ndarray, dces: np.ndarray) -> np.ndarray:
        """The mean over each pixel's area."""
        u, v, depth = np.moveaxis(frame_axes(dces).transpose(0, 2, 1) @ self._directions.reshape(3, -1), 1, 0)
        depth *= ARCSEC * self._sky.cell
        rows = v / depth + (spline.shape[0] - 1) / 2
        columns = u / depth + (spline.shape[1] - 1) / 2
        values = np.empty(rows.size, np.float32)
        _sample_spline(spline, rows.ravel(), columns.ravel(), values)
        means = self._weights.astype(np.float32) @ values.reshape(len(dces), len(self._weights), -1)
        no_sky = dces["chopped"] | (self._simulation.mode == "dark")
        return means * ~no_sky[:, None]


def steady_rate(dces: np.ndarray, full_scale: float) -> np.ndarray:
    """(DCE, 1): the DN/s of ramps that end a little above or below `full_scale` DN."""
    return (full_scale * _STEADY_LEVELS[dces["dcenum"] % len(_STEADY_LEVELS)] / dces["exptime"])[:, None]
