"""Mosaics of point sources with the model's PSF, made without a reduction."""

import numpy as np
from astropy.io import fits

from mipscore.analysis.sky.photometry import JY_PER_SQUARE_ARCSEC, measure_aperture
from mipscore.analysis.sky.psf import ModelPsf
from mipscore.instrument.arrays import MIPS70
from mipscore.mosaic.coadd import Mosaic
from mipscore.mosaic.geometry.grid import Grid
from support.frames import CENTRE

GRID = Grid.centred((160, 170), *CENTRE, 4.0, 25.0)
SKY = 10.0
NOISE = 0.2


def star_image(stars, grid=GRID, array=MIPS70):
    """MJy/sr from rows of x, y and Jy."""
    (rows, columns) = np.indices(grid.shape)
    psf = ModelPsf.of(array, grid)
    scale = grid.scale_at(0, 0)
    light = sum((flux * psf.at(columns - x, rows - y, scale) for x, y, flux in stars), np.zeros(grid.shape))
    return light / JY_PER_SQUARE_ARCSEC


def places(stars):
    """Rows of RA and Dec on `GRID`."""
    return np.column_stack(GRID.to_sky(*np.transpose(stars)[:2]))


def write_archive_mosaic(folder, light, channel=2, coverage=8.0, seed=0):
    """A `maic` on `GRID` with its `munc` and `mcov`. The noise is white, so `munc` overstates the error of a flux."""
    cards = GRID.cards() | {"BUNIT": "MJy/sr"} | ({"INSTRUME": "MIPS", "CHNLNUM": channel} if channel else {})
    sci = SKY + light + np.random.default_rng(seed).normal(0, NOISE, GRID.shape)
    for kind, values in {"mcov": coverage, "munc": NOISE, "maic": sci}.items():
        path = folder / f"SPITZER_M{channel}_1_0000_1_E1_{kind}.fits"
        fits.writeto(path, np.full(GRID.shape, values, np.float32), fits.Header(cards), overwrite=True)
    return path


def mean_correction(array, aperture):
    """The model's aperture correction on the archive's pixels, averaged over a star's place in one."""
    grid = Grid.centred((61, 61), *CENTRE, array.mosaic_pixel)
    ones = np.ones(grid.shape, np.float32)
    spots = [(30 + x, 30 + y) for x in (0.125, 0.375) for y in (0.125, 0.375)]
    found = [measure_aperture(Mosaic(ones, ones, ones, grid), *spot, aperture, array) for spot in spots]
    return float(np.mean([each.correction.factor for each in found]))
