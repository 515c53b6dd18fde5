"""What every search kernel takes, and what it gives back.

A kernel needs only "row k of problem b" from the predictors' matrix, so that matrix is a *row
source*: problems that share a design share one copy, and a wide design never forms it at all.
"""

from typing import Annotated, NamedTuple

from ..._arrays import Array, Shape, map_fields, namespace, take_rows
from .rule import Rule
from .thresholds import Thresholds


class Gram(NamedTuple):
    """Stored matrices, in whose top left corner are the predictors' products."""

    matrix: Array  # (D * q, q) with q >= p: the rows of one matrix after another

    def row(self, design: Array, k: Array, p: int) -> Array:
        """Row `k` (B,) of each problem's matrix, (B, p)."""
        q = self.matrix.shape[1]
        return namespace(k).take(self.matrix, design * q + k, axis=0)[:, :p]

    def block(self, design: Array, columns: Array) -> Array:
        """The rows and columns `columns` (B, m) of each problem's matrix, (B, m, m)."""
        rows = design[:, None] * self.matrix.shape[1] + columns
        return self.matrix[rows[:, :, None], columns[:, None, :]]

    def among(self, design: Array, columns: Array) -> Array:
        """The same with the batch axis last, which suits small blocks: (m, B) to (m, m, B)."""
        q = self.matrix.shape[1]
        starts = (design * q + columns) * q
        return namespace(columns).reshape(self.matrix, (-1,))[starts[:, None, :] + columns]


class Columns(NamedTuple):
    """One design's centred and weighted columns, whose products are formed on demand."""

    matrix: Array  # (n, p)

    def row(self, design: Array, k: Array, p: int) -> Array:
        return namespace(k).take(self.matrix, k, axis=1).mT @ self.matrix

    def block(self, design: Array, columns: Array) -> Array:
        xp = namespace(columns)
        chosen = xp.take(self.matrix, xp.reshape(columns, (-1,)), axis=1).mT
        chosen = xp.reshape(chosen, (*columns.shape, self.matrix.shape[0]))
        return chosen @ chosen.mT

    def among(self, design: Array, columns: Array) -> Array:
        return namespace(columns).permute_dims(self.block(design, columns.T), (1, 2, 0))


class Field(NamedTuple):
    """How an array of `Problems` or `Outcome` is laid out. Compiled kernels derive theirs."""

    axis: str | None = None  # After the batch: the `Rule` field that is its length.
    dtype: str | None = None  # Unless it is the working type of floats.
    needs: tuple[str, ...] = ()  # The `Rule` fields without which an outcome lacks it.


_Number = Annotated[Array, Field()]
_Count = Annotated[Array, Field(dtype="int32")]
_PerColumn = Annotated[Array, Field("p")]
_Mask = Annotated[Array, Field("p", "bool")]


class Problems(NamedTuple):
    """A flat batch of B problems. Its arrays may be strided or broadcast views."""

    source: Gram | Columns  # A portable kernel takes anything with their three methods.
    thresholds: Thresholds
    design: Annotated[Array, Field(dtype="int64")]  # Which of the source's matrices is its own.
    xx: _PerColumn  # The diagonal of that matrix.
    xy: _PerColumn  # The response's row.
    yx: _PerColumn  # The response's column; None unless the matrix is untrusted.
    yy: _Number
    x_mean: _PerColumn  # None for centred data, or without an intercept.
    y_mean: _Number  # Likewise.
    n: _Number
    weight: _Number  # The sum of the weights.
    divisor: _Number  # The products times this are sums of products.
    status: _Count  # Faults that were found on the way here.
    force: _Mask  # Each mask is None unless it was given.
    start: _Mask
    exclude: _Mask

    def part(self, which: Array | slice | list[int]) -> "Problems":
        """Some of the problems, on the same source."""
        limits = self.thresholds._replace(offset=take_rows(self.thresholds.offset, which))
        return Problems(self.source, limits, *map_fields(lambda x: take_rows(x, which), self[2:]))


class Outcome(NamedTuple):
    """The arrays of a `Selection`, for a flat batch."""

    selected: _Mask
    coef: _PerColumn
    stderr: _PerColumn
    f_ratio: _PerColumn
    intercept: _Number
    intercept_stderr: _Number
    rss: _Number
    r2: _Number
    df: _Number
    n_steps: _Count
    status: _Count
    # A move of k + 1 adds column k, and -(k + 1) drops it. Moves are padded with 0, others NaN.
    path_move: Annotated[Array, Field("max_steps", "int32", ("trace",))] = None
    path_f: Annotated[Array, Field("max_steps", None, ("trace",))] = None
    path_rss: Annotated[Array, Field("max_steps", None, ("trace",))] = None
    # The numerator's df in `path_f` and in `f_ratio`, where it need not be 1.
    path_df: Annotated[Array, Field("max_steps", None, ("trace", "groups"))] = None
    f_df: Annotated[Array, Field("p", None, ("groups",))] = None
    # The subset of each size, as masks end to end, and the status of the search for each.
    answers: Annotated[Array, Field("answer_cells", "bool", ("each_size",))] = None
    answer_status: Annotated[Array, Field("n_answers", "int32", ("each_size",))] = None
    # The kernels leave these two to the code that read the rows.
    n: _Number = None
    dropped: Annotated[Array, Field(needs=("drop_missing",))] = None

    def part(self, which: slice | list[int]) -> "Outcome":
        return Outcome(*(x if x is None else x[which, ...] for x in self))

    def write(self, which: Array | int | slice | list[int], part: "Outcome") -> None:
        """Fill in some of the problems, in the fields that both outcomes have."""
        for target, value in zip(self, part, strict=True):
            if target is not None and value is not None:
                target[which, ...] = value


def _table(cls: type) -> dict[str, Field]:
    hints = cls.__annotations__.items()
    return {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}


PROBLEM_FIELDS, OUTCOME_FIELDS = _table(Problems), _table(Outcome)


def outcome_layout(rule: Rule) -> dict[str, tuple[Shape, str]]:
    """The shape for one problem, and the type, of each field that an `Outcome` has under `rule`."""
    return {
        name: ((getattr(rule, axis),) if axis else (), dtype or rule.dtype)
        for name, (axis, dtype, needs) in OUTCOME_FIELDS.items()
        if all(getattr(rule, need) for need in needs)
    }
