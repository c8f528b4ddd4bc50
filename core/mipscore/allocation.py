"""`np.empty` and `np.zeros` for the kernels that the first ramp waits for. They work only inside a kernel.

Numba compiles NumPy's own anew for each type and shape, in up to 0.3 s, and imports its array library to load them.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_ALIGNMENT = 32
"""Bytes, as for Numba's own arrays."""


def _allocation(shape: Any, dtype: Any, zeroed: bool) -> tuple[Any, Any]:
    is_tuple = isinstance(shape, types.BaseTuple)
    kind = types.Array(dtype.dtype, len(shape) if is_tuple else 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = (cgutils.unpack_tuple(builder, arguments[0]), shape) if is_tuple else ([arguments[0]], [shape])
        lengths = [context.cast(builder, value, own, types.intp) for value, own in zip(*given, strict=True)]
        element = context.get_data_type(kind.dtype)
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(strides[0], length))
        size = strides.pop(0)
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
        data = context.nrt.meminfo_data(builder, memory)
        if zeroed:
            cgutils.memset(builder, data, size, 0)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(data, array.data.type)
        context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=memory)
        return array._getvalue()

    return kind(shape, dtype), generate


@intrinsic
def empty(_: Any, shape: Any, dtype: Any) -> tuple[Any, Any]:
    return _allocation(shape, dtype, zeroed=False)


@intrinsic
def zeros(_: Any, shape: Any, dtype: Any) -> tuple[Any, Any]:
    return _allocation(shape, dtype, zeroed=True)
