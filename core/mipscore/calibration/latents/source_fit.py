"""Fit the 24 µm latent to what follows bright, compact sources, and fold the data for hand tuning.

Each pixel is measured against a ring around it. That takes out the smooth sky, and since a latent has the shape of its
source, it scales both alike. Few pixels ever see a bright source, so one a1 and one τ1 serve the whole array.
"""

from dataclasses import dataclass, replace

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.calibration.latents.fold import BASIS_TAUS, FoldedLatent, basis_coefficients
from mipscore.calibration.latents.model import PAPER_VALUES, FitError, LatentModel, Parameter
from mipscore.calibration.latents.sources import Traps, hours_into_aor, sky_level, starlight
from mipscore.calibration.latents.uncertainty import allow_for_bias
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, no_progress
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide
from mipscore.spill import release

_RING = np.array([(0, 4), (3, 3), (4, 0), (3, -3), (0, -4), (-3, -3), (-4, 0), (-3, 3)])
_BRIGHT = 30.0
"""σ: a fainter source leaves too little to measure."""
_MOST_PIXELS = 1500
_LONGEST = 70.0
"""Seconds for which a source is followed."""
_EDGES = np.concatenate([np.arange(0, 20, 2.0), np.arange(20, _LONGEST, 5.0)])
_LARGEST = 0.08
"""As a fraction of the source: a larger signal is taken for another source."""
_FLOOR = 2e-4
"""As a fraction of the source: added to each error, so that no one pixel decides the fit."""
_TAUS = np.geomspace(2.0, 60.0, 241)
_PAPER_TAU_ERROR = 5.0
_FEWEST_SAMPLES = 12


@dataclass(frozen=True, eq=False)
class _Samples:
    """Measurements that follow a source in their pixel, as fractions of that source."""

    pixel: np.ndarray
    since: np.ndarray
    """s from the end of the source's DCE to the middle of this one."""
    value: np.ndarray
    weight: np.ndarray
    response: np.ndarray
    """(sample, 2 × basis)."""
    source_dce: np.ndarray


def _brightest_pixels(slopes: Slopes, flats: Flats, progress: Progress) -> np.ndarray:
    """(y, x): the pixels that saw the brightest sources."""
    peak = np.zeros(slopes.slope.shape[1:], np.float32)
    for dce, slope in enumerate(slopes.slope):
        excess = slope - sky_level(slope / flats[dce]) * flats[dce]
        light = starlight(excess)
        np.maximum(peak, light * (light == excess) * (light > _BRIGHT * sky_level(slopes.error[dce])), out=peak)
        if dce % 64 == 63:
            release(slopes.slope, slopes.error)
            progress(dce / len(slopes.slope) / 2)
    return peak > np.sort(peak, axis=None)[-_MOST_PIXELS - 1]


def _samples(
    observation: Observation, slopes: Slopes, flats: Flats, pixels: np.ndarray, progress: Progress
) -> _Samples:
    dces, (y, x), (rows, columns) = observation.dces, np.nonzero(pixels), observation.shape
    ring = (y + _RING[:, :1]).clip(0, rows - 1), (x + _RING[:, 1:]).clip(0, columns - 1)
    neighbours = (
        (y + np.array([[0], [0], [1], [-1]])).clip(0, rows - 1),
        (x + np.array([[1], [-1], [0], [0]])).clip(0, columns - 1),
    )
    a1, tau = PAPER_VALUES[24]
    basis, nominal = Traps(dces, np.tile(BASIS_TAUS, 2)), Traps(dces, np.array(tau))
    size, origin, hours, found = np.zeros(len(y)), np.zeros(len(y), int), hours_into_aor(dces), []
    ends = dces["time"] + dces["exptime"]
    for dce, row in enumerate(dces):
        image, flat = slopes.slope[dce] / flats[dce], flats[dce][y, x]
        around = image[ring]
        value, noise = (image[y, x] - around.mean(axis=0)) * flat, sky_level(slopes.error[dce])
        response, expected = basis.release(dce), nominal.release(dce)
        since = row["time"] + row["exptime"] / 2 - ends[origin]
        size[(since > _LONGEST) | (row["dcenum"] == 0)] = 0
        use = np.flatnonzero((size > 0) & (np.abs(value) < _LARGEST * size + 4 * noise) & (since > 0))
        if len(use):
            # The scatter on the ring shows how much the sky itself may add.
            variance = np.maximum(around[:, use].var(axis=0, ddof=1), noise**2) / size[use] ** 2 + _FLOOR**2
            found.append(
                (use, since[use], value[use] / size[use], 1 / variance, response[use] / size[use, None], origin[use])
            )
        source = np.nan_to_num(value - expected)
        is_star = (image[neighbours].max(axis=0) - around.mean(axis=0)) * flat > source / 4
        source *= is_star | (source < 5 * noise)
        basis.fill(source[:, None] * np.repeat([1, hours[dce]], len(BASIS_TAUS)))
        nominal.fill(a1 * source)
        is_new = (source > _BRIGHT * noise) & (source > size * np.exp((ends[origin] - ends[dce]).clip(None, 0) / tau))
        size[is_new], origin[is_new] = source[is_new], dce
        if dce % 64 == 63:
            release(slopes.slope, slopes.error)
            progress(0.5 + dce / len(dces) / 2)
    none = np.empty(0, int), np.empty(0), np.empty(0), np.empty(0), np.empty((0, 2 * len(BASIS_TAUS))), np.empty(0, int)
    return _Samples(*(np.concatenate(each) for each in zip(none, *found, strict=True)))


