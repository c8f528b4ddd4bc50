"""From a full frame's file to its slopes, against astropy with stcal's jump search and OLS_C."""

import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import heading, once, row

import mipscore
from support.exposures import write_jwst
from support.ramps import stcal_fit

FRAMES = {
    "NIRCam, 2048 × 2048 × 10": {"instrument": "NIRCAM", "shape": (2048, 2048), "groups": 10, "frame_time": 10.737},
    "MIRI, 1032 × 1024 × 100": {"instrument": "MIRI", "shape": (1024, 1032), "groups": 100, "frame_time": 2.775},
}


def ours(path):
    return mipscore.reduce(mipscore.load(path)).sci


def theirs(path, read_time, gain):
    return stcal_fit(fits.getdata(path, "SCI")[0], "OLS_C", read_time=read_time, gain=gain, read_noise=6.0)[0]


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def measure(repeats, work, *arguments):
    """The median wall and processor seconds, and the process's peak memory. Of several calls, the first is left out."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        times.append((once(work, *arguments), time.process_time() - start))
    return *np.median(times[1:] or times, axis=0), peak_megabytes()


def in_new_process(*arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(measure, arguments)


def main():
    heading("Simulated file", "Program", "Wall (s)", "Processor (s)", "Peak memory (MB)")
    for name, options in FRAMES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "frame_uncal.fits")
            hits = options["shape"][0] * options["shape"][1] // 100
            writer = multiprocessing.get_context("fork").Process(
                target=write_jwst, args=[path], kwargs={"integrations": 1, "rate": 1.0, "hits": hits, **options}
            )
            writer.start()
            writer.join()
            gain = {"NIRCAM": 2.05, "MIRI": 4.0}[options["instrument"]]
            our = in_new_process(6, ours, path)
            their = in_new_process(1, theirs, path, options["frame_time"], gain)
            label = f"{name}, {path.stat().st_size / 1e6:.0f} MB"
            for program, (wall, processor, peak) in {"mipsview": our, "astropy and stcal": their}.items():
                row(label, program, f"{wall:.2f}", f"{processor:.2f}", f"{peak:.0f}")
            row(label, "ratio", *(f"{ratio:.1f}" for ratio in np.divide(their, our)))
