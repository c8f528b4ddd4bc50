"""The solver's arrays are (row, lane) float32, and its kernels take a row as one vector."""

import numpy as np

from mipscore import vectors
from mipscore.compiling import inner_kernel
from mipscore.vectors import Vector

LANES = 8
FIRST_SIMULATION = 2
"""Lane 0 holds the data, lane 1 any other signal, and the rest simulations of the data."""


@inner_kernel(forceinline=True)
def load_row(array: np.ndarray, row: int) -> Vector:
    return vectors.load(array, np.intp(row) * LANES, LANES)


@inner_kernel(forceinline=True)
def store_row(vector: Vector, array: np.ndarray, row: int) -> None:
    vectors.store(vector, array, np.intp(row) * LANES)


@inner_kernel(forceinline=True)
def zeros() -> Vector:
    return vectors.of(np.float32(0), 0, 0, 0, 0, 0, 0, 0)
