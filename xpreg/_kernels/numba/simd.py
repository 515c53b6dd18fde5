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

BIT, INT32, INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
Definition = tuple[Any, Callable[..., Any]]  # An intrinsic's signature, and its code generator.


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


def splat(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.VectorType(value.type, lanes)(ir.Undefined)
    first = builder.insert_element(blank, value, INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(INT32, lanes)(None))


def shuffled(builder: Any, a: Any, b: Any, order: Iterable[int]) -> Any:
    indices = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(indices))(indices))


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The `values` as vectors, which at least one of them is."""
    like = _vector_among(*kinds)
    return [
        value
        if isinstance(kind, Vector)
        else splat(builder, context.cast(builder, value, kind, like.dtype), like.lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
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
_binary(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_binary(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_binary(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), compares=True)
_binary(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_binary(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), compares=True)
_unary(operator.neg, lambda builder, kind, a: builder.fneg(a))
_unary(operator.invert, lambda builder, kind, a: builder.not_(a))
_unary(abs, lambda builder, kind, a: call_llvm(builder, f"fabs.{_suffix(kind)}", a.type, a))


@intrinsic
def sqrt(typing: Any, x: Any) -> Definition:
    return x(x), lambda _, builder, sig, a: call_llvm(builder, f"sqrt.{_suffix(x)}", a[0].type, *a)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Definition:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_widen(context, builder, signature.args[1:], args[1:]))

    return _vector_among(a, b)(mask, a, b), emit


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(typing: Any, x: Any) -> Definition:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, half = args[0], x.lanes // 2
            while half:
                partners = (i ^ half for i in range(x.lanes))
                value = combine(builder, value, shuffled(builder, value, value, partners))
                half //= 2
            return context.cast(
                builder, builder.extract_element(value, INT32(0)), x.dtype, types.float64
            )

        return types.float64(x), emit

    return intrinsic(reduce)


largest = _reduction(_larger)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))


def _packed(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), INT64)


@intrinsic
def as_bits(typing: Any, mask: Any) -> Definition:
    """The lanes as the bits of a number, from the lowest up."""
    return types.int64(mask), lambda _, builder, sig, args: _packed(builder, args[0])


@intrinsic
def some(typing: Any, mask: Any) -> Definition:
    """Whether any lane is true."""
    bits = ir.IntType(mask.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def first(typing: Any, mask: Any) -> Definition:
    """The first true lane, or the lowest bit that is set in an int64; 64 if there is none."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = _packed(builder, args[0]) if isinstance(mask, Vector) else args[0]
        return call_llvm(builder, "cttz.i64", INT64, bits, BIT(0))

    return types.int64(mask), emit


# Memory. A pointer's type tells the functions below which vector is meant.


