"""Ramps to slopes for a whole observation, chunk by chunk, with the user's hand edits."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.arrays import READOUT_SHAPE_70
from mipscore.instrument.edits import DROP_ACTIONS, READ_ACTIONS, Edit, located, only
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.parallel import Progress, map_chunks, no_progress
from mipscore.ramps.fitting.block import (
    BREAK,
    KEEP,
    TINY_VARIANCE,
    VETO,
    Corrector,
    RampBlock,
    drop_after_hit,
    join_rows,
)
from mipscore.ramps.fitting.fit import BlockFit, fit_block, reads_after_hit
from mipscore.ramps.fitting.readout_jumps import mark_readout_jumps
from mipscore.ramps.noise import Noise
from mipscore.ramps.parts import EVERY_ROW, Part, parts_of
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
_FLAG_OF_READ = (
    (int(ReadFlag.SATURATED), int(Flag.SATURATED)),
    (int(ReadFlag.LOW), int(Flag.SATURATED)),
    (int(ReadFlag.MISSING), int(Flag.MISSING)),
    (int(ReadFlag.FILE_FLAGGED), int(Flag.MISSING)),
)
_NO_SLOPE = int(Flag.NO_SLOPE)
_POOR_FIT = int(Flag.POOR_FIT)
_MANY_POOR_FITS = 0.05
_CUBES = {"slope": np.float32, "error": np.float32, "mask": np.uint16, "chi2": np.float32}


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
    chi2: np.ndarray | None = None
    """Reduced. None if the ramps were fitted on board."""


@dataclass(frozen=True, eq=False)
class FittedDces:
    """A part's slopes, as cubes (DCE, row, x), with the block and fit that gave them."""

    slopes: Slopes
    block: RampBlock
    fit: BlockFit
    part: Part


class _Marked(NamedTuple):
    """Jumps that are known before the search. Without a size, that of their one difference is listed."""

    kind: JumpKind
    hand: bool
    read: np.ndarray
    ramp: np.ndarray
    dn: np.ndarray | None = None
    sigma: np.ndarray | None = None


