"""Four floats as one value in Numba kernels, for loops that the compiler does not vectorise by itself.

Vectors take +, −, *, / and `abs`, and `vector[lane]` reads one lane. A number in place of a vector fills every lane.
Each lane is rounded as a single float would be. Import the module whole, so that an edit here recompiles its users.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mipscore.compiling import inner_kernel

LANES = 4
Vector = Any
_LANE = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _first_vector(*kinds: Any) -> _VectorType | None:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: _VectorType) -> Any:
    target = context.get_value_type(wanted)
    if not isinstance(kind, _VectorType):
        first = builder.insert_element(target(None), context.cast(builder, value, kind, wanted.dtype), _LANE(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_LANE, LANES)(None))
    if kind == wanted:
        return value
    return (builder.fpext if wanted.dtype.bitwidth > kind.dtype.bitwidth else builder.fptrunc)(value, target)


def _by_lane(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Emits `operation(builder, *vectors)`, with every argument made a vector like the result."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        return operation(builder, *(_convert(context, builder, *each, signature.return_type) for each in given))

    return emit


def _llvm_function(name: str) -> Callable[..., Any]:
    def call(builder: Any, value: Any) -> Any:
        full_name = f"llvm.{name}.v{LANES}{value.type.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), full_name)
        return builder.call(function, [value])

    return _by_lane(call)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    type_callable(getattr(operator, _name))(lambda _: lambda a, b: _first_vector(a, b))
    for _kinds in (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(getattr(operator, _name), *_kinds)(_by_lane(getattr(ir.IRBuilder, _instruction)))
type_callable(abs)(lambda _: lambda a: _first_vector(a))
lower_builtin(abs, _VectorType)(_llvm_function("fabs"))
type_callable(operator.getitem)(lambda _: lambda a, lane: a.dtype if _first_vector(a) else None)
lower_builtin(operator.getitem, _VectorType, types.Integer)(
    lambda _, builder, __, given: builder.extract_element(*given)
)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    first = context.cast(builder, arguments[1], signature.args[1], types.intp)
    for index in (first, builder.add(first, first.type(LANES - 1))) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(
        builder.gep(array.data, [first]), context.get_value_type(_VectorType(kind.dtype)).as_pointer()
    )


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and isinstance(array.dtype, types.Float) and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, first: Any) -> Any:
    """array.flat[first : first + LANES], of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_VectorType(array.dtype)(array, first), emit) if _holds_floats(array) else None


@intrinsic
def store(_: Any, array: Any, first: Any, value: Any) -> Any:
    """array.flat[first : first + LANES] = value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _convert(context, builder, arguments[2], value, _VectorType(array.dtype))
        builder.store(stored, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.void(array, first, value), emit) if _holds_floats(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the processor's cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        at = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        builder.call(function, [builder.bitcast(at, cgutils.voidptr_t), _LANE(0), _LANE(3), _LANE(1)])
        return context.get_dummy_value()

    return types.void(array, index), emit


@intrinsic
def of(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The vector of four numbers, with the precision of the first."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(None)
        for lane, (value, kind) in enumerate(zip(arguments, signature.args, strict=True)):
            vector = builder.insert_element(vector, context.cast(builder, value, kind, a), _LANE(lane))
        return vector

    return _VectorType(a)(a, b, c, d), emit


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a > b else otherwise`."""
    emit = _by_lane(lambda builder, x, y, *choices: builder.select(builder.fcmp_ordered(">", x, y), *choices))
    return (kind := _first_vector(a, b, then, otherwise)) and (kind(a, b, then, otherwise), emit)


@intrinsic
def add_product(_: Any, start: Any, a: Any, b: Any) -> Any:
    """start + a × b, rounded once if the processor can."""
    fused = ["contract"]
    emit = _by_lane(lambda builder, x, *factors: builder.fadd(x, builder.fmul(*factors, flags=fused), flags=fused))
    return start(start, a, b), emit


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return a(a), _llvm_function("floor")


@inner_kernel()
def least(a: Vector, b: Vector) -> Vector:
    """`b` if either is NaN."""
    return if_above(b, a, a, b)


@inner_kernel()
def most(a: Vector, b: Vector) -> Vector:
    """`b` if either is NaN."""
    return if_above(a, b, a, b)


@inner_kernel()
def smallest(a: Vector) -> float:
    return min(min(a[0], a[1]), min(a[2], a[3]))


@inner_kernel()
def largest(a: Vector) -> float:
    return max(max(a[0], a[1]), max(a[2], a[3]))


@inner_kernel()
def total(a: Vector) -> float:
    return (a[0] + a[1]) + (a[2] + a[3])
