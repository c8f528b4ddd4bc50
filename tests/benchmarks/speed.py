"""Wall time beside the peers, on the same data in the same run."""

import itertools
import tempfile
from functools import partial
from types import SimpleNamespace

import numpy as np
import peers
from astropy.io import fits
from common import REFERENCE, heading, once, row, seconds
from turns import alternating, worker

import mipscore
from mipscore.instrument.findings import Report
from mipscore.io.frames.wcs_cards import read_pointing
from mipscore.io.import_settings import ImportSettings
from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.geometry.grid import GridSettings, plan_grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps, stcal_fit
from support.simulated import raw_files, simulated


def compare(work, ours, peer, theirs):
    row(work, f"{ours:.3f}", peer, f"{theirs:.2f}", f"{theirs / ours:.1f}×")


def ramps():
    reads = make_ramps(100_000, hit_interval=12.0).reads.reshape(80, 250, 400)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/reads.npy", reads)
        setup = f"import mipscore, numpy, os; reads = numpy.load({path!r})"
        fit = f"os.environ['MIPSVIEW_THREADS'] = '%s'; mipscore.fit_ramps(reads, {READ_TIME}, {GAIN}, {READ_NOISE})"
        with worker(setup) as run:
            *ours, ols, likely = alternating(
                *(partial(run, fit % threads) for threads in ("", "1")),
                *(partial(once, stcal_fit, reads, method) for method in ("OLS_C", "LIKELY")),
            )
    for work, time in zip(("`fit_ramps`, 100,000 × 80 reads", "The same on one thread"), ours, strict=True):
        compare(work, time, "stcal jump + OLS_C", ols)
        compare("", time, "stcal LIKELY", likely)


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
    with worker(setup) as run:
        first, again, chain = alternating(
            *(partial(run, job) for job in jobs),
            partial(once, peers.chain, raw_files(folder), ~result.observation.dead, result.sky.mosaic.grid),
        )
    compare("Files to finished mosaic", first, "the chain", chain)
    compare("New threshold to finished mosaic", again, "the chain", chain)


def main():
    folder = simulated(REFERENCE)
    result = mipscore.reduce(mipscore.load(folder))
    heading("Work", "mipsview (s)", "Other tool", "Its time (s)", "Ratio")
    ramps()
    whole(folder, result)
    mosaics(folder, result)
