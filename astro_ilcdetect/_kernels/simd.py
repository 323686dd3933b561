"""A vector of floats, for kernels to compute with as they would with one number.

Left to itself the compiler vectorises a loop over pixels, but stores its running totals after every few terms, and
tests the rows for overlap on every call. A vector stays in registers. It is LLVM's own type, which is split to suit
any processor. Arrays are contiguous and are indexed as if flat, with no check of their bounds.

As in NumPy, a vector has the precision of the array that it came from. A plain number takes on a vector's, and two
vectors give the greater of theirs.
"""

import operator
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba.core import cgutils, config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The lanes of four registers: enough independent sums to keep the processor busy, few enough to hold several.
WIDE = 32 if "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features().flatten()) else 16
#: The lanes for rows as short as a window's.
NARROW = 4

_INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes
_ALIGN = 4  # bytes: all that an element is sure of


class _Vector(types.Type):
    def __init__(self, lanes: int, dtype: Any) -> None:
        self.lanes, self.dtype = lanes, dtype
        super().__init__(f"vector{lanes}x{dtype}")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.lanes)
        )


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, lanes)(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _below(builder: Any, count: Any, lanes: int) -> Any:
    count = builder.trunc(count, _INDEX)
    return builder.icmp_signed(
        "<", ir.VectorType(_INDEX, lanes)(list(range(lanes))), _repeat(builder, count, lanes)
    )


def _address(
    context: Any, builder: Any, signature: Any, values: Any, lanes: int
) -> tuple[Any, Any]:
    """Return a pointer to some elements of an array, and the type of vector that they make."""
    array = signature.args[0]
    stored = ir.VectorType(context.get_data_type(array.dtype), lanes)
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, stored.as_pointer()), stored


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    """Turn a number, or a vector of either precision, into a vector of the wanted kind."""
    if not isinstance(given, _Vector):
        return _repeat(builder, context.cast(builder, value, given, wanted.dtype), wanted.lanes)
    if given == wanted:
        return value
    convert = builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
    return convert(value, context.get_value_type(wanted))


def _masked(action: str, stored: Any) -> str:
    return f"llvm.masked.{action}.v{stored.count}{stored.element.intrinsic_name}.p0"


