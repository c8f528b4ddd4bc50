"""Read the BCDs that lie beside raw DCEs, and take dead pixels and pointing from them."""

import numpy as np

from mipscore.instrument.observation import ArchiveFrames
from mipscore.instrument.pointing import Pointing
from mipscore.io.fits.header import Unreadable
from mipscore.io.frames.bcd import FrameReader
from mipscore.io.identify import Entry
from mipscore.parallel import Progress
from mipscore.spill import new_cube, release

FEWEST_BCDS = 4
"""With fewer, a saturated pixel looks dead, and a source looks like a pixel's response."""


def read_paired(
    bcds: list[Entry | None],
    stim: np.ndarray,
    *,
    reader: FrameReader,
    progress: Progress,
) -> ArchiveFrames | None:
    """The BCD of each science DCE, on the flight flux factor; None if too few of them can be read."""
    wanted = [(dce, entry) for dce, entry in enumerate(bcds) if entry and not stim[dce]]
    if len(wanted) < FEWEST_BCDS:
        for entry in filter(None, bcds):
            entry.leave_out(reader.report, "unwanted", f"BCD; it takes {FEWEST_BCDS} to compare them with the raw DCEs")
        return None
    sci = new_cube((len(bcds), *reader.array.shape), np.float32)
    present = np.zeros(len(bcds), bool)
    seen = np.zeros(reader.array.shape, bool)
    for done, (dce, entry) in enumerate(wanted):
        if done % 64 == 0:
            release(sci)
            progress(done / len(wanted))
        try:
            image = reader.read(entry).sci
        except Unreadable as error:
            entry.leave_out(reader.report, "damaged", error)
            continue
        sci[dce] = image
        present[dce] = np.isfinite(image).any()
        seen |= np.isfinite(image)
    sci[~present] = np.nan
    release(sci)
    files = tuple(str(entry.source) for _, entry in wanted)
    return ArchiveFrames(sci, present, ~seen, files) if present.sum() >= FEWEST_BCDS else None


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
