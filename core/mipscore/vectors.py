"""Vectors for Numba kernels: several numbers, the *lanes*, that are held in the processor's registers as one value.

They are for loops that the compiler does not vectorise by itself, such as recurrences and indirect look-ups. A vector
takes +, −, *, /, &, |, <, >, == and `abs`, with another of its width or with a number, and `vector[lane]` reads a lane.
Each function's body says in NumPy what it does; kernels get the instructions that are declared for it below.

This is the only module that uses the insides of Numba and llvmlite, which is why pyproject.toml caps Numba's version.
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

Vector = Any
Index = int | np.integer

LANES = 16
"""The width of `load_padded`, `store_padded` and `single`, which work on that many ramps or pixels at once."""
_LINE = 64
_AHEAD = 3 * _LINE
"""Bytes. A sweep down the reads goes across rows, which the processor cannot foresee, so each row is fetched ahead."""


def load(array: np.ndarray, first: Index, width: int) -> Vector:
    """From a C-ordered array, taken as flat. `width` must be a constant."""
    return array.flat[first : first + width]


def store(vector: Vector, array: np.ndarray, first: Index) -> None:
    """The reverse of `load`."""
    array.flat[first : first + len(vector)] = vector


def load_padded(array: np.ndarray, *index: int) -> Vector:
    """The values from `index` on, along the last axis of a C-ordered array. Lanes beyond its end are 0."""
    values = _window(array, index)
    return np.pad(values, (0, LANES - len(values)))


def store_padded(lanes: Vector, array: np.ndarray, *index: int) -> None:
    """The reverse of `load_padded`. Lanes beyond the end of the axis are dropped."""
    values = _window(array, index)
    values[:] = lanes[: len(values)]


def _window(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    *row, first = index or (0,)
    return array[tuple(row)][first : first + LANES]


def single(values: Vector | float) -> Vector:
    """Lanes of float32, from other lanes or from one number."""
    return np.full(LANES, values, np.float32)


def prefetch(array: np.ndarray, index: int) -> None:
    """Start to bring array.flat[index] into the processor's cache."""


def of(*numbers: float | np.generic) -> Vector:
    """With the precision of the first."""
    return np.array(numbers, type(numbers[0]))


def where(condition: Vector, chosen: Vector | float, otherwise: Vector | float) -> Vector:
    """Lane by lane. Two numbers give float32."""
    return np.where(condition, chosen if np.ndim(otherwise) or np.ndim(chosen) else np.float32(chosen), otherwise)


def add_product(start: Vector | float, first: Vector | float, second: Vector | float) -> Vector:
    """Rounded once, if the processor can."""
    return start + first * second


def root(vector: Vector) -> Vector:
    return np.sqrt(vector)


def floor(vector: Vector) -> Vector:
    return np.floor(vector)


def total(vector: Vector) -> float:
    return vector.sum()


def smallest(vector: Vector) -> float:
    return vector.min()


def largest(vector: Vector) -> float:
    return vector.max()


@inner_kernel(forceinline=True)
def larger(first: Vector, second: Vector | float) -> Vector:
    """`second` if either is NaN."""
    return where(first > second, first, second)


@inner_kernel(forceinline=True)
def smaller(first: Vector, second: Vector | float) -> Vector:
    """`second` if either is NaN."""
    return where(first < second, first, second)


@inner_kernel()
def median(rows: np.ndarray, first: int, count: Vector) -> Vector:
    """Of the `count` values in each column from `first` on. The rest must be +∞. The columns get sorted."""
    # An odd-even sort has no branches, so it takes all the lanes at once.
    for sweep in range(len(rows)):
        for k in range(sweep % 2, len(rows) - 1, 2):
            low = load_padded(rows, k, first)
            high = load_padded(rows, k + 1, first)
            store_padded(smaller(low, high), rows, k, first)
            store_padded(larger(low, high), rows, k + 1, first)
    low = high = 0 * count
    for k in range(len(rows)):
        low = where(count > 2 * k, load_padded(rows, k, first), low)
        high = where(count > max(2 * k - 1, 0), load_padded(rows, k, first), high)
    return (low + high) / 2


