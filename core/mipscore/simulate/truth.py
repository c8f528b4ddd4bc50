"""The truth file: what a perfect reduction would find. Only tests and users read it."""

import numpy as np
from astropy.io import fits

from mipscore.simulate.archive import ORIGIN
from mipscore.simulate.parameters import Simulation
from mipscore.simulate.sky.sed import true_spectrum
from mipscore.simulate.sky.true_sky import TrueSky

FORMAT_VERSION = 1


def truth_file(simulation: Simulation, dces: np.ndarray, sky: TrueSky, detector: dict[str, np.ndarray]) -> fits.HDUList:
    """The sky, then tables and per-pixel images. `detector` holds those from `GeRamps` or `SiRamps`."""
    ra, dec = sky.field.to_sky(sky.stars[:, 0], sky.stars[:, 1])
    parts = {"STARS": _table({"RA": ra, "DEC": dec, "JY": sky.stars[:, 2]})} | detector
    parts["DCES"] = _table({name.upper(): dces[name] for name in ("expid", "dcenum", "time", "flash", "chopped")})
    if simulation.mode == "sed":
        parts["SPECTRUM"] = _table(true_spectrum(simulation))
    hdus = fits.HDUList([fits.PrimaryHDU(sky.image, _header(simulation, sky))])
    for name, data in parts.items():
        is_table = data.dtype.names is not None
        hdus.append(fits.BinTableHDU(data, name=name) if is_table else fits.ImageHDU(data.astype("f4"), name=name))
    return hdus


def _table(columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.rec.fromarrays(list(columns.values()), dtype=[(name, data.dtype) for name, data in columns.items()])


def _header(simulation: Simulation, sky: TrueSky) -> fits.Header:
    header = fits.Header({"ORIGIN": ORIGIN, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"})
    for i in range(2):
        header[f"CRVAL{i + 1}"] = float(sky.field.centre[i])
        header[f"CRPIX{i + 1}"] = (sky.image.shape[1 - i] + 1) / 2
        for j in range(2):
            header[f"CD{i + 1}_{j + 1}"] = sky.field.turn[i, j] * sky.cell / 3600
    header["LONPOLE"] = 180.0
    header["BUNIT"] = "MJy/sr"
    header["TRUTHVER"] = FORMAT_VERSION, "version of this layout"
    header["BAND"] = simulation.band, "[um]"
    header["SEED"] = simulation.seed
    header["BACKGRND"] = float(sky.background), "[MJy/sr]"
    header["FWHM"] = simulation.array.fwhm, "[arcsec]"
    header["EXTRAD"] = sky.radius, "[arcsec] radius of the extended source"
    header["EXTJY"] = sky.extended_flux, "[Jy] its flux above the background"
    if simulation.sky.galaxy:
        header["GALJY"] = simulation.sky.galaxy.flux, "[Jy] total flux of the galaxy"
    header["OFFSET"] = simulation.offset, "[MJy/sr] signal of the instrument itself"
    if simulation.array.is_ge:
        header["GROWTH"] = simulation.ge.latent_growth, "[1/h] growth of the stim latents"
    return header
