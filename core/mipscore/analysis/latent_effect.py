"""What the latent's parameters do to a source's flux and to the stripes, measured on a mosaic and estimated for others.

Both figures are weighted sums of the mosaic's pixels, and so of the frames. A latent is linear in its
`model_coefficients`, so one small matrix gives the change for any other model without a rerun. That estimate leaves
out whatever the redundancy step, the filters and the outlier rejection would do differently.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.analysis.sky.photometry import JY_PER_SQUARE_ARCSEC
from mipscore.analysis.sky.profiles import brightest, centroid
from mipscore.analysis.vetting.source import ChosenSource, measure_source, usual_aperture
from mipscore.calibration.latents.fold import model_coefficients
from mipscore.calibration.latents.model import LatentModel, LatentSettings
from mipscore.calibration.latents.stim_fit import basis_in_dces
from mipscore.mosaic.coadd import Mosaic, coadd_weights
from mipscore.mosaic.geometry.cells import smooth
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Tile
from mipscore.pipeline.result import Result
from mipscore.robust import divide

_WIDTH = 2.0
"""Beams: the σ of the smoothing that stands for the sky around a stripe."""
_ROUGH = 2.0
"""Sky that is this many times rougher than the median holds a source."""
_BLOCK = 12
"""Beams: squares of this side count as independent."""
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class LatentEffect:
    """NaN stands for what cannot be measured."""

    flux: float
    """Jy in the source's aperture."""
    flux_error: float
    stripes: float
    """MJy/sr: the rms of the part of the mosaic that follows the flashes; negative if it is dark after them."""
    stripes_error: float


@dataclass(frozen=True, eq=False)
class EffectEstimator:
    measured: LatentEffect
    """On the finished mosaic."""
    live: np.ndarray
    coefficients: np.ndarray | None = None
    """Those of the latent that was subtracted."""
    response: np.ndarray | None = None
    """(2, pixel, 2 × basis): what each coefficient takes from the flux and from the stripes."""

    def estimate(self, model: LatentModel) -> LatentEffect | None:
        """The effect if `model` were subtracted instead. None at 24 µm, or if no latent is subtracted."""
        if self.response is None:
            return None
        flux, stripes = np.tensordot(self.response, model_coefficients(model, self.live) - self.coefficients).tolist()
        return replace(self.measured, flux=self.measured.flux - flux, stripes=self.measured.stripes - stripes)


def source_near(result: Result, pixel: tuple[float, float] | None = None) -> ChosenSource:
    """The source at a mosaic's (x, y), or else its brightest, with the usual aperture."""
    mosaic = result.sky.mosaic
    array = result.observation.array
    ra, dec = mosaic.grid.to_sky(*centroid(mosaic, *(pixel or brightest(mosaic)), 2 * array.fwhm))
    return ChosenSource((float(ra), float(dec)), usual_aperture(array))


def study_latent_effect(result: Result, source: ChosenSource) -> EffectEstimator:
    """Measure the source and the stripes on a result, and prepare the estimate for other latents."""
    observation = result.observation
    calibrated = result.calibrated
    sky = result.sky
    photometry = measure_source(result, source)
    live = ~observation.dead
    settings = result.plan[LatentSettings]
    measured = LatentEffect(photometry.flux, photometry.error, math.nan, math.nan)
    latents = calibrated.latents
    flashes = calibrated.flashes
    if latents is None or flashes is None:
        return EffectEstimator(measured, live)
    basis = basis_in_dces(observation, flashes, settings.stim_length)
    # The stripes are sought in a shape that no hand value changes.
    typical = LatentModel.uniform((1, 1), 1.0, float(np.median(latents.fitted.tau1[live])), "")
    shape = basis @ model_coefficients(typical, np.ones((1, 1), bool))[0]
    cube = np.broadcast_to(shape.astype(np.float32)[:, None, None], sky.frames.sci.shape)
    pattern = divide(*sky.overlaps.accumulate(cube, sky.usable))
    stripe_terms, stripes, error = _fit_stripes(
        sky.mosaic, pattern, observation.array.fwhm / sky.mosaic.grid.pixel_size
    )
    measured = replace(measured, stripes=stripes, stripes_error=error)
    if not settings.enabled:
        return EffectEstimator(measured, live)
    flash = observation.pending(settings.key)[:, None] * _flash_brightness(result, flashes.signal)[:, live]
    shares = _shares(result, (_aperture_terms(sky.mosaic, source), stripe_terms))
    response = np.stack([np.nan_to_num(each[:, live] * flash).T @ basis for each in shares])
    return EffectEstimator(measured, live, model_coefficients(latents.applied, live), response)


