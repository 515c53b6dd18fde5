"""Explicit vector arithmetic for Numba.

LLVM will not vectorise a maximum, a search for an index or a masked tail by itself unless it may
assume that there are no NaNs, and finding NaNs is part of the kernel's job. So this module gives
compiled code a `Vector` of 64 bytes, with the usual operators; a number beside a vector stands for
itself in every lane. LLVM maps a vector to one AVX-512 register, two of AVX2, or four of NEON.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .scratch import VECTOR_BYTES

_BIT, _INT32, _INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
_Definition = tuple[Any, Callable[..., Any]]  # An intrinsic's signature, and its code generator.


class Vector(types.Type):
    """`lanes` floats, or as many booleans."""

    def __init__(self, dtype: Any, lanes: int = 0) -> None:
        self.dtype, self.lanes = dtype, lanes or 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")

    @property
    def mask(self) -> "Vector":
        return Vector(types.boolean, self.lanes)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector_among(*candidates: Any) -> Any:
    return next((t for t in candidates if isinstance(t, Vector)), None)


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, lanes)(None))


def _shuffled(builder: Any, a: Any, b: Any, order: Iterable[int]) -> Any:
    indices = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(_INT32, len(indices))(indices))


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The `values` as vectors, which at least one of them is."""
    like = _vector_among(*kinds)
    return [
        value
        if isinstance(kind, Vector)
        else _splat(builder, context.cast(builder, value, kind, like.dtype), like.lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def _suffix(vector: Vector) -> str:
    return f"v{vector.lanes}f{vector.dtype.bitwidth}"


def _binary(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    @type_callable(function)
    def _type(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            vector = _vector_among(a, b)
            return vector.mask if vector and compares else vector

        return typer

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Boolean)
    @lower_builtin(function, Vector, types.Number)
    @lower_builtin(function, types.Number, Vector)
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_widen(context, builder, signature.args, args))


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a: _vector_among(a))
    lower_builtin(function, Vector)(lambda _, builder, sig, args: emit(builder, sig.args[0], *args))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


_FUSED = ("contract",)  # The one liberty taken with IEEE arithmetic: a * b + c may round once.
_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_binary(operator.and_, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, lambda builder, a, b: builder.or_(a, b))
_binary(operator.xor, lambda builder, a, b: builder.xor(a, b))
_binary(max, _larger)  # As in Python, the first where either is NaN.
_binary(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_binary(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), compares=True)
_binary(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_binary(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), compares=True)
_unary(operator.neg, lambda builder, kind, a: builder.fneg(a))
_unary(operator.invert, lambda builder, kind, a: builder.not_(a))
_unary(abs, lambda builder, kind, a: _llvm(builder, f"fabs.{_suffix(kind)}", a.type, a))


@intrinsic
def sqrt(typing: Any, x: Any) -> _Definition:
    return x(x), lambda _, builder, sig, a: _llvm(builder, f"sqrt.{_suffix(x)}", a[0].type, *a)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> _Definition:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_widen(context, builder, signature.args[1:], args[1:]))

    return _vector_among(a, b)(mask, a, b), emit


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(typing: Any, x: Any) -> _Definition:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, half = args[0], x.lanes // 2
            while half:
                partners = (i ^ half for i in range(x.lanes))
                value = combine(builder, value, _shuffled(builder, value, value, partners))
                half //= 2
            return context.cast(
                builder, builder.extract_element(value, _INT32(0)), x.dtype, types.float64
            )

        return types.float64(x), emit

    return intrinsic(reduce)


