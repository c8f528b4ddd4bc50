"""Small images of the sky, as other programs save them."""

import numpy as np
from astropy.io import fits

from support.raw_files import write_file

STEP = 2.5 / 3600
PIXEL_SR = np.radians(STEP) ** 2
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0, "CRPIX1": 20.5, "CRPIX2": 12.5}
CARDS |= {"CDELT1": -STEP, "CDELT2": STEP, "BUNIT": "MJy/sr"}
SKY = np.random.default_rng(0).normal(10, 0.05, (24, 40))
SIGMA = np.random.default_rng(1).uniform(0.04, 0.06, SKY.shape)


def header(**cards):
    """The usual cards with these changes; None removes one."""
    return fits.Header({keyword: value for keyword, value in (CARDS | cards).items() if value is not None})


def image_hdu(data, name=None, **cards):
    return fits.ImageHDU(data, header(**cards), name=name)


def image_file(path, data=SKY, *extensions, **cards):
    return write_file(path, fits.PrimaryHDU(data, header(**cards)), *extensions)
