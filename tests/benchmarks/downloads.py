"""Downloads with no calibration file, and their BCDs alone, against the truth."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import heading, passing, row

import mipscore
from mipscore.simulate.parameters import GeEffects, SiEffects
from support.download import own_noise_and_stims, write_download
from support.shared import OBSERVATIONS, SHARED, score
from support.simulated import compare

OTHER_DETECTORS = {
    70: {"seed": 41, "ge": GeEffects(dark=0.012, stim_gradient=2.0)},
    160: {"seed": 42, "ge": GeEffects(dark=0.015, illumination_gradient=0.3)},
    24: {"seed": 43, "mode": "photometry", "si": SiEffects(nonlinearity=2.4e-6, dark=3.0)},
}
FIGURES = {"extended_flux": ".3f", "point_flux": ".3f", "background_error": "+.2f", "stripes": ".3f"}


def rows(name, original, download, judge):
    inputs = {
        "True calibration files": original,
        "Raw DCEs and BCDs": download,
        "BCDs alone": next(download.rglob("bcd")),
    }
    for title, path in inputs.items():
        with tempfile.TemporaryDirectory() as out:
            found = judge(mipscore.reduce(mipscore.load(path)).write(out)[0])
        row(name, title, *(format(found[key], spec) for key, spec in FIGURES.items()))


def main():
    heading("Observation", "Input", "Extended", "Median star", "Background", "Stripes")
    for folder in (OBSERVATIONS / name for name in ("scan70", "scan160", "sur24") if OBSERVATIONS.exists()):
        with tempfile.TemporaryDirectory() as out:
            subprocess.run(
                [sys.executable, SHARED / "make_download.py", folder, out, "--mirror", "--no-sip"], check=True
            )
            rows(folder.name, folder, Path(out), lambda mosaic, folder=folder: score(mosaic, folder / "truth.fits"))
    for band, fields in OTHER_DETECTORS.items():
        with passing(band=band, **fields) as folder, tempfile.TemporaryDirectory() as out:
            write_download(folder, Path(out), mirror=True, stims=False, alter=own_noise_and_stims)
            rows(f"Ours, {band} µm", folder, Path(out), lambda mosaic, folder=folder: vars(compare(mosaic, folder)))
