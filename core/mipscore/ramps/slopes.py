"""Ramps to slopes for a whole observation, chunk by chunk, with the user's hand edits."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mipscore.allocation import zeros
from mipscore.compiling import kernel
from mipscore.instrument.arrays import READOUT_SHAPE_70
from mipscore.instrument.edits import DROP_ACTIONS, READ_ACTIONS, Edit, located, only
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, map_chunks, no_progress
from mipscore.ramps.fitting.block import (
    BREAK,
    KEEP,
    VETO,
    Corrector,
    RampBlock,
    dces_per_chunk,
    drop_after_hit,
    join_rows,
)
from mipscore.ramps.fitting.fit import BlockFit, fit_block, reads_after_hit
from mipscore.ramps.fitting.readout_jumps import mark_readout_jumps
from mipscore.ramps.noise import Noise
from mipscore.ramps.settings import JumpSettings, SlopeSettings
from mipscore.step import Notify, step

JUMP_DTYPE = np.dtype(
    [
        ("dce", "i4"),
        ("y", "i2"),
        ("x", "i2"),
        ("read", "i2"),
        ("kind", "u1"),
        ("hand", "?"),
        ("dn", "f4"),
        ("sigma", "f4"),
    ]
)
"""Indices count from 0. `read` is the first read after a jump, or the read of a spike."""

_KIND_FLAGS = {JumpKind.JUMP: Flag.JUMP, JumpKind.SPIKE: Flag.SPIKE, JumpKind.READOUT: Flag.READOUT_JUMP}
_FLAG_OF_READ = {ReadFlag.SATURATED: Flag.SATURATED, ReadFlag.LOW: Flag.SATURATED, ReadFlag.MISSING: Flag.MISSING}


@dataclass(frozen=True, eq=False)
class Slopes:
    """Cubes (DCE, y, x). Slope and error are float32 DN/s, NaN where the `Flag` bits in `mask` say why."""

    slope: np.ndarray
    error: np.ndarray
    mask: np.ndarray
    jumps: np.ndarray
    """`JUMP_DTYPE` rows, by DCE."""
    reads_used: np.ndarray
    """(DCE,): over all pixels."""


@dataclass(frozen=True, eq=False)
class FittedDces:
    """Some DCEs' slopes, with the block and fit that gave them."""

    slopes: Slopes
    block: RampBlock
    fit: BlockFit


class _Marked(NamedTuple):
    """Jumps that are known before the search. Without a size, that of their one difference is listed."""

    kind: JumpKind
    hand: bool
    read: np.ndarray
    ramp: np.ndarray
    dn: np.ndarray | None = None
    sigma: np.ndarray | None = None