def lanes_of(*names: str) -> np.dtype:
    """A record with float32 lanes under each name. Their number is fixed, so the compiler leaves out the padding."""
    return np.dtype([(name, "f4", LANES) for name in names], align=True)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Lanes that straddle two cache lines would take twice as long to load and store."""
    room = np.zeros(math.prod(shape) * dtype.itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINE)


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"vector({width} {dtype})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _declare(
    function: Callable[..., Any], signature: Callable[..., Any], emit: Callable[..., Any], *kinds: Any
) -> None:
    """Tell Numba the `signature` of a call, or None if it is not ours, and what to `emit` for arguments of `kinds`."""
    methods = {"key": function, "generic": lambda _, arguments, __: signature(*arguments)}
    infer_global(function)(type(f"Vector_{function.__name__}", (AbstractTemplate,), methods))
    lower = lower_builtin(function, *(kinds or [types.VarArg(types.Any)]))
    lower(lambda context, builder, call, values: emit(context, builder, call, *values))


def _common(*kinds: Any) -> VectorType | None:
    """The type that some operands are brought to: that of their most precise vector. The rest must be numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number | types.Boolean)}
    if not all(isinstance(kind, VectorType) for kind in found) or len({kind.width for kind in found}) != 1:
        return None
    if len(found) > 1 and not all(isinstance(kind.dtype, types.Float) for kind in found):
        return None
    return max(found, key=lambda kind: kind.dtype == types.float64)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(cgutils.int32_t, len(order)), order))


@lower_cast(types.Number, VectorType)
@lower_cast(types.Boolean, VectorType)
def _broadcast(context: Any, builder: Any, source: Any, kind: VectorType, value: Any) -> Any:
    empty = context.get_value_type(kind)(None)
    value = context.cast(builder, value, source, kind.dtype)
    return _shuffle(builder, builder.insert_element(empty, value, cgutils.int32_t(0)), [0] * kind.width)


@lower_cast(VectorType, VectorType)
def _to_floats(context: Any, builder: Any, source: VectorType, kind: VectorType, vector: Any) -> Any:
    if isinstance(source.dtype, types.Float):
        convert = builder.fpext if kind.dtype.bitwidth > source.dtype.bitwidth else builder.fptrunc
    else:
        convert = builder.sitofp if source.dtype.signed else builder.uitofp
    return convert(vector, context.get_value_type(kind))


def _alike(*kinds: Any) -> Any:
    kind = _common(*kinds)
    return kind and kind(*[kind] * len(kinds))


def _declare_arithmetic(name: str, instruction: str) -> None:
    def emit(_: Any, builder: Any, __: Any, *vectors: Any) -> Any:
        return getattr(builder, instruction)(*vectors)

    for each in (name, f"i{name}"):
        _declare(getattr(operator, f"__{each}__"), _alike, emit, VectorType, VectorType)


def _declare_comparison(function: Callable[..., Any], sign: str) -> None:
    def signature(*kinds: Any) -> Any:
        kind = _common(*kinds)
        return kind and VectorType(types.boolean, kind.width)(kind, kind)

    def emit(_: Any, builder: Any, call: Any, *vectors: Any) -> Any:
        if isinstance(dtype := call.args[0].dtype, types.Float):
            return builder.fcmp_ordered(sign, *vectors)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, *vectors)

    _declare(function, signature, emit, VectorType, VectorType)


def _declare_intrinsic(function: Callable[..., Any], name: str) -> None:
    def emit(_: Any, builder: Any, __: Any, vector: Any) -> Any:
        kind = vector.type
        full_name = f"llvm.{name}.v{vector.type.count}{vector.type.element.intrinsic_name}"
        intrinsic = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
        return builder.call(intrinsic, [vector])

    _declare(function, _alike, emit, VectorType)


def _declare_reduction(function: Callable[..., Any], sign: str) -> None:
    """Adds the lanes; or with a `sign`, keeps the one that wins that comparison."""

    def emit(_: Any, builder: Any, __: Any, vector: Any) -> Any:
        width = vector.type.count
        for power in range(1, width.bit_length()):
            pair = vector, _shuffle(builder, vector, [lane ^ width >> power for lane in range(width)])
            vector = builder.select(builder.fcmp_ordered(sign, *pair), *pair) if sign else builder.fadd(*pair)
        return builder.extract_element(vector, cgutils.int32_t(0))

    _declare(function, lambda kind: kind.dtype(kind), emit)


def _address(context: Any, builder: Any, kind: Any, array: Any, first: Any, *, width: int = 0) -> Any:
    array = context.make_array(kind)(context, builder, array)
    if width and context.enable_boundscheck:
        last = builder.add(first, first.type(width - 1))
        cgutils.do_boundscheck(context, builder, first, array.nitems)
        cgutils.do_boundscheck(context, builder, last, array.nitems)
    return builder.gep(array.data, [first])


def _flat(array: Any) -> tuple[Any, Any]:
    if array.layout != "C":
        raise TypeError(f"vectors need a C-ordered array, not {array}")
    return array, types.intp


def _load_signature(array: Any, _: Any, width: Any) -> Any:
    known = isinstance(width, types.IntegerLiteral)
    return VectorType(array.dtype, width.literal_value)(*_flat(array), width) if known else None


