"""The last step, and all that the mosaic stage hands on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.mosaic.coadd import CoaddSettings, Mosaic, coadd, coadd_weighted, coadd_weights
from mipscore.mosaic.geometry.overlaps import Overlaps, Tile
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.mosaic.halves.check import HalvesCheck, check_halves
from mipscore.mosaic.redundancy.findings import Redundancy, Uncertainty
from mipscore.mosaic.selfcal.findings import SelfCalibrated
from mipscore.mosaic.source_mask import SourceMask
from mipscore.parallel import Progress
from mipscore.spill import release
from mipscore.step import Notify, step


@dataclass(frozen=True, eq=False)
class MosaicProducts:
    """The output of the mosaic stage."""

    mosaic: Mosaic
    frames: Frames
    """As they went into the mosaic, with outliers flagged."""
    before: Frames
    """As calibrated, before anything was removed."""
    overlaps: Overlaps
    coadding: CoaddSettings
    redundancy: Redundancy | None
    mask: SourceMask | None
    """None if no step needed one."""
    aor_offsets: dict[int, float]
    """By AORKEY, the MJy/sr that levelling subtracted."""
    self_calibration: SelfCalibrated | None = None
    halves: HalvesCheck | None = None
    """None if too little of the map was seen twice."""

    @property
    def usable(self) -> np.ndarray:
        """(DCE, y, x): true for the measurements in the mosaic."""
        return usable_in(self.frames)

    @cached_property
    def before_image(self) -> np.ndarray:
        """The mosaic before redundancy, the filters and background matching took anything out."""
        return coadd(self.overlaps, self.before.sci, self.frames.err, self.usable, self.coadding).sci

    @cached_property
    def removed_image(self) -> np.ndarray:
        return self.before_image - self.mosaic.sci

    @cached_property
    def halves_image(self) -> np.ndarray:
        """Half the difference between the earlier and the later measurements of each place. The sky cancels in it."""
        usable = self.usable
        order = np.broadcast_to(np.arange(len(usable), dtype=np.float32)[:, None, None], usable.shape).copy()
        total, weight = self.overlaps.accumulate(order, usable)
        early = order < self.overlaps.model(total / np.where(weight > 0, weight, np.nan))
        first = coadd(self.overlaps, self.frames.sci, self.frames.err, usable & early, self.coadding).sci
        second = coadd(self.overlaps, self.frames.sci, self.frames.err, usable & ~early, self.coadding).sci
        return (first - second) / 2

    @property
    def uncertainty(self) -> Uncertainty | None:
        """What the drift that is left adds to ERR; None if no drift was fitted and the halves show none."""
        if self.halves and self.halves.raised:
            return self.halves.raised
        found = self.redundancy or self.self_calibration
        return found.uncertainty if found else None

    @cached_property
    def saturated(self) -> np.ndarray:
        """(2, pixel): RA and Dec of the mosaic pixels that lost a measurement to saturation.

        The frames that are left there caught the source off its peak, so the mosaic is too faint even with no hole.
        """
        sci = self.frames.sci.ravel()
        mask = self.frames.mask.ravel()

        def work(tile: Tile) -> np.ndarray:
            dropped = (mask[tile.samples] & Flag.SATURATED.value > 0) & np.isnan(sci[tile.samples])
            return np.argwhere(tile.gather(dropped)) + np.array([each.start for each in tile.window])

        # Most mosaics have none, and a sweep may have to build its tiles again.
        lost = (
            np.isnan(
                self.frames.sci[dce][self.overlaps.live & (self.frames.mask[dce] & Flag.SATURATED.value > 0)]
            ).any()
            for dce in np.flatnonzero(self.overlaps.used)
        )
        places = [np.zeros((0, 2))]
        if any(lost):
            places.extend(self.overlaps.sweep(work))
        y, x = np.vstack(places).T
        release(self.frames.sci, self.frames.mask)
        return np.array(self.mosaic.grid.to_sky(x, y)) if len(x) else np.zeros((2, 0))

    @cached_property
    def differences(self) -> np.ndarray:
        """(DCE, y, x): each calibrated measurement, before anything was removed, minus the mosaic."""
        return self.before.sci - self.overlaps.model(self.mosaic.sci)


@step(CoaddSettings, "sky")
def coadd_frames(
    observation: Observation,
    frames: Frames,
    before: Frames,
    overlaps: Overlaps,
    settings: CoaddSettings,
    note: Notify,
    progress: Progress,
    redundancy: Redundancy | None = None,
    mask: SourceMask | None = None,
    aor_offsets: dict[int, float] | None = None,
    self_calibration: SelfCalibrated | None = None,
) -> MosaicProducts:
    """Average the measurements on each mosaic pixel, and check the large-scale error against two halves of them.

    Parameters
    ----------
    frames, before
        (DCE, y, x) in MJy/sr: as they go into the mosaic, and before anything was removed.

    Returns
    -------
    MosaicProducts
        The mosaic in MJy/sr, with what it was made from.
    """
    overlaps.check(frames.sci, frames.err)
    weights = coadd_weights(frames.sci, frames.err, usable_in(frames), settings)
    mosaic = coadd_weighted(overlaps, weights, progress=progress)
    fitted = redundancy or self_calibration
    stated = fitted.uncertainty if fitted else None
    halves = None
    # Light that is dispersed makes no map.
    if observation.mode != "sed":
        halves = check_halves(overlaps, weights, mosaic, fwhm=observation.array.fwhm, stated=stated)
    release(frames.sci, frames.err)
    covered = mosaic.cov[mosaic.cov > 0]
    if len(covered):
        text = f"median coverage {np.median(covered[:: len(covered) // 100000 + 1]):.1f}"
        if halves and halves.raised:
            text += (
                f"; two halves of the data disagree by {halves.rms:.2g} MJy/sr on large scales,"
                f" so that error is raised to {halves.raised.large_scale:.2g} MJy/sr"
            )
        note(text)
    else:
        note("no measurement falls on the grid", "skipped")
    return MosaicProducts(
        mosaic,
        frames=frames,
        before=before,
        overlaps=overlaps,
        coadding=settings,
        redundancy=redundancy,
        mask=mask,
        aor_offsets=aor_offsets or {},
        self_calibration=self_calibration,
        halves=halves,
    )