@kernel()
def _tally_flags(read_flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per ramp: a bit for each fate that occurs, and the number of reads used."""
    seen, used = zeros(read_flags.shape[1], np.int32), zeros(read_flags.shape[1], np.int32)
    for k in range(read_flags.shape[0]):
        row = read_flags[k]
        for ramp in range(len(row)):
            seen[ramp] |= np.int32(1) << np.int32(row[ramp] & 15)
            used[ramp] += np.int32(row[ramp] == 0)
    return seen, used


class RampFitter:
    """Fits any of an observation's DCEs under one set of settings. A DCE's result does not depend on its company."""

    def __init__(
        self,
        observation: Observation,
        corrector: Corrector,
        noise: Noise,
        jumps: JumpSettings,
        slopes: SlopeSettings,
        edits: Iterable[Edit] = (),
    ) -> None:
        self.observation, self.corrector, self.noise = observation, corrector, noise
        self.jumps, self.slopes = jumps, slopes
        self.live = ~observation.dead
        self.y, self.x = np.nonzero(self.live)
        self.column = np.full(observation.shape, -1)
        """(y, x): the ramp of each live pixel in a block of one DCE."""
        self.column[self.live] = np.arange(len(self.y))
        self.edits: dict[int, list[Edit]] = defaultdict(list)
        for dce, edit in located(only(edits, READ_ACTIONS), observation):
            if self.live[edit.pixel] and edit.reads.start < observation.dces["planes"][dce]:
                self.edits[dce].append(edit)
        rows, columns = READOUT_SHAPE_70
        self._readout = np.unique(self.y // rows * observation.shape[1] + self.x // columns, return_inverse=True)[1]

    def block(self, dces: np.ndarray) -> RampBlock:
        return self.noise.block(self.observation, dces, *self.corrector(dces))

    def fit(self, dces: np.ndarray, explain: bool = False, block: RampBlock | None = None) -> FittedDces:
        """Fit the DCEs with these indices, or a `block` of them that the caller has altered."""
        block = block or self.block(dces)
        edited = self._apply_edits(block, dces)
        marked = []
        if edited:
            marked.append(_Marked(JumpKind.JUMP, True, *np.nonzero(block.marks & BREAK)))
        if self.observation.band == 70 and self.jumps.enabled and self.jumps.readout_threshold:
            found = mark_readout_jumps(block, self._readout, self.jumps.readout_threshold, self.jumps.bend / 100)
            marked.append(_Marked(JumpKind.READOUT, False, *found))
        if self.observation.band == 160 and self.jumps.enabled and self.jumps.reset_level and self.noise.reset_levels:
            hits = self.noise.reset_levels.drop_hit_ramps(block, self.jumps.threshold)
            marked.append(_Marked(JumpKind.JUMP, False, *hits))
        fit = fit_block(block, self.jumps, self.slopes, explain)
        ramps, jumps = self._list_jumps(block, fit, dces, marked)
        seen, used = _tally_flags(block.read_flags)
        flags = np.where(np.isfinite(fit.slope), 0, Flag.NO_SLOPE.value).astype(np.uint16)
        for read_flag, flag in _FLAG_OF_READ.items():
            flags[(seen & 1 << read_flag.value) > 0] |= flag.value
        for kind, flag in _KIND_FLAGS.items():
            flags[ramps[jumps["kind"] == kind.value]] |= flag.value
        flags[edited] |= Flag.HAND_EDITED.value
        table = self.observation.dces[dces]
        read_time = table["read_time"].astype(np.float32)[:, None, None]
        mask = self.images(flags, Flag.DEAD.value)
        mask[table["stim"]] |= Flag.STIM.value
        slope, error = self.images(fit.slope) / read_time, self.images(np.sqrt(fit.variance)) / read_time
        return FittedDces(Slopes(slope, error, mask, jumps, used.reshape(len(dces), -1).sum(axis=1)), block, fit)

    def images(self, per_ramp: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """(..., y, x) from values for each ramp of a block."""
        images = np.full((per_ramp.size // len(self.y), *self.live.shape), fill, per_ramp.dtype)
        images[np.tile(self.live, (len(images), 1, 1))] = per_ramp.ravel()
        return images

    def _apply_edits(self, block: RampBlock, dces: np.ndarray) -> list[int]:
        edited = []
        for position, dce in enumerate(dces if self.edits else ()):
            for edit in self.edits.get(dce, ()):
                ramp = position * len(self.y) + self.column[edit.pixel]
                read_flags, marks = block.read_flags[edit.reads, ramp], block.marks[edit.reads, ramp]
                present = (read_flags != ReadFlag.MISSING) & (read_flags != ReadFlag.ABSENT)
                if edit.action == "mask_reads":
                    read_flags[present] = ReadFlag.HAND_MASKED
                elif edit.action == "unmask_reads":
                    read_flags[present] = ReadFlag.USED
                    marks |= KEEP
                elif edit.reads.start > 0:
                    marks[0] = marks[0] & KEEP | (BREAK if edit.action == "add_jump" else VETO)
                edited.append(ramp)
        for read, ramp in np.argwhere(block.marks & BREAK) if edited else ():
            drop_after_hit(block.read_flags, block.marks, ramp, read, reads_after_hit(self.jumps))
        return edited

    def _list_jumps(
        self, block: RampBlock, fit: BlockFit, dces: np.ndarray, marked: list[_Marked]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ramp of each event in the block, and its row: those that the search found, and those `marked` before."""
        ramps = np.concatenate([fit.found["ramp"], *(each.ramp for each in marked)])
        rows, start = np.zeros(len(ramps), JUMP_DTYPE), len(fit.found)
        for name in ("read", "kind", "dn", "sigma"):
            rows[name][:start] = fit.found[name]
        for kind, hand, read, ramp, dn, sigma in marked:
            if dn is None:
                dn = block.reads[read, ramp] - block.reads[read - 1, ramp] - np.nan_to_num(fit.slope[ramp])
                sigma = dn / np.sqrt(2 * block.white[ramp] + fit.correlated[ramp] + 1e-6)
            part, start = rows[start : start + len(read)], start + len(read)
            part["read"], part["kind"], part["hand"], part["dn"], part["sigma"] = read, kind, hand, dn, sigma
        position, pixel = np.divmod(ramps, len(self.y))
        rows["dce"], rows["y"], rows["x"] = dces[position], self.y[pixel], self.x[pixel]
        order = np.argsort(ramps.astype(np.int64) * len(block.reads) + rows["read"], kind="stable")
        return ramps[order], rows.take(order)

    def fit_all(self, progress: Progress = no_progress, start_from: Slopes | None = None) -> Slopes:
        """Fit every DCE; or, given the slopes without hand edits, only the edited ones."""
        shape = (len(self.observation), *self.live.shape)
        if start_from is None:
            dces, kept = np.arange(shape[0]), np.empty(0, JUMP_DTYPE)
            cubes: list[np.ndarray] = [np.empty(shape, kind) for kind in (np.float32, np.float32, np.uint16)]
            used = np.empty(shape[0], int)
        elif not self.edits:
            return start_from
        else:
            dces = np.array(sorted(self.edits))
            kept = start_from.jumps.compress(~np.isin(start_from.jumps["dce"], dces))
            cubes = [cube.copy() for cube in (start_from.slope, start_from.error, start_from.mask)]
            used = start_from.reads_used.copy()

        def work(chunk: slice) -> np.ndarray:
            part = self.fit(dces[chunk]).slopes
            for cube, values in zip([*cubes, used], (part.slope, part.error, part.mask, part.reads_used), strict=True):
                cube[dces[chunk]] = values
            return part.jumps

        jumps = join_rows(kept, *map_chunks(work, len(dces), dces_per_chunk(self.observation), progress))
        if len(kept):
            jumps = jumps.take(np.argsort(jumps["dce"], kind="stable"))
        return Slopes(cubes[0], cubes[1], cubes[2], jumps, used)


def flag_drops(mask: np.ndarray, observation: Observation, edits: Iterable[Edit]) -> np.ndarray:
    """`mask` with the dropped ramps, pixels and DCEs flagged; the same array if there are none."""
    drops = only(edits, DROP_ACTIONS)
    mask = mask.copy() if drops else mask
    for edit in drops:
        if len(dces := edit.dces_in(observation)):
            mask[(dces, *(edit.pixel or ()))] |= Flag.HAND_DROPPED.value
    return mask


@step(JumpSettings, "unedited", even_if_off=True)
def find_jumps(
    observation: Observation,
    corrector: Corrector,
    noise: Noise,
    jumps: JumpSettings,
    fit: SlopeSettings,
    progress: Progress,
) -> Slopes:
    """Search every ramp for jumps, and fit one slope to what is left of it.

    Returns
    -------
    Slopes
        (DCE, y, x) in DN/s, before any hand edit.
    """
    return RampFitter(observation, corrector, noise, jumps, fit).fit_all(progress)


@step(JumpSettings, "slopes", "fitter", even_if_off=True)
def apply_read_edits(
    observation: Observation,
    corrector: Corrector,
    noise: Noise,
    jumps: JumpSettings,
    fit: SlopeSettings,
    unedited: Slopes,
    read_edits: tuple[Edit, ...],
    note: Notify,
    progress: Progress,
) -> tuple[Slopes, RampFitter]:
    """Refit the DCEs in which the user has edited jumps or reads.

    Returns
    -------
    slopes : Slopes
        (DCE, y, x) in DN/s.
    fitter : RampFitter
        Fits any DCE again in the same way.
    """
    fitter = RampFitter(observation, corrector, noise, jumps, fit, read_edits)
    slopes = fitter.fit_all(progress, unedited)
    found, spikes = (np.count_nonzero(slopes.jumps["kind"] == kind.value) for kind in (JumpKind.JUMP, JumpKind.SPIKE))
    note(f"{found:,} jumps, {spikes:,} spikes")
    reads = observation.dces["planes"].sum() * len(fitter.y)
    note(f"{slopes.reads_used.sum() / reads:.0%} of reads used", about=SlopeSettings)
    return slopes, fitter


@step(SlopeSettings, "slopes")
def apply_drops(observation: Observation, slopes: Slopes, drop_edits: tuple[Edit, ...]) -> Slopes:
    """Flag the ramps that the user has dropped. Their slopes stay, to be seen; later steps go by the flag."""
    return replace(slopes, mask=flag_drops(slopes.mask, observation, drop_edits))
