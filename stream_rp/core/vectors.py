"""Short vectors that live in registers, for the compiled kernels.

Numba vectorizes plain loops well, but cannot keep a tile of sums in registers or pair the parts of
complex numbers. All here compiles for any processor.

Kernels hand arrays on as pointers, which cost no counting of references and compile quickly.
Indices count elements of a contiguous array as if it were flat, and are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, models, register_model


def _target_has(feature: str) -> bool:
    """Tell whether the processor that numba compiles for has one of the AVX instruction sets."""
    if config.CPU_FEATURES is not None:
        return f"+{feature}" in config.CPU_FEATURES.split(",")
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on this system, and numba then assumes none.
        return False
    return bool(config.ENABLE_AVX and features.get(feature))


LANES = 16 if _target_has("avx512bw") else 8
"""The single-precision floats in a vector: 512 or 256 bits."""
_HAS_DOT_PAIRS = _target_has("avx2")

Pointer = Any
"""The first element of an array, from which a kernel may index on."""
Vector = Any

_F32 = ir.FloatType()
_I32 = ir.IntType(32)
_I16 = ir.IntType(16)
_I8 = ir.IntType(8)
_FLOATS = ir.VectorType(_F32, LANES)
_INTS = ir.VectorType(_I32, LANES)
_SWAP_PAIRS = [lane ^ 1 for lane in range(LANES)]
"""The order of lanes that exchanges the real and imaginary parts of complex numbers."""
_FAST = ("fast",)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        super().__init__(f"{LANES} x {name}")


floats = _Vector("float32")
ints = _Vector("int32")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == floats else _INTS)


def _operation(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function that builds LLVM code into one that kernels call, of the type `result`.

    Kernels leave out the first argument, which is the builder. An array arrives as its address.
    """

    def decorate(build: Callable[..., Any]) -> Callable[..., Any]:
        def typed(*kinds: Any) -> Any:
            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                arguments = []
                for kind, value in zip(kinds, values, strict=True):
                    if isinstance(kind, types.Array):
                        value = context.make_array(kind)(context, builder, value).data
                    arguments.append(value)
                built = build(builder, *arguments)
                return context.get_dummy_value() if result is types.none else built

            return result(*kinds), generate

        # Numba reads the number of arguments from the function's signature.
        by_count = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
        }
        operation: Callable[..., Any] = intrinsic(by_count[build.__code__.co_argcount - 1])
        return operation

    return decorate


@intrinsic  # type: ignore[untyped-decorator]
def pointer(_: Any, place: Any, kind: Any) -> Any:
    """Return a pointer to elements of a NumPy type, given an array, an address or a pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = context.get_value_type(signature.return_type)
        if isinstance(place, types.Integer):
            return builder.inttoptr(values[0], wanted)
        if isinstance(place, types.Array):
            return builder.bitcast(
                context.make_array(place)(context, builder, values[0]).data, wanted
            )
        return builder.bitcast(values[0], wanted)

    return types.CPointer(kind.dtype)(place, kind), generate


@intrinsic  # type: ignore[untyped-decorator]
def advanced(_: Any, start: Any, count: Any) -> Any:
    """Return a pointer that lies `count` elements after another."""
    return start(start, count), lambda _, builder, __, values: builder.gep(values[0], values[1:])


@_operation(types.none)
def prefetch(builder: Any, array: Any, index: Any) -> None:
    """Start to bring an element into the cache. It may lie beyond the array's end."""
    for_reading, to_keep, as_data = _I32(0), _I32(3), _I32(1)
    place = _address(builder, array, index, _I8)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, for_reading, to_keep, as_data)


@_operation(floats)
def load(builder: Any, array: Any, index: Any) -> Any:
    """Return the floats from `index` on."""
    return _read(builder, array, index, _FLOATS)


@_operation(ints)
def load_ints(builder: Any, array: Any, index: Any) -> Any:
    """Return the 32-bit integers from `index` on."""
    return _read(builder, array, index, _INTS)


@_operation(floats)
def load_bytes(builder: Any, array: Any, index: Any) -> Any:
    """Return the 8-bit integers from `index` on, as floats."""
    return builder.sitofp(_read(builder, array, index, ir.VectorType(_I8, LANES)), _FLOATS)


@_operation(types.none)
def store(builder: Any, array: Any, index: Any, vector: Any) -> None:
    """Write floats from `index` on."""
    builder.store(vector, _address(builder, array, index, _FLOATS), align=1)


