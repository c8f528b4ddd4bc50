"""Large cubes memory-mapped to unnamed temporary files, so that they take memory only while they are in use."""

import math
import mmap
import os
import tempfile

import numpy as np
from numpy.typing import DTypeLike

SPILL_ABOVE = 16 << 20
"""Bytes."""


def new_cube(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array to fill. It is an ordinary one if it is small, or if there is no room for a temporary file."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > SPILL_ABOVE and hasattr(os, "posix_fallocate"):
        try:
            with tempfile.TemporaryFile(prefix="mipsview-") as file:
                # Without the space reserved, a full disk would kill the process at the first write.
                os.posix_fallocate(file.fileno(), 0, size)
                return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))
        except OSError:
            pass
    return np.empty(shape, dtype)


def release(*cubes: np.ndarray) -> None:
    """Free the memory of cubes from `new_cube`. Their values stay; other arrays are left alone."""
    for cube in cubes:
        if isinstance(cube.base, mmap.mmap):
            cube.base.madvise(mmap.MADV_DONTNEED)
