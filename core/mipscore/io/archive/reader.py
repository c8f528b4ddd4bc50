"""Read one group of files into an observation."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from mipscore.instrument.arrays import ARRAYS, MIPS70_FINE, Array
from mipscore.instrument.findings import LEFT_OUT, POINTING, Report
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import RECOVERED, ArchiveFrames, CalibrationFile, Observation
from mipscore.instrument.pointing import Pointing
from mipscore.io.archive.absent_flashes import with_absent_flashes
from mipscore.io.archive.grouping import Group
from mipscore.io.archive.inventory import Inventory
from mipscore.io.archive.moving_target import MOVING_TARGET, follow_target, is_moving
from mipscore.io.archive.paired_bcds import adopt_pointing, read_paired
from mipscore.io.archive.report import note_contents
from mipscore.io.calibration_files import BAD_PIXEL
from mipscore.io.calibration_search import CalibrationSearch
from mipscore.io.fits.header import Header, escape_markup
from mipscore.io.frames.bcd import FrameReader, other_array, read_frames, steps_applied
from mipscore.io.frames.dce_table import is_timed, make_dce_table
from mipscore.io.frames.layout_160 import Layout, move_pointing
from mipscore.io.frames.orientation import fatal_pixels
from mipscore.io.frames.raw import apply_format, dead_pixels, read_stack
from mipscore.io.frames.raw_format import guess_encodings, guess_format
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener
from mipscore.parallel import Progress, part_of
from mipscore.wording import count

_RAW_SHARE = 0.7
"""The fraction of the progress bar that the raw DCEs take, where there are BCDs too."""


@dataclass(frozen=True)
class Reader:
    """Turns each group of files into an observation."""

    settings: ImportSettings
    opener: Opener
    skipped: Report
    """Takes the files that belong to no observation."""
    inventory: Inventory
    calibration_search: CalibrationSearch
    limit: int | None
    bcds: dict[tuple[int, tuple[int, int, int]], Entry]
    """The archive's BCDs of the raw DCEs, by band and identity."""

    def read(self, group: Group, progress: Progress) -> Observation | None:
        band = group.setup.band
        report = Report()
        array = MIPS70_FINE if group.setup.fine else ARRAYS.get(band) or other_array(group.entries, self.settings)
        entries, dces = make_dce_table(group.entries, array, report)
        group = replace(group, entries=entries[: self.limit])
        read = self._read_calibrated if group.setup.readout == "bcd" else self._read_raw
        observation = read(group, array, dces, report=report, progress=progress)
        if observation is None:
            self.skipped.extend(report.select(*LEFT_OUT))
        else:
            _freeze(observation)
        return observation

    def _read_raw(
        self, group: Group, array: Array, dces: np.ndarray, *, report: Report, progress: Progress
    ) -> Observation | None:
        settings = self.settings
        share = _RAW_SHARE if self.bcds else 1.0
        raw = read_stack(
            group.entries,
            dces,
            array=array,
            encodings=guess_encodings(group.entries, array, settings=settings, opener=self.opener, report=report),
            opener=self.opener,
            report=report,
            progress=part_of(progress, 0, share),
        )
        if not raw.entries:
            return None
        group = replace(group, entries=raw.entries)
        bcds = [self.bcds.get((entry.band, entry.identity)) for entry in raw.entries]
        reader = self._frame_reader(array, report, beside_raw=True)
        archive = read_paired(bcds, raw.dces["stim"], reader=reader, progress=part_of(progress, share, 1 - share))
        own_wcs = Report()
        pointing = self._pointing(raw.entries, [each.layout for each in raw.encodings], own_wcs)
        sources = [entry.source for entry in raw.entries]
        calibration = self.calibration_search.files_for(
            sources, array, report, mode=group.mode, planes=raw.reads.shape[1]
        )
        if archive is not None and "PMASK" not in calibration:
            calibration["PMASK"] = _recovered_mask(archive, report)

        guessed = guess_format(
            raw, array, pointing=pointing, calibration=calibration, archive=archive, settings=settings, report=report
        )
        apply_format(guessed, raw, array, pointing=pointing, calibration=calibration)

        if adopted := self._pointing_of_bcds(bcds, archive, pointing, report):
            pointing = adopted
        else:
            report.extend(own_wcs.select())
        dead = dead_pixels(guessed, array, fatal_pixels(calibration, settings), report)
        observation = self._assemble(
            group, array, reads=raw.reads, dces=raw.dces, pointing=pointing, dead=dead, report=report
        )
        headers = [
            (bcd if bcd and is_moving(bcd.header) else own).header for own, bcd in zip(raw.entries, bcds, strict=True)
        ]
        data_sets = _data_sets([*raw.entries, *filter(None, bcds)])
        return self._follow(
            replace(observation, calibration=calibration, archive=archive, data_sets=data_sets), headers
        )

    def _frame_reader(self, array: Array, report: Report, *, beside_raw: bool) -> FrameReader:
        companions = self.inventory.companions
        return FrameReader(
            companions, array, settings=self.settings, opener=self.opener, report=report, beside_raw=beside_raw
        )

    def _pointing_of_bcds(
        self, bcds: list[Entry | None], archive: ArchiveFrames | None, pointing: Pointing, report: Report
    ) -> Pointing | None:
        """The BCDs' pointing; None if they have none, or if the user has set `mirror_wcs` for the raw frames."""
        if archive is None or self.settings.mirror_wcs != "auto":
            return None
        entries = [entry for entry in bcds if entry]
        notes = Report()
        theirs = self._pointing(entries, _usual_layouts(entries), notes)
        known = np.isfinite(theirs.crval[:, 0])
        if not known.any() or (pointing.sip.any() and not theirs.sip.any()):
            return None
        report.withdraw(subject=POINTING)
        report.extend(notes.select("assumed"))
        adopted = "Pointing and distortion" if theirs.sip.any() else "Pointing"
        report.add("found", f"{adopted}: from {count(known.sum(), 'BCD')}", subject=POINTING)
        return adopt_pointing(pointing, theirs.take(known), np.flatnonzero([bool(each) for each in bcds])[known])

    def _follow(self, observation: Observation, headers: list[Header]) -> Observation:
        pointing, epoch = follow_target(
            observation.pointing, headers, observation.dces, settings=self.settings, report=observation.report
        )
        return replace(observation, pointing=pointing, target_epoch=epoch)

    def _read_calibrated(
        self, group: Group, array: Array, dces: np.ndarray, *, report: Report, progress: Progress
    ) -> Observation | None:
        frames, kept = read_frames(group.entries, self._frame_reader(array, report, beside_raw=False), progress)
        if not kept:
            return None
        entries = [group.entries[index] for index in kept]
        dces = dces[kept]
        dces["stim"] |= (frames.mask & Flag.STIM).any(axis=(1, 2))
        frames.mask[dces["stim"]] |= np.uint16(Flag.STIM)
        dead = np.isnan(frames.sci).all(axis=0)
        frames.mask[:, dead] |= np.uint16(Flag.DEAD)
        frames.sci[dces["stim"]] = frames.err[dces["stim"]] = np.nan
        pointing = self._pointing(entries, _usual_layouts(entries), report)
        reads = np.zeros((len(kept), 0, *array.shape), np.uint16)
        group = replace(group, entries=entries)
        observation = self._assemble(group, array, reads=reads, dces=dces, pointing=pointing, dead=dead, report=report)
        headers = [entry.header for entry in entries]
        numbered = min(entry.identity[2] for entry in entries) >= 0
        corrected = steps_applied(entries, report)
        observation = replace(
            observation,
            frames=frames,
            corrected=corrected,
            numbered=numbered,
            timed=is_timed(headers),
            data_sets=_data_sets(entries),
        )
        if not array.band and len({entry.block.shape for entry in entries}) > 1:
            observation = replace(observation, frame_shapes=np.array([entry.block.shape for entry in entries]))
        if MOVING_TARGET not in corrected:
            observation = self._follow(observation, headers)
        if array.band in (70, 160) and numbered and observation.timed and "latents" not in corrected:
            return with_absent_flashes(observation)
        return observation

    def _pointing(self, entries: list[Entry], layouts: list[Layout | None], report: Report) -> Pointing:
        pointing = read_pointing(entries, self.settings, report)
        for layout in filter(None, dict.fromkeys(layouts)):
            frames = np.flatnonzero([each == layout for each in layouts])
            move_pointing(pointing, frames, layout, settings=self.settings, report=report)
        return pointing

    def _assemble(
        self,
        group: Group,
        array: Array,
        *,
        reads: np.ndarray,
        dces: np.ndarray,
        pointing: Pointing,
        dead: np.ndarray,
        report: Report,
    ) -> Observation:
        dces["time"] -= dces["time"][0]
        note_contents(group, dces, self.settings, report, is_whole=self.limit is None)
        targets = Counter(str(entry.header.get("OBJECT", "")) for entry in group.entries)
        return Observation(
            name=group.name,
            array=array,
            mode=group.mode,
            readout=group.setup.readout,
            reads=reads,
            dces=dces,
            pointing=pointing,
            dead=dead,
            files=tuple(str(entry.source) for entry in group.entries),
            field_name=group.field_name,
            target=escape_markup(targets.most_common(1)[0][0]),
            import_settings=self.settings.model_dump(),
            report=report,
        )


def _recovered_mask(archive: ArchiveFrames, report: Report) -> CalibrationFile:
    report.withdraw("missing", subject="PMASK")
    report.add("found", f"PMASK: {RECOVERED}, as the pixels that have no value in any of them", subject="PMASK")
    return CalibrationFile(RECOVERED, archive.dead * np.int32(BAD_PIXEL), recovered=True)


def _data_sets(entries: list[Entry]) -> tuple[str, ...]:
    """From DS_IDENT, and from the cards DS_ID002 and so on in which an export lists any more."""
    found = set()
    for header in (entry.header for entry in entries):
        keyword = "DS_IDENT"
        number = 1
        while keyword in header:
            found.add(str(header[keyword]))
            number += 1
            keyword = f"DS_ID{number:03d}"
    return tuple(sorted(found - {""}))


def _usual_layouts(entries: list[Entry]) -> list[Layout | None]:
    return [Layout.usual(entry.block.shape) if entry.band == 160 else None for entry in entries]


def _freeze(observation: Observation) -> None:
    for holder in filter(None, (observation, observation.pointing, observation.frames)):
        for value in vars(holder).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
