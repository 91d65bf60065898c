"""Small float32 matrix products for Numba kernels, with the sums held in vector registers.

BLAS reaches half this speed on such thin matrices, and cannot be fused with the work around them.
The vectors are LLVM's own, so any CPU runs this; only the sizes of the tiles depend on it.
Arrays are (row, pixel) or (row, line, pixel); pixels are contiguous and a multiple of `LANES`.
"""

import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from tomosr.operators.cpu.lanes import FLOATS, LANES, call, intrinsic, splat
from tomosr.support.kernel_cache import cached_njit

_MANY_REGISTERS = LANES == 16 or platform.machine().lower() in ("aarch64", "arm64")  # 32, not 16
_VECTORS = 2 if _MANY_REGISTERS else 1
_DOT_ROWS = 9 if _MANY_REGISTERS else 3
_FAST = ("contract", "reassoc")

# Without reference counting, slicing an array costs nothing; such kernels cannot allocate.
# Unlike the projectors' kernels, these keep NaN, so that a diverged network shows.
_OPTIONS: dict[str, Any] = {"fastmath": set(_FAST), "error_model": "numpy", "_nrt": False}
kernel: Any = cached_njit(nogil=True, **_OPTIONS)


class _Code:
    """Writes the LLVM instructions of one tile."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def size(self, array: Any, axis: int) -> Any:
        return self.builder.extract_value(array.shape, axis)

    def plus(self, index: Any, step: int) -> Any:
        return self.builder.add(index, index.type(step))

    def scalar_at(self, array: Any, *index: Any) -> Any:
        place = self.builder.bitcast(array.data, cgutils.voidptr_t)
        for axis, at in enumerate(index):
            offset = self.builder.mul(at, self.builder.extract_value(array.strides, axis))
            place = self.builder.gep(place, [offset])
        return self.builder.bitcast(place, ir.FloatType().as_pointer())

    def vector_at(self, array: Any, *index: Any) -> Any:
        place = self.builder.gep(self.scalar_at(array, *index[:-1]), index[-1:])
        return self.builder.bitcast(place, FLOATS.as_pointer())

    def load(self, array: Any, *index: Any) -> Any:
        return self.builder.load(self.vector_at(array, *index), align=4)

    def prefetch(self, array: Any, *index: Any) -> None:
        """Ask for memory early. An index beyond the array is harmless."""
        place = self.builder.bitcast(self.vector_at(array, *index), cgutils.voidptr_t)
        read, keep, data = map(cgutils.int32_t, (0, 3, 1))
        call(self.builder, "llvm.prefetch.p0", place, read, keep, data, result=ir.VoidType())

    def register(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def add_product(self, total: Any, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=("contract",))
        added = self.builder.fadd(self.builder.load(total), product, flags=("contract",))
        self.builder.store(added, total)

    def add_lanes(self, place: Any, total: Any) -> None:
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        parts = [self.builder.load(place), self.builder.load(total)]
        self.builder.store(
            call(self.builder, name, *parts, result=ir.FloatType(), flags=_FAST), place
        )


def _product_tile(rows: int, vectors: int) -> Callable[..., None]:
    """`rows` rows and `vectors` vectors of `out = left @ right`, or `+=`, from (row, pixel)."""

    def write(*lowering: Any) -> None:
        code = _Code(*lowering)
        out, left, right, row, pixel, add = code.arguments
        down = [code.plus(row, i) for i in range(rows)]
        along = [code.plus(pixel, j * LANES) for j in range(vectors)]
        sums = [[code.register(FLOATS(None)) for _ in along] for _ in down]
        for y in down:
            for x in along:
                code.prefetch(out, y, code.plus(x, vectors * LANES))
        with cgutils.for_range(code.builder, code.size(left, 1)) as inner:
            for x in along:
                code.prefetch(right, inner.index, code.plus(x, vectors * LANES))
            loaded = [code.load(right, inner.index, x) for x in along]
            for y, totals in zip(down, sums, strict=True):
                factor = splat(
                    code.builder, code.builder.load(code.scalar_at(left, y, inner.index))
                )
                for total, vector in zip(totals, loaded, strict=True):
                    code.add_product(total, factor, vector)
        for y, totals in zip(down, sums, strict=True):
            for x, total in zip(along, totals, strict=True):
                old = code.builder.select(add, code.load(out, y, x), FLOATS(None))
                new = code.builder.fadd(old, code.builder.load(total))
                code.builder.store(new, code.vector_at(out, y, x), align=4)

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, pixel: Any, add: Any) -> Any:
        return types.void(out, left, right, types.intp, types.intp, types.boolean), write

    return tile


def _dot_tile(rows: int, columns: int) -> Callable[..., None]:
    """`rows` by `columns` entries of `out += sum(left @ right.mT)`, from (row, column)."""

    def write(*lowering: Any) -> None:
        code = _Code(*lowering)
        out, left, right, row, column = code.arguments
        down = [code.plus(row, i) for i in range(rows)]
        along = [code.plus(column, j) for j in range(columns)]
        sums = [[code.register(FLOATS(None)) for _ in along] for _ in down]
        span = row.type(0), code.size(left, 2), row.type(LANES)
        with (
            cgutils.for_range(code.builder, code.size(left, 1)) as line,
            cgutils.for_range_slice(code.builder, *span) as (pixel, _),
        ):
            for x in along:
                code.prefetch(right, code.plus(x, columns), line.index, pixel)
            loaded = [code.load(right, x, line.index, pixel) for x in along]
            for y, totals in zip(down, sums, strict=True):
                factor = code.load(left, y, line.index, pixel)
                for total, vector in zip(totals, loaded, strict=True):
                    code.add_product(total, factor, vector)
        for y, totals in zip(down, sums, strict=True):
            for x, total in zip(along, totals, strict=True):
                code.add_lanes(code.scalar_at(out, y, x), total)

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any) -> Any:
        return types.void(out, left, right, types.intp, types.intp), write

    return tile


_tall_wide, _tall = _product_tile(9, _VECTORS), _product_tile(9, 1)
_flat_wide, _flat = _product_tile(1, 4 * _VECTORS), _product_tile(1, 1)
_dot_wide, _dot = _dot_tile(_DOT_ROWS, 3), _dot_tile(_DOT_ROWS, 1)
_dot_single = _dot_tile(1, 1)


@kernel
def product(out: np.ndarray, left: np.ndarray, right: np.ndarray, add: bool) -> None:
    """`out = left @ right` on one line, or `out += left @ right`."""
    rows, pixels = len(left), right.shape[1]
    tall = rows - rows % 9
    for row in range(0, tall, 9):
        wide = pixels - pixels % (_VECTORS * LANES)
        for pixel in range(0, wide, _VECTORS * LANES):
            _tall_wide(out, left, right, row, pixel, add)
        for pixel in range(wide, pixels, LANES):
            _tall(out, left, right, row, pixel, add)
    wide = pixels - pixels % (4 * _VECTORS * LANES)
    for pixel in range(0, wide, 4 * _VECTORS * LANES):
        for row in range(tall, rows):
            _flat_wide(out, left, right, row, pixel, add)
    for pixel in range(wide, pixels, LANES):
        for row in range(tall, rows):
            _flat(out, left, right, row, pixel, add)


@kernel
def add_dots(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """`out[i, j] += (left[i] * right[j]).sum()`."""
    rows, columns = len(left), len(right)
    tall, wide = rows - rows % _DOT_ROWS, columns - columns % 3
    for row in range(0, tall, _DOT_ROWS):
        for column in range(0, wide, 3):
            _dot_wide(out, left, right, row, column)
        for column in range(wide, columns):
            _dot(out, left, right, row, column)
    for row in range(tall, rows):
        for column in range(columns):
            _dot_single(out, left, right, row, column)