largest = _reduction(_larger)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def some(typing: Any, mask: Any) -> _Definition:
    """Whether any lane is true."""
    bits = ir.IntType(mask.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def first(typing: Any, mask: Any) -> _Definition:
    """The first true lane, or 64 if there is none."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), _INT64)
        return _llvm(builder, "cttz.i64", _INT64, bits, _BIT(0))

    return types.int64(mask), emit


# Memory. A pointer's type tells the functions below which vector is meant.


@intrinsic
def address(typing: Any, array: Any, i: Any) -> _Definition:
    """A pointer to the start of ``array[i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        step = builder.extract_value(view.strides, 0)
        offset = builder.mul(context.cast(builder, args[1], i, types.intp), step)
        start = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
        return builder.bitcast(start, context.get_value_type(signature.return_type))

    return types.CPointer(array.dtype)(array, i), emit


@intrinsic
def lanes(typing: Any, pointer: Any) -> _Definition:
    return types.int64(pointer), lambda *_: _INT64(Vector(pointer.dtype).lanes)


@intrinsic
def full(typing: Any, pointer: Any, value: Any) -> _Definition:
    """`value` in every lane."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _splat(builder, context.cast(builder, args[1], value, vector.dtype), vector.lanes)

    return vector(pointer, value), emit


def _lane_test(relation: str) -> Any:
    def test(typing: Any, pointer: Any, i: Any) -> _Definition:
        mask = Vector(pointer.dtype).mask

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            bound = _splat(builder, context.cast(builder, args[1], i, types.int32), mask.lanes)
            return builder.icmp_signed(relation, bound.type(list(range(mask.lanes))), bound)

        return mask(pointer, i), emit

    return intrinsic(test)


lanes_before = _lane_test("<")
lane = _lane_test("==")


def _at(context: Any, builder: Any, vector: Vector, pointer: Any, j: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [j]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, j: Any) -> _Definition:
    """The vector that starts at ``pointer[j]``."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_at(context, builder, vector, *args), align=1)

    return vector(pointer, types.intp), emit


@intrinsic
def store(typing: Any, pointer: Any, j: Any, x: Any) -> _Definition:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _at(context, builder, x, *args[:2]), align=1)

    return types.void(pointer, types.intp, Vector(pointer.dtype)), emit


@intrinsic
def load_where(typing: Any, mask: Any, pointer: Any, j: Any) -> _Definition:
    """`load` with zeros outside `mask`, where memory is not touched. It reads booleans too."""
    flags = pointer.dtype == types.boolean
    vector = mask if flags else Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(pointer.dtype), mask.lanes)
        start = builder.bitcast(builder.gep(args[1], [args[2]]), kind.as_pointer())
        name = f"masked.load.{f'v{mask.lanes}i8' if flags else _suffix(vector)}.p0"
        value = _llvm(builder, name, kind, start, _INT32(1), args[0], kind(None))
        return builder.icmp_unsigned("!=", value, kind(None)) if flags else value

    return vector(mask, pointer, types.intp), emit


@intrinsic
def store_where(typing: Any, mask: Any, pointer: Any, j: Any, x: Any) -> _Definition:
    """`store` the lanes in `mask`. It writes booleans too."""
    flags = pointer.dtype == types.boolean

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(context.get_data_type(pointer.dtype), mask.lanes)
        start = builder.bitcast(builder.gep(args[1], [args[2]]), kind.as_pointer())
        name = f"masked.store.{f'v{mask.lanes}i8' if flags else _suffix(x)}.p0"
        value = builder.zext(args[3], kind) if flags else args[3]
        _llvm(builder, name, ir.VoidType(), value, start, _INT32(1), args[0])

    return types.void(mask, pointer, types.intp, x), emit


@intrinsic
def count_up(typing: Any, pointer: Any) -> _Definition:
    """0, 1, 2, ... as floats."""
    vector = Vector(pointer.dtype)
    numbers = [float(i) for i in range(vector.lanes)]
    return vector(pointer), lambda context, *_: context.get_value_type(vector)(numbers)


