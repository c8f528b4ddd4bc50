"""Vectors for kernels: one value from each of `LANES` ramps, held in the processor's registers.

A sweep along a ramp is a recurrence, so only different ramps can be worked on at once. LLVM does that by itself only
if they make the innermost loop, and then all that the sweep carries goes through memory at every read.

Lanes take the usual operators, with other lanes of their type or with a number. Each function's body says in NumPy
what it does; kernels get the instructions that are registered for it below.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from mipscore.compiling import inner_kernel

LANES = 16
_LINE = 64
_AHEAD = 3 * _LINE
"""Bytes. A sweep down the reads goes across rows, which the processor cannot foresee, so each row is fetched ahead."""

Lanes = Any


def lanes_of(*names: str) -> np.dtype:
    """A record with float32 lanes under each name. Their number is fixed, so `load` and `store` need not check it."""
    return np.dtype([(name, "f4", LANES) for name in names], align=True)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Lanes that straddle two cache lines would take twice as long to load and store."""
    room = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


def load(array: np.ndarray, *index: int) -> Lanes:
    """The values from `index` on, along the last axis of a C-ordered array. Lanes beyond its end are 0."""
    values = _window(array, index)
    return np.pad(values, (0, LANES - len(values)))


def store(lanes: Lanes, array: np.ndarray, *index: int) -> None:
    """The reverse of `load`. Lanes beyond the end of the axis are dropped."""
    values = _window(array, index)
    values[:] = lanes[: len(values)]


def _window(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    *row, first = index or (0,)
    return array[tuple(row)][first : first + LANES]


def single(values: Lanes | float) -> Lanes:
    """Lanes of float32, from other lanes or from one number."""
    return np.full(LANES, values, np.float32)


def where(condition: Lanes, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """Lane by lane. Two numbers give float32."""
    return np.where(condition, chosen if np.ndim(otherwise) or np.ndim(chosen) else single(chosen), otherwise)


def root(lanes: Lanes) -> Lanes:
    return np.sqrt(lanes)


def total(lanes: Lanes) -> float:
    return lanes.sum()


@inner_kernel(forceinline=True)
def larger(first: Lanes, second: Lanes | float) -> Lanes:
    return where(first > second, first, second)


@inner_kernel(forceinline=True)
def smaller(first: Lanes, second: Lanes | float) -> Lanes:
    return where(first < second, first, second)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


_SINGLE, _MASK = _LanesType(types.float32), _LanesType(types.boolean)


def _declare(
    function: Callable[..., Any], signature: Callable[..., Any], emit: Callable[..., Any], *kinds: Any
) -> None:
    """Tell Numba the `signature` of a call, or None if it is not ours, and what to `emit` for arguments of `kinds`."""
    methods = {"key": function, "generic": lambda _, arguments, __: signature(*arguments)}
    infer_global(function)(type(f"Lanes_{function.__name__}", (AbstractTemplate,), methods))
    lower_builtin(function, *kinds)(lambda context, builder, call, values: emit(context, builder, call, *values))


def _common(*kinds: Any) -> _LanesType | None:
    """The one type of lanes among some operands, if the rest are numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number)}
    return kind if len(found) == 1 and isinstance(kind := found.pop(), _LanesType) else None


def _shuffle(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), order))


@lower_cast(types.Number, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, kind: _LanesType, value: Any) -> Any:
    empty, value = context.get_value_type(kind)(None), context.cast(builder, value, source, kind.dtype)
    return _shuffle(builder, builder.insert_element(empty, value, cgutils.int32_t(0)), [0] * LANES)


def _declare_operator(name: str, instruction: str, comparison: str = "") -> None:
    def signature(*kinds: Any) -> Any:
        kind = _common(*kinds)
        return kind and (_MASK if comparison else kind)(kind, kind)

    def emit(context: Any, builder: Any, call: Any, *values: Any) -> Any:
        if not comparison:
            return getattr(builder, instruction)(*values)
        if isinstance(dtype := call.args[0].dtype, types.Float):
            return builder.fcmp_ordered(comparison, *values)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(comparison, *values)

    for each in [name] if comparison else [name, f"i{name}"]:
        _declare(getattr(operator, f"__{each}__"), signature, emit, _LanesType, _LanesType)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _declare_operator(_name, _instruction)
for _name in ("and", "or"):
    _declare_operator(_name, f"{_name}_")
for _name, _comparison in {"lt": "<", "gt": ">", "eq": "=="}.items():
    _declare_operator(_name, "", _comparison)


def _locate(context: Any, builder: Any, kind: Any, array: Any, index: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    """A pointer to the value at `index`; how many values its row has from there on; and whether they are too few."""
    array, index = context.make_array(kind)(context, builder, array), index or (cgutils.intp_t(0),)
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
        ahead = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [cgutils.intp_t(_AHEAD)])
        kind = ir.FunctionType(ir.VoidType(), [ahead.type, *[cgutils.int32_t] * 3])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [ahead.type], kind)
        builder.call(prefetch, [ahead, *map(cgutils.int32_t, (0, 3, 1))])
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


def _single(context: Any, builder: Any, call: Any, lanes: Any) -> Any:
    dtype = call.args[0].dtype
    convert = builder.fptrunc if isinstance(dtype, types.Float) else builder.sitofp if dtype.signed else builder.uitofp
    return lanes if dtype == types.float32 else convert(lanes, context.get_value_type(_SINGLE))


def _root(context: Any, builder: Any, call: Any, lanes: Any) -> Any:
    name, kind = f"llvm.sqrt.v{LANES}f32", ir.FunctionType(lanes.type, [lanes.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [lanes])


def _total(context: Any, builder: Any, call: Any, lanes: Any) -> Any:
    for power in range(1, LANES.bit_length()):
        lanes = builder.fadd(lanes, _shuffle(builder, lanes, [j ^ LANES >> power for j in range(LANES)]))
    return builder.extract_element(lanes, cgutils.int32_t(0))


def _where_signature(_: Any, *kinds: Any) -> Any:
    kind = _SINGLE if all(isinstance(each, types.Number) for each in kinds) else _common(*kinds)
    return kind and kind(_MASK, kind, kind)


_ANY = types.VarArg(types.Any)
_declare(load, lambda array, *index: _LanesType(array.dtype)(*_indexed(array, index)), _load, _ANY)
_declare(store, lambda _, array, *index: types.none(_LanesType(array.dtype), *_indexed(array, index)), _store, _ANY)
_declare(single, lambda kind: _SINGLE(_common(kind) or _SINGLE), _single, _ANY)
_declare(root, lambda _: _SINGLE(_SINGLE), _root, _ANY)
_declare(total, lambda kind: kind.dtype(kind), _total, _ANY)
_declare(where, _where_signature, lambda _, builder, __, *values: builder.select(*values), _ANY)
