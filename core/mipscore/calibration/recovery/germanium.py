"""The dark and the illumination correction at 70 and 160 µm, from x = DARK + IC × b in every pixel.

Here x is our slope over the stim, and b is the BCD over its flux factor. Their means give one equation for the two
unknowns. Sources give the other, and so does the noise, which both reductions take from the same ramps.

A measurement counts as a source by the brightness of its neighbours, so that its own noise does not bias the fit.
The estimate from the shared noise is good to about 5%. Latents are allowed for in the fit, whether or not the BCDs
still contain them.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.calibration.recovery.sources import source_signal
from mipscore.robust import divide, nanmedian, robust_std

TYPICAL_DARK = {70: 0.0075, 160: 0.025}
"""Stim units, as measured in the telescope's checkout."""
_DARK_SPREAD = 0.4
"""From pixel to pixel, as a fraction of the typical dark."""
_ILLUMINATION_LEVEL_ERROR = 0.1
"""Of the assumption that the illumination correction has a median of 1."""
_NOISE_RATIO_ERROR = 0.05
"""Of the assumption that the BCDs follow our noise one to one. It holds exactly only if our slopes are optimal."""
_LATENT_TIMES = np.array([4.0, 16.0])
"""s. Decays with these time constants are fitted and set aside, as the BCDs may hold any share of the latents."""
_CLIP = 4.0
_DETECTION = 5.0
_FEWEST = 4


@dataclass(frozen=True, eq=False)
class GeCalibration:
    """Images (y, x), NaN where a pixel has too few values."""

    dark: np.ndarray
    """Stim units."""
    illumination: np.ndarray
    scale_error: float
    """The fractional uncertainty that all fluxes share because the dark and the illumination are hard to separate."""


@dataclass(frozen=True, eq=False)
class _PixelFits:
    """For each pixel: the two reductions' levels long after a flash, and two values of IC with their weights."""

    ours: np.ndarray
    theirs: np.ndarray
    by_sources: np.ndarray
    source_weight: np.ndarray
    by_noise: np.ndarray
    noise_weight: np.ndarray