def _cells(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Each lane's pointer to ``array[top + rows, columns]``; with one axis, `columns` is idle.

    Cells are moved one by one: gather instructions are several times slower on many processors.
    """
    (kind, _, rows, _), (array, top, *indices) = kinds[:4], values[:4]
    element = context.get_data_type(kind.dtype)
    if isinstance(kind, types.CPointer):
        start, strides = array, [_INT64(context.get_abi_sizeof(element))]
    else:
        view = context.make_array(kind)(context, builder, array)
        start, strides = view.data, cgutils.unpack_tuple(builder, view.strides)
    axes = list(zip(kinds[2:4], indices, strides, strict=False))
    start = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [builder.mul(top, strides[0])])

    def cell(lane: int) -> Any:
        pointer = start
        for index_kind, index, stride in axes:
            if isinstance(index_kind, Vector):
                whole = builder.fptosi(index, ir.VectorType(_INT32, rows.lanes))
                index = builder.sext(builder.extract_element(whole, _INT32(lane)), _INT64)
            pointer = builder.gep(pointer, [builder.mul(index, stride)])
        return builder.bitcast(pointer, element.as_pointer())

    return [cell(lane) for lane in range(rows.lanes)]


@intrinsic
def pick(typing: Any, array: Any, top: Any, rows: Any, columns: Any) -> _Definition:
    """``array[top + rows, columns]``, as floats. A vector of indices holds floats too."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = ir.VectorType(context.get_data_type(array.dtype), rows.lanes)(ir.Undefined)
        for lane, cell in enumerate(_cells(context, builder, signature.args, args)):
            value = builder.insert_element(value, builder.load(cell), _INT32(lane))
        return value if array.dtype == rows.dtype else builder.sitofp(value, args[2].type)

    return rows(array, types.intp, rows, _vector_among(columns) or types.intp), emit


@intrinsic
def place(typing: Any, array: Any, top: Any, rows: Any, column: Any, x: Any) -> _Definition:
    """``array[top + rows, column] = x``, converted to the array's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(context.get_data_type(array.dtype), rows.lanes)
        value = args[4] if array.dtype == x.dtype else builder.fptosi(args[4], kind)
        for lane, cell in enumerate(_cells(context, builder, signature.args, args)):
            builder.store(builder.extract_element(value, _INT32(lane)), cell)

    return types.void(array, types.intp, rows, types.intp, x), emit


def _pairs(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """`_cells`, but to two neighbours each, in an array with no gaps within a row."""
    pair = ir.VectorType(context.get_data_type(kinds[0].dtype), 2).as_pointer()
    starts = _cells(context, builder, kinds, (*values[:3], _INT64(0)))
    return [builder.bitcast(builder.gep(start, [values[3]]), pair) for start in starts]


@intrinsic
def pick_two(typing: Any, array: Any, top: Any, rows: Any, column: Any) -> _Definition:
    """`pick` from `column` and the next, in the instructions of one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(x, align=1) for x in _pairs(context, builder, signature.args, args)]
        while len(parts) > 2:
            neighbours = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffled(builder, a, b, range(2 * a.type.count)) for a, b in neighbours]
        columns = [
            _shuffled(builder, parts[0], parts[1], range(i, 2 * rows.lanes, 2)) for i in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(rows, 2)(array, types.intp, rows, types.intp), emit


@intrinsic
def place_two(
    typing: Any, array: Any, top: Any, rows: Any, column: Any, x: Any, y: Any
) -> _Definition:
    """`place` x in `column` and y in the next."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(context.get_data_type(array.dtype), rows.lanes)
        u, v = (a if array.dtype == x.dtype else builder.fptosi(a, kind) for a in args[4:])
        for lane, cell in enumerate(_pairs(context, builder, signature.args, args)):
            builder.store(_shuffled(builder, u, v, (lane, rows.lanes + lane)), cell, align=1)

    return types.void(array, types.intp, rows, types.intp, x, y), emit


@intrinsic
def prefetch(typing: Any, pointer: Any, offset: Any) -> _Definition:
    """Ask for the cache line `offset` bytes past `pointer`. No address can make it fault."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.gep(builder.bitcast(args[0], cgutils.voidptr_t), [args[1]])
        _llvm(builder, "prefetch.p0", ir.VoidType(), place, _INT32(0), _INT32(2), _INT32(1))

    return types.void(pointer, types.intp), emit


@intrinsic
def peek(typing: Any, flag: Any) -> _Definition:
    """``flag[0]``, read afresh each time, because another thread may set it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(flag)(context, builder, args[0]).data
        value = builder.load_atomic(data, "monotonic", align=1)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), emit


@intrinsic
def keep_loops_rolled(typing: Any) -> _Definition:
    """Stop LLVM unrolling the caller's loops: over a few vectors, that costs more than it saves."""
    return types.void(), lambda _, builder, *rest: builder.function.attributes.add("optsize")
