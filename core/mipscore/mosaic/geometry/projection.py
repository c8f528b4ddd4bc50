"""Detector positions through SIP distortion onto a tangent plane.

Both planes are gnomonic, so one 3×3 matrix per frame takes the first to the second, with no trigonometry per pixel.
"""

import numpy as np
from numpy.typing import ArrayLike

from mipscore import vectors as v
from mipscore.compiling import kernel
from mipscore.instrument.pointing import Pointing, tangent_axes

LANES = 4
"""Of the vectors in the geometry's kernels: four float64 fill a register."""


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
        # (frame, power of y, power of x and axis), in whole vectors.
        terms = pointing.sip.shape[-1]
        self._sip = np.zeros((len(pointing), terms, 2 * terms + -2 * terms % LANES))
        self._sip[..., : 2 * terms] = pointing.sip.transpose(0, 3, 2, 1).reshape(len(pointing), terms, 2 * terms)

    def lattices(
        self, frames: ArrayLike, x: ArrayLike, y: ArrayLike, shape: tuple[int, int], *, step: float = 1.0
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
    size = len(frames) * rows * columns
    (_, terms, width) = sip.shape
    # The last vector of a row runs over into the next.
    plane_x = np.empty(size + LANES)
    plane_y = np.empty(size + LANES)
    in_row = np.empty(width)
    none = v.of(0.0, 0.0, 0.0, 0.0)
    lanes = v.of(0.0, 1.0, 2.0, 3.0)
    for n in range(len(frames)):
        frame = np.uint64(frames[n])
        xp = matrices[frame, 0, 0]
        xq = matrices[frame, 0, 1]
        x1 = matrices[frame, 0, 2]
        yp = matrices[frame, 1, 0]
        yq = matrices[frame, 1, 1]
        y1 = matrices[frame, 1, 2]
        zp = matrices[frame, 2, 0]
        zq = matrices[frame, 2, 1]
        z1 = matrices[frame, 2, 2]
        for row in range(rows):
            y = bottom[n] + row * step - origins[frame, 1]
            for i in range(0, width, LANES):
                total = none
                for j in range(terms - 1, -1, -1):
                    total = total * y + v.load(sip, (frames[n] * terms + j) * width + i, LANES)
                v.store(total, in_row, i)
            for column in range(0, columns, LANES):
                x = left[n] + (lanes + column) * step - origins[frame, 0]
                p = none
                q = none
                for i in range(2 * terms - 2, -1, -2):
                    p = p * x + in_row[np.uint64(i)]
                    q = q * x + in_row[np.uint64(i + 1)]
                p = p + x
                q = q + y
                at = (n * rows + row) * columns + column
                depth = zp * p + zq * q + z1
                scale = 1 / v.where(depth > 0, depth, np.nan)
                v.store((xp * p + xq * q + x1) * scale, plane_x, at)
                v.store((yp * p + yq * q + y1) * scale, plane_y, at)
    return plane_x[:size].reshape(len(frames), rows, columns), plane_y[:size].reshape(len(frames), rows, columns)
