"""Measure each pixel's white and correlated noise from its own ramps.

Over reads of one segment, y[k + 2L] − 2 y[k + L] + y[k] does not depend on the slope, and has variance
6 × white + 2L × correlated. Two lags L give both parts.

The measurement uses up to four million reads of science DCEs, and leaves out bright ramps. It is made twice, with
the jumps removed. Each pixel's values are then moved toward the array's: the further, the larger their error is
compared with the spread between pixels.
"""

from dataclasses import dataclass, replace

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, map_chunks, no_progress, part_of
from mipscore.ramps.fitting.block import Corrector, RampBlock, averaging_of, linked, relative_intervals
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.fitting.hidden_hits import ResetLevels
from mipscore.ramps.measuring.shape import Shapes, find_off_line_ends, measure_shapes, reject_ends
from mipscore.ramps.measuring.study import evenly_chosen, sample_size, study_integrations
from mipscore.ramps.measuring.variances import own_white
from mipscore.ramps.parts import Part, dces_per_part
from mipscore.ramps.settings import JumpSettings, NoiseSettings, SlopeSettings
from mipscore.robust import MAD_TO_SIGMA
from mipscore.step import Notify, step

READS_SAMPLED = 4_000_000
_DCES_FOR_RESET_LEVELS = 300
_DCES_FOR_A_PREVIEW = 12
_DCES_FOR_A_SHAPE = 4
_ROWS_SAMPLED = 16
_LONG_LAG = 4
_QUANTISATION = 1 / 12


@dataclass(frozen=True, eq=False)
class Noise:
    """What a fit needs to know of the detector. Variances are in DN² per read: (y, x), or one number for all pixels."""

    white: np.ndarray
    walk: np.ndarray
    """The correlated part beyond photon noise."""
    gain: float
    measured_with: NoiseSettings | None = None
    """None if the noise was given."""
    shapes: Shapes | None = None
    """Of each DCE."""
    off_line: np.ndarray | None = None
    """(read, DCE): true for the end reads to reject."""
    spread: float = 0.0
    """Where `white` is one number: see `measure_spread`."""
    reset_levels: ResetLevels | None = None
    """At 160 µm."""

    def block(self, observation: Observation, part: Part, corrector: Corrector) -> RampBlock:
        """The part's corrected ramps, less their shared shape, with their noise."""
        reads, read_flags = part.read(corrector)
        coadded = observation.dces["coadded"]
        # The variances hold for the observation's usual coadding.
        longer = coadded[part.dces, None] / (1 if observation.exposure else np.median(coadded))
        white = np.empty(reads.shape[1], np.float32)
        walk = np.empty_like(white)
        white.reshape(len(longer), -1)[:] = _of_part(self.white, part) / longer
        walk.reshape(len(longer), -1)[:] = _of_part(self.walk, part) * longer
        block = RampBlock(reads, read_flags, np.zeros_like(read_flags), white, walk, np.full_like(white, 1 / self.gain))
        if exposure := observation.exposure:
            averaging = averaging_of(exposure.frames_per_group, exposure.frame_time, observation.dces["read_time"][0])
            block = replace(block, intervals=relative_intervals(exposure.times), averaging=float(averaging))
        if self.off_line is not None:
            reject_ends(block, self.off_line[:, part.dces])
        if self.shapes is not None:
            block = self.shapes.take(part.dces).subtract(block)
        return replace(block, white=own_white(block, self.spread)) if self.spread else block


def _of_part(variances: np.ndarray, part: Part) -> np.ndarray:
    return variances[part.rows][part.live] if variances.ndim else variances


def given_noise(observation: Observation, settings: NoiseSettings) -> Noise:
    white = settings.white**2
    if exposure := observation.exposure:
        white = (white or exposure.read_noise**2) / exposure.frames_per_group
    return Noise(np.array(white), np.array(settings.correlated**2), gain_of(observation, settings))


def gain_of(observation: Observation, settings: NoiseSettings) -> float:
    """Electrons per DN."""
    return settings.gain or (observation.exposure or observation.array).gain


@kernel()
def _curvature_sums(reads: np.ndarray, use: np.ndarray, lag: int) -> np.ndarray:
    """(2, ramp): the sum of the squared second differences at `lag`, and their number."""
    n, ramps = reads.shape
    sums = np.zeros((2, ramps), np.float32)
    run = np.zeros(ramps, np.int32)
    for k in range(1, n):
        for j in range(ramps):
            run[j] = (run[j] + 1) * use[k - 1, j]
        if k >= 2 * lag:
            now = reads[k]
            middle = reads[k - lag]
            first = reads[k - 2 * lag]
            total = sums[0]
            count = sums[1]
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
    centre = trimmed.mean()
    typical = np.median(variance[known])
    spread = max(trimmed.var() - typical, 0.02 * typical, 1e-12)
    # A pixel far above the rest is really noisy, however few its reads.
    trust = np.where(values > centre + 5 * np.sqrt(spread + variance), 1, spread / (spread + variance))
    return np.where(known, centre + trust * (values - centre), centre)


