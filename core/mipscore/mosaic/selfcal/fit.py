"""Fit the detector's faults and the sky by least squares, after Fixsen, Moseley and Arendt (2000).

Each turn maps the corrected frames, sums their residuals from that map, and moves every fault to fit those sums.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames
from mipscore.mosaic.geometry.cells import Cells
from mipscore.mosaic.selfcal.errors import describe_errors
from mipscore.mosaic.selfcal.findings import SelfCalibrated
from mipscore.mosaic.selfcal.gains import FineGains
from mipscore.mosaic.selfcal.model import NEVER, READOUTS, Fault, Faults, Schedule
from mipscore.mosaic.selfcal.passes import Passes, Residuals
from mipscore.mosaic.selfcal.readouts import fit_readouts, level_across_split
from mipscore.mosaic.selfcal.sky import Sky, estimate_sky
from mipscore.mosaic.selfcal.terms import tilt_of_rows
from mipscore.mosaic.selfcal.wide import WideFit
from mipscore.parallel import Progress
from mipscore.robust import robust_std
from mipscore.spill import over_frames

_BLOCKS = 8
"""Along each side of the array."""
_MOST_ROUGH_TURNS = 4
_FRESH_TURNS = 0, 1, 3
"""Those in which the wide faults' equations are made anew."""
_SETTLED = 0.015
"""The rms change in a turn, over the noise of one measurement, below which the fit stands."""
_SLOWEST_FALL = 0.8
_DARK_LATENT_REACH = 3
"""Pixels from an overexposed one."""
_UNKNOWN = np.float32(1e12)
"""(MJy/sr)²: the variance of a sky that has not been mapped yet."""


@dataclass(frozen=True)
class Options:
    faults: frozenset[Fault]
    significance: float
    """σ that a fault must reach."""
    sky_freedom: float
    """Scales the variance that the sky is allowed, beyond what its map shows."""
    split_jailbars: bool
    most_turns: int


