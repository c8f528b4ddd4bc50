"""An observation: the DCEs of one array in one mode, as a few stacked arrays."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.exposure import Exposure
from mipscore.instrument.findings import Report
from mipscore.instrument.pointing import Pointing

Mode = Literal["scan", "photometry", "sed", "total_power", "dark", "ramps"]

DCE_DTYPE = np.dtype(
    [
        ("aorkey", "i8"),
        ("expid", "i4"),
        ("dcenum", "i4"),
        ("time", "f8"),  # s from the start of the first DCE to the start of this one
        ("mjd", "f8"),
        ("planes", "i4"),  # planes in the file; `reads` is padded to the longest
        ("read_time", "f8"),  # s between planes, coadding included
        ("coadded", "i4"),  # reads averaged into each plane
        ("exptime", "f8"),
        ("stim", "?"),
        ("stim_level", "f8"),  # commanded brightness of the flash; 0 in a science DCE
        ("reset_after", "i4"),  # planes before the mid-DCE reset; 0 for none
        ("csm_pred", "f8"),  # scan-mirror position; NaN if unknown
        ("satthdif", "f8"),  # 24 µm, DN per read; NaN if unknown
        ("ignored_reads", "i4"),  # 24 µm: leading reads left out of the on-board fit
    ]
)

MISSING = 0
"""The stored value of a read that holds no data."""
RECOVERED = "recovered from the BCDs"
"""Takes the place of the path for a calibration that was derived from the BCDs."""


@dataclass(frozen=True, eq=False)
class CalibrationFile:
    """One calibration file, oriented to match the frames. `data` and the `extensions` keep the file's layout."""

    path: str
    data: np.ndarray
    extensions: dict[str, np.ndarray] = field(default_factory=dict)
    cards: dict[str, float | int | str | bool] = field(default_factory=dict)
    named: bool = False
    """Whether the user chose it. One that was merely found is skipped if it is wrong, not refused."""
    recovered: bool = False
    """Whether it was derived from the observation's own BCDs instead of read from a file."""
    units: dict[str, str] = field(default_factory=dict)
    """Of the `extensions` that are columns of a table; empty text where it states none."""


@dataclass(frozen=True, eq=False)
class Frames:
    """Calibrated images, each (frame, y, x): MJy/sr as float32, NaN where there is no value, and `Flag` bits."""

    sci: np.ndarray
    err: np.ndarray
    mask: np.ndarray


@dataclass(frozen=True, eq=False)
class ArchiveFrames:
    """The archive's BCDs of an observation's raw DCEs."""

    sci: np.ndarray
    """(DCE, y, x), MJy/sr; NaN where there is no value."""
    present: np.ndarray
    """(DCE,): true for the science DCEs that have a BCD."""
    dead: np.ndarray
    """(y, x): true where no BCD has a value."""
    files: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Agreement:
    """How our calibrated frames compare with the archive's BCDs. Offsets are ours minus theirs, in MJy/sr."""

    pixel_ratio: np.ndarray
    """(y, x): our mean brightness over theirs; NaN where either has none."""
    pixel_offset: np.ndarray
    dce_ratio: np.ndarray
    """(DCE,)."""
    dce_offset: np.ndarray
    background: float
    """Of the BCDs, MJy/sr."""
    source_ratio: float
    """Our signal above the background over theirs, on sources; NaN if there are too few."""
    summary: tuple[str, ...]
    problems: tuple[str, ...]
    """The ways in which they disagree."""