def _load(context: Any, builder: Any, call: Any, array: Any, first: Any, _: Any) -> Any:
    address = _address(context, builder, call.args[0], array, first, width=call.return_type.width)
    return builder.load(builder.bitcast(address, context.get_value_type(call.return_type).as_pointer()), align=1)


def _store(context: Any, builder: Any, call: Any, vector: Any, array: Any, first: Any) -> Any:
    address = _address(context, builder, call.args[1], array, first, width=vector.type.count)
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
    return context.get_dummy_value()


def _emit_prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, cgutils.voidptr_t)
    number = cgutils.int32_t
    kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    intrinsic = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(intrinsic, [address, number(0), number(3), number(1)])


def _prefetch(context: Any, builder: Any, call: Any, array: Any, index: Any) -> Any:
    _emit_prefetch(builder, _address(context, builder, call.args[0], array, index))
    return context.get_dummy_value()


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
    source = builder.bitcast(source, cgutils.voidptr_t)
    target = builder.bitcast(target, cgutils.voidptr_t)
    with cgutils.for_range(builder, count) as loop:
        value = builder.load_atomic(builder.gep(source, [loop.index]), "monotonic", 1)
        builder.store(value, builder.gep(target, [loop.index]))
        body = builder.block
    # Unrolling this rare loop would double the time to compile. A loop's options must begin with themselves.
    options = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    options.operands = options, builder.module.add_metadata(["llvm.loop.unroll.disable"])
    body.terminator.set_metadata("llvm.loop", options)


def _load_padded(context: Any, builder: Any, call: Any, array: Any, *index: Any) -> Any:
    pointer, count, short = _locate(context, builder, call.args[0], array, index)
    vector = context.get_value_type(call.return_type)
    padded = cgutils.alloca_once(builder, vector)
    with builder.if_then(short, likely=False):
        builder.store(vector(None), padded)
        _copy(builder, pointer, padded, builder.mul(count, count.type(call.args[0].dtype.bitwidth // 8)))
    if len(index) == 2:
        _emit_prefetch(builder, builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [cgutils.intp_t(_AHEAD)]))
    return builder.load(builder.select(short, padded, builder.bitcast(pointer, padded.type)), align=1)


def _store_padded(context: Any, builder: Any, call: Any, lanes: Any, array: Any, *index: Any) -> Any:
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


def _of(context: Any, builder: Any, call: Any, *numbers: Any) -> Any:
    vector = context.get_value_type(call.return_type)(None)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _where_signature(condition: Any, *kinds: Any) -> Any:
    kind = _common(*kinds) or VectorType(types.float32, condition.width)
    return kind(VectorType(types.boolean, kind.width), kind, kind)


def _add_product(_: Any, builder: Any, __: Any, start: Any, *factors: Any) -> Any:
    return builder.fadd(start, builder.fmul(*factors, flags=["contract"]), flags=["contract"])


for _each in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv", "and": "and_", "or": "or_"}.items():
    _declare_arithmetic(*_each)
_declare_comparison(operator.lt, "<")
_declare_comparison(operator.gt, ">")
_declare_comparison(operator.eq, "==")
_declare_intrinsic(abs, "fabs")
_declare_intrinsic(root, "sqrt")
_declare_intrinsic(floor, "floor")
_declare_reduction(total, "")
_declare_reduction(smallest, "<")
_declare_reduction(largest, ">")
_declare(
    operator.getitem,
    lambda kind, _: kind.dtype(kind, types.intp) if isinstance(kind, VectorType) else None,
    lambda _, builder, __, *given: builder.extract_element(*given),
    VectorType,
    types.Integer,
)
_declare(load, _load_signature, _load)
_declare(store, lambda kind, array, _: types.none(VectorType(array.dtype, kind.width), *_flat(array)), _store)
_declare(prefetch, lambda array, _: types.none(*_flat(array)), _prefetch)
_declare(of, lambda first, *rest: VectorType(first, 1 + len(rest))(first, *[first] * len(rest)), _of)
_declare(where, _where_signature, lambda _, builder, __, *vectors: builder.select(*vectors))
_declare(add_product, _alike, _add_product)
_SINGLE = VectorType(types.float32, LANES)
_declare(load_padded, lambda array, *index: VectorType(array.dtype, LANES)(*_indexed(array, index)), _load_padded)
_declare(
    store_padded,
    lambda _, array, *index: types.none(VectorType(array.dtype, LANES), *_indexed(array, index)),
    _store_padded,
)
_declare(single, lambda _: _SINGLE(_SINGLE), lambda _, __, ___, lanes: lanes)
