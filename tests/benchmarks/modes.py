"""SED and Total Power against the truth, and against their stated errors, on our own simulator.

It uses the simulator's default sequences, seeds from 1000, the default settings and the true response table. The
SED has two nods, one along the dead readout, and its figures are over all rows.
"""

from functools import partial

import numpy as np
from common import heading, passing, rms, row

import mipscore
from mipscore.simulate.parameters import SedSource
from support.chopped import NODDED, response_csv
from support.simulated import truth, truth_header


def sed(seed, flux):
    with passing(mode="sed", seed=seed, sed=SedSource(flux=flux, columns=NODDED.columns)) as folder:
        recipe = mipscore.Recipe().set("response.file", response_csv(folder, folder / "response.csv"))
        return (
            np.array(mipscore.reduce(mipscore.load(folder), recipe).spectrum.flux) / truth(folder, "SPECTRUM")["FLUX"]
        )


def total_power(seed, **changes):
    with passing(mode="total_power", seed=seed, **changes) as folder:
        power = mipscore.reduce(mipscore.load(folder)).total_power
        return np.array([power.brightness, power.error]) / truth_header(folder)["BACKGRND"]


def figures(name, measure, seeds):
    """Prints a row, and returns the errors and the stated errors, in percent."""
    ratios, stated = np.swapaxes([measure(seed) for seed in seeds], 0, 1)
    error = 100 * (ratios - 1)
    stated = 100 * stated
    # The rows of a spectrum share the lamp's error, so only whole observations are independent.
    means = error.reshape(len(seeds), -1).mean(axis=1)
    mean = f"{means.mean():+.2g} ± {means.std(ddof=1) / np.sqrt(len(seeds)):.2g}%"
    sizes = (f"{each:.2g}%" for each in (np.abs(error).max(), rms(error), rms(stated)))
    row(name, len(seeds), mean, *sizes, f"{rms(error / stated):.2f}", f"{np.mean(np.abs(error) < stated):.0%}")
    return error, stated


def main(first_seed=1000):
    """No setting was chosen on these seeds."""
    heading("Case", "Seeds", "Mean error", "Largest", "Rms", "Rms stated", "Rms of error / stated", "Within ±1σ")
    for band, count in ((24, 40), (70, 72), (160, 120)):
        figures(f"Total Power, {band} µm", partial(total_power, band=band), range(first_seed, first_seed + count))
    figures("SED, 10 Jy", partial(sed, flux=10.0), range(first_seed, first_seed + 12))
    error, stated = figures("SED, 1 Jy", partial(sed, flux=1.0), range(first_seed, first_seed + 30))
    heading("Row of the 1 Jy spectrum", "Mean error", "Rms", "Rms stated")
    for at in sorted({np.abs(error.mean(axis=0)).argmax(), *np.argsort(error.std(axis=0))[[0, -1]]}):
        mean = f"{error[:, at].mean():+.1f} ± {error[:, at].std(ddof=1) / np.sqrt(len(error)):.1f}%"
        row(at + 1, mean, f"{rms(error[:, at]):.1f}%", f"{rms(stated[:, at]):.1f}%")
