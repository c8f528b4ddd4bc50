"""Fit the PSF to point sources, each with its neighbours and a sloping sky."""

import math
from typing import NamedTuple

import numpy as np

from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.flux_errors import FluxError, flux_error
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import JY_PER_SQUARE_ARCSEC, aperture_shapes
from mipscore.analysis.sky.psf import Psf
from mipscore.instrument.pointing import unit_vectors
from mipscore.mosaic.coadd import Mosaic
from mipscore.parallel import Progress, no_progress
from mipscore.robust import robust_std

# Lengths are in units of the FWHM.
FIT_RADIUS = 2.0
"""It takes in the first ring."""
_FREE_WITHIN = 3.0
"""The fluxes of neighbours this near are fitted again with the source's."""
_SUBTRACTED_WITHIN = 12.0
"""Out to here, the light of other neighbours is subtracted as last fitted."""
_SAME_SOURCE = 0.3
_FARTHEST_MOVE = 0.6
_NUDGE = 0.02
LEAST_TO_CENTRE = 5.0
"""S/N. A fainter source would move to the nearest peak of the noise, and come out too bright."""
_STRETCH = 1.3
"""The factor by which the PSF is widened, to test whether a source is extended."""
_WORST_WIDTH = 0.6
"""How far a point source may seem to lie towards that wider PSF, or away from it."""


class Fit(NamedTuple):
    x: float
    y: float
    flux: float = math.nan
    """Jy; NaN if there are too few data."""
    error: FluxError = FluxError(math.nan, 0.0, False)
    is_poor: bool = False
    """Whether the source is clearly not a point."""


