"""Add jumps of known size to copies of an observation's ramps, and count how many the search finds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mipscore.errors import InputError
from mipscore.instrument.flags import JumpKind, ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, map_chunks, no_progress
from mipscore.ramps.fitting.block import linked
from mipscore.ramps.parts import Part, parts_of
from mipscore.ramps.slopes import RampFitter
from mipscore.robust import divide

SIZES = 16
_LEAST_SAMPLE = 8
"""DCEs, or strips of large ones. One could supply every trial, but would not be representative."""


@dataclass(frozen=True, eq=False)
class Recovery:
    """One value for each size."""

    sizes: np.ndarray
    """DN."""
    injected: np.ndarray
    recovered: np.ndarray
    """Found at the right read, or at one beside it."""
    bias: np.ndarray
    """The mean change of slope, found or not, in units of the slope's uncertainty."""

    @property
    def fraction(self) -> np.ndarray:
        return divide(self.recovered, self.injected)

    @property
    def error(self) -> np.ndarray:
        """Binomial, by Laplace's rule, which is not zero when all or none are found."""
        chance = (self.recovered + 1) / (self.injected + 2)
        return np.sqrt(chance * (1 - chance) / (self.injected + 3))

    def size_at(self, fraction: float) -> float:
        """The size at which the curve first rises through `fraction`; NaN if that is outside the sizes tried."""
        tried = self.injected > 0
        found = self.fraction[tried]
        sizes = self.sizes[tried]
        first = int(np.argmax(found >= fraction))
        if first == 0:
            return np.nan
        return float(np.interp(fraction, found[first - 1 : first + 1], sizes[first - 1 : first + 1]))


def _default_largest_jump(fitter: RampFitter, part: Part) -> float:
    """DN: a round size that is well past the threshold for a typical ramp."""
    fitted = fitter.fit(replace(part, dces=part.dces[len(part.dces) // 2 :][:1]))
    noise = np.sqrt(np.median(2 * fitted.fit.white + fitted.fit.correlated))
    return SIZES * max(1.0, float(np.round(noise * (fitter.jumps.threshold + 4) / SIZES)))


def inject_jumps(
    fitter: RampFitter, largest: float | None = None, trials: int = 2000, progress: Progress = no_progress
) -> Recovery:
    """About `trials` jumps of each of `SIZES` sizes up to `largest` DN, in science DCEs all through the observation.

    Each ramp gets one step, after the corrections, between two reads that its fit uses and clear of its own jumps.
    """
    observation = fitter.observation
    science = np.flatnonzero(~observation.dces["stim"])
    if not len(science):
        raise InputError(f"{observation.origin}: there is no science DCE to inject jumps into")
    parts = _sample(observation, science, trials * SIZES)
    sizes = np.arange(1, SIZES + 1) * (largest or _default_largest_jump(fitter, parts[len(parts) // 2])) / SIZES
    chance = trials * SIZES / sum(map(_ramp_count, parts))

    def work(chunk: slice) -> np.ndarray:
        return _run_trials(
            fitter, parts[chunk.start], sizes=sizes, chance=chance, rng=np.random.default_rng(chunk.start)
        )

    injected, recovered, shifts = sum(map_chunks(work, len(parts), 1, progress), np.zeros((3, SIZES)))
    if not injected.any():
        raise InputError(f"{observation.origin}: no science ramp has enough usable reads to inject a jump")
    return Recovery(sizes, injected.astype(int), recovered.astype(int), divide(shifts, injected))


def _ramp_count(part: Part) -> int:
    return len(part.dces) * int(np.count_nonzero(~part.dead[part.rows]))


def _spread(count: int, ramps_in_each: float, ramps: int) -> np.ndarray:
    """Indices spread evenly through `count` DCEs or strips: enough of them to hold `ramps`."""
    wanted = max(math.ceil(ramps / ramps_in_each), _LEAST_SAMPLE)
    return np.linspace(0, count - 1, min(count, wanted)).astype(int)


def _sample(observation: Observation, dces: np.ndarray, ramps: int) -> list[Part]:
    """Parts from all through these DCEs, which hold at least so many ramps if the DCEs do."""
    dces = dces[_spread(len(dces), int(np.count_nonzero(~observation.dead)), ramps)]
    parts = [part for part in parts_of(observation, dces) if _ramp_count(part)]
    return [parts[k] for k in _spread(len(parts), sum(map(_ramp_count, parts)) / len(parts), ramps)]


def _run_trials(
    fitter: RampFitter, part: Part, *, sizes: np.ndarray, chance: float, rng: np.random.Generator
) -> np.ndarray:
    """(3, size): jumps injected, jumps recovered, and the sum of the slopes' changes in σ."""
    block = fitter.block(part)
    baseline = fitter.fit(part, block=block.with_own_flags())
    free = linked(baseline.block)
    existing = baseline.fit.found
    for offset in (-1, 0, 1):
        free[np.clip(existing["read"] - 1 + offset, 0, len(free) - 1), existing["ramp"]] = False
    hit = (free.sum(axis=0) > 0) & (rng.random(free.shape[1]) < chance)
    read = 1 + np.argmax(np.where(free, 1 + rng.random(free.shape), 0), axis=0)
    size = rng.integers(SIZES, size=len(hit))
    # The step ends at the next reset; otherwise it would look like a hit among the rejected reads.
    after = np.arange(len(block.reads))[:, None] >= read
    after &= ~np.logical_or.accumulate(after & (block.read_flags == ReadFlag.RESET))
    steps = np.where(after & hit, sizes[size].astype(np.float32), 0)
    fit = fitter.fit(part, block=replace(block, reads=block.reads + steps)).fit

    found = fit.found[(fit.found["kind"] == JumpKind.JUMP) & (fit.found["dn"] > 0)]
    recovered = np.zeros(len(hit), bool)
    recovered[found["ramp"][np.abs(found["read"] - read[found["ramp"]]) <= 1]] = True
    shift = np.nan_to_num(divide(fit.slope - baseline.fit.slope, np.sqrt(baseline.fit.variance)))
    return np.array([np.bincount(size, np.where(hit, each, 0.0), SIZES) for each in (1.0, recovered, shift)])