def _survey_overexposure(frames: Frames, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """(DCE,): the row of the source that each frame lost to saturation, or else its height; and `Faults.onset`."""
    from scipy.ndimage import binary_dilation

    count, height, width = frames.sci.shape
    row = np.full(count, height)
    onset = np.full((schedule.aors, height, width), NEVER, np.int32)

    def find(some: slice) -> np.ndarray:
        return some.start + np.flatnonzero((frames.mask[some] & Flag.SATURATED.value).any(axis=(1, 2)))

    for dce in np.concatenate(over_frames(find, frames.mask)):
        lost = (frames.mask[dce] & Flag.SATURATED.value > 0) & np.isnan(frames.sci[dce])
        # One such pixel is a cosmic ray.
        if np.count_nonzero(lost) > 1:
            by_row = lost.sum(axis=1)
            row[dce] = round(np.average(np.arange(height), weights=by_row == by_row.max()))
            own = onset[schedule.aor[dce]]
            own[binary_dilation(lost, iterations=_DARK_LATENT_REACH) & (own == NEVER)] = dce + 1
    return row, onset


def _still_to_come(changes: list[float]) -> float:
    """The sum of all further changes, if they go on falling as the last two did."""
    if len(changes) < 2:
        return changes[-1]
    ratio = min(changes[-1] / max(changes[-2], 1e-30), _SLOWEST_FALL)
    return changes[-1] * ratio / (1 - ratio)


class SelfCalibration:
    """`noise` is that of one measurement in MJy/sr, and `noise_factor` is its square over the stated variance."""

    def __init__(
        self, frames: Frames, cells: Cells, schedule: Schedule, options: Options, *, noise: float, noise_factor: float
    ) -> None:
        count, height, width = frames.sci.shape
        side = max(-(-max(height, width) // _BLOCKS), 4)
        self._options = options
        self._schedule = schedule
        self._noise = noise
        self._passes = Passes(frames, cells, schedule, side, noise_factor)
        self._split_row, self._onset = _survey_overexposure(frames, schedule)
        self._saturated = self._split_row < height
        if not options.split_jailbars:
            self._split_row[:] = height
        if "dark_latents" not in options.faults:
            self._onset[:] = NEVER
        self._wide = WideFit(
            schedule,
            cells,
            side=side,
            wanted=options.faults,
            saturated=self._saturated,
            significance=options.significance,
        )
        self._fine = FineGains(schedule, (height, width), wanted=options.faults, significance=options.significance)
        self._jailbars = np.zeros((count, height, READOUTS), np.float32)

    def faults(self) -> Faults:
        schedule = self._schedule
        wide = self._wide
        height = self._jailbars.shape[1]
        tilt = wide.values("gradient", "tilt")[:, None] * tilt_of_rows(np.arange(height), height)
        offset = wide.values("offsets", "offset")[:, None] + tilt
        flat = (wide.flat() + self._fine.flat).astype(np.float32)
        return Faults(
            aor=schedule.aor,
            group=schedule.group,
            level=wide.terms[0].coefficients.astype(np.float32),
            gain=flat[schedule.aor_of_group] + self._fine.spots,
            frame_gain=wide.values("early_dces", "gain").astype(np.float32),
            late_gain=self._fine.late,
            onset=self._onset,
            offset=self._jailbars + offset.astype(np.float32)[..., None],
        )

    def _fit_jailbars(self, residuals: Residuals) -> None:
        if "jailbars" in self._options.faults:
            self._jailbars = fit_readouts(
                residuals.rows,
                self._jailbars,
                self._split_row,
                self._saturated,
                significance=self._options.significance,
            )

    def _map(self, reference: np.ndarray, faults: Faults, earlier: Sky | None) -> tuple[Sky, np.ndarray]:
        """The sky, and the weight of each cell. A measurement far from the `reference` counts for little."""
        mean, weight = self._passes.map(reference, faults)
        if earlier is None:
            weight *= np.float32(_UNKNOWN / self._noise**2)
        return estimate_sky(mean, weight, earlier, freedom=max(self._options.sky_freedom, 1)), weight

    def run(self, progress: Progress) -> SelfCalibrated:
        options = self._options
        unknown = np.zeros((*self._passes.cells.grid.shape, 2), np.float32)
        unknown[..., 1] = _UNKNOWN
        faults = self.faults()
        sky, weight = self._map(unknown, faults, None)
        # The frames of a leg put their jailbars on the same sky, so at first only its background is of use.
        if "jailbars" in options.faults:
            self._fit_jailbars(self._passes.residuals(sky.smooth, faults))
            for dce in np.flatnonzero(self._split_row < self._jailbars.shape[1]):
                image = self._passes.frames.sci[dce]
                self._jailbars[dce] = level_across_split(image, self._jailbars[dce], self._split_row[dce])
        reference = np.stack([sky.model[..., 0], sky.smooth[..., 1]], axis=-1)
        done = 0
        wide_changes = []
        for turn in range(options.most_turns + _MOST_ROUGH_TURNS):
            faults = self.faults()
            sky, weight = self._map(reference, faults, sky)
            residuals = self._passes.residuals(sky.model, faults)
            self._fit_jailbars(residuals)
            change = self._wide.solve(residuals.blocks, sky, freedom=options.sky_freedom, afresh=done in _FRESH_TURNS)
            reference = sky.model
            if change > self._noise and turn < _MOST_ROUGH_TURNS:
                # The map was so wrong that it says nothing of the fine faults, or of which measurements are outliers.
                reference = reference + np.array([0, 10 * change**2], np.float32)
                continue
            wide_changes.append(change)
            level = float(np.median(sky.binned[sky.binned_weight > 0]))
            change = np.hypot(change, level * self._fine.update(residuals, self._onset, find_rate=done in (0, 2)))
            done += 1
            progress(1 - 0.7**done)
            if done == options.most_turns or (done > 1 and change < _SETTLED * self._noise):
                break
        return self._findings(sky, weight, level=level, unsettled=_still_to_come(wide_changes))

    def _findings(self, sky: Sky, weight: np.ndarray, *, level: float, unsettled: float) -> SelfCalibrated:
        wide = self._wide
        offsets = wide.values("offsets", "offset")
        flat = (wide.flat() + self._fine.flat).astype(np.float32)
        uncertainty = describe_errors(
            self._passes.cells,
            self._schedule,
            sky,
            wide,
            flat=level * flat,
            unsettled=unsettled,
            cell_weight=float(np.median(weight[weight > 0])),
            offsets_rms=float(robust_std(offsets[self._schedule.frames])),
        )
        return SelfCalibrated(
            schedule=self._schedule,
            fitted=self._options.faults,
            flat=flat,
            dark_latents=self._fine.late,
            onset=self._onset,
            spots=self._fine.spots,
            spot_rate=self._fine.spot_rate,
            early_dces=wide.values("early_dces", "gain"),
            gradient=wide.values("gradient", "tilt"),
            offsets=offsets,
            jailbars=self._jailbars,
            sky_level=level,
            uncertainty=uncertainty,
        )
