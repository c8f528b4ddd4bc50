"""Fit the 24 µm latent to what follows bright, compact sources, and fold the data for hand tuning.

Each pixel is measured against a ring around it. That takes out the smooth sky, and since a latent has the shape of
its source, it scales both alike. Few pixels ever see a bright source, so one a1 and one τ1 serve the whole array.

The fit uses pixels that have just seen a source above 30σ. The paper's 12 ± 5 s is the prior on τ1.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.calibration.latents.fold import BASIS_TAUS, FoldedLatent, basis_coefficients
from mipscore.calibration.latents.model import PAPER_VALUES, FitError, LatentModel, Parameter
from mipscore.calibration.latents.sources import fading, hours_into_aor, sky_level, starlight
from mipscore.calibration.latents.uncertainty import allow_for_bias
from mipscore.compiling import kernel
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, no_progress, part_of
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide
from mipscore.spill import over_frames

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


def _brightest_pixels(slopes: Slopes, flats: Flats, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """(y, x): the pixels that saw the brightest sources. Also (DCE,): the typical error."""
    noise = np.empty(len(slopes.slope))

    def work(some: slice) -> np.ndarray:
        peak = np.zeros(slopes.slope.shape[1:], np.float32)
        for dce in range(some.start, some.stop):
            slope = slopes.slope[dce]
            flat = flats[dce]
            noise[dce] = sky_level(slopes.error[dce])
            excess = slope - sky_level(slope, flat) * flat
            light = starlight(excess)
            np.maximum(peak, light, out=peak, where=(light == excess) & (light > float(_BRIGHT * noise[dce])))
        return peak

    peak = np.maximum.reduce(over_frames(work, slopes.slope, slopes.error, progress=progress))
    return peak > np.sort(peak, axis=None)[-_MOST_PIXELS - 1], noise


@kernel(error_model="numpy")
def _contrasts(slopes: np.ndarray, planes: np.ndarray, plane_of: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(DCE, pixel, 3): its excess over its ring, that of its brightest neighbour, and the variance on the ring.

    Images are flat here. Each row of `places` lists a pixel, its four neighbours and its ring.
    """
    found = np.empty((len(slopes), len(places), 3), np.float32)
    values = np.empty(places.shape[1], np.float32)
    for dce in range(len(slopes)):
        slope = slopes[dce]
        flat = planes[plane_of[dce]]
        for n in range(len(places)):
            for k in range(len(values)):
                values[k] = slope[places[n, k]] / flat[places[n, k]]
            level = scatter = 0.0
            for k in range(5, 5 + len(_RING)):
                level += values[k] / len(_RING)
            for k in range(5, 5 + len(_RING)):
                scatter += (values[k] - level) ** 2
            beside = np.maximum(np.maximum(values[1], values[2]), np.maximum(values[3], values[4]))
            found[dce, n, 0] = (values[0] - level) * flat[places[n, 0]]
            found[dce, n, 1] = (beside - level) * flat[places[n, 0]]
            found[dce, n, 2] = scatter / (len(_RING) - 1)
    return found


