"""Where each pixel looks. The field is a tangent plane with axes u and v, in arcsec, along the array's x and y.

The distortion spans about the pixel areas that the paper gives.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.polynomial.polynomial import polyval2d

from mipscore.instrument.pointing import Pointing
from mipscore.simulate.parameters import Simulation

ARCSEC = np.radians(1 / 3600)

# By (band, fine): the pixel's sides in arcsec, then the fractional change of its area at the edge of the array,
# linear in x, linear in y and quadratic in x. These span the area ratios of Gordon et al. 2005.
_OPTICS = {
    (24, False): ((2.49, 2.60), (0.03, 0.03, 0.0)),
    (70, False): ((9.85, 10.06), (0.004, 0.004, 0.007)),
    (70, True): ((5.3, 5.3), (0.076, 0.074, 0.035)),
    (160, False): ((16.0, 18.0), (0.04, 0.004, -0.055)),
}


def pixel_scale(simulation: Simulation) -> np.ndarray:
    return np.array(_OPTICS[simulation.band, simulation.fine][0])


def live_centre(simulation: Simulation) -> float:
    """The u of the middle of the working pixels, from the middle of the array."""
    return -8 * pixel_scale(simulation)[0] if simulation.band == 70 and simulation.ge.dead else 0.0


def half_size(simulation: Simulation) -> np.ndarray:
    """Half the array's extent in u and v."""
    return pixel_scale(simulation) * simulation.array.shape[::-1] / 2


def sip_terms(simulation: Simulation) -> np.ndarray:
    """A_p_q at [0, p, q] and B_p_q at [1, p, q]."""
    along_x, along_y, curved = _OPTICS[simulation.band, simulation.fine][1]
    half_y, half_x = (np.array(simulation.array.shape) - 1) / 2
    sip = np.zeros((2, 4, 4))
    sip[0, 2, 0] = along_x / (2 * half_x)
    sip[0, 3, 0] = curved / (3 * half_x**2)
    sip[0, 1, 1] = along_y / (2 * half_y)
    sip[1, 0, 2] = along_y / (4 * half_y)
    sip[1, 2, 0] = -along_x / (4 * half_x)
    return sip


def pixel_samples(simulation: Simulation, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points that average over the distorted area of each pixel, given by flat index.

    Returns their directions from the array's centre, (3, point, pixel), and their weights, (point,).
    """
    nodes, weights = leggauss(3 if simulation.array.is_ge else 2)
    rows, columns = simulation.array.shape
    y, x = np.divmod(pixels, columns)
    x = x - (columns - 1) / 2 + np.tile(nodes / 2, len(nodes))[:, None]
    y = y - (rows - 1) / 2 + np.repeat(nodes / 2, len(nodes))[:, None]
    sip = sip_terms(simulation)
    (width, height) = pixel_scale(simulation) * ARCSEC
    directions = [(x + polyval2d(x, y, sip[0])) * width, (y + polyval2d(x, y, sip[1])) * height, np.ones_like(x)]
    return np.array(directions), np.outer(weights, weights).ravel() / 4


def _east_north(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 2, 3) at positions in radians."""
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=-1)
    return np.stack([east, north], axis=-2)


def _ra_dec(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


@dataclass(frozen=True)
class Field:
    centre: tuple[float, float]
    angle: float
    """Of v, in degrees east of north."""

    @property
    def turn(self) -> np.ndarray:
        """The matrix from (u, v) to (east, north), which is its own inverse."""
        cos = np.cos(np.radians(self.angle))
        sin = np.sin(np.radians(self.angle))
        return np.array([[-cos, sin], [sin, cos]])

    @property
    def axes(self) -> np.ndarray:
        """Rows: the unit vectors along u, along v and towards the centre."""
        east_north = _east_north(*np.radians(self.centre))
        return np.vstack([self.turn @ east_north, np.cross(*east_north)])

    def to_sky(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec in degrees."""
        ra, dec = _ra_dec(_directions(u, v) @ self.axes)
        return np.degrees(ra), np.degrees(dec)

    def pointing(self, dces: np.ndarray, simulation: Simulation) -> Pointing:
        """The TAN-SIP coordinates of scheduled DCEs."""
        axes = frame_axes(dces) @ self.axes
        ra, dec = _ra_dec(axes[:, 2])
        cd = _east_north(ra, dec) @ axes[:, :2].transpose(0, 2, 1) * pixel_scale(simulation) / 3600
        crpix = np.broadcast_to((np.array(simulation.array.shape[::-1]) + 1) / 2, (len(dces), 2))
        sip = np.broadcast_to(sip_terms(simulation), (len(dces), 2, 4, 4))
        return Pointing(np.degrees(np.column_stack([ra, dec])), crpix, cd, sip)


def _directions(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(u * ARCSEC, v * ARCSEC, 1.0), axis=-1)


def frame_axes(dces: np.ndarray) -> np.ndarray:
    """(DCE, 3, 3): each frame's x axis, y axis and line of sight, in the axes of the field."""
    sight = _directions(dces["u"], dces["v"])
    sight /= np.linalg.norm(sight, axis=1, keepdims=True)
    x_axis = np.cross([0.0, 1.0, 0.0], sight)
    x_axis /= np.linalg.norm(x_axis, axis=1, keepdims=True)
    return np.stack([x_axis, np.cross(sight, x_axis), sight], axis=1)
