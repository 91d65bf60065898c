"""A vector of float32 for Numba kernels, as wide as the registers of the CPU being compiled for.

Vectors take + - * /, `min` and `max`, with each other or with numbers. They are plain LLVM
vectors, so they compile for any CPU. Memory is reached through unchecked pointers (`pointer`).
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

from tomosr.support.kernel_cache import cached_njit

# Numba's type stubs do not cover the uses below.
config: Any = numba.config
intrinsic: Any = numba.extending.intrinsic
njit: Any = numba.njit

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
WINDOW = 2 * LANES  # how many neighbouring values `pick` chooses from

# Kernels allocate nothing, so they can do without reference counts.
_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "_nrt": False}
kernel: Any = cached_njit(**_OPTIONS)
inlined: Any = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)

_F32, _I32 = ir.FloatType(), ir.IntType(32)
FLOATS, _INTS = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)
_FAST = ("nnan", "nsz", "contract")


class _VectorType(types.Type):
    pass


_vector = _VectorType("Lanes")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def splat(builder: Any, value: Any) -> Any:
    """The LLVM vector with `value` in every lane."""
    kind = ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, _INTS([0] * LANES))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _vector:
        return value
    return splat(builder, context.cast(builder, value, kind, types.float32))


def call(builder: Any, name: str, *args: Any, result: Any = FLOATS, flags: Any = ()) -> Any:
    """Call the LLVM intrinsic `name`, declaring it first if need be."""
    signature = ir.FunctionType(result, [each.type for each in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, fastmath=flags)


def data_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """The LLVM pointer to a Numba array's first value."""
    return context.make_array(kind)(context, builder, array).data


def _load(builder: Any, address: Any, offset: Any) -> Any:
    return builder.load(
        builder.bitcast(builder.gep(address, [offset]), FLOATS.as_pointer()), align=4
    )


