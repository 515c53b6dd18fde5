"""What every search kernel takes, and what it gives back.

A kernel needs only "row k of problem b" from the predictors' matrix, so that matrix is a *row
source*: problems that share a design share one copy, and a wide design never forms it at all.
"""

from typing import NamedTuple

from ..._arrays import Array, Shape, namespace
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


class Problems(NamedTuple):
    """A flat batch of B problems. Its arrays may be strided or broadcast views."""

    source: Gram | Columns
    thresholds: Thresholds
    design: Array  # (B,) integers: which of the source's matrices is the problem's
    xx: Array  # (B, p): the diagonal of that matrix
    xy: Array  # (B, p): the response's row
    yx: Array | None  # (B, p): the response's column, if the matrix is to be checked
    yy: Array  # (B,)
    x_mean: Array | None  # (B, p); None for centred data, or without an intercept
    y_mean: Array | None  # (B,)
    n: Array  # (B,)
    weight: Array  # (B,): the sum of the weights
    divisor: Array  # (B,): the products times this are sums of products
    status: Array  # (B,) int32: faults that were found on the way here
    force: Array | None  # (B, p) booleans
    start: Array | None  # (B, p) booleans
    exclude: Array | None  # (B, p) booleans

    def part(self, which: slice | list[int]) -> "Problems":
        """Some of the problems, on the same source."""
        limits = self.thresholds._replace(offset=self.thresholds.offset[which])
        return Problems(self.source, limits, *(x if x is None else x[which, ...] for x in self[2:]))


class Outcome(NamedTuple):
    """The arrays of a `Selection`, for a flat batch. The path is None unless the rule traces."""

    selected: Array  # (B, p) booleans
    coef: Array  # (B, p)
    stderr: Array  # (B, p)
    f_ratio: Array  # (B, p)
    intercept: Array  # (B,)
    intercept_stderr: Array  # (B,)
    rss: Array  # (B,)
    r2: Array  # (B,)
    df: Array  # (B,)
    n_steps: Array  # (B,) int32
    status: Array  # (B,) int32
    path_move: Array | None = None  # (B, max_steps) int32: k + 1 adds k, -(k + 1) drops it, 0 pads
    path_f: Array | None = None  # (B, max_steps), padded with NaN
    path_rss: Array | None = None  # (B, max_steps), padded with NaN
    f_df: Array | None = None  # (B, p): the numerator's df in `f_ratio`; None without groups
    # The kernels leave these two to the code that read the rows.
    n: Array | None = None  # (B,)
    dropped: Array | None = None  # (B,)

    def part(self, which: slice | list[int]) -> "Outcome":
        return Outcome(*(x if x is None else x[which, ...] for x in self))

    def write(self, which: int | slice | list[int], part: "Outcome") -> None:
        """Fill in some of the problems, in the fields that both outcomes have."""
        for target, value in zip(self, part, strict=True):
            if target is not None and value is not None:
                target[which, ...] = value


def outcome_layout(rule: Rule) -> dict[str, tuple[Shape, str]]:
    """The shape for one problem, and the type, of each field that an `Outcome` has under `rule`."""
    real, columns, path = rule.dtype, (rule.p,), (rule.max_steps,)
    layout: dict[str, tuple[Shape, str]] = {"selected": (columns, "bool")}
    layout |= dict.fromkeys(("coef", "stderr", "f_ratio"), (columns, real))
    layout |= dict.fromkeys(("intercept", "intercept_stderr", "rss", "r2", "df", "n"), ((), real))
    layout |= dict.fromkeys(("n_steps", "status"), ((), "int32"))
    if rule.trace:
        layout |= {"path_move": (path, "int32"), "path_f": (path, real), "path_rss": (path, real)}
    if rule.groups is not None:
        layout["f_df"] = (columns, real)
    if rule.drop_missing:
        layout["dropped"] = ((), real)
    return layout