@kernel()
def _tally_flags(read_flags: np.ndarray, slope: np.ndarray, poor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per ramp: the `Flag` bits that its reads and its fit give it, and the number of reads used."""
    seen = np.zeros(len(slope), np.int32)
    used = np.zeros(len(slope), np.int32)
    for k in range(read_flags.shape[0]):
        row = read_flags[k]
        for ramp in range(len(row)):
            seen[ramp] |= np.int32(1) << np.int32(row[ramp] & 15)
            used[ramp] += np.int32(row[ramp] == 0)
    flags = np.zeros(len(slope), np.uint16)
    for ramp in range(len(slope)):
        flags[ramp] = (_NO_SLOPE if slope[ramp] != slope[ramp] else 0) | (_POOR_FIT if poor[ramp] else 0)
    for read_flag, flag in _FLAG_OF_READ:
        for ramp in range(len(slope)):
            flags[ramp] |= flag if seen[ramp] >> read_flag & 1 else 0
    return flags, used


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
        self.observation = observation
        self.corrector = corrector
        self.noise = noise
        self.jumps = jumps
        self.slopes = slopes
        self.edits: dict[int, list[Edit]] = defaultdict(list)
        for dce, edit in located(only(edits, READ_ACTIONS), observation):
            if not observation.dead[edit.pixel] and edit.reads.start < observation.dces["planes"][dce]:
                self.edits[dce].append(edit)

    @cached_property
    def _readouts(self) -> np.ndarray:
        """The number of each live 70 µm pixel's readout."""
        y, x = np.nonzero(~self.observation.dead)
        rows, columns = READOUT_SHAPE_70
        return np.unique(y // rows * self.observation.shape[1] + x // columns, return_inverse=True)[1]

    def part(self, dces: np.ndarray | Part) -> Part:
        return dces if isinstance(dces, Part) else Part.of(self.observation, dces)

    def block(self, dces: np.ndarray | Part) -> RampBlock:
        return self.noise.block(self.observation, self.part(dces), self.corrector)

    def fit(self, dces: np.ndarray | Part, *, explain: bool = False, block: RampBlock | None = None) -> FittedDces:
        """Fit the DCEs with these indices or a `Part` of them; or their `block`, if the caller has altered it."""
        part = self.part(dces)
        block = block or self.block(part)
        edited = self._apply_edits(block, part)
        marked = self._mark_known_jumps(block, any_edited=bool(edited))
        fit = fit_block(block, self.jumps, self.slopes, explain=explain)
        ramps, jumps = self._list_jumps(block, fit, part, marked)
        flags, used = _tally_flags(block.read_flags, fit.slope, fit.poor)
        for kind, flag in _KIND_FLAGS.items():
            flags[ramps[jumps["kind"] == kind.value]] |= flag.value
        flags[edited] |= Flag.HAND_EDITED.value
        table = self.observation.dces[part.dces]
        read_time = table["read_time"].astype(np.float32)[:, None, None]
        mask = part.images(flags, fill=Flag.DEAD.value)
        mask[table["stim"]] |= Flag.STIM.value
        slopes = Slopes(
            slope=part.images(fit.slope) / read_time,
            error=part.images(np.sqrt(fit.variance)) / read_time,
            mask=mask,
            jumps=jumps,
            reads_used=used.reshape(len(table), -1).sum(axis=1),
            chi2=part.images(fit.chi2),
        )
        return FittedDces(slopes, block, fit, part)

    def _mark_known_jumps(self, block: RampBlock, *, any_edited: bool) -> list[_Marked]:
        """Those that the user has added, and those that only the whole array or its history can show."""
        marked = []
        if any_edited:
            marked.append(_Marked(JumpKind.JUMP, True, *np.nonzero(block.marks & BREAK)))
        if self.observation.band == 70 and self.jumps.enabled and self.jumps.readout_threshold:
            found = mark_readout_jumps(block, self._readouts, self.jumps.readout_threshold, self.jumps.bend / 100)
            marked.append(_Marked(JumpKind.READOUT, False, *found))
        if self.observation.band == 160 and self.jumps.enabled and self.jumps.reset_level and self.noise.reset_levels:
            hits = self.noise.reset_levels.drop_hit_ramps(block, self.jumps.threshold)
            marked.append(_Marked(JumpKind.JUMP, False, *hits))
        return marked

    def _edits_in(self, part: Part) -> Iterator[tuple[int, Edit]]:
        """Each edit of the part's ramps, after the number of its ramp."""
        for position, dce in enumerate(part.dces):
            for edit in self.edits.get(dce, ()):
                if edit.pixel and (ramp := part.ramp_at(*edit.pixel)) is not None:
                    yield position * len(part.pixels) + ramp, edit

    def _apply_edits(self, block: RampBlock, part: Part) -> list[int]:
        edited = []
        for ramp, edit in self._edits_in(part):
            read_flags = block.read_flags[edit.reads, ramp]
            marks = block.marks[edit.reads, ramp]
            present = (read_flags != ReadFlag.MISSING) & (read_flags != ReadFlag.ABSENT)
            if edit.action == "mask_reads":
                read_flags[present] = ReadFlag.HAND_MASKED
            elif edit.action == "unmask_reads":
                read_flags[present] = ReadFlag.USED
                marks |= KEEP
            elif edit.reads.start > 0:
                marks[0] = marks[0] & KEEP | (BREAK if edit.action == "add_jump" else VETO)
            edited.append(ramp)
        if edited:
            for read, ramp in np.argwhere(block.marks & BREAK):
                drop_after_hit(block.read_flags, block.marks, ramp, read, reads_after_hit(self.jumps))
        return edited

    def _list_jumps(
        self, block: RampBlock, fit: BlockFit, part: Part, marked: list[_Marked]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ramp of each event in the block, and its row: those that the search found, and those `marked` before."""
        ramps = np.concatenate([fit.found["ramp"], *(each.ramp for each in marked)])
        rows = np.zeros(len(ramps), JUMP_DTYPE)
        start = len(fit.found)
        for name in ("read", "kind", "dn", "sigma"):
            rows[name][:start] = fit.found[name]
        for kind, hand, read, ramp, dn, sigma in marked:
            if dn is None:
                span = 1 if block.intervals is None else block.intervals[read]
                dn = block.reads[read, ramp] - block.reads[read - 1, ramp] - span * np.nan_to_num(fit.slope[ramp])
                sigma = dn / np.sqrt(2 * block.white[ramp] + span * fit.correlated[ramp] + TINY_VARIANCE)
            for name, values in {"read": read, "kind": kind, "hand": hand, "dn": dn, "sigma": sigma}.items():
                rows[name][start : start + len(read)] = values
            start += len(read)
        rows["dce"], rows["y"], rows["x"] = part.locate(ramps)
        order = np.argsort(ramps.astype(np.int64) * len(block.reads) + rows["read"], kind="stable")
        return ramps[order], rows.take(order)

    def fit_all(self, progress: Progress = no_progress, *, start_from: Slopes | None = None) -> Slopes:
        """Fit every DCE; or, given the slopes without hand edits, only the parts that have edits."""
        observation = self.observation
        if start_from is None:
            parts = parts_of(observation, np.arange(len(observation)))
            cubes = {name: np.empty((len(observation), *observation.shape), kind) for name, kind in _CUBES.items()}
            kept = np.empty(0, JUMP_DTYPE)
            used = np.zeros(len(observation), int)
        elif not self.edits:
            return start_from
        else:
            parts = [part for part in parts_of(observation, np.array(sorted(self.edits))) if any(self._edits_in(part))]
            cubes = {name: getattr(start_from, name).copy() for name in _CUBES}
            redone = np.zeros((len(observation), observation.shape[0]), bool)
            used = start_from.reads_used.copy()
            unedited = RampFitter(observation, self.corrector, self.noise, self.jumps, self.slopes)
            for part in parts:
                redone[part.dces, part.rows] = True
                whole = part.rows == EVERY_ROW
                used[part.dces] -= used[part.dces] if whole else unedited.fit(part).slopes.reads_used
            kept = start_from.jumps.compress(~redone[start_from.jumps["dce"], start_from.jumps["y"]])

        def work(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            part = parts[chunk.start]
            slopes = self.fit(part).slopes
            for name, cube in cubes.items():
                cube[part.dces, part.rows] = getattr(slopes, name)
            return slopes.jumps, slopes.reads_used

        fitted = map_chunks(work, len(parts), 1, progress)
        for part, (_, reads_used) in zip(parts, fitted, strict=True):
            used[part.dces] += reads_used
        jumps = join_rows(kept, *(jumps for jumps, _ in fitted))
        if len(kept):
            jumps = jumps.take(np.lexsort((jumps["y"], jumps["dce"])))
        return Slopes(jumps=jumps, reads_used=used, **cubes)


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
    slopes = fitter.fit_all(progress, start_from=unedited)
    found = np.count_nonzero(slopes.jumps["kind"] == JumpKind.JUMP.value)
    spikes = np.count_nonzero(slopes.jumps["kind"] == JumpKind.SPIKE.value)
    note(f"{found:,} jumps, {spikes:,} spikes")
    reads = observation.dces["planes"].sum() * np.count_nonzero(~observation.dead)
    text = f"{slopes.reads_used.sum() / reads:.0%} of reads used"
    warning = ""
    if poor := np.count_nonzero(slopes.mask & _POOR_FIT):
        text += f"; no line fits {poor:,} ramps"
        share = poor / (len(observation) * np.count_nonzero(~observation.dead))
        if share > _MANY_POOR_FITS:
            warning = (
                f"No line fits {share:.0%} of the ramps, as happens after a reset, near saturation, or when a source "
                "moves or varies. They are flagged, and their errors cover the change in their rate"
            )
    note(text, warning=warning, about=SlopeSettings)
    return slopes, fitter


@step(SlopeSettings, "slopes")
def apply_drops(observation: Observation, slopes: Slopes, drop_edits: tuple[Edit, ...]) -> Slopes:
    """Flag the ramps that the user has dropped. Their slopes stay, to be seen; later steps go by the flag."""
    return replace(slopes, mask=flag_drops(slopes.mask, observation, drop_edits))