def _define(functions: list[Any], build: Callable[[Any, Any, Any], Any]) -> None:
    """Teach Numba a function of two vectors, either of which may be a number."""

    def result_type(a: Any, b: Any) -> Any:
        return _vector if _vector in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return build(builder, *(_widen(context, builder, *pair) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for kinds in ((_vector, _vector), (_vector, types.Number), (types.Number, _vector)):
            lower_builtin(function, *kinds)(lower)


_define([operator.add, operator.iadd], lambda b, x, y: b.fadd(x, y, flags=_FAST))
_define([operator.sub, operator.isub], lambda b, x, y: b.fsub(x, y, flags=_FAST))
_define([operator.mul, operator.imul], lambda b, x, y: b.fmul(x, y, flags=_FAST))
_define([operator.truediv], lambda b, x, y: b.fdiv(x, y, flags=_FAST))
_define([min], lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_define([max], lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def with_sign(_: Any, size: Any, sign: Any) -> Any:
    name = f"llvm.copysign.v{LANES}f32"
    return _vector(_vector, _vector), lambda context, builder, _, args: call(builder, name, *args)


def _elementwise(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, f"llvm.{name}.v{LANES}f32", args[0])

    return intrinsic(lambda _, values: (_vector(_vector), generate))


def _reduction(name: str, *start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = f"llvm.vector.reduce.{name}.v{LANES}f32"
        return call(builder, function, *start, args[0], result=_F32, flags=("fast",))

    return intrinsic(lambda _, values: (types.float32(_vector), generate))


floor, sqrt, absolute = map(_elementwise, ("floor", "sqrt", "fabs"))
lowest, highest, total = _reduction("fmin"), _reduction("fmax"), _reduction("fadd", _F32(0))


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _vector(value), lambda context, builder, _, arg: _widen(context, builder, arg[0], value)


@intrinsic
def ramp(_: Any) -> Any:
    """0, 1, 2, ..."""
    return _vector(), lambda *_: FLOATS(list(range(LANES)))


@intrinsic
def pointer(_: Any, data: Any, offset: Any) -> Any:
    """The address `offset` values into a contiguous float32 array, or beyond another pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(data, types.Array):
            start = data_of(context, builder, data, start)
        return builder.gep(start, [args[1]])

    return types.CPointer(types.float32)(data, types.intp), generate


@intrinsic
def load(_: Any, address: Any, offset: Any) -> Any:
    return _vector(address, types.intp), lambda context, builder, _, args: _load(builder, *args)


@intrinsic
def store(_: Any, address: Any, offset: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), FLOATS.as_pointer())
        builder.store(args[2], target, align=4)

    return types.void(address, types.intp, _vector), generate


@intrinsic
def prefetch(_: Any, address: Any, offset: Any) -> Any:
    """Ask for a cache line, without waiting for it. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        to_read, to_keep, of_data = _I32(0), _I32(3), _I32(1)
        call(builder, "llvm.prefetch.p0", target, to_read, to_keep, of_data, result=ir.VoidType())

    return types.void(address, types.intp), generate


@intrinsic
def store_whole(_: Any, address: Any, offset: Any, values: Any) -> Any:
    """Store as integers, for `whole` to read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), _INTS.as_pointer())
        builder.store(builder.fptosi(args[2], _INTS), target, align=4)

    return types.void(address, types.intp, _vector), generate


@intrinsic
def whole(_: Any, address: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(builder.gep(args[0], [args[1]]), _I32.as_pointer()))

    return types.int32(address, types.intp), generate


@intrinsic
def pick(_: Any, address: Any, index: Any, shift: Any, count: Any) -> Any:
    """`address[int(index) + shift]` in each lane, or 0 where that is not among the first `count`.

    `count` is at most WINDOW, and a whole WINDOW must be readable. The values are permuted in
    registers, which is several times faster than gathering them from memory.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.add(builder.fptosi(args[1], _INTS), splat(builder, args[2]))
        low, high = (_load(builder, args[0], _I32(offset)) for offset in (0, LANES))
        inside = builder.icmp_unsigned("<", index, splat(builder, args[3]))
        return builder.select(inside, _permute(builder, low, high, index), FLOATS([0] * LANES))

    return _vector(address, _vector, types.int32, types.int32), generate


@intrinsic
def pick_near(_: Any, address: Any, index: Any, shift: Any) -> Any:
    """A quicker `pick`, for indices that stay within a WINDOW starting at the first lane's."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.fptosi(args[1], _INTS)
        base = builder.extract_element(index, _I32(0))
        index = builder.add(builder.sub(index, splat(builder, base)), splat(builder, args[2]))
        window = builder.gep(args[0], [base])
        low, high = (_load(builder, window, _I32(offset)) for offset in (0, LANES))
        return _permute(builder, low, high, index)

    return _vector(address, _vector, types.int32), generate


@intrinsic
def choose(_: Any, values: Any, index: Any) -> Any:
    """Lane `int(index)` of `values`, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], builder.fptosi(args[1], _INTS))

    return _vector(_vector, _vector), generate


@intrinsic
def choose_by_halves(_: Any, low: Any, high: Any, index: Any, shift: Any) -> Any:
    """Entry `int(index) + shift` of `low` followed by `high`, in each lane.

    The first half of the lanes must choose from `low`, and the second half from `high`.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.add(builder.fptosi(args[2], _INTS), splat(builder, args[3]))
        if LANES == 16:
            return _permute(builder, args[0], args[1], index)
        second = [LANES * (lane >= LANES // 2) for lane in range(LANES)]
        halves = (_shuffle(builder, source, index) for source in args[:2])
        return builder.shuffle_vector(*halves, _INTS([a + b for a, b in enumerate(second)]))

    return _vector(_vector, _vector, _vector, types.int32), generate


@intrinsic
def truncated(_: Any, values: Any) -> Any:
    """Toward zero. This shares its work with a `choose` by the same values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(builder.fptosi(args[0], _INTS), FLOATS)

    return _vector(_vector), generate


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Stop LLVM unrolling the enclosing loop, whose few turns would not repay the set-up."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "readnone"))

    return types.void(), generate


def _permute(builder: Any, low: Any, high: Any, index: Any) -> Any:
    if LANES == 16:  # one instruction, which LLVM does not find from the portable form below
        return call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, index, high)
    halves = (_shuffle(builder, source, index) for source in (low, high))
    return builder.select(builder.icmp_signed("<", index, _INTS([LANES] * LANES)), *halves)


def _shuffle(builder: Any, source: Any, index: Any) -> Any:
    if LANES == 8 and "+avx2" in _FEATURES:  # which needs no mask
        return call(builder, "llvm.x86.avx2.permps", source, index)
    within, result = builder.and_(index, _INTS([LANES - 1] * LANES)), FLOATS(ir.Undefined)
    for lane in map(_I32, range(LANES)):
        value = builder.extract_element(source, builder.extract_element(within, lane))
        result = builder.insert_element(result, value, lane)
    return result
