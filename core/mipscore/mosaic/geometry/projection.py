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
    all_x, all_y, terms = plane_x.ravel(), plane_y.ravel(), sip.shape[2]
    a, b = np.zeros(max(terms, 4)), np.zeros(max(terms, 4))
    for n in range(len(frames)):
        frame = frames[n]
        for row in range(rows):
            v = bottom[n] + row * step - origins[frame, 1]
            for i in range(terms):
                a_i = b_i = 0.0
                for j in range(terms - 1, -1, -1):
                    a_i = a_i * v + sip[frame, 0, i, j]
                    b_i = b_i * v + sip[frame, 1, i, j]
                a[i], b[i] = a_i, b_i
            a0, a1, a2, a3, b0, b1, b2, b3 = a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]
            for column in range(columns):
                u = left[n] + column * step - origins[frame, 0]
                p = q = 0.0
                for i in range(terms - 1, 3, -1):
                    p = p * u + a[i]
                    q = q * u + b[i]
                # Up to the usual third order, it is written out, which is several times faster than the loop.
                plane_x[n, row, column] = (((p * u + a3) * u + a2) * u + a1) * u + a0 + u
                plane_y[n, row, column] = (((q * u + b3) * u + b2) * u + b1) * u + b0 + v
        m = matrices[frame]
        xp, xq, x1, yp, yq, y1 = m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2]
        zp, zq, z1, first = m[2, 0], m[2, 1], m[2, 2], np.uint64(n * rows * columns)
        for at in range(first, first + np.uint64(rows * columns)):
            p, q = all_x[at], all_y[at]
            depth = zp * p + zq * q + z1
            scale = 1 / (depth if depth > 0 else np.nan)
            all_x[at], all_y[at] = (xp * p + xq * q + x1) * scale, (yp * p + yq * q + y1) * scale
    return plane_x, plane_y
