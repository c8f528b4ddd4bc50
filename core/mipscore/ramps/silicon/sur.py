"""The two planes of a 24 µm SUR frame to a corrected slope.

A ramp that gathers r DN per read measures r k − q r² k² at read k after the reset. A line through reads a to b then
has the slope r − q (a + b) r², which is `apply_nonlinearity` with q (a + b) for q. The first difference is such
a line too.

The first difference replaces a slope where it exceeds a limit. A cosmic ray between the two reads of the difference
can also push it over the limit. A lone pixel whose slope is under half of what such a ramp would give therefore
keeps its slope.

If a pixel saturates before its third read, neither plane gives its rate directly. Such a pixel is recognised by a
slope that is too small for its first difference or, if the difference was set to zero on board, by its very bright
neighbours.

- If read 2 was not yet saturated, it lies one first difference below the saturation level, and gives the rate
  (`recover_early`). The level is measured in each frame: it is where the other saturated ramps must be cut off to
  have their on-board slopes. Its scatter is added to the error. This needs four such ramps, which agree within 3%.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import MISSING, Observation
from mipscore.parallel import Progress, map_chunks, no_progress, thread_count
from mipscore.ramps.fitting.lines import SLOPE, line_variances
from mipscore.ramps.noise import gain_of
from mipscore.ramps.settings import NoiseSettings
from mipscore.ramps.silicon.corrections import lost_core_warning
from mipscore.ramps.silicon.reads import (
    EXTRAPOLATION_PASSES,
    FULL_RANGE,
    NO_CORRECTIONS,
    SiCorrections,
    apply_nonlinearity,
    coupled_signal,
    filled,
    linearise,
)
from mipscore.ramps.slopes import JUMP_DTYPE, Slopes
from mipscore.robust import nanmedian, robust_std
from mipscore.settings import Settings, Switchable, setting
from mipscore.spill import MOST_THREADS, new_cube, release
from mipscore.step import Notify, step

_READS_IN_30_S = 60
_MOST_INTERVALS = 128
_DCES_PER_CHUNK = 32
_DCES_AT_ONCE = 8
_FLAT = 2.0
"""DN per read: what rounding can leave of a ramp that does not rise."""
_LIT = 10.0
"""DN per read: in a frame this bright, a pixel that does not rise at all is saturated."""
_FULL_BY_READ = 10
_FEWEST_FULL = 4
_MOST_FULL = 32
"""The saturation level is measured on this many ramps, which must be full by the read above."""
_LEVEL_SCATTER = 0.03
"""If their levels differ by more than this fraction, ramps do not end at a sharp limit, and it is of no use."""


class OnBoardSettings(Settings):
    """How the spacecraft made the two SUR planes. The documents leave these points open."""

    key = "onboard"
    title = "On-board fit"

    first_read: int = setting(
        0,
        "First read fitted",
        "Read 1 is taken at the reset. By default IGN_FRM1 and IGN_FRM2 say how many reads were left out.",
        low=0,
        high=4,
        zero_means="from the header",
    )
    last_reads: int = setting(
        0, "Last reads left out", "Reads at the end of EXPTIME that were not fitted.", unit="reads", low=0, high=4
    )
    rounding: Literal["down", "nearest"] = setting(
        "down", "Rounding", "A slope that was rounded down gets half a DN per read back."
    )
    difference_read: int = setting(
        2, "Difference starts at read", "The first difference is the next read minus this one.", low=1, high=3
    )


class SaturationSettings(Switchable):
    """Where the first difference shows that a SUR ramp saturated, use it in place of the slope."""

    key = "saturation"
    title = "Saturation"

    threshold: float = setting(
        1000.0,
        "Threshold at 30 s",
        "The first difference that marks saturation in a 30 s DCE. It is scaled up for shorter ones.",
        unit="DN/read",
        low=100.0,
        high=2000.0,
    )
    scale_by: Literal["intervals", "reads"] = setting(
        "intervals",
        "Scale by",
        "A ramp fills over the intervals between its reads. The paper counts the reads, which lowers the threshold by "
        "15% in a 3 s DCE.",
    )
    from_header: bool = setting(True, "Prefer SATTHDIF", "Take the threshold from the header where it has one.")
    linearise: bool = setting(
        True, "Linearise the difference", "The paper leaves saturated pixels unlinearised, and so a few percent low."
    )
    drop_early: bool = setting(
        True,
        "Drop early saturation",
        "Give no value to a pixel that filled up too early for its first difference to be right, and keep the slope "
        "of one whose difference holds a cosmic ray. The paper takes the difference for both.",
    )
    recover_early: bool = setting(
        True,
        "Recover early saturation",
        "Of those pixels, keep any that filled up during the first difference. The difference is then the room that "
        "was left below the saturation level, which is measured on the frame's other saturated ramps.",
    )


@dataclass(frozen=True)
class Line:
    """A least-squares line through the reads `first` to `last`, counted from 0 at the reset."""

    first: int
    last: int

    @property
    def span(self) -> int:
        return self.first + self.last

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    @cached_property
    def weights(self) -> np.ndarray:
        """What one DN in each read, from the reset on, adds to the slope."""
        lever = np.arange(self.count) - (self.count - 1) / 2
        return np.concatenate([np.zeros(self.first), lever / (lever @ lever)]).astype(np.float32)

    def variance(self, white: float, correlated: np.ndarray) -> np.ndarray:
        by_white, by_correlated = line_variances(self.count)[SLOPE : SLOPE + 2, -1].tolist()
        return white * by_white + correlated * by_correlated


def _hit_in_difference(slope: np.ndarray, difference: np.ndarray, saturated: np.ndarray, fitted: Line) -> np.ndarray:
    """Lone pixels that seem `saturated`, but whose slope is far too small for a ramp that went on as it began."""
    hit = np.zeros_like(saturated)
    for n, y, x in np.argwhere(saturated & (difference < FULL_RANGE / 4) & (slope < difference / 2)):
        if saturated[n, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].sum() == 1:
            ramp = np.minimum(difference[n, y, x] * np.arange(fitted.last + 1), FULL_RANGE)
            hit[n, y, x] = slope[n, y, x] < fitted.weights @ ramp / 2
    return hit


def _saturation_levels(ramps: np.ndarray, slopes: np.ndarray, fitted: Line) -> np.ndarray:
    """The DN at which `ramps` (read, ramp) must be cut off to have the on-board `slopes`, if there is one."""
    cut_at_each_read = np.einsum("r,rcp->pc", fitted.weights, np.minimum(ramps[:, None], ramps))
    start = fitted.first
    levels = [
        np.interp(slope, cut[start:], ramp[start:], np.nan, np.nan)
        for slope, cut, ramp in zip(slopes, cut_at_each_read, ramps.T, strict=True)
    ]
    return np.array(levels)[np.isfinite(levels)]


@dataclass(frozen=True, eq=False)
class SurFrame:
    """One corrected DCE. Images are (y, x)."""

    slope: np.ndarray
    """DN/s."""
    error: np.ndarray
    mask: np.ndarray
    added: np.ndarray
    """DN per read of dark, rowdroop and droop."""
    fitted: Line
    difference: Line
    threshold: float
    """The first difference above which a pixel counts as saturated, DN per read."""


class SurFitter:
    """Corrects any of an observation's SUR frames under one set of settings."""

    def __init__(
        self,
        observation: Observation,
        corrections: SiCorrections,
        on_board: OnBoardSettings,
        saturation: SaturationSettings,
        noise: NoiseSettings,
    ) -> None:
        self.observation = observation
        self._corrections = corrections
        self._on_board = on_board
        self._saturation = saturation
        self._noise = noise
        self._dead = np.nonzero(observation.dead)
        images = corrections.dark, corrections.read2, corrections.nonlinearity
        self._dark, self.read2, self.q = (filled(image, observation.shape) for image in images)

    def intervals(self, dce: int) -> int:
        """From the reset to the last read."""
        row = self.observation.dces[dce]
        return min(max(round(row["exptime"] / row["read_time"]), 2), _MOST_INTERVALS)

    def planes(self, dce: int | list[int]) -> np.ndarray:
        """([DCE,] 2, y, x): the slope and the first difference as downlinked, DN per read; NaN if missing."""
        stored = self.observation.reads[dce]
        planes = np.subtract(stored, self.observation.array.zero, dtype=np.float32)
        planes[stored == MISSING] = np.nan
        return planes

    def fit(self, dce: int) -> SurFrame:
        one = self._fit_alike([dce])
        return replace(one, slope=one.slope[0], error=one.error[0], mask=one.mask[0], added=one.added[0])

    def _setup(self, dce: int) -> tuple[float, Line, Line, float]:
        return float(self.observation.dces["read_time"][dce]), *self._lines(dce), self._threshold(dce)

    def _fit_alike(self, dces: list[int]) -> SurFrame:
        """Images are (DCE, y, x) here, for DCEs of one `_setup`. One by one, threads would wait for the interpreter."""
        (slope, difference) = self.planes(dces).swapaxes(0, 1)
        (read_time, fitted, first, threshold) = self._setup(dces[0])
        lost = np.isnan(slope)
        saturated, hopeless = self._find_saturation(slope, difference, fitted, first, threshold)
        dark = self._dark * read_time
        filling = hopeless & (difference > 0)
        slope += 0.5 * (self._on_board.rounding == "down") - dark - fitted.weights[1] * self.read2
        difference -= dark + first.weights[1] * self.read2
        counted = np.isfinite(slope) & ~self.observation.dead
        in_slope = coupled_signal(slope, counted, self._dead, self._corrections)
        replaced = []
        for n in np.flatnonzero(saturated.any(axis=(1, 2))):
            planes = (slope[n], difference[n])
            at = saturated[n]
            level_error = np.nan
            if self._saturation.recover_early and first.first and filling[n].any():
                level_error = self._recover(*planes, dark, at & ~hopeless[n], filling[n], fitted, first)
            recovered = filling[n] & np.isfinite(level_error)
            hopeless[n] &= ~recovered
            difference[n, hopeless[n]] = FULL_RANGE / first.last
            in_slope[n], in_difference = self._coupled(*planes, at, fitted, first)
            rate = linearise((difference[n] - in_difference)[at], self.q[at] * first.span * self._saturation.linearise)
            variance = self._variance(rate, first)
            variance[recovered[at]] += (level_error / max(first.first, 1)) ** 2
            replaced.append((rate, variance))
        rate = linearise(slope - in_slope, self.q * fitted.span)
        variance = self._variance(rate, fitted) + 1 / 12
        if replaced:
            rate[saturated], variance[saturated] = np.concatenate(replaced, axis=1)
        mask = np.zeros(slope.shape, np.uint16)
        mask[lost] = (Flag.MISSING | Flag.NO_SLOPE).value
        mask[saturated] = (Flag.SATURATED | Flag.FIRST_DIFFERENCE).value
        mask[hopeless] = (Flag.SATURATED | Flag.NO_SLOPE).value
        mask[:, self._dead[0], self._dead[1]] = Flag.DEAD.value
        empty = hopeless | self.observation.dead
        rate[empty] = variance[empty] = np.nan
        return SurFrame(
            rate / read_time, np.sqrt(variance) / read_time, mask, dark + in_slope, fitted, first, threshold
        )

    def fit_all(self, progress: Progress = no_progress) -> Slopes:
        shape = (len(self.observation), *self.observation.shape)
        slope = new_cube(shape, np.float32)
        error = new_cube(shape, np.float32)
        mask = new_cube(shape, np.uint16)
        used = np.empty(shape[0], int)

        def work(chunk: slice) -> None:
            for _, alike in groupby(
                range(chunk.start, chunk.stop), lambda dce: (dce // _DCES_AT_ONCE, self._setup(dce))
            ):
                frames = self._fit_alike(dces := list(alike))
                slope[dces] = frames.slope
                error[dces] = frames.error
                mask[dces] = frames.mask
                for dce in dces:
                    replaced = np.count_nonzero(mask[dce] & Flag.FIRST_DIFFERENCE.value)
                    used[dce] = (
                        np.count_nonzero(np.isfinite(slope[dce])) - replaced
                    ) * frames.fitted.count + 2 * replaced
            release(slope, error, mask)

        map_chunks(work, shape[0], _DCES_PER_CHUNK, progress, threads=min(thread_count(), MOST_THREADS))
        return Slopes(slope, error, mask, np.empty(0, JUMP_DTYPE), used)

    def _lines(self, dce: int) -> tuple[Line, Line]:
        """The reads behind the slope, and those behind the first difference."""
        settings = self._on_board
        intervals = self.intervals(dce)
        first = settings.first_read - 1 if settings.first_read else int(self.observation.dces["ignored_reads"][dce])
        last = max(intervals - settings.last_reads, 1)
        start = min(settings.difference_read, intervals) - 1
        return Line(min(first, last - 1), last), Line(start, start + 1)

    def _threshold(self, dce: int) -> float:
        stated = float(self.observation.dces["satthdif"][dce])
        if not self._saturation.enabled:
            return np.inf
        if self._saturation.from_header and np.isfinite(stated):
            return stated
        if self._saturation.scale_by == "reads":
            return self._saturation.threshold * _READS_IN_30_S / (self.intervals(dce) + 1)
        return self._saturation.threshold * (_READS_IN_30_S - 1) / self.intervals(dce)

    def _find_saturation(
        self, slope: np.ndarray, difference: np.ndarray, fitted: Line, first: Line, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The saturated pixels, and those of them that filled up too early for the first difference to be right."""
        live = ~self.observation.dead
        saturated = (difference > threshold) & live
        if not (self._saturation.enabled and self._saturation.drop_early) or fitted.last <= first.last:
            return saturated, np.zeros_like(saturated)
        if saturated.any():
            saturated &= ~_hit_in_difference(slope, difference, saturated, fitted)
        # The slope of a ramp that rises by the first difference and then no more.
        step = float(fitted.weights[first.last :].sum())
        lit = nanmedian(slope.reshape(len(slope), -1)[:, ::37], axis=1)[:, None, None] >= _LIT
        hopeless = (slope <= step * difference + _FLAT) & (slope >= -_FLAT) & (saturated | lit)
        if (glaring := difference > FULL_RANGE / first.last / 2).any():
            # What little was left of the range may have been zeroed on board. Then only its neighbours betray a pixel.
            from scipy import ndimage

            in_core = ndimage.convolve(glaring.astype(np.uint8), np.ones((1, 3, 3), np.uint8), mode="constant") >= 2
            hopeless |= in_core & ~saturated & (slope <= step * threshold)
        hopeless &= live
        return saturated | hopeless, hopeless

    def _recover(
        self,
        slope: np.ndarray,
        difference: np.ndarray,
        dark: np.ndarray,
        saturated: np.ndarray,
        filling: np.ndarray,
        fitted: Line,
        first: Line,
    ) -> float:
        """Give the pixels that were `filling` up during the first difference the one that they would have had.

        Returns the uncertainty of their saturation level in DN, or NaN if it is unknown and nothing was changed.
        """
        counted = np.isfinite(slope) & ~self.observation.dead
        coupled = np.broadcast_to(coupled_signal(slope, counted, self._dead, self._corrections), slope.shape)
        y, x = np.nonzero(saturated & counted & (difference > FULL_RANGE / min(fitted.last, _FULL_BY_READ)))
        brightest = np.argsort(difference[y, x])[-_MOST_FULL:]
        at = (y[brightest], x[brightest])
        index = np.arange(fitted.last + 1)[:, None]
        rate = linearise(difference[at] - coupled[at], self.q[at] * first.span)
        offsets = dark[at] * index + self.read2[at] * (index == 1)
        ramps = apply_nonlinearity(rate * index, self.q[at]) + coupled[at] * index + offsets
        levels = _saturation_levels(ramps, slope[at] + fitted.weights @ offsets, fitted)
        if len(levels) < _FEWEST_FULL:
            return np.nan
        level = float(np.median(levels))
        scatter = float(robust_std(levels))
        if scatter > _LEVEL_SCATTER * level:
            return np.nan
        # The last read of the difference is at the level, so the first lies one difference below it.
        charge = level - difference[filling] - (dark[filling] * first.last + coupled[filling] * first.first)
        rate = linearise(charge, self.q[filling]) / first.first
        difference[filling] = apply_nonlinearity(rate, self.q[filling] * first.span) + coupled[filling]
        return scatter

    def _coupled(
        self, slope: np.ndarray, difference: np.ndarray, saturated: np.ndarray, fitted: Line, first: Line
    ) -> tuple[np.ndarray, np.ndarray]:
        """Droop and rowdroop in each plane. Neither plane is whole, so each is filled in from the other."""
        counted = np.isfinite(slope) & ~self.observation.dead
        corrections = self._corrections
        in_slope = in_difference = coupled_signal(slope, counted, self._dead, corrections)
        y, x = np.nonzero(saturated)
        slopes = slope.copy()
        q = self.q[y, x]
        index = np.arange(fitted.last + 1, dtype=np.float32)[:, None]
        for _ in range(EXTRAPOLATION_PASSES):
            if corrections.extrapolate:
                rate = linearise(difference[y, x] - in_difference[y, 0], q * first.span)
                slopes[y, x] = fitted.weights @ apply_nonlinearity(rate * index, q) + in_slope[y, 0]
                in_slope = coupled_signal(slopes, counted, self._dead, corrections)
            implied = (
                apply_nonlinearity(linearise(slope - in_slope, self.q * fitted.span), self.q * first.span)
                + in_difference
            )
            in_difference = coupled_signal(np.where(saturated, difference, implied), counted, self._dead, corrections)
        return in_slope, in_difference

    def _variance(self, rate: np.ndarray, line: Line) -> np.ndarray:
        noise = self._noise
        photons = np.maximum(rate, 0) / gain_of(self.observation, noise)
        return line.variance(noise.white**2, noise.correlated**2 + photons)


@step(OnBoardSettings, "unedited", "slopes")
def correct_onboard_slopes(
    observation: Observation,
    on_board: OnBoardSettings,
    saturation: SaturationSettings,
    noise: NoiseSettings,
    note: Notify,
    progress: Progress,
    corrections: SiCorrections = NO_CORRECTIONS,
) -> tuple[Slopes, Slopes]:
    """Apply the corrections to the two planes of each SUR frame, and choose between the planes.

    Returns
    -------
    unedited, slopes : Slopes
        (DCE, y, x) in DN/s. They are the same, as there are no reads to edit.
    """
    fitter = SurFitter(observation, corrections, on_board, saturation, noise)
    slopes = fitter.fit_all(progress)
    last = fitter.fit(len(observation) - 1)
    saturated = sum(int(np.count_nonzero(mask & Flag.SATURATED.value)) for mask in slopes.mask)
    replaced = sum(int(np.count_nonzero(mask & Flag.FIRST_DIFFERENCE.value)) for mask in slopes.mask)
    release(slopes.mask)
    text = f"{replaced:,} slopes replaced, above {last.threshold:.0f} DN per read"
    if saturated > replaced:
        text += f"; {saturated - replaced:,} saturated too early"
    note(text, warning=lost_core_warning(saturated - replaced), about=SaturationSettings)
    note(f"reads {last.fitted.first + 1} to {last.fitted.last + 1}")
    note(f"{noise.white:.1f} DN white, as given: SUR keeps no ramps to measure", about=NoiseSettings)
    return slopes, slopes