def _flash_brightness(result: Result, signal: np.ndarray) -> np.ndarray:
    """(DCE, y, x): the standard flash's `signal` in MJy/sr, which for BCDs it already is."""
    calibrated = result.calibrated
    if calibrated.stims is None or calibrated.flux_factor is None:
        return signal
    flat = calibrated.flats[:] if calibrated.flats else 1
    return divide(signal * calibrated.flux_factor, calibrated.stims.signal * flat)


def _shares(result: Result, terms: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(DCE, y, x): each measurement's coefficient in Σ terms × mosaic, for two images of terms."""
    sky = result.sky
    weights = coadd_weights(sky.frames.sci, sky.frames.err, sky.usable, sky.coadding)

    def work(tile: Tile) -> np.ndarray:
        weight = weights.at(tile.samples)[:, 1]
        total = tile.gather(weight)
        return np.column_stack([tile.spread(divide(each[tile.window], total))[:, 0] * weight for each in terms])

    return sky.overlaps.tally(work)


def _distances(grid: Grid, source: ChosenSource) -> np.ndarray:
    """(y, x): arcsec from the source."""
    x, y = map(float, grid.to_pixel(*source.position))
    rows, columns = np.indices(grid.shape)
    return np.nan_to_num(np.hypot(*np.tensordot(grid.scale_at(x, y), [columns - x, rows - y], 1)), nan=np.inf)


def _aperture_terms(mosaic: Mosaic, source: ChosenSource) -> np.ndarray:
    """(y, x): Jy for each MJy/sr. The edges are approximate, which is enough for a change of flux."""
    aperture = source.aperture
    size = mosaic.grid.pixel_size
    distance = _distances(mosaic.grid, source)

    def disc(radius: float) -> np.ndarray:
        return np.where(np.isfinite(mosaic.sci), np.clip((radius - distance) / size + 0.5, 0, 1), 0)

    inside = disc(aperture.radius)
    ring = disc(aperture.outer) - disc(aperture.inner) if aperture.outer > 0 else np.zeros_like(inside)
    return (inside - inside.sum() * ring / (ring.sum() or 1)) * size**2 * JY_PER_SQUARE_ARCSEC


def _fit_stripes(mosaic: Mosaic, pattern: np.ndarray, beam: float) -> tuple[np.ndarray, float, float]:
    """Fit `pattern` (y, x) to the mosaic away from its sources, each less its own surroundings.

    Returns the fit's coefficient for each pixel, the rms of the fitted pattern in MJy/sr, and its error, which comes
    from the scatter between parts of the mosaic and so includes the real sky's structure.
    """
    seen = np.isfinite(mosaic.sci) & np.isfinite(pattern)
    sci = np.where(seen, mosaic.sci, 0.0)
    pattern = np.where(seen, pattern, 0.0)
    nothing = (np.zeros(sci.shape), math.nan, math.nan)
    blank = seen

    def around(image: np.ndarray, weight: np.ndarray, beams: float) -> np.ndarray:
        return np.nan_to_num(smooth(image, weight.astype(float), beams * beam)[0])

    for is_last in (False, False, True):
        sharp_sky = np.where(seen, sci - around(sci, blank, _WIDTH), 0)
        sharp = np.where(seen, pattern - around(pattern, blank, _WIDTH), 0)
        norm = np.sum(sharp[blank] ** 2)
        if not norm > 1e-12:
            return nothing
        amplitude = np.sum((sharp * sharp_sky)[blank]) / norm
        left = sharp_sky - amplitude * sharp
        if not is_last:  # sources are found with the stripes taken out, so that strong stripes are not masked
            roughness = around(np.abs(left), seen, 1.0)
            blank = seen & (roughness <= _ROUGH * np.median(roughness[seen]))
    scale = pattern[blank].std()
    side = math.ceil(_BLOCK * beam)
    weighted = np.where(blank, sharp, 0) * scale / norm
    y, x = np.nonzero(blank)
    blocks = np.bincount(y // side * sci.shape[1] + x // side, (weighted * left)[blank])
    if np.count_nonzero(blocks) < _FEWEST_BLOCKS:
        return nothing
    # Taking the surroundings from the mosaic is the same as taking its transpose from the coefficients.
    nearby = smooth(sci, blank.astype(float), _WIDTH * beam)[1]
    surroundings = smooth(sci, divide(weighted, nearby, fill=0), _WIDTH * beam)[1]
    terms = weighted - np.where(blank, surroundings, 0)
    return terms, float(amplitude * scale), float(np.sqrt(np.sum(blocks**2)))
