"""The compiled loops behind `kernels.combine`.

Multiplying by a constant is linear over GF(2), which gives two vector methods:

- nibble tables: c*x = c*(x & 0x0f) + c*(x & 0xf0), two 16-entry look-ups with `pshufb`;
- GFNI: c is an 8x8 bit matrix, and `gf2p8affineqb` applies it to every byte.

A coefficient of 1 is a plain XOR and 0 is skipped, so one kernel serves every code.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from raidemu.coding.field import BLOCK_BYTES, PRODUCT, Bytes
from raidemu.jit import compiled

Offsets = NDArray[np.int64]
Kernel = Callable[[Bytes, Bytes, Offsets, int, Bytes], bool]
"""It returns False, and does nothing, if the runs do not fit."""

_VECTORS_PER_STEP = 4
_AFFINE_AT = 32


def _vector_tables() -> Bytes:
    """For each coefficient: products of the low nibbles, of the high nibbles, and its bit matrix."""
    tables = np.zeros((256, 64), np.uint8)
    tables[:, :16] = PRODUCT[:, :16]
    tables[:, 16:32] = PRODUCT[:, ::16]
    images = PRODUCT[:, 1 << np.arange(8)]
    for bit in range(8):
        # The instruction takes the row for output bit i from byte 7 - i.
        row = np.packbits((images >> bit) & 1, axis=1, bitorder="little")
        tables[:, _AFFINE_AT + 7 - bit] = row[:, 0]
    return tables


_TABLES = _vector_tables()


class _Vectors:
    """Emits LLVM instructions on vectors of `width` bytes."""

    def __init__(self, builder: Any, width: int, instruction: str) -> None:
        self.builder = builder
        self.width = width
        self.instruction = instruction
        self.type = ir.VectorType(ir.IntType(8), width)

    def pointer(self, base: Any, offset: int, width: int) -> Any:
        address = self.builder.gep(base, [ir.IntType(64)(offset)])
        return self.builder.bitcast(address, ir.VectorType(ir.IntType(8), width).as_pointer())

    def load(self, base: Any, index: int) -> Any:
        return self.builder.load(self.pointer(base, index * self.width, self.width), align=1)

    def store(self, value: Any, base: Any, index: int) -> None:
        self.builder.store(value, self.pointer(base, index * self.width, self.width), align=1)

    def multiply(self, value: Any, table: Any) -> Any:
        builder = self.builder
        if "affine" in self.instruction:
            return self._call(value, self._repeat(table, _AFFINE_AT, 8), ir.IntType(8)(0))
        low = builder.and_(value, self.type([15] * self.width))
        high = builder.lshr(value, self.type([4] * self.width))
        return builder.xor(
            self._call(self._repeat(table, 0, 16), low), self._call(self._repeat(table, 16, 16), high)
        )

    def _repeat(self, table: Any, offset: int, count: int) -> Any:
        part = self.builder.load(self.pointer(table, offset, count), align=1)
        lanes = ir.VectorType(ir.IntType(32), self.width)([lane % count for lane in range(self.width)])
        return self.builder.shuffle_vector(part, part, lanes)

    def _call(self, *arguments: Any) -> Any:
        signature = ir.FunctionType(self.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, self.instruction)
        return self.builder.call(function, arguments)


def _emit_combine(context: Any, vectors: _Vectors, signature: Any, arguments: Any) -> None:
    """For each step along the run, for each target: sum the sources in registers, then store once."""
    builder, index = vectors.builder, ir.IntType(64)
    matrix, arena, offsets, tables = (
        context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 1, 2, 4)
    )
    targets, sources = cgutils.unpack_tuple(builder, matrix.shape)
    sums = [cgutils.alloca_once(builder, vectors.type) for _ in range(_VECTORS_PER_STEP)]
    step = index(vectors.width * _VECTORS_PER_STEP)

    def run(number: Any, position: Any) -> Any:
        offset = builder.load(builder.gep(offsets.data, [number]))
        return builder.gep(arena.data, [builder.add(offset, position)])

    def accumulate(source: Any, table: Any) -> None:
        for lane, total in enumerate(sums):
            value = vectors.load(source, lane)
            term = value if table is None else vectors.multiply(value, table)
            builder.store(builder.xor(builder.load(total), term), total)

    with (
        cgutils.for_range_slice(builder, index(0), arguments[3], step) as (position, _),
        cgutils.for_range(builder, targets) as target,
    ):
        for total in sums:
            builder.store(vectors.type(None), total)
        with cgutils.for_range(builder, sources) as source:
            cell = builder.add(builder.mul(target.index, sources), source.index)
            coefficient = builder.zext(builder.load(builder.gep(matrix.data, [cell])), index)
            with builder.if_then(builder.icmp_unsigned("==", coefficient, index(1))):
                accumulate(run(source.index, position), None)
            with builder.if_then(builder.icmp_unsigned(">", coefficient, index(1))):
                table = builder.gep(tables.data, [builder.mul(coefficient, index(_TABLES.shape[1]))])
                accumulate(run(source.index, position), table)
        destination = run(builder.add(sources, target.index), position)
        for lane, total in enumerate(sums):
            vectors.store(builder.load(total), destination, lane)


def _vector_loop(width: int, instruction: str) -> Any:
    def typer(_context: Any, matrix: Any, arena: Any, offsets: Any, length: Any, tables: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            _emit_combine(context, _Vectors(builder, width, instruction), signature, arguments)
            return context.get_dummy_value()

        if matrix.layout == arena.layout == "C":
            return numba.types.void(matrix, arena, offsets, length, tables), generate
        return None

    return intrinsic(typer)


_GFNI_512 = _vector_loop(64, "llvm.x86.vgf2p8affineqb.512")
_GFNI_256 = _vector_loop(32, "llvm.x86.vgf2p8affineqb.256")
_SHUFFLE_256 = _vector_loop(32, "llvm.x86.avx2.pshuf.b")
_SHUFFLE_128 = _vector_loop(16, "llvm.x86.ssse3.pshuf.b.128")


@compiled
def _fit(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int) -> bool:
    fits = length % BLOCK_BYTES == 0 and len(offsets) == matrix.shape[0] + matrix.shape[1]
    for offset in offsets:
        fits &= 0 <= offset <= len(arena) - length
    return fits


# numba's disk cache needs one top-level function for each variant.
@compiled
def _gfni_avx512(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int, tables: Bytes) -> bool:
    if not _fit(matrix, arena, offsets, length):
        return False
    _GFNI_512(matrix, arena, offsets, length, tables)
    return True


@compiled
def _gfni_avx2(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int, tables: Bytes) -> bool:
    if not _fit(matrix, arena, offsets, length):
        return False
    _GFNI_256(matrix, arena, offsets, length, tables)
    return True


@compiled
def _avx2(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int, tables: Bytes) -> bool:
    if not _fit(matrix, arena, offsets, length):
        return False
    _SHUFFLE_256(matrix, arena, offsets, length, tables)
    return True


@compiled
def _ssse3(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int, tables: Bytes) -> bool:
    if not _fit(matrix, arena, offsets, length):
        return False
    _SHUFFLE_128(matrix, arena, offsets, length, tables)
    return True


@compiled
def _portable(matrix: Bytes, arena: Bytes, offsets: Offsets, length: int, products: Bytes) -> bool:
    if not _fit(matrix, arena, offsets, length):
        return False
    targets, sources = matrix.shape
    for row in range(targets):
        target = arena[offsets[sources + row] : offsets[sources + row] + length]
        target[:] = 0
        for column in range(sources):
            source = arena[offsets[column] : offsets[column] + length]
            if matrix[row, column] == 1:
                for at in range(length):
                    target[at] ^= source[at]
            elif matrix[row, column]:
                product = products[matrix[row, column]]
                for at in range(length):
                    target[at] ^= product[source[at]]
    return True


# Fastest first: the kernel, its tables and the CPU features that it needs.
_VARIANTS: dict[str, tuple[Kernel, Bytes, set[str]]] = {
    "gfni-avx512": (_gfni_avx512, _TABLES, {"+gfni", "+avx512f", "+avx512bw"}),
    "gfni-avx2": (_gfni_avx2, _TABLES, {"+gfni", "+avx2"}),
    "avx2": (_avx2, _TABLES, {"+avx2"}),
    "ssse3": (_ssse3, _TABLES, {"+ssse3"}),
    "portable": (_portable, PRODUCT, set()),
}


def usable() -> dict[str, tuple[Kernel, Bytes]]:
    """The kernels that numba can compile for this CPU, each with its tables."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
    present = set(features.split(","))
    return {
        name: (kernel, tables) for name, (kernel, tables, needed) in _VARIANTS.items() if needed <= present
    }