def _fit(samples: _Samples) -> tuple[float, float, float, np.ndarray]:
    """a1, its error, τ1, and the weights with outliers down-weighted. The paper's 12 ± 5 s is the prior on τ1."""
    response, shapes = samples.response[:, : len(BASIS_TAUS)], basis_coefficients(_TAUS)
    a1, tau = PAPER_VALUES[24]
    prior, residual = ((_TAUS - tau) / _PAPER_TAU_ERROR) ** 2, samples.value
    # The first pass has no model yet, so its outlier limit is wide.
    for tolerance in (a1, a1 / 4, a1 / 16, 0, 0, 0):
        weight = samples.weight / (1 + (residual**2 / (9 / samples.weight + tolerance**2)) ** 2)
        product = shapes @ (response.T @ (weight * samples.value))
        square = np.einsum("tk,kl,tl->t", shapes, (response.T * weight) @ response, shapes).clip(1e-30)
        best = int(np.argmin(prior - product**2 / square))
        a1 = product[best] / square[best]
        residual = samples.value - a1 * response @ shapes[best]
    # Where most samples were down-weighted, the model does not describe them.
    error = square[best] ** -0.5 if np.median(weight / samples.weight) > 0.5 else np.inf
    return float(a1), float(error), float(_TAUS[best]), weight


def _errors(samples: _Samples, weight: np.ndarray, a1: float, tau: float) -> dict[Parameter, float]:
    """The fractional errors of a1 and τ1. A source's pixels share their errors, so its samples count as one."""
    shape, longer = basis_coefficients(tau * np.array([1, 1.01]))
    slopes = a1 * samples.response[:, : len(BASIS_TAUS)] @ np.column_stack([shape, (longer - shape) / 0.01])
    covariance = np.linalg.pinv((slopes.T * weight) @ slopes + np.diag([0, (tau / _PAPER_TAU_ERROR) ** 2]))
    shifts = covariance @ (slopes.T * weight * (samples.value - slopes[:, 0]))
    scatter = [np.sum(np.bincount(samples.source_dce, each) ** 2) for each in shifts]
    a1_error, tau_error = np.sqrt(np.maximum(scatter, np.diag(covariance))).tolist()
    return {"a1": a1_error, "tau1": tau_error}


def _fold(samples: _Samples, weight: np.ndarray, pixels: np.ndarray) -> FoldedLatent:
    bins, which = np.unique(np.digitize(samples.since, _EDGES), return_inverse=True)
    shape = len(bins), int(pixels.sum())

    def summed(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(which * shape[1] + samples.pixel, weight * values, shape[0] * shape[1]).reshape(shape)

    total = summed(1.0).astype(float)
    response = np.stack([divide(summed(each), total, fill=0) for each in samples.response.T], axis=-1)
    time = divide(summed(samples.since).sum(axis=1), total.sum(axis=1))
    observed = divide(summed(samples.value), total, fill=0)
    # A bin whose error exceeds any likely latent would only stretch the plot.
    precise = total.sum(axis=1) > PAPER_VALUES[24][0] ** -2
    time, observed, total, response = (each[precise] for each in (time, observed, total, response))
    return FoldedLatent(pixels, time, observed, total, response, len(np.unique(samples.source_dce)))


def study_source_latents(
    observation: Observation, slopes: Slopes, flats: Flats, progress: Progress = no_progress
) -> tuple[LatentModel | None, FoldedLatent]:
    """The fit, or None if the data cannot improve on the paper's values; and the folded data of the pixels with any."""
    pixels = _brightest_pixels(slopes, flats, progress)
    samples = _samples(observation, slopes, flats, pixels, progress)
    release(slopes.slope, slopes.error)
    if len(samples.value) < _FEWEST_SAMPLES:
        return None, _fold(samples, samples.weight, pixels)
    a1, error, tau, weight = _fit(samples)
    folded = _fold(samples, weight, pixels)
    if error > PAPER_VALUES[24][0] / 5 or not -3 * error - _FLOOR < a1 < 2 * _LARGEST:
        return None, folded
    origin = f"fitted to the sources in {folded.cycles} DCEs"
    shared, none = _errors(samples, weight, a1, tau) if a1 > 0 else {}, np.zeros(observation.shape)
    model = LatentModel.uniform(observation.shape, max(a1, 0.0), tau, origin)
    model = replace(model, errors={name: FitError(each, none) for name, each in shared.items()})
    return allow_for_bias(model, folded, 24), folded
