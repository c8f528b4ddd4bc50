"""Vectors for Numba kernels: several numbers, the *lanes*, that are held in the processor's registers as one value.

They are for loops that the compiler does not vectorise by itself, such as recurrences and indirect look-ups. A vector
takes +, −, *, /, &, |, <, >, == and `abs`, with another of its width or with a number, and `vector[lane]` reads a lane.
Each function's body says in NumPy what it does; kernels get the instructions that are declared for it below.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from mipscore.compiling import inner_kernel, note_source

Vector = Any
Index = int | np.integer


def load(array: np.ndarray, first: Index, width: int) -> Vector:
    """From a C-ordered array, taken as flat. `width` must be a constant."""
    return array.flat[first : first + width]


def store(vector: Vector, array: np.ndarray, first: Index) -> None:
    array.flat[first : first + len(vector)] = vector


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


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"vector({width} {dtype})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def declare(function: Callable[..., Any], signature: Callable[..., Any], emit: Callable[..., Any], *kinds: Any) -> None:
    """Tell Numba the `signature` of a call, or None if it is not ours, and what to `emit` for arguments of `kinds`."""
    note_source(function)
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
        declare(getattr(operator, f"__{each}__"), _alike, emit, VectorType, VectorType)


def _declare_comparison(function: Callable[..., Any], sign: str) -> None:
    def signature(*kinds: Any) -> Any:
        kind = _common(*kinds)
        return kind and VectorType(types.boolean, kind.width)(kind, kind)

    def emit(_: Any, builder: Any, call: Any, *vectors: Any) -> Any:
        if isinstance(dtype := call.args[0].dtype, types.Float):
            return builder.fcmp_ordered(sign, *vectors)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, *vectors)

    declare(function, signature, emit, VectorType, VectorType)


def _declare_intrinsic(function: Callable[..., Any], name: str) -> None:
    def emit(_: Any, builder: Any, __: Any, vector: Any) -> Any:
        kind = vector.type
        full_name = f"llvm.{name}.v{vector.type.count}{vector.type.element.intrinsic_name}"
        intrinsic = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name)
        return builder.call(intrinsic, [vector])

    declare(function, _alike, emit, VectorType)


def _declare_reduction(function: Callable[..., Any], sign: str) -> None:
    """Adds the lanes; or with a `sign`, keeps the one that wins that comparison."""

    def emit(_: Any, builder: Any, __: Any, vector: Any) -> Any:
        width = vector.type.count
        for power in range(1, width.bit_length()):
            pair = vector, _shuffle(builder, vector, [lane ^ width >> power for lane in range(width)])
            vector = builder.select(builder.fcmp_ordered(sign, *pair), *pair) if sign else builder.fadd(*pair)
        return builder.extract_element(vector, cgutils.int32_t(0))

    declare(function, lambda kind: kind.dtype(kind), emit)


def _address(context: Any, builder: Any, kind: Any, array: Any, first: Any, width: int = 0) -> Any:
    array = context.make_array(kind)(context, builder, array)
    for index in (first, builder.add(first, first.type(width - 1))) if width and context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [first])


def _flat(array: Any) -> tuple[Any, Any]:
    if array.layout != "C":
        raise TypeError(f"vectors need a C-ordered array, not {array}")
    return array, types.intp


def _load_signature(array: Any, _: Any, width: Any) -> Any:
    known = isinstance(width, types.IntegerLiteral)
    return VectorType(array.dtype, width.literal_value)(*_flat(array), width) if known else None


def _load(context: Any, builder: Any, call: Any, array: Any, first: Any, _: Any) -> Any:
    address = _address(context, builder, call.args[0], array, first, call.return_type.width)
    return builder.load(builder.bitcast(address, context.get_value_type(call.return_type).as_pointer()), align=1)


def _store(context: Any, builder: Any, call: Any, vector: Any, array: Any, first: Any) -> Any:
    address = _address(context, builder, call.args[1], array, first, vector.type.count)
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
    return context.get_dummy_value()


def emit_prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, cgutils.voidptr_t)
    number = cgutils.int32_t
    kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    intrinsic = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(intrinsic, [address, number(0), number(3), number(1)])


def _prefetch(context: Any, builder: Any, call: Any, array: Any, index: Any) -> Any:
    emit_prefetch(builder, _address(context, builder, call.args[0], array, index))
    return context.get_dummy_value()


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
declare(
    operator.getitem,
    lambda kind, _: kind.dtype(kind, types.intp) if isinstance(kind, VectorType) else None,
    lambda _, builder, __, *given: builder.extract_element(*given),
    VectorType,
    types.Integer,
)
declare(load, _load_signature, _load)
declare(store, lambda kind, array, _: types.none(VectorType(array.dtype, kind.width), *_flat(array)), _store)
declare(prefetch, lambda array, _: types.none(*_flat(array)), _prefetch)
declare(of, lambda first, *rest: VectorType(first, 1 + len(rest))(first, *[first] * len(rest)), _of)
declare(where, _where_signature, lambda _, builder, __, *vectors: builder.select(*vectors))
declare(add_product, _alike, _add_product)