def _first_guess(observation: Observation, corrector: Corrector, dces: np.ndarray, noise: Noise) -> Noise | None:
    """From the median curvature, which jumps hardly move."""
    block = noise.block(observation, Part.of(observation, dces), corrector)
    reads = block.reads
    read_flags = block.read_flags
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
    return replace(noise, white=variance / 8 + _QUANTISATION, walk=variance / 8)


def _refine(
    observation: Observation, corrector: Corrector, dces: np.ndarray, noise: Noise, progress: Progress
) -> Noise:
    """Take out the jumps that `noise` shows, and measure what is left."""
    live = ~observation.dead
    jumps = JumpSettings.for_band(observation.band)
    slopes = SlopeSettings()
    lag = int(np.clip((np.median(observation.dces["planes"][dces]) - 3) // 2, 2, _LONG_LAG))

    def work(chunk: slice) -> np.ndarray:
        block = noise.block(observation, Part.of(observation, dces[chunk]), corrector)
        rate = np.nan_to_num(
            fit_block(block, jumps.changed(upward_bonus=0), slopes, allow_for=["nonlinearity"]).slope
        ).clip(0)
        use = linked(block)
        short = _curvature_sums(block.reads, use, 1)
        long = _curvature_sums(block.reads, use, lag)
        # Ramps of bright sources say little about the detector, and their curvature would pass for noise.
        faint = rate / noise.gain < 3 * (np.median(rate) / noise.gain + block.white + block.walk)
        sums = np.vstack([short, long, short[1] * rate, long[1] * rate]) * faint
        return sums.reshape(6, -1, live.sum()).sum(axis=1, dtype=float)

    parts = map_chunks(work, len(dces), dces_per_part(observation), progress)
    short, few, long, many, short_rate, long_rate = np.sum(parts, axis=0)
    if not many.any():
        return noise
    with np.errstate(invalid="ignore", divide="ignore"):
        short = (short - 2 * short_rate / noise.gain) / few
        long = (long - 2 * lag * long_rate / noise.gain) / many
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
    return replace(noise, white=maps[0], walk=maps[1])


def _spread(dces: np.ndarray, most: int) -> np.ndarray:
    return dces[np.linspace(0, len(dces) - 1, min(len(dces), max(most, 1))).astype(int)]


def measure_noise(
    observation: Observation,
    corrector: Corrector,
    settings: NoiseSettings,
    *,
    dces: np.ndarray | None = None,
    progress: Progress = no_progress,
) -> Noise:
    """The noise and the shared shapes, from `dces` or from science DCEs spread through the observation."""
    if dces is None:
        science = ~observation.dces["stim"]
        dces = np.flatnonzero(science if science.any() else ~science)
    noise = given_noise(observation, settings)
    if settings.source == "measured" and not observation.dead.all():
        measure = _measure_exposure if observation.exposure else _measure_pixels
        noise = measure(observation, corrector, replace(noise, measured_with=settings), dces, progress) or noise
    if observation.band != 160:
        return noise
    ramps = corrector(_spread(dces, _DCES_FOR_RESET_LEVELS))
    return replace(noise, reset_levels=ResetLevels.measure(*ramps, int((~observation.dead).sum())))


def _measure_pixels(
    observation: Observation, corrector: Corrector, noise: Noise, dces: np.ndarray, progress: Progress
) -> Noise | None:
    """A MIPS pixel has many ramps, which give it a noise of its own."""
    most = READS_SAMPLED // (observation.reads.shape[1] * int((~observation.dead).sum()))
    guess = _first_guess(observation, corrector, _spread(dces, most // 16), noise)
    if guess is None:
        return None
    if noise.measured_with and noise.measured_with.shared_shape:
        guess = _with_shapes_by_timing(observation, corrector, guess, dces)
    noise = _refine(observation, corrector, _spread(dces, most // 4), guess, part_of(progress, 0, 0.2))
    return _refine(observation, corrector, _spread(dces, most), noise, part_of(progress, 0.2, 0.8))


def _with_shapes_by_timing(observation: Observation, corrector: Corrector, noise: Noise, dces: np.ndarray) -> Noise:
    """A MIPS frame may have too few pixels to show a shape, so the science DCEs with the same timing share one."""
    table = observation.dces
    planes = observation.reads.shape[1]
    boosted = (table["dcenum"] == 0) & (observation.band == 24)
    timing = np.column_stack([table["planes"], table["reset_after"], table["coadded"], table["stim"], boosted])
    kinds = np.unique(timing, axis=0, return_inverse=True)[1].ravel()
    shapes = Shapes.flat(planes, len(table))
    off_line = np.zeros((planes, len(table)), bool)
    size = sample_size(planes)
    for kind in np.unique(kinds[dces[~table["stim"][dces]]]):
        alike = dces[kinds[dces] == kind]
        # A stim latent curves the ramps too, but has a step of its own.
        since_flash = observation.since_flash[alike]
        alike = alike[since_flash >= np.sort(since_flash)[len(alike) // 2]]
        alike = _spread(alike, max(size // int((~observation.dead).sum()), _DCES_FOR_A_SHAPE))
        sample = noise.block(observation, Part.of(observation, alike), corrector)
        sample = sample.take(evenly_chosen(len(sample.white), size))
        ends = find_off_line_ends(sample)
        reject_ends(sample, ends)
        # What follows a hit is no part of the shape.
        fit_block(sample, JumpSettings.for_band(observation.band), SlopeSettings(), allow_for=["nonlinearity"])
        shape = measure_shapes(sample)
        off_line[:, kinds == kind] = ends[:, None]
        shapes.reads[:, kinds == kind] = shape.reads
        shapes.curvature[kinds == kind] = shape.curvature
    return replace(noise, shapes=shapes if shapes.reads.any() else None, off_line=off_line if off_line.any() else None)


def _measure_exposure(
    observation: Observation, corrector: Corrector, noise: Noise, dces: np.ndarray, progress: Progress
) -> Noise | None:
    """A pixel has few ramps and a frame has many, so the array has one noise and each integration a shape."""
    height, width = observation.shape
    planes = observation.reads.shape[1]

    def sample_of(integrations: np.ndarray, size: int) -> RampBlock:
        # An odd stride takes in odd and even rows alike.
        stride = max(height // max(_ROWS_SAMPLED, 2 * size // width), 1) | 1
        part = Part.of(observation, integrations, slice(stride // 2, None, stride))
        chosen = np.arange(len(integrations))[:, None] * len(part.pixels) + evenly_chosen(len(part.pixels), size)
        return noise.block(observation, part, corrector).take(chosen.ravel())

    shared_shape = bool(noise.measured_with and noise.measured_with.shared_shape)
    study = study_integrations(
        sample_of, dces, reads=planes, shared_shape=shared_shape, floor=_QUANTISATION, progress=progress
    )
    if study is None:
        return None
    shapes = Shapes.flat(planes, len(observation))
    shapes.reads[:, dces] = study.shapes.reads
    shapes.curvature[dces] = study.shapes.curvature
    return replace(
        noise,
        white=np.array(study.white),
        walk=np.array(study.walk),
        shapes=shapes,
        off_line=np.broadcast_to(study.off_line[:, None], shapes.reads.shape),
        spread=study.spread,
    )


@step(NoiseSettings, "noise")
def measure_ramp_noise(
    observation: Observation, corrector: Corrector, settings: NoiseSettings, note: Notify, progress: Progress
) -> Noise:
    """Measure the white and correlated noise, the shared shape and the off-line end reads, or take the given noise.

    Returns
    -------
    Noise
        Variances in DN² per read, and shapes in DN.
    """
    noise = measure_noise(observation, corrector, settings, progress=progress)
    whole = Part.of(observation, np.arange(1))
    white = np.sqrt(np.median(_of_part(noise.white, whole)))
    walk = np.sqrt(np.median(_of_part(noise.walk, whole)))
    clauses = [f"{white:.1f} DN white, {walk:.1f} DN correlated"]
    if noise.shapes is not None and noise.shapes.reads.any():
        clauses.append(f"a shared shape of up to {np.ptp(noise.shapes.reads, axis=0).max():.0f} DN taken out")
    if noise.off_line is not None and noise.off_line.any():
        reads = ", ".join(str(read + 1) for read in np.flatnonzero(noise.off_line.any(axis=1)))
        clauses.append(f"rejected as off the line in every pixel: read {reads}")
    if noise.measured_with or settings.source == "given":
        note("; ".join(clauses))
    else:
        note(f"too few reads to measure; {clauses[0]}", "estimated")
    return noise


def preview_noise(
    observation: Observation, corrector: Corrector, settings: NoiseSettings, latest: Noise | None, dce: int
) -> Noise:
    """The `latest` measurement of the noise if it still suits, or else a quick one from the DCEs around `dce`."""
    if latest is not None and latest.measured_with == settings:
        return latest
    nearest = np.argsort(np.abs(np.arange(len(observation)) - dce) + len(observation) * observation.dces["stim"])
    return measure_noise(observation, corrector, settings, dces=np.sort(nearest[:_DCES_FOR_A_PREVIEW]))
