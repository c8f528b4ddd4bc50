"""From a full frame's file to its slopes, against astropy with stcal's jump search and OLS_C."""

import multiprocessing
import re
import tempfile
from pathlib import Path

from astropy.io import fits
from common import heading, once, row, seconds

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


def measure(timer, work, *arguments):
    """Seconds, and the peak memory of the process."""
    return timer(lambda: work(*arguments)), peak_megabytes()


def in_new_process(*arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(measure, arguments)


def main():
    heading("Simulated file", "MB", "mipsview (s)", "stcal (s)", "Ratio", "mipsview's peak (MB)", "stcal's peak (MB)")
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
            our_time, our_peak = in_new_process(seconds, ours, path)
            their_time, their_peak = in_new_process(once, theirs, path, options["frame_time"], gain)
            times = f"{our_time:.2f}", f"{their_time:.1f}", f"{their_time / our_time:.0f}"
            row(name, f"{path.stat().st_size / 1e6:.0f}", *times, f"{our_peak:.0f}", f"{their_peak:.0f}")
