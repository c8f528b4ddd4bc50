import numba
import numpy as np

from mipscore.allocation import empty, zeros


def test_a_kernel_gets_the_arrays_that_numpy_would_give():
    @numba.njit
    def arrays(count):
        empty((2, count, 5), np.float32)[:] = 7  # so that the memory has been used
        return zeros((2, count, 5), np.float32), zeros(count, np.bool_), empty((count, 3), np.uint16)

    cube, flags, table = arrays(np.uint8(200))
    for made, usual in (
        (cube, np.zeros((2, 200, 5), "f4")),
        (flags, np.zeros(200, "?")),
        (table, np.ones((200, 3), "u2")),
    ):
        assert (made.shape, made.strides, made.dtype) == (usual.shape, usual.strides, usual.dtype)
    assert not cube.any() and not flags.any()
    assert arrays(np.uint8(0))[0].shape == (2, 0, 5)
