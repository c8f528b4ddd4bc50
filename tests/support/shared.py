"""The reference data that may lie beside the checkout."""

import functools
import importlib.util
from pathlib import Path

import pytest
from astropy.io import fits

SHARED = Path(__file__).resolve().parents[3] / "shared"
DATA = SHARED / "data"
OBSERVATIONS = DATA / "observations"

needs_shared = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data in ../shared are absent")


@functools.cache
def scorer(name):
    """The function with this name, from the script with this name."""
    spec = importlib.util.spec_from_file_location(name, SHARED / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name)


def score(mosaic, truth):
    """The reference scorer's figures for a mosaic file."""
    return scorer("score")(str(mosaic), str(truth))


def jump_rates(frames, truth):
    """The share of the hits above 300 DN in reads 5 to 29 that are listed, and of science jumps that are false."""
    hits = fits.getdata(truth, "HITS")
    jumps, stims = (fits.getdata(frames, name) for name in ("JUMPS", "STIMS"))

    def keys(rows, names=("EXPID", "DCENUM", "X", "Y", "READ")):
        return set(zip(*(rows[name].tolist() for name in names), strict=True))

    flashes = keys(stims, ("EXPID", "DCENUM"))
    found = {key for key in keys(jumps[jumps["KIND"] == "jump"]) if key[:2] not in flashes}
    large = keys(hits[(hits["DN"] > 300) & (hits["READ"] >= 5) & (hits["READ"] <= 29)])
    return len(large & found) / len(large), len(found - keys(hits)) / len(found)
