"""A first pass over the ramps, with standard jump settings, for the steps that must come before the real one."""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.arrays import MIPS_SECOND
from mipscore.parallel import Progress, map_chunks, no_progress
from mipscore.ramps.fitting.block import RampBlock, differences
from mipscore.ramps.fitting.solution import solve
from mipscore.ramps.parts import dces_per_part
from mipscore.ramps.slopes import JUMP_DTYPE, RampFitter, Slopes
from mipscore.vectors import LANES, single, store_padded, where

PART_TIME = 2 * MIPS_SECOND
"""s: the length of a sub-DCE, as in the paper's latent figure."""


@dataclass(frozen=True, eq=False)
class SubSlopes:
    """Slopes of the parts of each ramp: (DCE, part, live pixel) float32, NaN where a part has no slope."""

    slope: np.ndarray
    """DN/s."""
    error: np.ndarray
    time: np.ndarray
    """s from the DCE's first read to the middle of the reads used."""
    duration: float = 0.0
    """s that a part lasts, where that is too long for its middle to stand for it."""


@kernel()
def _middle(reads: np.ndarray, read_flags: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Of each ramp's differences that are used, in reads; NaN if there is none."""
    middle = np.empty(reads.shape[1], np.float32)
    for first in range(0, len(middle), LANES):
        total = single(0)
        count = single(0)
        for i in range(1, len(reads)):
            use = differences(reads, read_flags, marks, first, i)[1]
            total += where(use, i - 0.5, 0)
            count += where(use, 1, 0)
        store_padded(total / count, middle, first)
    return middle


def survey_ramps(fitter: RampFitter, progress: Progress = no_progress) -> tuple[Slopes, SubSlopes]:
    """The slope of every ramp, without a list of jumps, and the slopes of its parts."""
    observation = fitter.observation
    count, planes = observation.reads.shape[:2]
    parts = int(np.clip(round(planes * np.median(observation.dces["read_time"]) / PART_TIME), 1, max(planes // 3, 1)))
    edges = np.linspace(0, planes - 1, parts + 1).round().astype(int)
    cubes = [np.empty((count, *observation.shape), kind) for kind in (np.float32, np.float32, np.uint16)]
    sub = np.empty((3, count, parts, np.count_nonzero(~observation.dead)), np.float32)

    def work(chunk: slice) -> None:
        fitted = fitter.fit(np.arange(chunk.start, chunk.stop))
        cubes[0][chunk] = fitted.slopes.slope
        cubes[1][chunk] = fitted.slopes.error
        cubes[2][chunk] = fitted.slopes.mask
        block = fitted.block
        rates = np.nan_to_num(fitted.fit.slope)
        read_time = observation.dces["read_time"][chunk, None]
        for part in range(parts):
            first, last = edges[part : part + 2]
            ramps = [each[first : last + 1] for each in (block.reads, block.read_flags, block.marks)]
            cut = RampBlock(ramps[0], ramps[1], ramps[2], block.white, block.walk, block.photon)
            slope, variance = solve(cut, fitted.fit.correlated, rates)[:2]
            shape = (len(read_time), -1)
            sub[0, chunk, part] = slope.reshape(shape) / read_time
            sub[1, chunk, part] = np.sqrt(variance).reshape(shape) / read_time
            sub[2, chunk, part] = (first + _middle(*ramps)).reshape(shape) * read_time

    map_chunks(work, count, dces_per_part(observation), progress)
    return Slopes(cubes[0], cubes[1], cubes[2], np.empty(0, JUMP_DTYPE), np.zeros(count, int)), SubSlopes(*sub)
