"""Vectors whose lanes come from different places in memory, and go back to them.

A *table* says where: it is scratch memory of two vectors' size, in which `aim` puts an offset in
bytes for each lane. The type of its pointer tells which vector is meant. Cells are moved one by
one, or four neighbours at a time: gather instructions are slower on many processors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import part
from .simd import INT32, INT64, Definition, Vector, call_llvm, shuffled, splat

TILE = 4
"""The neighbouring cells that `gather_tile` and `scatter_tile` move."""


@part
def tile_at(j: int, p: int) -> int:
    """Where the tile that holds column j on starts, in a row of p.

    The last overlaps the one before, for masks are slow without AVX-512. Only a row that is
    shorter than a tile needs one.
    """
    return j if j + TILE <= p else p - TILE if p > TILE else 0


def _offsets(builder: Any, table: Any, lanes: int) -> Any:
    return builder.bitcast(table, ir.VectorType(INT64, lanes).as_pointer())


@intrinsic
def aim(typing: Any, table: Any, indices: Any, step: Any, origin: Any) -> Definition:
    """Set `table` to `step` times `indices`, which are floats; plus table `origin` unless None."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = indices.lanes
        whole = builder.fptosi(args[1], ir.VectorType(INT32, lanes))
        value = builder.sext(whole, ir.VectorType(INT64, lanes))
        value = builder.mul(value, splat(builder, args[2], lanes))
        if origin != types.none:
            value = builder.add(value, builder.load(_offsets(builder, args[3], lanes), align=1))
        builder.store(value, _offsets(builder, args[0], lanes), align=1)

    return types.void(table, indices, types.int64, origin), emit


@intrinsic
def aim_by(typing: Any, table: Any, pointer: Any, cells: Any, step: Any) -> Definition:
    """Set `table` to `step` times the 64-bit integers that `pointer` and table `cells` lead to."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = Vector(table.dtype).lanes
        value = _read_cells(builder, INT64, args[1], args[2], lanes)
        value = builder.mul(value, splat(builder, args[3], lanes))
        builder.store(value, _offsets(builder, args[0], lanes), align=1)

    return types.void(table, pointer, cells, types.int64), emit


def _places(builder: Any, kind: Any, pointer: Any, table: Any, lanes: int) -> list[Any]:
    """Each lane's pointer to a `kind`."""
    start = builder.bitcast(pointer, cgutils.voidptr_t)
    offsets = builder.bitcast(table, INT64.as_pointer())
    # Atomic loads stay loads. LLVM would pick the offsets out of a vector, at twice the cost.
    steps = (
        builder.load_atomic(builder.gep(offsets, [INT32(lane)]), "monotonic", align=8)
        for lane in range(lanes)
    )
    return [builder.bitcast(builder.gep(start, [step]), kind.as_pointer()) for step in steps]


def _read_cells(builder: Any, kind: Any, pointer: Any, table: Any, lanes: int) -> Any:
    value = ir.VectorType(kind, lanes)(ir.Undefined)
    for lane, place in enumerate(_places(builder, kind, pointer, table, lanes)):
        value = builder.insert_element(value, builder.load(place), INT32(lane))
    return value


@intrinsic
def gather(typing: Any, pointer: Any, table: Any) -> Definition:
    """Each lane's cell, as a float."""
    vector = Vector(table.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_data_type(pointer.dtype)
        value = _read_cells(builder, kind, args[0], args[1], vector.lanes)
        if pointer.dtype == vector.dtype:
            return value
        return builder.sitofp(value, context.get_value_type(vector))

    return vector(pointer, table), emit


def _tiles(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, list[Any], Any, str]:
    """A tile's type, each lane's pointer to one, the mask of columns before p, and LLVM's name."""
    dtype, (pointer, table, j, p) = kinds[0].dtype, values[:4]
    kind = ir.VectorType(context.get_data_type(dtype), TILE)
    places = _places(builder, kind, builder.gep(pointer, [j]), table, Vector(kinds[1].dtype).lanes)
    left = splat(builder, builder.trunc(builder.sub(p, j), INT32), TILE)
    mask = builder.icmp_signed("<", left.type(list(range(TILE))), left)
    return kind, places, mask, f"v{TILE}{'i8' if dtype == types.boolean else f'f{dtype.bitwidth}'}"


def _is_whole(builder: Any, args: Any) -> Any:
    return builder.icmp_signed(">=", args[3], INT64(TILE))


def _joined(builder: Any, a: Any, b: Any) -> Any:
    return shuffled(builder, a, b, range(2 * a.type.count))


def _unzipped(builder: Any, a: Any, b: Any) -> list[Any]:
    return [shuffled(builder, a, b, range(i, 2 * a.type.count, 2)) for i in (0, 1)]


def _zipped(builder: Any, a: Any, b: Any) -> list[Any]:
    count = a.type.count
    order = [i + side for i in range(count) for side in (0, count)]
    return [shuffled(builder, a, b, order[:count]), shuffled(builder, a, b, order[count:])]


@intrinsic
def gather_tile(typing: Any, pointer: Any, table: Any, j: Any, p: Any) -> Definition:
    """Four columns of each lane's row of p, from a j that `tile_at` gave; zeros past its end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, places, mask, name = _tiles(context, builder, signature.args, args)
        slots = [cgutils.alloca_once(builder, kind) for _ in places]
        with builder.if_else(_is_whole(builder, args), likely=True) as (whole, cut):
            with whole:
                for place, slot in zip(places, slots, strict=True):
                    builder.store(builder.load(place, align=1), slot)
            with cut:
                for place, slot in zip(places, slots, strict=True):
                    how = place, INT32(1), mask, kind(None)
                    builder.store(call_llvm(builder, f"masked.load.{name}.p0", kind, *how), slot)
        rows = [builder.load(slot) for slot in slots]
        while len(rows) > TILE:
            rows = [_joined(builder, a, b) for a, b in zip(rows[::2], rows[1::2], strict=True)]
        even, odd = zip(_unzipped(builder, *rows[:2]), _unzipped(builder, *rows[2:]), strict=True)
        (x0, x2), (x1, x3) = _unzipped(builder, *even), _unzipped(builder, *odd)
        return context.make_tuple(builder, signature.return_type, [x0, x1, x2, x3])

    columns = types.UniTuple(Vector(table.dtype), TILE)
    return columns(pointer, table, types.intp, types.intp), emit


@intrinsic
def scatter_tile(typing: Any, pointer: Any, table: Any, j: Any, p: Any, columns: Any) -> Definition:
    """The reverse of `gather_tile`. It writes booleans too, from zeros and ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind, places, mask, name = _tiles(context, builder, signature.args, args)
        x = cgutils.unpack_tuple(builder, args[4])
        if pointer.dtype == types.boolean:
            x = [builder.fptosi(each, ir.VectorType(kind.element, len(places))) for each in x]
        halves = zip(_zipped(builder, x[0], x[2]), _zipped(builder, x[1], x[3]), strict=True)
        parts = [x for even, odd in halves for x in _zipped(builder, even, odd)]
        rows = [
            shuffled(builder, x, x, range(first, first + TILE))
            for x in parts
            for first in range(0, len(places), TILE)
        ]
        with builder.if_else(_is_whole(builder, args), likely=True) as (whole, cut):
            with whole:
                for row, place in zip(rows, places, strict=True):
                    builder.store(row, place, align=1)
            with cut:
                for row, place in zip(rows, places, strict=True):
                    how = row, place, INT32(1), mask
                    call_llvm(builder, f"masked.store.{name}.p0", ir.VoidType(), *how)

    return types.void(pointer, table, types.intp, types.intp, columns), emit
