"""Vectors for kernels: one value from each of `LANES` ramps, held in the processor's registers.

A sweep along a ramp is a recurrence, so only different ramps can be worked on at once. LLVM does that by itself only
if they make the innermost loop, and then all that the sweep carries goes through memory at every read.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mipscore.compiling import inner_kernel
from mipscore.vectors import Vector, VectorType, declare, emit_prefetch, larger, smaller, where

LANES = 16
_LINE = 64
_AHEAD = 3 * _LINE
"""Bytes. A sweep down the reads goes across rows, which the processor cannot foresee, so each row is fetched ahead."""


def lanes_of(*names: str) -> np.dtype:
    """A record with float32 lanes under each name. Their number is fixed, so `load` and `store` need not check it."""
    return np.dtype([(name, "f4", LANES) for name in names], align=True)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Lanes that straddle two cache lines would take twice as long to load and store."""
    room = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


def load(array: np.ndarray, *index: int) -> Vector:
    """The values from `index` on, along the last axis of a C-ordered array. Lanes beyond its end are 0."""
    values = _window(array, index)
    return np.pad(values, (0, LANES - len(values)))


def store(lanes: Vector, array: np.ndarray, *index: int) -> None:
    """The reverse of `load`. Lanes beyond the end of the axis are dropped."""
    values = _window(array, index)
    values[:] = lanes[: len(values)]


def _window(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    *row, first = index or (0,)
    return array[tuple(row)][first : first + LANES]


def single(values: Vector | float) -> Vector:
    """Lanes of float32, from other lanes or from one number."""
    return np.full(LANES, values, np.float32)


@inner_kernel()
def median(rows: np.ndarray, first: int, count: Vector) -> Vector:
    """Of the `count` values in each column from `first` on. The rest must be +∞. The columns get sorted."""
    # An odd-even sort has no branches, so it takes all the lanes at once.
    for sweep in range(len(rows)):
        for k in range(sweep % 2, len(rows) - 1, 2):
            low = load(rows, k, first)
            high = load(rows, k + 1, first)
            store(smaller(low, high), rows, k, first)
            store(larger(low, high), rows, k + 1, first)
    low = high = 0 * count
    for k in range(len(rows)):
        low = where(count > 2 * k, load(rows, k, first), low)
        high = where(count > max(2 * k - 1, 0), load(rows, k, first), high)
    return (low + high) / 2


def _locate(context: Any, builder: Any, kind: Any, array: Any, index: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    """A pointer to the value at `index`; how many values its row has from there on; and whether they are too few."""
    array = context.make_array(kind)(context, builder, array)
    index = index or (cgutils.intp_t(0),)
    count = builder.sub(builder.extract_value(array.shape, kind.ndim - 1), index[-1])
    short = builder.icmp_signed("<", count, count.type(LANES))
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index, boundscheck=context.enable_boundscheck)
    return pointer, count, short


def _copy(builder: Any, source: Any, target: Any, count: Any) -> None:
    """Atomic loads keep this from becoming a call to `memcpy`, around which all vector registers would be saved."""
    source, target = (builder.bitcast(each, cgutils.voidptr_t) for each in (source, target))
    with cgutils.for_range(builder, count) as loop:
        value = builder.load_atomic(builder.gep(source, [loop.index]), "monotonic", 1)
        builder.store(value, builder.gep(target, [loop.index]))
        body = builder.block
    # Unrolling this rare loop would double the time to compile. A loop's options must begin with themselves.
    options = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    options.operands = options, builder.module.add_metadata(["llvm.loop.unroll.disable"])
    body.terminator.set_metadata("llvm.loop", options)


def _load(context: Any, builder: Any, call: Any, array: Any, *index: Any) -> Any:
    pointer, count, short = _locate(context, builder, call.args[0], array, index)
    vector = context.get_value_type(call.return_type)
    padded = cgutils.alloca_once(builder, vector)
    with builder.if_then(short, likely=False):
        builder.store(vector(None), padded)
        _copy(builder, pointer, padded, builder.mul(count, count.type(call.args[0].dtype.bitwidth // 8)))
    if len(index) == 2:
        emit_prefetch(builder, builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [cgutils.intp_t(_AHEAD)]))
    return builder.load(builder.select(short, padded, builder.bitcast(pointer, padded.type)), align=1)


def _store(context: Any, builder: Any, call: Any, lanes: Any, array: Any, *index: Any) -> Any:
    pointer, count, short = _locate(context, builder, call.args[1], array, index)
    padded = cgutils.alloca_once(builder, lanes.type)
    builder.store(lanes, builder.select(short, padded, builder.bitcast(pointer, padded.type)), align=1)
    with builder.if_then(short, likely=False):
        _copy(builder, padded, pointer, builder.mul(count, count.type(call.args[1].dtype.bitwidth // 8)))
    return context.get_dummy_value()


def _indexed(array: Any, index: tuple[Any, ...]) -> tuple[Any, ...]:
    if array.layout != "C" or max(len(index), 1) != array.ndim:
        raise TypeError(f"lanes need a C-ordered array and an index for each axis, not {array} and {index}")
    return array, *[types.intp] * len(index)


_SINGLE = VectorType(types.float32, LANES)
declare(load, lambda array, *index: VectorType(array.dtype, LANES)(*_indexed(array, index)), _load)
declare(store, lambda _, array, *index: types.none(VectorType(array.dtype, LANES), *_indexed(array, index)), _store)
declare(single, lambda _: _SINGLE(_SINGLE), lambda _, __, ___, lanes: lanes)
