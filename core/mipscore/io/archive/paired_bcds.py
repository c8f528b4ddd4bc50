"""Read the BCDs that lie beside raw DCEs, and take orientation, dead pixels and pointing from them."""

import numpy as np

from mipscore.instrument.arrays import Array
from mipscore.instrument.findings import Report
from mipscore.instrument.observation import MISSING, ArchiveFrames
from mipscore.instrument.pointing import Pointing
from mipscore.io.file_types import Companions
from mipscore.io.fits.header import Unreadable
from mipscore.io.frames.bcd import FrameReader
from mipscore.io.identify import Entry
from mipscore.io.import_settings import ImportSettings
from mipscore.io.sources import Opener
from mipscore.parallel import Progress
from mipscore.robust import nanmedian
from mipscore.spill import new_cube, release

FEWEST_BCDS = 4
"""With fewer, a saturated pixel looks dead, and a source looks like a pixel's response."""
_SAMPLED_PIXELS = 300_000
_MOST_SAMPLED_DCES = 400
_DECISIVE_SIGMA = 6


def read_paired(
    bcds: list[Entry | None],
    stim: np.ndarray,
    companions: Companions,
    array: Array,
    settings: ImportSettings,
    opener: Opener,
    report: Report,
    progress: Progress,
) -> ArchiveFrames | None:
    """The BCD of each science DCE, on the flight flux factor; None if too few of them can be read."""
    wanted = [(dce, entry) for dce, entry in enumerate(bcds) if entry and not stim[dce]]
    if len(wanted) < FEWEST_BCDS:
        for entry in filter(None, bcds):
            entry.leave_out(report, "unwanted", f"BCD; it takes {FEWEST_BCDS} to compare them with the raw DCEs")
        return None
    sci = new_cube((len(bcds), *array.shape), np.float32)
    present = np.zeros(len(bcds), bool)
    seen = np.zeros(array.shape, bool)
    reader = FrameReader(companions, array, settings, opener, report, beside_raw=True)
    for done, (dce, entry) in enumerate(wanted):
        if done % 64 == 0:
            release(sci)
            progress(done / len(wanted))
        try:
            image = reader.read(entry).sci
        except Unreadable as error:
            entry.leave_out(report, "damaged", error)
            continue
        sci[dce] = image
        present[dce] = np.isfinite(image).any()
        seen |= np.isfinite(image)
    sci[~present] = np.nan
    release(sci)
    files = tuple(str(entry.source) for _, entry in wanted)
    return ArchiveFrames(sci, present, ~seen, files) if present.sum() >= FEWEST_BCDS else None


def _rough_rates(reads: np.ndarray) -> np.ndarray:
    """(DCE, y, x), in DN per read with any offset: SUR slopes, or the mean of each ramp's middle differences."""
    values = np.where(reads == MISSING, np.nan, reads.astype(np.float32))
    if reads.shape[1] == 2:
        return values[:, 0]
    steps = np.sort(np.diff(values[:, 1:], axis=1), axis=1)
    trim = steps.shape[1] // 5
    return steps[:, trim : steps.shape[1] - trim].mean(axis=1)


def _fluctuation_signs(cube: np.ndarray) -> np.ndarray:
    """Whether each pixel rose or fell since the DCE before, by more than its frame did; 0 where unknown."""
    change = np.diff(cube, axis=0)
    change[change == 0] = np.nan
    return np.nan_to_num(np.sign(change - nanmedian(change.reshape(len(change), -1), axis=1)[:, None, None]))


def mirrored_against(reads: np.ndarray, archive: ArchiveFrames) -> bool | None:
    """Whether the raw frames are the mirror image of their BCDs; None if neither way fits better.

    A DCE and its BCD share their noise as well as their sources, so this works on blank sky.
    """
    rows = np.flatnonzero(archive.present)
    rows = rows[:: len(rows) // min(_SAMPLED_PIXELS // archive.dead.size, _MOST_SAMPLED_DCES) + 1]
    ours = _fluctuation_signs(_rough_rates(reads[rows]))
    theirs = _fluctuation_signs(archive.sci[rows])
    votes = (ours[..., ::-1] - ours) * theirs
    sigma = votes.sum() / max(np.sqrt(np.square(votes).sum()), 1)
    return None if abs(sigma) < _DECISIVE_SIGMA else bool(sigma > 0)


def adopt_pointing(raw: Pointing, bcd: Pointing, rows: np.ndarray) -> Pointing:
    """The pointing and distortion of `bcd`, which are those of the DCEs `rows`.

    Any other DCE keeps its own pointing, changed as that of the nearest DCE with a BCD was.
    """
    after = np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(raw)))
    nearest = rows[after]
    adopted = bcd.take(after)
    others = np.flatnonzero(nearest != np.arange(len(raw)))
    shift = raw.crval[others] - raw.crval[nearest[others]]
    adopted.crval[others] = np.where(np.isfinite(raw.crval[nearest[others]]), adopted.crval[others] + shift, np.nan)
    adopted.cd[others] = raw.cd[others] @ np.linalg.inv(raw.cd[nearest[others]]) @ adopted.cd[others]
    return adopted
