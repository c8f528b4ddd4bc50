"""Measure each pixel's white and correlated noise from its own ramps.

Over reads of one segment, y[k + 2L] − 2 y[k + L] + y[k] does not depend on the slope, and has variance
6 × white + 2L × correlated. Two lags L give both parts.
"""

from dataclasses import dataclass, replace

import numpy as np

from mipscore.allocation import zeros
from mipscore.compiling import kernel
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, map_chunks, no_progress, part_of
from mipscore.ramps.fitting.block import Corrector, RampBlock, linked
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.fitting.hidden_hits import ResetLevels
from mipscore.ramps.parts import Part, dces_per_part
from mipscore.ramps.settings import JumpSettings, NoiseSettings, SlopeSettings
from mipscore.robust import MAD_TO_SIGMA
from mipscore.step import Notify, step

READS_SAMPLED = 4_000_000
_DCES_FOR_RESET_LEVELS = 300
_DCES_FOR_A_PREVIEW = 12
_LONG_LAG = 4
_QUANTISATION = 1 / 12


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances in DN² per read, each (y, x)."""

    white: np.ndarray
    walk: np.ndarray
    """The correlated part beyond photon noise."""
    gain: float
    measured: bool
    reset_levels: ResetLevels | None = None
    """At 160 µm."""

    def block(self, observation: Observation, part: Part, corrector: Corrector) -> RampBlock:
        """The part's corrected ramps, with their noise."""
        reads, read_flags = part.read(corrector)
        coadded = observation.dces["coadded"][part.dces, None]
        # The variances hold for the observation's usual coadding.
        longer = coadded / np.median(observation.dces["coadded"])
        white = (self.white[part.rows][part.live] / longer).astype(np.float32)
        walk = (self.walk[part.rows][part.live] * longer).astype(np.float32)
        photon = np.full(white.size, 1 / self.gain, np.float32)
        return RampBlock(reads, read_flags, np.zeros_like(read_flags), white.ravel(), walk.ravel(), photon)


def given_noise(observation: Observation, settings: NoiseSettings) -> Noise:
    white, walk = (np.full(observation.shape, sigma**2) for sigma in (settings.white, settings.correlated))
    return Noise(white, walk, settings.gain, measured=False)


@kernel()
def _curvature_sums(reads: np.ndarray, use: np.ndarray, lag: int) -> np.ndarray:
    """(2, ramp): the sum of the squared second differences at `lag`, and their number."""
    n, ramps = reads.shape
    sums, run = zeros((2, ramps), np.float32), zeros(ramps, np.int32)
    for k in range(1, n):
        for j in range(ramps):
            run[j] = (run[j] + 1) * use[k - 1, j]
        if k >= 2 * lag:
            now, middle, first, total, count = reads[k], reads[k - lag], reads[k - 2 * lag], sums[0], sums[1]
            for j in range(ramps):
                whole = np.float32(run[j] >= 2 * lag)
                curvature = (now[j] - middle[j]) - (middle[j] - first[j])
                total[j] += whole * curvature * curvature
                count[j] += whole
    return sums


