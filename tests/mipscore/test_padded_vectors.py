"""The vectors of the ramp kernels do what their NumPy definitions say, and stay within a row."""

import numba
import numpy as np
import pytest

from mipscore.vectors import LANES, larger, load_padded, root, single, smaller, store_padded, total, where


def exercise(values, flags, out, flags_out):
    added = 0.0
    for first in range(0, values.shape[1], LANES):
        value = single(load_padded(values, 1, first) - load_padded(values, 0, first))
        flag = load_padded(flags, first)
        use = (value == value) & ((flag & 1 | load_padded(flags, first) & 4) == 0)
        result = where(use, root(larger(value, 0.0)) / 3 + smaller(value * 2, single(flag)), -1)
        store_padded(result, out, 0, first)
        store_padded(where(value < 0, flag | 128, flag), flags_out, first)
        added += total(where(flag > 3, 1, 0))
    return added


compiled = numba.njit(exercise)


@pytest.mark.parametrize("count", [1, LANES - 1, LANES, 2 * LANES + 3])
def test_compiled_lanes_agree_with_numpy_and_write_nothing_past_a_row(count):
    rng = np.random.default_rng(count)
    values = rng.normal(0, 5, (2, count))
    flags = rng.integers(0, 8, count, np.uint8)
    values[0, 2::5] = np.nan
    value = (values[1] - values[0]).astype(np.float32)
    expected = np.where(
        np.isnan(value) | (flags & 5 > 0), -1, np.sqrt(value.clip(0)) / 3 + np.minimum(value * 2, flags)
    )
    for function in exercise, compiled:
        out = np.full((2, count), 7, np.float32)
        flags_out = np.full(count + LANES, 9, np.uint8)
        assert function(values, flags, out, flags_out[:count]) == np.sum(flags > 3)
        assert np.array_equal(out[0], expected)
        assert np.array_equal(flags_out[:count], flags + 128 * (value < 0))
        assert (out[1] == 7).all()
        assert (flags_out[count:] == 9).all()


def test_an_array_whose_rows_are_not_contiguous_is_refused():
    with pytest.raises(TypeError, match="C-ordered"):
        numba.njit(lambda values: total(load_padded(values, 0)))(np.zeros(64)[::2])
