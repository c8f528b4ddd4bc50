"""Compare two results."""

import numpy as np


def assert_same(one, other):
    for name in ("sci", "err", "cov"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    for name in ("sci", "err", "mask"):
        np.testing.assert_array_equal(getattr(one.sky.frames, name), getattr(other.sky.frames, name))
    assert [(note.state, note.text) for note in one.notes.values()] == [(n.state, n.text) for n in other.notes.values()]
