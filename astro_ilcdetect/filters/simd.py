"""The innermost loop of every filter, written in vector instructions.

Left to itself the compiler vectorises a sum of shifted rows, but stores the running total after every few taps
and tests the rows for overlap on every call. Here the total stays in registers. The vectors are LLVM's own, which
it splits to suit any processor.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .jit import kernel


def _summer(lanes: int, masked: bool) -> Any:
    """Make the intrinsic that sums taps for ``lanes`` consecutive outputs; if ``masked``, for ``size`` or fewer."""
    vector, index = ir.VectorType(ir.DoubleType(), lanes), ir.IntType(32)

    def splat(builder: Any, value: Any) -> Any:
        first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, lanes)(None))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, to, source, start, step, taps, first, count, size, add = (
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        wanted = builder.icmp_signed("<", ir.VectorType(size.type, lanes)(list(range(lanes))), splat(builder, size))

        def call(name: str, result: Any, *values: Any) -> Any:
            kind = ir.FunctionType(result, [value.type for value in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        def address(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())

        def load(pointer: Any) -> Any:
            if masked:
                return call(f"llvm.masked.load.v{lanes}f64.p0", vector, pointer, index(8), wanted, vector(None))
            return builder.load(pointer, align=8, typ=vector)

        target, total = address(out, to), cgutils.alloca_once_value(builder, vector(None))
        with builder.if_then(add):
            builder.store(load(target), total)
        with cgutils.for_range(builder, count) as loop:
            row = load(address(source, builder.add(start, builder.mul(loop.index, step))))
            tap = splat(builder, builder.load(builder.gep(taps, [builder.add(first, loop.index)])))
            product = builder.fmul(row, tap, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        if masked:
            call(f"llvm.masked.store.v{lanes}f64.p0", ir.VoidType(), builder.load(total), target, index(8), wanted)
        else:
            builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    @intrinsic
    def summer(_, out, to, source, start, step, taps, first, count, size, add):  # type: ignore[no-untyped-def]
        arrays_are_plain = all(array.dtype == types.float64 and array.layout == "C" for array in (out, source, taps))
        n = types.int64
        return (types.void(out, n, source, n, n, taps, n, n, n, types.boolean), generate) if arrays_are_plain else None

    return summer


_wide, _tail = _summer(64, masked=False), _summer(16, masked=True)


@kernel
def sum_taps(out: Any, to: int, source: Any, start: int, step: int, taps: Any, first: int, count: int, size: int, add: bool) -> None:
    """Set ``out[to:][:size]`` to, or ``add`` to it, ``sum(taps[first + t] * source[start + t * step:][:size])``.

    The arrays are contiguous, and indexed as if flat.
    """
    whole = size - size % 64
    for x in range(0, whole, 64):
        _wide(out, to + x, source, start + x, step, taps, first, count, 64, add)
    for x in range(whole, size, 16):
        _tail(out, to + x, source, start + x, step, taps, first, count, size - x, add)
