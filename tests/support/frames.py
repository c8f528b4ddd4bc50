"""Made-up pointings and calibrated frames, for tests of the mosaic."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from scipy.special import erf

from mipscore.instrument.pointing import Pointing
from mipscore.mosaic.geometry.grid import Grid, GridSettings, plan_grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from support.shared import DATA

CENTRE = (150.0, 30.0)


def make_pointing(offsets, shape=(32, 32), pixel=10.0, angle=25.0, centre=CENTRE, sip=None):
    """Frames at (frame, 2) `offsets` in detector pixels along the array's axes; `angle` is one or one per frame."""
    offsets = np.asarray(offsets, float)
    angles = np.broadcast_to(angle, len(offsets))
    plane = Grid.centred((1, 1), *centre, pixel, angles[0])
    return Pointing(
        crval=np.column_stack(plane.to_sky(*offsets.T)),
        crpix=np.tile([(shape[1] + 1) / 2, (shape[0] + 1) / 2], (len(offsets), 1)),
        cd=np.array([Grid.centred((1, 1), *centre, pixel, each).cd for each in angles]),
        sip=np.zeros((len(offsets), 2, 1, 1)) if sip is None else np.tile(sip, (len(offsets), 1, 1, 1)),
    )


def dithers(count, reach=4.0, seed=0):
    return np.random.default_rng(seed).uniform(-reach, reach, (count, 2))


def scan(legs, frames, step=3.3, spacing=14.8):
    """Offsets of a scan along y, to and fro."""
    along = (np.arange(frames) - frames / 2) * step
    return np.array([((leg - legs / 2) * spacing, y) for leg in range(legs) for y in along[:: (-1) ** leg]])


def strong_distortion():
    """SIP terms that take the pixel areas of a 32×32 array from below 0.89 to above 1.19 of nominal."""
    sip = np.zeros((2, 4, 4))
    sip[0, 2, 0] = 1.8e-3
    sip[0, 1, 1] = 1.2e-3
    sip[0, 0, 2] = 8e-4
    sip[0, 3, 0] = 2.5e-5
    sip[1, 0, 2] = 1.8e-3
    sip[1, 1, 1] = 1.4e-3
    sip[1, 2, 0] = -6e-4
    sip[1, 0, 3] = 2e-5
    return sip


def make_overlaps(pointing, shape=(32, 32), mosaic_pixel=4.0, live=None, **options):
    live = np.ones(shape, bool) if live is None else live
    used = np.ones(len(pointing), bool)
    return Overlaps(pointing, live, used, plan_grid(pointing, live, used, mosaic_pixel, GridSettings()), **options)


def frame_wcs(pointing, frame):
    return WCS(pointing.cards(frame) | {"LONPOLE": 180.0})


def star_frames(overlaps, x, y, total, fwhm):
    """A Gaussian star at grid position (x, y), integrated over undistorted pixels. `fwhm` is in detector pixels."""
    frames, rows, columns = overlaps.shape
    ra, dec = overlaps.grid.to_sky(x, y)
    cube = np.empty(overlaps.shape, np.float32)
    width = fwhm / 2.3548 * np.sqrt(2)
    for n in range(frames):
        pointing = overlaps.pointing
        plane = Grid((rows, columns), tuple(pointing.crval[n]), tuple(pointing.crpix[n]), pointing.cd[n])
        at_x, at_y = plane.to_pixel(ra, dec)
        across = np.diff(erf((np.arange(columns + 1) - 0.5 - at_x) / width)) / 2
        up = np.diff(erf((np.arange(rows + 1) - 0.5 - at_y) / width)) / 2
        cube[n] = total * np.outer(up, across)
    return cube


def noisy(sky, sigma=1.0, seed=0):
    """`sci`, `err` and `usable` cubes: `sky` with Gaussian noise."""
    err = np.broadcast_to(sigma, sky.shape).astype(np.float32)
    sci = sky + err * np.random.default_rng(seed).standard_normal(sky.shape)
    return sci.astype(np.float32), err, np.ones(sky.shape, bool)


def middle(grid):
    """x and y of the centre of a grid."""
    return (grid.shape[1] - 1) / 2, (grid.shape[0] - 1) / 2


def irac_frames(count=12):
    """The real IRAC frames, read with astropy alone: `pointing`, `sci`, `err` and each frame's WCS."""
    paths = sorted((DATA / "irac").glob("*_bcd.fits"))[:count]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        systems = [WCS(fits.getheader(path)) for path in paths]
    for wcs in systems:
        wcs.wcs.radesys = "ICRS"
        wcs.wcs.equinox = np.nan
    pointing = Pointing(
        np.array([wcs.wcs.crval for wcs in systems]),
        np.array([wcs.wcs.crpix for wcs in systems]),
        np.array([wcs.wcs.cd for wcs in systems]),
        np.array([[wcs.sip.a, wcs.sip.b] for wcs in systems]),
    )
    sci, err = (
        np.array([fits.getdata(str(path).replace("_bcd.", kind)) for path in paths], np.float32)
        for kind in ("_bcd.", "_bunc.")
    )
    return pointing, sci, err, systems