def _detrend(values: np.ndarray, weight: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a level and the latent `terms` (DCE, term) to each pixel. Returns the levels and the residuals."""
    gram = np.einsum("np,nij->pij", weight, terms[:, :, None] * terms[:, None], optimize=True)
    # A slight pull to zero, for latent terms that no DCE shows.
    gram += 1e-4 * gram[:, :1, :1] * np.diag([0, *np.ones(terms.shape[1] - 1)]) + 1e-30 * np.eye(terms.shape[1])
    fitted = np.linalg.solve(gram, ((weight * values).T @ terms)[..., None])[..., 0]
    return fitted[:, 0], values - terms @ fitted.T


def _slope_by_noise(x: np.ndarray, b: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """IC and its weight, from the changes between successive DCEs, in which differences of the stims cancel."""
    pairs = usable[1:] & usable[:-1]
    dx = np.diff(x, axis=0) * pairs
    db = np.diff(b, axis=0) * pairs
    count = pairs.sum(axis=0)
    leverage = (dx * dx).sum(axis=0)
    inverse = divide((dx * db).sum(axis=0), leverage)
    # Successive changes share a DCE, which adds half to the variance.
    variance = 1.5 * divide(((db - inverse * dx) ** 2).sum(axis=0), leverage * (count - 2))
    known = (inverse > _DETECTION * np.sqrt(variance)) & (count > 2 * _FEWEST)
    slope = divide(np.ones(1), np.where(known, inverse, 1))
    return slope, np.where(known, 1 / (variance * slope**4 + (0.02 * slope) ** 2), 0)


def _gather(x: np.ndarray, b: np.ndarray, signal: np.ndarray, since_flash: np.ndarray) -> _PixelFits:
    """From (DCE, pixel) arrays, with NaN for no value."""
    terms = np.column_stack([np.ones(len(x)), np.exp(-np.minimum(since_flash[:, None] / _LATENT_TIMES, 40))])
    terms = terms if len(x) > 4 * _FEWEST else terms[:, :1]
    slope = np.nan_to_num(divide(robust_std(np.diff(x, axis=0), 0), robust_std(np.diff(b, axis=0), 0)), nan=1)
    residual = x - slope * b - nanmedian(x - slope * b, axis=0)
    known = np.isfinite(residual)
    excess = np.nan_to_num(np.abs(x - nanmedian(x, axis=0)))
    x = np.nan_to_num(x)
    b = np.nan_to_num(b)
    # Bright sources may differ by this fraction: at first because the slope is rough, at last by their nonlinearity.
    for slack in (0.3, 0.1, 0.02, 0.02):
        noise = np.nan_to_num(robust_std(np.where(known, residual, np.nan), axis=0)) + 1e-7
        kept = known & (residual**2 < _CLIP**2 * (noise**2 + (slack * excess) ** 2))
        weight = np.where(kept, 1 / (noise**2 + (slack * signal) ** 2), 0)
        ours, dx = _detrend(x, weight, terms)
        theirs, db = _detrend(b, weight, terms)
        _, dz = _detrend(signal, weight, terms)
        response = (weight * dz * db).sum(axis=0)
        spread = (weight * dz * dz).sum(axis=0)
        scatter = divide((weight * db * db).sum(axis=0), kept.sum(axis=0), fill=0)
        detected = (response > _DETECTION * np.sqrt(spread * scatter)) & (kept & (signal != 0)).any(axis=0)
        by_sources = divide((weight * dz * dx).sum(axis=0), np.where(detected, response, 0), fill=1)
        # The residuals are correlated in time, through the stims; hence the 2.
        variance = 2 * divide(spread, response**2, fill=1) + (0.005 * by_sources) ** 2
        source_weight = np.where(detected, 1 / variance, 0)
        by_noise, noise_weight = _slope_by_noise(dx, db, kept & (signal == 0))
        slope = np.where(detected, by_sources, np.where(noise_weight > 0, by_noise, slope))
        residual = dx - slope * db
    ours[kept.sum(axis=0) < _FEWEST - 1] = np.nan
    return _PixelFits(ours, theirs, by_sources, source_weight, by_noise, noise_weight)


def _separate(seen: _PixelFits, dark: np.ndarray, dark_spread: float, dark_error: float) -> tuple[np.ndarray, float]:
    """Each pixel's IC, and the fractional error of their common scale.

    The darks scatter by `dark_spread` about `dark` plus a constant, which is known to `dark_error`.
    """
    from scipy.optimize import least_squares

    use = np.isfinite(seen.ours - dark)
    level = (seen.ours - dark)[use] / dark_spread
    theirs = seen.theirs[use] / dark_spread
    by_sources = seen.by_sources[use]
    by_noise = seen.by_noise[use]
    source_root = np.sqrt(seen.source_weight[use])
    noise_root = np.sqrt(seen.noise_weight[use])

    def solve(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the constant and the noise ratio at `shifts` σ from their priors: IC, and every residual in σ."""
        measured = [level - shifts[0] * dark_error / dark_spread, source_root * by_sources]
        measured += [noise_root * by_noise * (1 + shifts[1] * _NOISE_RATIO_ERROR), np.ones(len(level))]
        design = np.array([theirs, source_root, noise_root, np.ones(len(level))])
        slope = (design * measured).sum(axis=0) / (design**2).sum(axis=0)
        from_one = np.mean(np.sort(slope)[len(slope) // 4 : len(slope) - len(slope) // 4]) - 1
        return slope, np.concatenate(
            [(measured - design * slope).ravel(), shifts, [from_one / _ILLUMINATION_LEVEL_ERROR]]
        )

    best = least_squares(lambda shifts: solve(shifts)[1], np.zeros(2), loss="soft_l1", f_scale=2.0, diff_step=1e-3)
    slope = solve(best.x)[0]
    gradient = np.array([np.median(solve(best.x + step)[0] / slope - 1) for step in 0.1 * np.eye(2)]) / 0.1
    variance = gradient @ np.linalg.pinv(best.jac.T @ best.jac) @ gradient
    whole = np.full(len(use), np.nan)
    whole[use] = np.where(slope > 0, slope, np.nan)
    return whole, float(np.sqrt(variance))


def recover_germanium(
    ours: np.ndarray,
    theirs: np.ndarray,
    since_flash: np.ndarray,
    band: int,
    *,
    dark: np.ndarray | None = None,
    illumination: np.ndarray | None = None,
) -> GeCalibration | None:
    """Find the dark, the illumination correction or both.

    Parameters
    ----------
    ours, theirs
        (DCE, y, x), in stim units: our slope over the stim, and the BCD over its flux factor.
    since_flash
        (DCE,): s since the latest stim flash.
    band
        70 or 160.
    dark, illumination
        (y, x): whichever is known already.

    Returns
    -------
    GeCalibration or None
        None if hardly any pixel has values in both.
    """
    live = np.isfinite(ours + theirs).sum(axis=0) >= _FEWEST
    if live.sum() < _FEWEST:
        return None
    signal = source_signal(theirs - nanmedian(theirs, axis=0))
    x = ours[:, live].astype(float)
    b = theirs[:, live].astype(float)
    signal = signal[:, live].astype(float)
    seen = _gather(x, b, signal, since_flash)
    typical = TYPICAL_DARK[band]
    if illumination is not None:
        slope = illumination[live]
        scale_error = 0.0
    elif dark is not None:
        slope, scale_error = _separate(seen, dark[live], 0.03 * typical, 0.0)
    else:
        slope, scale_error = _separate(seen, np.full(live.sum(), typical), _DARK_SPREAD * typical, typical)
    images = np.full((2, *live.shape), np.nan, np.float32)
    images[:, live] = seen.ours - slope * seen.theirs, slope
    return GeCalibration(images[0], images[1], scale_error)
