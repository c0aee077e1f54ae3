"""Short vectors that live in registers, for the compiled kernels.

Numba vectorizes plain loops well, but cannot keep a tile of sums in registers or pair the parts of
complex numbers. All here is generic LLVM, which compiles for any processor, except `dot_pairs`.
Indices count elements of a contiguous array as if it were flat, and are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

_FEATURES = (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
).split(",")
LANES = 16 if "+avx512bw" in _FEATURES else 8
HAS_DOT_PAIRS = "+avx2" in _FEATURES
PADDING = 16
"""Rows are padded to this many floats, whatever the processor."""

_F32, _I32, _I16 = ir.FloatType(), ir.IntType(32), ir.IntType(16)
_FLOATS, _INTS = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)
_FAST = ("fast",)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        super().__init__(f"{LANES} x {name}")


floats, ints = _Vector("float32"), _Vector("int32")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == floats else _INTS)


def _operation(result: Any, count: int, build: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function for kernels from one that builds its IR. Arrays come as their address."""

    def typed(*kinds: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            plain = (
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(kinds, values, strict=True)
            )
            built = build(builder, *plain)
            return context.get_dummy_value() if result is types.none else built

        return result(*kinds), generate

    # Numba reads the number of arguments from the function's signature.
    by_count = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    made: Callable[..., Any] = intrinsic(by_count[count - 1])
    return made


def _address(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _load(kind: Any) -> Callable[..., Any]:
    return lambda b, data, index: b.load(_address(b, data, index, kind), align=1, typ=kind)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_INTS, order))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values, fastmath=_FAST if result == _F32 else ())


def _dot_pairs(builder: Any, total: Any, first: Any, second: Any) -> Any:
    name = "llvm.x86.avx512.pmaddw.d.512" if LANES == 16 else "llvm.x86.avx2.pmadd.wd"
    halves = (builder.bitcast(v, ir.VectorType(_I16, 2 * LANES)) for v in (first, second))
    return builder.add(total, _call(builder, name, _INTS, *halves))


def _add_turned(builder: Any, x: Any, y: Any) -> Any:
    swapped = _shuffle(builder, y, [lane ^ 1 for lane in range(LANES)])
    less, more = builder.fsub(x, swapped, flags=_FAST), builder.fadd(x, swapped, flags=_FAST)
    alternately = [lane + lane % 2 * LANES for lane in range(LANES)]
    return builder.shuffle_vector(less, more, ir.Constant(_INTS, alternately))


def _at_least(builder: Any, vector: Any, level: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">=", vector, level), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


load = _operation(floats, 2, _load(_FLOATS))
load_ints = _operation(ints, 2, _load(_INTS))
load_shorts = _operation(
    floats, 2, lambda b, *at: b.sitofp(_load(ir.VectorType(_I16, LANES))(b, *at), _FLOATS)
)
store = _operation(
    types.none, 3, lambda b, data, index, v: b.store(v, _address(b, data, index, _FLOATS), align=1)
)
splat = _operation(floats, 1, _splat)
splat_int = _operation(ints, 1, _splat)
to_floats = _operation(floats, 1, lambda b, v: b.sitofp(v, _FLOATS))
add = _operation(floats, 2, lambda b, x, y: b.fadd(x, y, flags=_FAST))
subtract = _operation(floats, 2, lambda b, x, y: b.fsub(x, y, flags=_FAST))
multiply = _operation(floats, 2, lambda b, x, y: b.fmul(x, y, flags=_FAST))
multiply_add = _operation(
    floats, 3, lambda b, x, y, z: b.fadd(b.fmul(x, y, flags=_FAST), z, flags=_FAST)
)
larger = _operation(floats, 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
total = _operation(
    types.float32,
    1,
    lambda b, v: _call(b, f"llvm.vector.reduce.fadd.v{LANES}f32", _F32, _F32(0), v),
)
times_i = _operation(
    floats,
    1,
    lambda b, v: b.fmul(
        _shuffle(b, v, [lane ^ 1 for lane in range(LANES)]),
        ir.Constant(_FLOATS, [-1.0, 1.0] * (LANES // 2)),
        flags=_FAST,
    ),
)
"""Multiplies complex numbers, whose parts alternate, by i."""
add_turned = _operation(floats, 2, _add_turned)
"""Returns x + i y, which processors do in one step with the multiplication before it."""
dot_pairs = _operation(ints, 3, _dot_pairs)
"""Adds, in each lane, the dot product of two pairs of 16-bit integers. It needs AVX2."""
at_least = _operation(types.int64, 2, _at_least)
"""Returns a bit for each lane that reaches its level."""
lowest_bit = _operation(types.int64, 1, lambda b, bits: b.cttz(bits, ir.IntType(1)(1)))