def depth_of(mosaic: Mosaic, window: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
    """Weights for the pixels. Unlike inverse variances, the coverage does not depend on a source's brightness."""
    return np.where(np.isfinite(mosaic.sci[window]), np.nan_to_num(mosaic.cov[window], nan=1.0), 0)


class _Stamp:
    """The pixels around one source, and the linear problem that they pose."""

    def __init__(self, sky: SkyMap, psf: Psf, x: float, y: float, *, others: list[Fit]) -> None:
        self._sky = sky
        self._psf = psf
        self._scale = sky.grid.scale_at(x, y)
        self.beam = psf.fwhm / math.sqrt(abs(np.linalg.det(self._scale)))
        self._window, inside, _ = aperture_shapes(sky.grid, x, y, Aperture(FIT_RADIUS * psf.fwhm))
        weight = inside * depth_of(sky.mosaic, self._window)
        self._used = weight > 0
        self._weight = weight[self._used]
        self._values = sky.mosaic.sci[self._window][self._used].astype(float)
        rows, columns = np.nonzero(self._used)
        self._y = rows + self._window[0].start
        self._x = columns + self._window[1].start
        self._columns = [np.ones(len(self._x)), self._x - x, self._y - y]
        fitted = [(x, y)]
        for other in others:
            place = other.x, other.y
            if math.dist(place, (x, y)) > _FREE_WITHIN * self.beam:
                self._values -= np.nan_to_num(other.flux) * self._star(*place)
            elif min(math.dist(place, each) for each in fitted) > _SAME_SOURCE * self.beam:
                self._columns.append(self._star(*place))
                fitted.append(place)
        self.is_usable = len(self._x) > len(self._columns) + 4 and self._from(x, y).min() < 0.75

    def _from(self, x: float, y: float) -> np.ndarray:
        return np.hypot(self._x - x, self._y - y) / self.beam

    def _star(self, x: float, y: float, stretch: float = 1.0) -> np.ndarray:
        """MJy/sr for 1 Jy."""
        return self._psf.at(self._x - x, self._y - y, self._scale / stretch) / (stretch**2 * JY_PER_SQUARE_ARCSEC)

    def _inverse(self, design: np.ndarray) -> np.ndarray:
        root = np.sqrt(self._weight)
        return np.linalg.pinv(design * root[:, None]) * root

    def _solve(self, x: float, y: float, *, free: bool) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix and its inverse. The flux comes first, then flux × the step in x and y if `free`."""
        nudge = _NUDGE * self.beam
        steps = [(nudge, 0), (0, nudge)] if free else []
        slopes = [(self._star(x + dx, y + dy) - self._star(x - dx, y - dy)) / (2 * nudge) for dx, dy in steps]
        design = np.column_stack([self._star(x, y), *slopes, *self._columns])
        return design, self._inverse(design)

    def centre(self, x: float, y: float) -> tuple[float, float] | None:
        """The best position near this one, by Gauss-Newton steps; None if there is none."""
        for _ in range(20):
            flux, *pull = self._solve(x, y, free=True)[1][:3] @ self._values
            if not flux > 0:
                break
            step = np.clip(np.array(pull) / flux, -0.25 * self.beam, 0.25 * self.beam)
            x = x + step[0]
            y = y + step[1]
            if math.hypot(*step) < 2e-3 * self.beam:
                return x, y
        return None

    def fit(self, x: float, y: float, *, free: bool) -> Fit:
        design, inverse = self._solve(x, y, free=free)
        best = inverse @ self._values
        residuals = self._values - design @ best
        terms = np.zeros(self._used.shape)
        terms[self._used] = inverse[0]
        scatter = float(robust_std(residuals))
        sky = self._sky
        flux = float(best[0])
        error = flux_error(terms, self._window, sky.mosaic, sky.array, *sky.error_model, scatter)
        # Where frames are few, a point source is blocky and leaves large residuals. Its width is steadier.
        wider = self._star(x, y, _STRETCH) - design[:, 0]
        to_width = self._inverse(np.column_stack([wider, design]))[0]
        width_error = error.total * np.linalg.norm(to_width) / np.linalg.norm(inverse[0])
        is_poor = abs(to_width @ self._values) > math.hypot(_WORST_WIDTH * flux, 4 * width_error)
        return Fit(x, y, flux, error, bool(is_poor))


def neighbours_within(sky: SkyMap, x: np.ndarray, y: np.ndarray, arcsec: float) -> list[list[int]]:
    """For each position, the indices of the others within this distance."""
    from scipy.spatial import KDTree

    placed = np.flatnonzero(np.isfinite(x + y))
    directions = unit_vectors(*sky.grid.to_sky(x[placed], y[placed]))
    found: list[list[int]] = [[] for _ in x]
    if not len(placed):
        return found
    for first, second in sorted(KDTree(directions).query_pairs(math.radians(arcsec / 3600))):
        found[placed[first]].append(placed[second])
        found[placed[second]].append(placed[first])
    return found


def fit_sources(sky: SkyMap, psf: Psf, x: np.ndarray, y: np.ndarray, *, progress: Progress = no_progress) -> list[Fit]:
    """Fit a point source near each position, in grid pixels. Those that are too faint to centre stay where they are."""
    fits = [Fit(*place) for place in zip(x.tolist(), y.tolist(), strict=True)]
    rows, columns = sky.grid.shape
    on_grid = (x > -1) & (x < columns) & (y > -1) & (y < rows)
    neighbours = neighbours_within(sky, x, y, _SUBTRACTED_WITHIN * psf.fwhm)
    # A second round gives each source its neighbours' fitted positions and fluxes.
    order = [*np.flatnonzero(on_grid), *(index for index in np.flatnonzero(on_grid) if neighbours[index])]
    for done, index in enumerate(order):
        progress(done / len(order))
        given = float(x[index]), float(y[index])
        stamp = _Stamp(sky, psf, *given, others=[fits[other] for other in neighbours[index]])
        if not stamp.is_usable:
            continue
        best = stamp.centre(*given)
        found = stamp.fit(*best, free=True) if best and math.dist(best, given) < _FARTHEST_MOVE * stamp.beam else None
        if found is None or found.flux < LEAST_TO_CENTRE * found.error.total:
            found = stamp.fit(*given, free=False)
        fits[index] = found
    return fits
