"""Measure in turn the noise of a sample of ramps, their shared shape and their end reads, since each needs the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mipscore.parallel import Progress, map_chunks, no_progress
from mipscore.ramps.fitting.block import RampBlock
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.measuring.shape import Shapes, faint_ramps, find_off_line_ends, measure_shapes, reject_ends
from mipscore.ramps.measuring.variances import Variances, first_guess, measure_spread, measure_variances, own_white
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.robust import nanmedian, robust_std

Sampler = Callable[[np.ndarray, int], RampBlock]
"""From the numbers of some integrations to at most so many ramps of each, one integration after another.

The ramps have not been searched. Of their noise, only `photon` is used.
"""

_READS_SAMPLED = 150_000
_FEWEST_SAMPLED = 500
_MOST_SAMPLED = 4000
_INTEGRATIONS_SAMPLED = 4
_SEARCH = JumpSettings(upward_bonus=0.5, after_hit=0, max_jumps=40)


@dataclass(frozen=True, eq=False)
class Study:
    """What samples say of all the ramps of some integrations. Variances are in DN², as in `RampBlock`."""

    white: float
    walk: float
    spread: float
    """See `measure_spread`."""
    off_line: np.ndarray
    """(read,): true for the end reads to reject."""
    shapes: Shapes
    """Of each integration."""

    @classmethod
    def of_nothing(cls, reads: int, integrations: int) -> Self:
        return cls(0.0, 0.0, 0.0, np.zeros(reads, bool), Shapes.flat(reads, integrations))

    def prepare(self, block: RampBlock, shapes: Shapes) -> RampBlock:
        """The block without its end reads and these shapes, and with each ramp's own noise. Its arrays are changed."""
        reject_ends(block, self.off_line)
        block = shapes.subtract(block)
        return replace(block, white=own_white(block, self.spread)) if self.spread else block

    def attach(self, sample: RampBlock) -> RampBlock:
        """A copy of the sample with the array's noise, and without its end reads."""
        white = np.full_like(sample.white, self.white)
        walk = np.full_like(sample.walk, self.walk)
        block = replace(sample.with_own_flags(), reads=sample.reads.copy(), white=white, walk=walk)
        reject_ends(block, self.off_line)
        return block


def sample_size(reads: int) -> int:
    """How many ramps of this length make a sample."""
    return int(np.clip(_READS_SAMPLED // reads, _FEWEST_SAMPLED, _MOST_SAMPLED))


def evenly_chosen(count: int, most: int) -> np.ndarray:
    """At most `most` indices below `count`. Each is drawn in its own share, so that no pixel pattern aliases."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def study_integrations(
    sample_of: Sampler,
    integrations: np.ndarray,
    *,
    reads: int,
    shared_shape: bool = True,
    floor: float = 0.0,
    progress: Progress = no_progress,
) -> Study | None:
    """Measure the noise and the off-line end reads of some integrations, and the shape of each.

    Parameters
    ----------
    sample_of
        Gives their ramps.
    integrations
        Their numbers.
    reads
        The length of a ramp.
    shared_shape
        Whether to look for shapes and for end reads off the line.
    floor
        The least white variance, in DN².

    Returns
    -------
    Study or None
        None if no ramp has three reads in a row.
    """
    size = sample_size(reads)
    # The first integration is often still settling, by amounts that differ from pixel to pixel.
    settled = integrations[1:] if len(integrations) > 1 else integrations
    settled = settled[evenly_chosen(len(settled), _INTEGRATIONS_SAMPLED)]
    sample = sample_of(settled, size // len(settled))
    guess = first_guess(sample)
    if guess is None:
        return None
    # Hits that the first search missed would pass for a random walk, which would then hide them. So it assumes none.
    study = replace(Study.of_nothing(reads, len(integrations)), white=max(guess, floor))
    if not study.white:
        return study
    least = max(floor, 1e-4 * guess)
    if shared_shape:
        study = replace(study, off_line=find_off_line_ends(study.attach(sample), groups=len(settled)))
    for _ in range(3):
        block = study.attach(sample)
        if shared_shape:
            block = measure_shapes(block, groups=len(settled), whole=True).subtract(block)
        spread = measure_spread(block)
        white, walk = _variances_between_jumps(block, spread) or (study.white, study.walk)
        study = replace(study, white=max(white, least), walk=walk, spread=spread)
    if not shared_shape:
        return study

    def work(chunk: slice) -> Shapes:
        return measure_shapes(study.attach(sample_of(integrations[chunk], size)), groups=chunk.stop - chunk.start)

    return replace(study, shapes=Shapes.join(map_chunks(work, len(integrations), _INTEGRATIONS_SAMPLED, progress)))


def _variances_between_jumps(block: RampBlock, spread: float) -> Variances | None:
    """Search the block, and measure what is left of the ramps of the background."""
    searched = replace(block, white=own_white(block, spread)) if spread else block
    rates = fit_block(searched, _SEARCH, SlopeSettings()).slope
    faint = faint_ramps(block, rates)
    # Even a faint source may vary.
    faint &= rates <= nanmedian(rates[faint]) + 3 * robust_std(rates[faint])
    ramps = np.flatnonzero(faint)
    return measure_variances(block.take(ramps), rates[ramps]) if len(ramps) else None