def _pointer_into(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    view = context.make_array(signature.args[0])(context, builder, args[0])
    start = builder.bitcast(view.data, cgutils.voidptr_t)
    for axis, index in enumerate(args[1:]):
        start = builder.gep(start, [builder.mul(index, builder.extract_value(view.strides, axis))])
    return builder.bitcast(start, context.get_value_type(signature.return_type))


@intrinsic
def address(typing: Any, array: Any, i: Any) -> Definition:
    """A pointer to the start of ``array[i]``."""
    return types.CPointer(array.dtype)(array, types.intp), _pointer_into


@intrinsic
def cell(typing: Any, array: Any, i: Any, j: Any) -> Definition:
    """A pointer to the start of ``array[i, j]``."""
    return types.CPointer(array.dtype)(array, types.intp, types.intp), _pointer_into


@intrinsic
def lanes(typing: Any, pointer: Any) -> Definition:
    return types.int64(pointer), lambda *_: INT64(Vector(pointer.dtype).lanes)


@intrinsic
def full(typing: Any, pointer: Any, value: Any) -> Definition:
    """`value` in every lane."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return splat(builder, context.cast(builder, args[1], value, vector.dtype), vector.lanes)

    return vector(pointer, value), emit


def _lane_test(relation: str) -> Any:
    def test(typing: Any, pointer: Any, i: Any) -> Definition:
        mask = Vector(pointer.dtype).mask

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            bound = splat(builder, context.cast(builder, args[1], i, types.int32), mask.lanes)
            return builder.icmp_signed(relation, bound.type(list(range(mask.lanes))), bound)

        return mask(pointer, i), emit

    return intrinsic(test)


lanes_before = _lane_test("<")
lane = _lane_test("==")


def _at(context: Any, builder: Any, vector: Vector, pointer: Any, j: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [j]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, j: Any) -> Definition:
    """The vector that starts at ``pointer[j]``."""
    vector = Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_at(context, builder, vector, *args), align=1)

    return vector(pointer, types.intp), emit


@intrinsic
def store(typing: Any, pointer: Any, j: Any, x: Any) -> Definition:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _at(context, builder, x, *args[:2]), align=1)

    return types.void(pointer, types.intp, Vector(pointer.dtype)), emit


@intrinsic
def stream(typing: Any, pointer: Any, j: Any, x: Any) -> Definition:
    """`store` a whole cache line past the cache, which saves reading it first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        write = builder.store(args[2], _at(context, builder, x, *args[:2]), align=VECTOR_BYTES)
        write.set_metadata("nontemporal", builder.module.add_metadata([INT32(1)]))

    return types.void(pointer, types.intp, Vector(pointer.dtype)), emit


@intrinsic
def load_where(typing: Any, mask: Any, pointer: Any, j: Any) -> Definition:
    """`load` with zeros outside `mask`, where memory is not touched. It reads booleans too."""
    flags = pointer.dtype == types.boolean
    vector = mask if flags else Vector(pointer.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(pointer.dtype), mask.lanes)
        start = builder.bitcast(builder.gep(args[1], [args[2]]), kind.as_pointer())
        name = f"masked.load.{f'v{mask.lanes}i8' if flags else _suffix(vector)}.p0"
        value = call_llvm(builder, name, kind, start, INT32(1), args[0], kind(None))
        return builder.icmp_unsigned("!=", value, kind(None)) if flags else value

    return vector(mask, pointer, types.intp), emit


@intrinsic
def store_where(typing: Any, mask: Any, pointer: Any, j: Any, x: Any) -> Definition:
    """`store` the lanes in `mask`. It writes a mask as booleans, and floats as integers too."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(context.get_data_type(pointer.dtype), mask.lanes)
        start = builder.bitcast(builder.gep(args[1], [args[2]]), kind.as_pointer())
        if isinstance(pointer.dtype, types.Float):
            value, name = args[3], _suffix(x)
        else:
            convert = builder.zext if pointer.dtype == types.boolean else builder.fptosi
            value, name = convert(args[3], kind), f"v{mask.lanes}{kind.element}"
        call_llvm(
            builder, f"masked.store.{name}.p0", ir.VoidType(), value, start, INT32(1), args[0]
        )

    return types.void(mask, pointer, types.intp, x), emit


@intrinsic
def count_up(typing: Any, pointer: Any) -> Definition:
    """0, 1, 2, ... as floats."""
    vector = Vector(pointer.dtype)
    numbers = [float(i) for i in range(vector.lanes)]
    return vector(pointer), lambda context, *_: context.get_value_type(vector)(numbers)


@intrinsic
def prefetch(typing: Any, pointer: Any, offset: Any) -> Definition:
    """Ask for the cache line `offset` bytes past `pointer`. No address can make it fault."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.gep(builder.bitcast(args[0], cgutils.voidptr_t), [args[1]])
        call_llvm(builder, "prefetch.p0", ir.VoidType(), place, INT32(0), INT32(3), INT32(1))

    return types.void(pointer, types.intp), emit


@intrinsic
def peek(typing: Any, flag: Any) -> Definition:
    """``flag[0]``, read afresh each time, because another thread may set it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(flag)(context, builder, args[0]).data
        value = builder.load_atomic(data, "monotonic", align=1)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), emit


@intrinsic
def keep_loops_rolled(typing: Any) -> Definition:
    """Stop LLVM unrolling an entry point's loops: over a few vectors, that costs time."""
    return types.void(), lambda _, builder, *rest: builder.function.attributes.add("optsize")