@kernel(error_model="numpy")
def _follow(
    contrasts: np.ndarray, facts: np.ndarray, mean: np.ndarray, left: np.ndarray, a1: float, tau: float
) -> np.ndarray:
    """Follow each pixel's sources through the DCEs. Each row returned holds one sample, in the order of `_Samples`.

    `facts` holds each DCE's middle and end in s, hours into the AOR, noise, and 1 if it follows a bias boost. `mean`
    and `left` are from `fading`, for the basis twice and then for the nominal τ.
    """
    count = contrasts.shape[1]
    terms = mean.shape[1] - 1
    held = np.zeros((count, terms + 1))
    size = np.zeros(count)
    origin = np.zeros(count, np.int64)
    lost_at = np.full(count, -np.inf)
    rows = np.empty((count, terms + 5))
    found = 0
    for dce in range(len(contrasts)):
        middle = facts[dce, 0]
        end = facts[dce, 1]
        hours = facts[dce, 2]
        noise = facts[dce, 3]
        if found + count > len(rows):
            rows = np.concatenate((rows, rows))
        for n in range(count):
            value = contrasts[dce, n, 0]
            beside = contrasts[dce, n, 1]
            scatter = contrasts[dce, n, 2]
            since = middle - facts[origin[n], 1]
            # A pixel with no value may have been overexposed, and its latent would be put down to a fainter source.
            if not math.isfinite(value):
                lost_at[n] = end
            if since > _LONGEST or facts[dce, 4] or middle - lost_at[n] < _LONGEST:
                size[n] = 0
            if size[n] > 0 and abs(value) < _LARGEST * size[n] + 4 * noise and since > 0:
                # The scatter on the ring shows how much the sky itself may add.
                variance = max(scatter, noise**2) / size[n] ** 2 + _FLOOR**2
                row = rows[found]
                row[0] = n
                row[1] = since
                row[2] = value / size[n]
                row[3] = 1 / variance
                row[-1] = origin[n]
                for k in range(terms):
                    row[4 + k] = held[n, k] * mean[dce, k] / size[n]
                found += 1
            source = value - a1 * held[n, terms] * mean[dce, terms]
            if not (math.isfinite(source) and (beside > source / 4 or source < 5 * noise)):
                source = 0.0
            for k in range(terms + 1):
                held[n, k] = held[n, k] * left[dce, k] + (source * hours if terms // 2 <= k < terms else source)
            if source > _BRIGHT * noise and source > size[n] * math.exp(min(facts[origin[n], 1] - end, 0.0) / tau):
                size[n] = source
                origin[n] = dce
    return rows[:found]


def _samples(
    observation: Observation, slopes: Slopes, flats: Flats, *, pixels: np.ndarray, noise: np.ndarray, progress: Progress
) -> _Samples:
    dces = observation.dces
    (y, x) = np.nonzero(pixels)
    up, right = np.vstack([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), _RING]).T
    places = np.ravel_multi_index((y[:, None] + up, x[:, None] + right), pixels.shape, mode="clip").astype(np.uint32)
    planes = flats.planes.reshape(-1, pixels.size)
    contrasts = np.empty((len(dces), len(y), 3), np.float32)

    def work(some: slice) -> None:
        images = np.ascontiguousarray(slopes.slope[some]).reshape(-1, pixels.size)
        contrasts[some] = _contrasts(images, planes, flats.plane_of[some], places)

    over_frames(work, slopes.slope, progress=progress)
    a1, tau = PAPER_VALUES[24]
    middles = dces["time"] + dces["exptime"] / 2
    ends = dces["time"] + dces["exptime"]
    facts = np.column_stack([middles, ends, hours_into_aor(dces), noise, dces["dcenum"] == 0])
    rows = _follow(contrasts, facts, *fading(dces, np.r_[BASIS_TAUS, BASIS_TAUS, tau]), a1, tau)
    return _Samples(rows[:, 0].astype(int), rows[:, 1], rows[:, 2], rows[:, 3], rows[:, 4:-1], rows[:, -1].astype(int))


def _fit(samples: _Samples) -> tuple[float, float, float, np.ndarray]:
    """a1, its error, τ1, and the weights with outliers down-weighted. The paper's 12 ± 5 s is the prior on τ1."""
    response = samples.response[:, : len(BASIS_TAUS)]
    shapes = basis_coefficients(_TAUS)
    a1, tau = PAPER_VALUES[24]
    prior = ((_TAUS - tau) / _PAPER_TAU_ERROR) ** 2
    residual = samples.value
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
    cycles = len(np.unique(samples.source_dce))
    return FoldedLatent(pixels, time[precise], observed[precise], total[precise], response[precise], cycles)


def study_source_latents(
    observation: Observation, slopes: Slopes, flats: Flats, progress: Progress = no_progress
) -> tuple[LatentModel | None, FoldedLatent]:
    """The fit, or None if the data cannot improve on the paper's values; and the folded data of the pixels with any."""
    pixels, noise = _brightest_pixels(slopes, flats, part_of(progress, 0, 0.5))
    samples = _samples(observation, slopes, flats, pixels=pixels, noise=noise, progress=part_of(progress, 0.5, 0.5))
    if len(samples.value) < _FEWEST_SAMPLES:
        return None, _fold(samples, samples.weight, pixels)
    a1, error, tau, weight = _fit(samples)
    folded = _fold(samples, weight, pixels)
    if error > PAPER_VALUES[24][0] / 5 or not -3 * error - _FLOOR < a1 < 2 * _LARGEST:
        return None, folded
    shared = _errors(samples, weight, a1, tau) if a1 > 0 else {}
    # The wings of a few saturated stars can give a precise fit on which they do not agree.
    scatter = a1 * shared.get("a1", 0.0)
    if scatter > max(PAPER_VALUES[24][0], abs(a1 - PAPER_VALUES[24][0])) / 3:
        return None, folded
    origin = f"fitted to the sources in {folded.cycles} DCEs"
    none = np.zeros(observation.shape)
    model = LatentModel.uniform(observation.shape, max(a1, 0.0), tau, origin)
    model = replace(model, errors={name: FitError(each, none) for name, each in shared.items()})
    return allow_for_bias(model, folded, 24), folded