def _is_flat(array: Any) -> bool:
    return array.dtype in (types.float32, types.float64) and array.layout == "C"


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """Return, as a constant, how many of an array's elements two registers hold."""
    lanes = types.IntegerLiteral(WIDE * 32 // array.dtype.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.int64, lanes.literal_value)

    return lanes(array), generate


@intrinsic(prefer_literal=True)
def fill(_: Any, value: Any, lanes: Any) -> Any:
    """Return a vector with one float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, values[0], lanes.literal_value)

    return _Vector(lanes.literal_value, value)(value, lanes), generate


@intrinsic
def like(_: Any, array: Any, vector: Any) -> Any:
    """Return a vector in the precision of an array."""
    wanted = _Vector(vector.lanes, array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(context, builder, values[1], vector, wanted)

    return wanted(array, vector), generate


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Read ``lanes`` elements from ``at`` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, _ = _address(context, builder, signature, values, lanes.literal_value)
        return builder.load(address, align=_ALIGN)

    result = _Vector(lanes.literal_value, array.dtype)
    return (result(array, types.int64, lanes), generate) if _is_flat(array) else None


@intrinsic(prefer_literal=True)
def load_some(_: Any, array: Any, at: Any, lanes: Any, count: Any) -> Any:
    """Read at most ``count`` elements, and fill the other lanes with zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        n, count = lanes.literal_value, values[3]
        address, stored = _address(context, builder, signature, values, n)
        result = cgutils.alloca_once(builder, stored)
        with builder.if_else(builder.icmp_signed(">=", count, count.type(n)), likely=True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(builder.load(address, align=_ALIGN), result)
            with part:
                masked = address, _INDEX(_ALIGN), _below(builder, count, n), stored(None)
                builder.store(_call(builder, _masked("load", stored), stored, *masked), result)
        return builder.load(result)

    kind = _Vector(lanes.literal_value, array.dtype)
    return (kind(array, types.int64, lanes, types.int64), generate) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector from ``at`` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, _ = _address(context, builder, signature, values, vector.lanes)
        value = _converted(context, builder, values[2], vector, _Vector(vector.lanes, array.dtype))
        builder.store(value, address, align=_ALIGN)
        return context.get_dummy_value()

    return (types.void(array, types.int64, vector), generate) if _is_flat(array) else None


@intrinsic
def store_some(_: Any, array: Any, at: Any, vector: Any, count: Any) -> Any:
    """Write at most ``count`` lanes. Some processors are slow at this, so a whole vector is written plainly."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        n, (value, count) = vector.lanes, values[2:]
        address, stored = _address(context, builder, signature, values, n)
        value = _converted(context, builder, value, vector, _Vector(n, array.dtype))
        with builder.if_else(builder.icmp_signed(">=", count, count.type(n)), likely=True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(value, address, align=_ALIGN)
            with part:
                wanted = _below(builder, count, n)
                _call(
                    builder,
                    _masked("store", stored),
                    ir.VoidType(),
                    value,
                    address,
                    _INDEX(_ALIGN),
                    wanted,
                )
        return context.get_dummy_value()

    return (
        (types.void(array, types.int64, vector, types.int64), generate) if _is_flat(array) else None
    )


@intrinsic(prefer_literal=True)
def prefetch(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Start to bring ``lanes`` elements into the cache. They need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.bitcast(
            _address(context, builder, signature, values, 1)[0], cgutils.voidptr_t
        )
        for offset in range(0, lanes.literal_value * array.dtype.bitwidth // 8, _CACHE_LINE):
            address = builder.gep(first, [_INDEX(offset)])
            _call(
                builder, "llvm.prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(2), _INDEX(1)
            )
        return context.get_dummy_value()

    return types.void(array, types.int64, lanes), generate


@intrinsic
def skipping(_: Any, vector: Any, count: Any) -> Any:
    """Return a vector with its first ``count`` lanes zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            _below(builder, values[1], vector.lanes), values[0].type(None), values[0]
        )

    return vector(vector, types.int64), generate


@intrinsic
def flipped(_: Any, vector: Any, sign: Any) -> Any:
    """Negate the lanes in which ``sign`` is negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        negative = builder.fcmp_ordered("<", values[1], values[1].type(None))
        return builder.select(negative, builder.fneg(values[0]), values[0])

    return vector(vector, vector), generate


def _each_lane(name: str) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call(
                builder,
                f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}",
                values[0].type,
                values[0],
            )

        return vector(vector), generate

    return apply


root, magnitude = _each_lane("sqrt"), _each_lane("fabs")


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero, name = values[0].type.element(0.0), f"v{vector.lanes}f{vector.dtype.bitwidth}"
        return _call(builder, f"llvm.vector.reduce.fadd.{name}", zero.type, zero, values[0])

    return vector.dtype(vector), generate


def _define(function: Any, operation: Any) -> None:
    """Let a function of two numbers take vectors, or a vector and a float."""

    def result(first: Any, second: Any) -> Any:
        vectors = [kind for kind in (first, second) if isinstance(kind, _Vector)]
        return max(vectors, key=lambda kind: kind.dtype.bitwidth, default=None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(values, signature.args, strict=True)
        return operation(
            builder, *(_converted(context, builder, *one, signature.return_type) for one in given)
        )

    type_callable(function)(lambda context: result)
    for kinds in ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector)):
        lower_builtin(function, *kinds)(generate)


def larger(first: Any, second: Any) -> Any:
    """Return the larger of each pair of lanes; the second, if either is NaN."""
    return first if first > second else second


_define(
    larger,
    lambda builder, first, second: builder.select(
        builder.fcmp_ordered(">", first, second), first, second
    ),
)
for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _instruction))
