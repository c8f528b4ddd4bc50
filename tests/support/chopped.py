"""Small simulated SED and Total Power observations, and checks on exported files."""

import shutil
import subprocess

import pytest

from mipscore.simulate.parameters import ObservingPlan, SedSource
from support.simulated import simulated, truth

NODDED = SedSource(flux=5.0, temperature=45.0, columns=(5.3, 12.2))
"""The second nod runs along the dead readout."""


def sed_folder(source=NODDED, chop=120.0, **changes):
    return simulated(mode="sed", sed=source, plan=ObservingPlan(leg_dces=23, chop=chop), **changes)


def power_folder(band=70, **changes):
    return simulated(mode="total_power", band=band, plan=ObservingPlan(leg_dces=9 if band == 24 else 23), **changes)


def response_csv(folder, path):
    """The simulated spectrometer's own response, as a user's table."""
    rows = [f"{row['ROW']},{row['RESPONSE']},{row['APCORR']}" for row in truth(folder, "SPECTRUM")]
    path.write_text("\n".join(["# simulated", "row,response,apcorr", *rows]))
    return str(path)


def fitsverify(paths):
    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")
    files = [str(path) for path in paths if path.suffix == ".fits"]
    report = subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True, check=False).stdout
    assert report.count("verification OK") == len(files) > 0, report