@_operation(floats)
def splat(builder: Any, value: Any) -> Any:
    """Return a single-precision float in every lane."""
    return _repeat(builder, value)


@_operation(ints)
def splat_int(builder: Any, value: Any) -> Any:
    """Return a 32-bit integer in every lane."""
    return _repeat(builder, value)


@_operation(floats)
def to_floats(builder: Any, vector: Any) -> Any:
    """Convert integers."""
    return builder.sitofp(vector, _FLOATS)


@_operation(floats)
def add(builder: Any, x: Any, y: Any) -> Any:
    """Return x + y."""
    return builder.fadd(x, y, flags=_FAST)


@_operation(floats)
def subtract(builder: Any, x: Any, y: Any) -> Any:
    """Return x - y."""
    return builder.fsub(x, y, flags=_FAST)


@_operation(floats)
def multiply(builder: Any, x: Any, y: Any) -> Any:
    """Return x y, lane by lane."""
    return builder.fmul(x, y, flags=_FAST)


@_operation(floats)
def multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    """Return x y + z, lane by lane."""
    return builder.fadd(builder.fmul(x, y, flags=_FAST), z, flags=_FAST)


@_operation(types.float32)
def total(builder: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""
    return _call(builder, f"llvm.vector.reduce.fadd.v{LANES}f32", _F32, _F32(0), vector)


@_operation(floats)
def larger(builder: Any, x: Any, y: Any) -> Any:
    """Return the larger of x and y, lane by lane."""
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@_operation(types.float32)
def largest(builder: Any, vector: Any) -> Any:
    """Return the largest of the lanes."""
    return _call(builder, f"llvm.vector.reduce.fmax.v{LANES}f32", _F32, vector)


@_operation(floats)
def times_i(builder: Any, x: Any) -> Any:
    """Return i x, for complex numbers whose parts alternate."""
    signs = ir.Constant(_FLOATS, [-1.0, 1.0] * (LANES // 2))
    return builder.fmul(_shuffle(builder, x, _SWAP_PAIRS), signs, flags=_FAST)


@_operation(floats)
def add_turned(builder: Any, x: Any, y: Any) -> Any:
    """Return x + i y, which processors do in one step with the multiplication before it."""
    swapped = _shuffle(builder, y, _SWAP_PAIRS)
    real = builder.fsub(x, swapped, flags=_FAST)
    imag = builder.fadd(x, swapped, flags=_FAST)
    # The lanes of a shuffle's second vector are numbered from LANES on.
    alternately = [LANES + lane if lane % 2 else lane for lane in range(LANES)]
    return builder.shuffle_vector(real, imag, ir.Constant(_INTS, alternately))


@_operation(ints)
def dot_pairs(builder: Any, sums: Any, x: Any, y: Any) -> Any:
    """Add to `sums`, in each lane, the dot product of two pairs of 16-bit integers."""
    shorts = [builder.bitcast(pairs, ir.VectorType(_I16, 2 * LANES)) for pairs in (x, y)]
    if _HAS_DOT_PAIRS:
        name = "llvm.x86.avx512.pmaddw.d.512" if LANES == 16 else "llvm.x86.avx2.pmadd.wd"
        return builder.add(sums, _call(builder, name, _INTS, *shorts))
    products = builder.mul(*(builder.sext(own, ir.VectorType(_I32, 2 * LANES)) for own in shorts))
    for first in (0, 1):
        sums = builder.add(sums, _shuffle(builder, products, list(range(first, 2 * LANES, 2))))
    return sums


@_operation(types.int64)
def at_least(builder: Any, vector: Any, levels: Any) -> Any:
    """Return a bit for each lane, which is set if the lane reaches its level."""
    bits = builder.bitcast(builder.fcmp_ordered(">=", vector, levels), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@_operation(types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set. There must be one."""
    never_zero = ir.IntType(1)(1)
    return builder.cttz(bits, never_zero)


def _address(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), kind.as_pointer())


def _read(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    return builder.load(_address(builder, array, index, kind), align=1, typ=kind)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_INTS, order))


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call one of LLVM's own functions, and declare it if this is the module's first call."""
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(result, [value.type for value in values])
        function = ir.Function(builder.module, signature, name)
    return builder.call(function, values, fastmath=_FAST if result == _F32 else ())
