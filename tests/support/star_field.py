"""Calibrated frames whose answer is known: one star on a flat sky, and one cosmic ray."""

import functools
import math

import numpy as np
from astropy.io import fits

from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.observation import DCE_DTYPE, Frames, Observation
from mipscore.mosaic.geometry.grid import Grid
from support.frames import CENTRE, dithers, make_overlaps, make_pointing, star_frames

STAR = CENTRE[0] + 0.008, CENTRE[1] + 0.005
FLUX = 2.0
SKY = 10.0
NOISE = 0.2
"""Jy, MJy/sr and MJy/sr."""
HIT = 7, 9, 21
"""DCE, y and x."""
FWHM = 18.0
TIMES = np.concatenate([np.arange(6), 1000 + np.arange(6)]) * 4.0


def solid_angle(arcsec):
    return math.radians(arcsec / 3600) ** 2


@functools.cache
def star_field(band=70):
    """Twelve dithered frames of 32×32 pixels of 10″, in two visits. The band sets only the name and the defaults."""
    pointing = make_pointing(dithers(len(TIMES)))
    overlaps = make_overlaps(pointing)
    sci = SKY + star_frames(overlaps, *overlaps.grid.to_pixel(*STAR), FLUX / 1e6 / solid_angle(10), FWHM / 10)
    sci += np.random.default_rng(band).normal(0, NOISE, sci.shape).astype(np.float32)
    sci[HIT] += 50
    dces = np.zeros(len(TIMES), DCE_DTYPE)
    dces["time"] = TIMES
    dces["dcenum"] = np.arange(len(TIMES))
    dces["exptime"] = 4
    frames = Frames(sci, np.full_like(sci, NOISE), np.zeros(sci.shape, np.uint16))
    reads = np.zeros((len(TIMES), 0, 32, 32), np.uint16)
    dead = np.zeros((32, 32), bool)
    return Observation(f"mips{band}", ARRAYS[band], "photometry", "bcd", reads, dces, pointing, dead, frames=frames)


def write_star_image(path, flux, unit="MJy/sr", centre=STAR, pixel=3.0):
    """The same sky on a turned grid, with no noise. Values are per pixel for "Jy/pixel", and else in MJy/sr."""
    grid = Grid.centred((161, 141), *centre, pixel, angle=70)
    y, x = np.indices(grid.shape)
    star = np.exp(-4 * np.log(2) * ((x - 70) ** 2 + (y - 80) ** 2) * (pixel / FWHM) ** 2)
    image = SKY + star / star.sum() * flux / 1e6 / solid_angle(pixel)
    scale = 1e6 * solid_angle(pixel) if unit == "Jy/pixel" else 1
    fits.writeto(path, image * scale, fits.Header(grid.cards() | {"BUNIT": unit}))
    return path


def star_pixel(document):
    """y and x of the star on the current mosaic, by astropy."""
    x, y = document.result.wcs.world_to_pixel_values(*STAR)
    return float(y), float(x)
