"""Turn a simulated observation into a download: raw DCEs, BCDs, and no calibration file that can be read.

The BCDs come from the true calibration files by other methods than the defaults, as the archive's would.
"""

import functools
import zipfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import mipscore
from mipscore.io.fits.header import read_header
from mipscore.pipeline.recipe import plan_for
from mipscore.simulate.archive import _padded, _text
from support.reductions import opened

_AS_THE_ARCHIVE = {"latents.enabled": False, "stims.interpolation": "spline", "slopes.method": "paper"}


def recipe_with(**settings):
    """Settings are named with `__` for the dot."""
    pairs = ((name.replace("__", "."), value) for name, value in settings.items())
    return functools.reduce(lambda recipe, pair: recipe.set(*pair), pairs, mipscore.Recipe())


@functools.cache
def archive_frames(folder, latents=False):
    reduction = opened(folder)[0]
    observation = reduction.observation
    recipe = recipe_with(**_AS_THE_ARCHIVE | {"latents.enabled": latents})
    return observation, reduction.calibrate(plan_for(recipe, observation)).frames


def _write(path, cards, data):
    """Many times faster than astropy."""
    path.write_bytes(_padded((_text(cards) + "END").encode(), b" ") + _padded(data.tobytes(), b"\0"))


def write_download(folder, out, raw=True, mirror=False, stims=True, latents=False, alter=None, cards=None, kind="bcd"):
    """`alter(sci, err)` gives other BCDs. With `mirror` the raw frames are mirrored, and lose their SIP terms."""
    observation, frames = archive_frames(folder, latents)
    sci = frames.sci if alter is None else alter(frames.sci, frames.err)
    channel = out / next(folder.glob("r*/ch*")).relative_to(folder)
    for part in ("raw", "bcd", "cal"):
        (channel / part).mkdir(parents=True, exist_ok=True)
    fits.writeto(
        channel / f"cal/MIPS{observation.band}_{'LIN' if observation.band == 24 else 'ENL'}.fits", np.ones((7, 9))
    )
    for dce, path in enumerate(map(Path, observation.files)):
        with path.open("rb") as stream:
            header = dict(reversed(read_header(stream)[0].items()))
            shape = header["NAXIS3"], *observation.shape
            cube = np.frombuffer(stream.read(), ">i2", np.prod(shape)).reshape(shape)
        if stims or not observation.dces["stim"][dce]:
            own = {key: value for key, value in header.items() if key not in ("NAXIS3", "BZERO", "BSCALE")}
            own |= {"BITPIX": -32, "NAXIS": 2, "BUNIT": "MJy/sr", "FLUXCONV": observation.array.flux_factor}
            for each, data in ((kind, sci[dce]), ("bunc", frames.err[dce])):
                _write(channel / "bcd" / path.name.replace("_raw", f"_{each}"), own | (cards or {}), data.astype(">f4"))
        if mirror:
            header = {key: value for key, value in header.items() if not key.startswith(("A_", "B_"))}
            header = header | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
            cube = cube[..., ::-1]
        if raw:
            _write(channel / "raw" / path.name, header, cube)
    return out


def as_two_zips(folder, out):
    out.mkdir()
    with zipfile.ZipFile(out / "part1.zip", "w") as first, zipfile.ZipFile(out / "part2.zip", "w") as second:
        for number, path in enumerate(sorted(folder.rglob("*.fits"))):
            (second if number % 3 else first).write(path, path.relative_to(folder))
    return out


def own_noise_and_stims(sci, err):
    """Half as much noise again, and a response that wanders by 1% in each pixel."""
    rng = np.random.default_rng(1)
    phase = np.arange(len(sci))[:, None, None] / 9 + rng.uniform(0, 7, sci.shape[1:])
    return sci * (1 + 0.014 * np.sin(phase) * (sci.shape[1] < 128)) + 0.5 * err * rng.standard_normal(sci.shape)
