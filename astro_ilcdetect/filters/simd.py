"""The innermost loop of every filter, written in vector instructions.

Left to itself the compiler vectorises a sum of shifted rows, but stores the running total after every few taps
and tests the rows for overlap on every call. Here the totals stay in registers. The vectors are LLVM's own, which
it splits to suit any processor. Arrays are contiguous, and are indexed as if flat.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .jit import inlined


def _summer(lanes: int, outputs: int, masked: bool) -> Any:
    """Make the intrinsic for ``lanes`` consecutive elements of each output; if ``masked``, for ``size`` or fewer."""
    vector, index = ir.VectorType(ir.DoubleType(), lanes), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, to, out_gap, source, start, step, taps, first, tap_gap, count, size, add = (
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )

        def splat(value: Any) -> Any:
            one = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, index(0))
            return builder.shuffle_vector(one, one, ir.VectorType(index, lanes)(None))

        def call(name: str, result: Any, *values: Any) -> Any:
            kind = ir.FunctionType(result, [value.type for value in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        def address(array: Any, offset: Any, times: Any, gap: Any) -> Any:
            return builder.gep(array, [builder.add(offset, builder.mul(times, gap))])

        def load(pointer: Any) -> Any:
            pointer = builder.bitcast(pointer, vector.as_pointer())
            if masked:
                return call(f"llvm.masked.load.v{lanes}f64.p0", vector, pointer, index(8), wanted, vector(None))
            return builder.load(pointer, align=8)

        wanted = builder.icmp_signed("<", ir.VectorType(size.type, lanes)(list(range(lanes))), splat(size))
        targets = [address(out, to, size.type(k), out_gap) for k in range(outputs)]
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in targets]
        with builder.if_then(add):
            for target, total in zip(targets, totals, strict=True):
                builder.store(load(target), total)
        with cgutils.for_range(builder, count) as loop:
            row = load(address(source, start, loop.index, step))
            for k, total in enumerate(totals):
                tap = splat(builder.load(address(taps, builder.add(first, loop.index), size.type(k), tap_gap)))
                product = builder.fmul(row, tap, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for target, total in zip(targets, totals, strict=True):
            value, pointer = builder.load(total), builder.bitcast(target, vector.as_pointer())
            if masked:
                call(f"llvm.masked.store.v{lanes}f64.p0", ir.VoidType(), value, pointer, index(8), wanted)
            else:
                builder.store(value, pointer, align=8)
        return context.get_dummy_value()

    @intrinsic
    def summer(_, out, to, out_gap, source, start, step, taps, first, tap_gap, count, size, add):  # type: ignore[no-untyped-def]
        if not all(array.dtype == types.float64 and array.layout == "C" for array in (out, source, taps)):
            return None
        n = types.int64
        return types.void(out, n, n, source, n, n, taps, n, n, n, n, types.boolean), generate

    return summer


_one, _one_tail = _summer(64, 1, masked=False), _summer(32, 1, masked=True)
_two, _two_tail = _summer(32, 2, masked=False), _summer(16, 2, masked=True)


@inlined
def sum_taps(
    out: Any, to: int, source: Any, start: int, step: int, taps: Any, first: int, count: int, size: int, add: bool
) -> None:
    """Set ``out[to:][:size]`` to, or ``add`` to it, the sum of ``taps[first + t] * source[start + t * step:]``."""
    whole = size - size % 64
    for x in range(0, whole, 64):
        _one(out, to + x, 0, source, start + x, step, taps, first, 0, count, 64, add)
    for x in range(whole, size, 32):
        _one_tail(out, to + x, 0, source, start + x, step, taps, first, 0, count, size - x, add)


@inlined
def sum_taps_twice(
    out: Any,
    to: int,
    gap: int,
    source: Any,
    start: int,
    step: int,
    taps: Any,
    first: int,
    second: int,
    count: int,
    size: int,
) -> None:
    """Set ``out[to:]`` and ``out[to + gap:]`` as `sum_taps` would, with two sets of taps, reading the source once."""
    whole = size - size % 32
    for x in range(0, whole, 32):
        _two(out, to + x, gap, source, start + x, step, taps, first, second - first, count, 32, False)
    for x in range(whole, size, 16):
        _two_tail(out, to + x, gap, source, start + x, step, taps, first, second - first, count, size - x, False)
