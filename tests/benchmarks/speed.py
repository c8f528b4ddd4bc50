"""Wall time beside the peers, on the same data in the same run."""

import itertools
import tempfile
from functools import partial
from types import SimpleNamespace

import numpy as np
import peers
from astropy.io import fits
from common import REFERENCE, heading, once, row, seconds
from versions import alternating, released, worker

import mipscore
from mipscore.instrument.observation import Report
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.import_settings import ImportSettings
from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps, stcal_fit
from support.simulated import raw_files, simulated


def compare(work, ours, peer, theirs):
    row(work, f"{ours:.3f}", peer, f"{theirs:.2f}", f"{theirs / ours:.1f}×")


def beside(work, ours, released, peer, theirs):
    row(
        work,
        f"{ours:.3f}",
        f"{released:.3f}",
        peer,
        f"{theirs:.2f}",
        f"{theirs / ours:.1f}×",
        f"{theirs / released:.1f}×",
    )


def ramps():
    reads = make_ramps(100_000, hit_interval=12.0).reads.reshape(80, 250, 400)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/reads.npy", reads)
        setup = f"import mipscore, numpy, os; reads = numpy.load({path!r})"
        fit = f"os.environ['MIPSVIEW_THREADS'] = '%s'; mipscore.fit_ramps(reads, {READ_TIME}, {GAIN}, {READ_NOISE})"
        with worker(setup) as now, worker(setup, **released()) as before:
            *ours, ols, likely = alternating(
                *(partial(version, fit % threads) for threads in ("", "1") for version in (now, before)),
                *(partial(once, stcal_fit, reads, method) for method in ("OLS_C", "LIKELY")),
            )
    for work, times in (("`fit_ramps`, 100,000 × 80 reads", ours[:2]), ("The same on one thread", ours[2:])):
        beside(work, *times, "stcal jump + OLS_C", ols)
        beside("", *times, "stcal LIKELY", likely)


def mosaics(folder, result):
    observation = result.observation
    frames = result.sky.frames
    grid = result.sky.mosaic.grid
    used = result.sky.overlaps.used
    live = ~observation.dead
    usable = result.sky.usable
    headers = [fits.getheader(path) for path in raw_files(folder)]
    entries = [SimpleNamespace(header=dict(header), block=observation.reads[0], band=70) for header in headers]
    images = frames.sci[used]
    science = list(itertools.compress(headers, used))

    def again(overlaps=result.sky.overlaps):
        return coadd(overlaps, frames.sci, frames.err, usable, CoaddSettings()).sci

    def from_headers():
        pointing = read_pointing(entries, ImportSettings(), Report())
        return again(Overlaps(pointing, live, used, plan_grid(pointing, live, used, grid.pixel_size, GridSettings())))

    def drizzle_from_headers():
        return peers.drizzled(images, peers.pixel_maps(science, live.shape, grid), grid)

    for other in (drizzle_from_headers(), peers.reprojected(images, science, grid)):
        assert np.nanmedian(np.abs(other / from_headers() - 1)) < 0.02, "the peer made another mosaic"
    ours = seconds(from_headers, 9)
    maps = peers.pixel_maps(science, live.shape, grid)
    compare("Mosaic from headers", ours, "astropy WCS + drizzle", seconds(drizzle_from_headers))
    compare("The same", ours, "`reproject_exact`", seconds(lambda: peers.reprojected(images, science, grid), 1))
    compare(
        "Mosaic again, new values", seconds(again, 9), "drizzle", seconds(lambda: peers.drizzled(images, maps, grid))
    )


def whole(folder, result):
    setup = f"""
import itertools, mipscore
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
observation = mipscore.load(folder := {str(folder)!r})
reduction, plan, thresholds = Reduction(observation), Plan.default(observation), itertools.count(3.8, 0.1)
"""
    jobs = "mipscore.reduce(mipscore.load(folder))", "reduction.run(plan.changed('jumps', threshold=next(thresholds)))"
    with worker(setup) as now, worker(setup, **released()) as before:
        *ours, chain = alternating(
            *(partial(version, job) for job in jobs for version in (now, before)),
            partial(once, peers.chain, raw_files(folder), ~result.observation.dead, result.sky.mosaic.grid),
        )
    beside("Files to finished mosaic", *ours[:2], "the chain", chain)
    beside("New threshold to finished mosaic", *ours[2:], "the chain", chain)


def main():
    folder = simulated(REFERENCE)
    result = mipscore.reduce(mipscore.load(folder))
    heading("Work", "Now (s)", "1.0.0 (s)", "Other tool", "Its time (s)", "Ratio now", "Ratio of 1.0.0")
    ramps()
    whole(folder, result)
    heading("Work", "mipsview (s)", "Other tool", "Its time (s)", "Ratio")
    mosaics(folder, result)
