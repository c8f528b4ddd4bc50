"""Compiled vectors do what their NumPy definitions say."""

import numba
import numpy as np
import pytest

from mipscore import vectors as v


def exercise(singles, doubles, out):
    low = v.load(singles, 1, 4)
    high = v.load(doubles, 2, 4)
    mixed = v.add_product(v.floor(low), abs(high), v.of(0.5, 1, 2, 3)) - low / 4
    v.prefetch(out, 0)
    v.store(v.where(low > 0, v.larger(mixed, high), v.smaller(mixed, 0.1)), out, 1)
    return v.smallest(mixed), v.largest(mixed), v.total(mixed), mixed[2]


def test_kernels_agree_with_numpy_and_take_the_greater_precision():
    compiled = numba.njit(exercise)
    rng = np.random.default_rng(0)
    for _ in range(5):
        singles = rng.normal(0, 9, 6).astype("f4")
        doubles = rng.normal(0, 9, 6)
        (out, expected) = np.ones((2, 6))
        assert compiled(singles, doubles, out) == pytest.approx(exercise(singles, doubles, expected), rel=1e-12)
        assert out == pytest.approx(expected, rel=1e-12) and out[0] == out[5] == 1


def test_a_load_past_the_end_is_caught_where_bounds_are_checked():
    last_four = numba.njit(lambda values, first: v.total(v.load(values, first, 4)), boundscheck=True)
    assert last_four(np.arange(6.0), 2) == 14
    with pytest.raises(IndexError):
        last_four(np.arange(6.0), 3)
