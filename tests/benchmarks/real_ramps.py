"""The fitter on the real ramps of MIRI and WFC3/IR.

Steps of 20 DN are added to the MIRI ramps. The steps are put before any of reads 4 to 47, in a fifth of the ramps.
"""

import tempfile
from pathlib import Path

from common import heading, row

from support.real_ramps import miri_score, miri_steps_found, wfc3_blank_sky
from support.shared import DATA


def main():
    if not DATA.is_dir():
        print("The reference data are absent.")
        return
    heading("Figure", "Value")
    with tempfile.TemporaryDirectory() as scratch:
        for name, value in miri_score(Path(scratch)).items():
            row(f"MIRI {name}", value)
    found = miri_steps_found(share=0.2, seed=1)
    row(
        "MIRI steps of 20 DN found: all, curved, repeats", f"{found.mean():.1%}, {found[0]:.1%}, {found[1:].mean():.1%}"
    )
    row("WFC3 blank sky: clear hits, found, other ramps flagged", "{}, {:.0%}, {:.2%}".format(*wfc3_blank_sky()))