def _pooled(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Pull each pixel's estimate toward the array's, by as much as its error outweighs the spread between pixels."""
    known = np.isfinite(values)
    low, high = np.percentile(values[known], [1, 99])
    trimmed = np.clip(values[known], low, high)
    centre, typical = trimmed.mean(), np.median(variance[known])
    spread = max(trimmed.var() - typical, 0.02 * typical, 1e-12)
    # A pixel far above the rest is really noisy, however few its reads.
    trust = np.where(values > centre + 5 * np.sqrt(spread + variance), 1, spread / (spread + variance))
    return np.where(known, centre + trust * (values - centre), centre)


def _first_guess(observation: Observation, corrector: Corrector, dces: np.ndarray, gain: float) -> Noise | None:
    """From the median curvature, which jumps hardly move."""
    reads, read_flags = corrector(dces)
    whole = (read_flags[2:] | read_flags[1:-1] | read_flags[:-2]) == 0
    if not whole.any():
        return None
    curvature = np.where(whole, np.abs(np.diff(reads, 2, axis=0)), np.inf).reshape(-1, (~observation.dead).sum())
    count = np.isfinite(curvature).sum(axis=0)
    median = np.sort(curvature, axis=0)[count // 2, np.arange(len(count))]
    overall = np.median(curvature[np.isfinite(curvature)])
    variance = np.zeros(observation.shape)
    variance[~observation.dead] = (MAD_TO_SIGMA * np.where(count > 50, median, overall)) ** 2
    # Both parts are guessed alike, which errs toward finding too few jumps.
    return Noise(variance / 8 + _QUANTISATION, variance / 8, gain, measured=True)


def _refine(
    observation: Observation, corrector: Corrector, dces: np.ndarray, noise: Noise, progress: Progress
) -> Noise:
    """Take out the jumps that `noise` shows, and measure what is left."""
    live = ~observation.dead
    jumps, slopes = JumpSettings.for_band(observation.band), SlopeSettings()
    lag = int(np.clip((np.median(observation.dces["planes"][dces]) - 3) // 2, 2, _LONG_LAG))

    def work(chunk: slice) -> np.ndarray:
        block = noise.block(observation, Part.of(observation, dces[chunk]), corrector)
        rate = np.nan_to_num(fit_block(block, jumps.changed(upward_bonus=0), slopes).slope).clip(0)
        use = linked(block)
        short, long = _curvature_sums(block.reads, use, 1), _curvature_sums(block.reads, use, lag)
        # Ramps of bright sources say little about the detector, and their curvature would pass for noise.
        faint = rate / noise.gain < 3 * (np.median(rate) / noise.gain + block.white + block.walk)
        sums = np.vstack([short, long, short[1] * rate, long[1] * rate]) * faint
        return sums.reshape(6, -1, live.sum()).sum(axis=1, dtype=float)

    parts = map_chunks(work, len(dces), dces_per_part(observation), progress)
    short, few, long, many, short_rate, long_rate = np.sum(parts, axis=0)
    if not many.any():
        return noise
    with np.errstate(invalid="ignore", divide="ignore"):
        short, long = (short - 2 * short_rate / noise.gain) / few, (long - 2 * lag * long_rate / noise.gain) / many
        walk = (long - short) / (2 * (lag - 1))
        white = (short - 2 * walk) / 6
        # Overlapping second differences are correlated, hence the factors above 2.
        photons = 2 * lag * np.nanmedian(long_rate / many) / noise.gain
        short_error = 4 * np.nanmedian(short) ** 2 / few
        long_error = (2 + lag / 2) * (np.nanmedian(long) + photons) ** 2 / many
        walk_error = (short_error + long_error) / (2 * (lag - 1)) ** 2
        maps = np.zeros((2, *observation.shape))
        maps[0, live] = _pooled(white, (short_error + 4 * walk_error) / 36).clip(_QUANTISATION)
        maps[1, live] = _pooled(walk, walk_error).clip(0)
    if observation.band == 24:
        # A star's latent bends the ramps that follow it. Taken for noise, that would cost the star its weight.
        maps[1, live] = np.median(maps[1, live])
    return Noise(maps[0], maps[1], noise.gain, measured=True)


def _spread(dces: np.ndarray, most: int) -> np.ndarray:
    return dces[np.linspace(0, len(dces) - 1, min(len(dces), max(most, 1))).astype(int)]


def measure_noise(
    observation: Observation,
    corrector: Corrector,
    settings: NoiseSettings,
    dces: np.ndarray | None = None,
    progress: Progress = no_progress,
) -> Noise:
    """The noise of every pixel, from `dces` or from science DCEs spread through the observation."""
    if dces is None:
        science = ~observation.dces["stim"]
        dces = np.flatnonzero(science if science.any() else ~science)
    noise = _measure_variances(observation, corrector, settings, dces, progress)
    if observation.band != 160:
        return noise
    ramps = corrector(_spread(dces, _DCES_FOR_RESET_LEVELS))
    return replace(noise, reset_levels=ResetLevels.measure(*ramps, int((~observation.dead).sum())))


def _measure_variances(
    observation: Observation, corrector: Corrector, settings: NoiseSettings, dces: np.ndarray, progress: Progress
) -> Noise:
    if settings.source == "given" or observation.dead.all():
        return given_noise(observation, settings)
    most = READS_SAMPLED // (observation.reads.shape[1] * int((~observation.dead).sum()))
    noise = _first_guess(observation, corrector, _spread(dces, most // 16), settings.gain)
    if noise is None:
        return given_noise(observation, settings)
    noise = _refine(observation, corrector, _spread(dces, most // 4), noise, part_of(progress, 0, 0.2))
    return _refine(observation, corrector, _spread(dces, most), noise, part_of(progress, 0.2, 0.8))


@step(NoiseSettings, "noise")
def measure_ramp_noise(
    observation: Observation, corrector: Corrector, settings: NoiseSettings, note: Notify, progress: Progress
) -> Noise:
    """Measure each pixel's white and correlated noise, or take the given values.

    Returns
    -------
    Noise
        Variances (y, x) in DN² per read.
    """
    noise = measure_noise(observation, corrector, settings, progress=progress)
    white, walk = (np.sqrt(np.median(each[~observation.dead])) for each in (noise.white, noise.walk))
    text = f"{white:.1f} DN white, {walk:.1f} DN correlated"
    if noise.measured or settings.source == "given":
        note(text)
    else:
        note(f"too few reads to measure; {text}", "estimated")
    return noise


def preview_noise(
    observation: Observation, corrector: Corrector, settings: NoiseSettings, latest: Noise | None, dce: int
) -> Noise:
    """The `latest` measurement of the noise if it still suits, or else a quick one from the DCEs around `dce`."""
    if latest is not None and latest.measured and settings.source == "measured" and latest.gain == settings.gain:
        return latest
    nearest = np.argsort(np.abs(np.arange(len(observation)) - dce) + len(observation) * observation.dces["stim"])
    return measure_noise(observation, corrector, settings, np.sort(nearest[:_DCES_FOR_A_PREVIEW]))
