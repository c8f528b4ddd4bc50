"""Detector positions through SIP distortion onto a tangent plane.

Both planes are gnomonic, so one 3×3 matrix per frame takes the first to the second, with no trigonometry per pixel.
"""

import numpy as np
from numpy.typing import ArrayLike

from mipscore.compiling import kernel
from mipscore.instrument.pointing import Pointing, tangent_axes


def pixel_sizes(pointing: Pointing) -> np.ndarray:
    """(frame,): the side in arcsec of a square with the area of the reference pixel."""
    cd = pointing.cd
    with np.errstate(invalid="ignore", over="ignore"):
        return np.sqrt(np.abs(cd[:, 0, 0] * cd[:, 1, 1] - cd[:, 0, 1] * cd[:, 1, 0])) * 3600


class Projector:
    """Takes pixels of any frame to the plane whose homogeneous coordinates are `sky_to_plane @ direction`."""

    def __init__(self, pointing: Pointing, sky_to_plane: np.ndarray) -> None:
        linear = np.zeros((len(pointing), 3, 3))
        linear[:, :2, :2] = np.radians(np.where(np.isfinite(pointing.cd), pointing.cd, np.nan))
        linear[:, 2, 2] = 1
        self._matrices = sky_to_plane @ tangent_axes(pointing.crval).transpose(0, 2, 1) @ linear
        self._origins = np.array(pointing.crpix, np.float64, order="C") - 1
        self._sip = np.array(pointing.sip, np.float64, order="C")

    def lattices(
        self, frames: ArrayLike, x: ArrayLike, y: ArrayLike, shape: tuple[int, int], step: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Plane x and y, each (n, *shape), of n lattices that start at (x, y). NaN on the far side of the sky."""
        frames, x, y = (each.ravel() for each in np.broadcast_arrays(frames, x, y))
        frames = np.arange(len(self._sip))[frames.astype(np.int64)]  # the kernel checks no bounds
        starts = x.astype(np.float64), y.astype(np.float64)
        return _project(self._matrices, self._origins, self._sip, frames, *starts, *shape, float(step))


@kernel(error_model="numpy")
def _project(
    matrices: np.ndarray,
    origins: np.ndarray,
    sip: np.ndarray,
    frames: np.ndarray,
    left: np.ndarray,
    bottom: np.ndarray,
    rows: int,
    columns: int,
    step: float,
) -> tuple[np.ndarray, np.ndarray]:
    plane_x, plane_y = np.empty((len(frames), rows, columns)), np.empty((len(frames), rows, columns))
    terms = sip.shape[2]
    a, b = np.empty(terms), np.empty(terms)
    for n in range(len(frames)):
        frame = frames[n]
        m = matrices[frame]
        for row in range(rows):
            v = bottom[n] + row * step - origins[frame, 1]
            for i in range(terms):
                a_i = b_i = 0.0
                for j in range(terms - 1, -1, -1):
                    a_i = a_i * v + sip[frame, 0, i, j]
                    b_i = b_i * v + sip[frame, 1, i, j]
                a[i], b[i] = a_i, b_i
            for column in range(columns):
                u = left[n] + column * step - origins[frame, 0]
                p = q = 0.0
                for i in range(terms - 1, -1, -1):
                    p = p * u + a[i]
                    q = q * u + b[i]
                p, q = p + u, q + v
                depth = m[2, 0] * p + m[2, 1] * q + m[2, 2]
                scale = 1 / depth if depth > 0 else np.nan
                plane_x[n, row, column] = (m[0, 0] * p + m[0, 1] * q + m[0, 2]) * scale
                plane_y[n, row, column] = (m[1, 0] * p + m[1, 1] * q + m[1, 2]) * scale
    return plane_x, plane_y