@dataclass(frozen=True, eq=False)
class Observation:
    """The data collection events (DCEs) of one array in one observing mode, in time order.

    A DCE is one image's worth of reads, stored as one archive file. Make an observation with `mipscore.load`, and
    pass it to `mipscore.reduce`. Its arrays are read-only.

    Attributes
    ----------
    band : int
        The nominal wavelength in µm: 24, 70 or 160. It is 0 for frames from another instrument.
    mode : {"scan", "photometry", "sed", "total_power", "dark", "ramps"}
        The observing mode. "sed" is the 70 µm spectral energy distribution mode. "ramps" is an exposure of JWST or
        WFC3/IR, each of whose integrations counts as a DCE.
    name : str
        The stem of its product files and the name of its table in a recipe, such as "mips70" or "mips70_m31".

    Notes
    -----
    ``len(observation)`` is the number of DCEs, stimulator (stim) flashes included. Other members may change from
    release to release.
    """

    name: str
    array: Array
    mode: Mode
    readout: Literal["raw", "sur", "bcd"]
    reads: np.ndarray
    """(DCE, plane, y, x) as uint16: DN plus `array.zero`, or `MISSING`. BCDs have no planes.

    Those of an `exposure` may be float32, with NaN where they are missing. `raw_reads` gives DN from either.
    """
    dces: np.ndarray
    """One `DCE_DTYPE` row per DCE."""
    pointing: Pointing
    dead: np.ndarray
    """(y, x): true where PMASK or the data show a pixel to be unusable."""
    calibration: dict[str, CalibrationFile] = field(default_factory=dict)
    """By kind, such as "DARK"."""
    frames: Frames | None = None
    """The images, when the input is BCDs."""
    frame_shapes: np.ndarray | None = None
    """(DCE, 2): the rows and columns that each image fills, from its first pixel, if their sizes differ."""
    files: tuple[str, ...] = ()
    target: str = ""
    data_sets: tuple[str, ...] = ()
    """The archive's identifiers (DS_IDENT), by which the data are cited."""
    field_name: str = ""
    """The end of `name`, if the inputs hold several fields of this kind."""
    inputs: tuple[Path, ...] = ()
    cal_folder: Path | None = None
    """The calibration folder, if the user named one."""
    import_settings: dict[str, float | int | str | bool] = field(default_factory=dict)
    """The import settings with which the files were read."""
    report: Report = field(default_factory=Report)
    archive: ArchiveFrames | None = None
    """The BCDs that lie beside raw DCEs."""
    agreement: Agreement | None = None
    corrected: dict[str, np.ndarray] = field(default_factory=dict)
    """By step key, (DCE,): true for the BCDs that have been through that step already."""
    numbered: bool = True
    """Whether the headers give each DCE's place in its exposure."""
    timed: bool = True
    """Whether they give its time."""
    target_epoch: float | None = None
    """If the pointing follows a moving target, the MJD at which it is also correct for the stars."""
    exposure: Exposure | None = None
    """For the ramps of another instrument, whose mode is "ramps"."""

    def read_times(self, dce: int) -> np.ndarray:
        """(read,): s since the DCE's first read."""
        if self.exposure is not None:
            return self.exposure.times - self.exposure.times[0]
        return np.arange(self.dces["planes"][dce]) * self.dces["read_time"][dce]

    def raw_reads(self, dce: int, rows: slice = slice(None), *, reads: slice = slice(None)) -> np.ndarray:
        """(read, row, x): one DCE's reads as float32 DN, before any correction; NaN where they are missing."""
        stored = self.reads[dce, : self.dces["planes"][dce], rows][reads]
        dn = stored.astype(np.float32)
        if stored.dtype.kind != "f":
            dn[stored == MISSING] = np.nan
        dn -= self.array.zero
        if self.exposure is not None:
            dn *= self.exposure.scale
        return dn

    @property
    def stem(self) -> str:
        """The start of the names of its product files."""
        return self.exposure.stem if self.exposure else self.name

    @property
    def since_flash(self) -> np.ndarray:
        """(DCE,): s from the start of the latest stim DCE; infinite before the first."""
        time = self.dces["time"]
        return time - np.maximum.accumulate(np.where(self.dces["stim"], time, -np.inf))

    def pending(self, step: str) -> np.ndarray:
        """(DCE,): true for those that have yet to go through the step with this key."""
        return ~self.corrected.get(step, np.zeros(len(self), bool))

    @property
    def kind(self) -> str:
        """The name without its field, such as "mips70" for "mips70_m31"."""
        return self.name.removesuffix(f"_{self.field_name}") if self.field_name else self.name

    @property
    def band(self) -> int:
        return self.array.band

    @property
    def shape(self) -> tuple[int, int]:
        return self.dead.shape

    @property
    def origin(self) -> str:
        """What to call it in an error message."""
        if self.exposure and self.files:
            return self.files[0]
        return ", ".join(map(str, self.inputs[:3])) or self.name

    def __len__(self) -> int:
        return len(self.dces)

    def __repr__(self) -> str:
        return f"<Observation {self.name}: {len(self)} DCEs, {self.mode}, {self.readout.upper()}>"
