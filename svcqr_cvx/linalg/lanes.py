"""Four doubles in one SIMD register, for compiled loops that treat four columns at once.

Numba does not vectorise a loop this short by itself. Arrays passed here are C-contiguous float64 with
``WIDTH`` columns, and row numbers are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float64, "C")


def _address(context: Any, builder: Any, signature: Any, args: Any, stride: int = WIDTH) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(stride))]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """The ``row``-th run of four values in ``array``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (LANES(array, row), build) if _is_rows(array) else None


@intrinsic
def load_from(typing: Any, array: Any, start: Any) -> Any:
    """The four values of ``array`` from ``start`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, 1), align=8)

    return (LANES(array, start), build) if _is_rows(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, LANES), build) if _is_rows(array) else None


@intrinsic
def times_i(typing: Any, value: Any) -> Any:
    """For lanes that hold two real parts, and then the imaginary parts that go with them."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = builder.shuffle_vector(args[0], args[0], ir.VectorType(_INDEX, WIDTH)([2, 3, 0, 1]))
        return builder.fmul(swapped, _VECTOR([-1.0, -1.0, 1.0, 1.0]))

    return LANES(LANES), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, args[0], _INDEX(lane))
        return vector

    return LANES(types.float64), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INDEX(lane)) for lane in range(WIDTH))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(LANES), build


def _register(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: LANES if a == b == LANES else None)

    @lower_builtin(function, _Lanes, _Lanes)
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _function, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _register(_function, _instruction)
