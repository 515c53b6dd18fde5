"""A broadcast batch, seen as designs by responses and cut into blocks, without copying it."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Shape, has_nan, namespace
from ..._kernels.problem.inputs import INPUTS, Arrays, Grid, axis_length, batch_of, of_design
from ..._kernels.problem.rule import Rule
from ..._kernels.sums.costs import Demand, is_wide, likely_patterns, likely_sweeps


def align(arrays: Arrays) -> Arrays:
    """Give all the arrays the same number of batch axes."""
    missing = {name: len(INPUTS[name].axes) - x.ndim for name, x in arrays.items()}
    rank = -min(missing.values())
    return {
        name: x[(None,) * (rank + missing[name]) + (...,)] if rank + missing[name] else x
        for name, x in arrays.items()
    }


def whole_batch(arrays: Arrays) -> Shape:
    shapes = {batch_of(name, x) for name, x in arrays.items()}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


class Block(NamedTuple):
    """Part of a batch: a run of designs with all their responses, or some responses of one."""

    box: tuple[slice, ...]  # On the batch axes, in the layout's order.
    shape: tuple[int, int]  # (D, M)
    start: int  # Its first problem, counted flat in the layout's order.

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def flat(self) -> slice:
        return slice(self.start, self.start + self.size)


class Layout:
    """The batch with the axes along which the design changes first, and the others after them."""

    def __init__(
        self,
        arrays: Arrays,
        drop_missing: bool = False,
        y_has_gaps: bool = True,
        repeats: bool = True,
    ) -> None:
        """Unless it keeps `repeats`, a design that NumPy has broadcast counts once."""
        shaping = of_design(arrays, drop_missing, y_has_gaps)
        self.batch = whole_batch(arrays)
        axes = range(len(self.batch))
        if not repeats:
            arrays = arrays | {n: _unbroadcast(arrays[n], len(axes)) for n in shaping}
        leading = [i for i in axes if any(arrays[n].shape[i] != 1 for n in shaping)]
        if "X" in arrays:  # The weightings of one X are neighbours.
            leading.sort(key=lambda i: arrays["X"].shape[i] == 1)
        self._order = (*leading, *(i for i in axes if i not in leading))
        self._split = len(leading)
        self._shape = tuple(self.batch[i] for i in self._order)
        self.arrays = {name: _permute(x, self._order) for name, x in arrays.items()}
        self.designs = math.prod(self._shape[: self._split])
        self.responses = math.prod(self._shape[self._split :])
        self.size = self.designs * self.responses
        self.rows = axis_length(arrays, "n")  # 0 if the input is not rows of data.
        self.own_gaps = False  # Whether the responses on a design may each lack other rows.
        self.sweeps: float | None = None  # Those of a search, if X can be read in place.
        self.patterns = 0.0  # Of gaps, among the responses on one design.

    @classmethod
    def by_values(cls, arrays: Arrays, drop_missing: bool, repeats: bool = True) -> "Layout":
        """The layout in which responses that turn out to have no gaps share their design."""
        y, gaps = arrays.get("y"), True
        if drop_missing and y is not None and math.prod(y.shape) > y.shape[-1] > 0:
            xp = namespace(y)
            gaps = xp.isdtype(y.dtype, "real floating") and has_nan(y)
        return cls(arrays, drop_missing, gaps, repeats)

    @classmethod
    def sharing(cls, arrays: Arrays, drop_missing: bool, repeats: bool = True) -> "Layout":
        """The layout of NumPy's rows in which responses share their design, gaps or none."""
        layout = cls(arrays, drop_missing, False, repeats)
        y = layout.arrays["y"]
        several = math.prod(y.shape[layout._split : -1]) > 1
        layout.own_gaps = drop_missing and several and y.dtype.kind == "f" and layout.rows > 0
        return layout

    @classmethod
    def on_host(cls, arrays: Arrays, rule: Rule, any_kernel: bool) -> "Layout":
        """The layout for a search on NumPy. Only the portable kernel reads X in place."""
        if rule.source != "rows":
            return cls.by_values(arrays, rule.drop_missing, repeats=False)
        layout = cls.sharing(arrays, rule.drop_missing, repeats=False)
        if any_kernel:
            layout.allow_reading_in_place(arrays, rule)
        return layout

    def allow_reading_in_place(self, options: Arrays, rule: Rule) -> None:
        """Let the likely length of a search decide whether the designs count as wide."""
        if self.size and rule.source == "rows" and rule.search == "stepwise" and not rule.groups:
            self.sweeps = likely_sweeps(options, rule, self.rows)
            if self.own_gaps:
                self.patterns = self.responses * likely_patterns(self.arrays["y"])

    @property
    def is_read_in_place(self) -> bool:
        return self.sweeps is not None and self.is_wide

    @property
    def is_wide(self) -> bool:
        """Whether the designs' columns are to stand in for their Gram matrices."""
        demand = Demand(self.responses, self.sweeps, self.patterns)
        return self.rows > 0 and is_wide(self.rows, axis_length(self.arrays, "p"), demand)

    @property
    def weightings(self) -> int:
        """How many designs in a row have the same X."""
        if "X" not in self.arrays:
            return 1
        return max(1, self.designs // max(1, math.prod(batch_of("X", self.arrays["X"]))))

    def is_in_place(self, dtype: str) -> bool:
        """Whether the designs are NumPy's matrices of products, which kernels read as they are."""
        matrices = [x for name, x in self.arrays.items() if INPUTS[name].axes == "qq"]
        return any(x.dtype == dtype and x.flags.c_contiguous for x in matrices)

    def whole(self) -> Block:
        return Block(tuple(slice(0, n) for n in self._shape), (self.designs, self.responses), 0)

    def blocks(self, designs: int, problems: int) -> Iterator[Block]:
        """The batch in order, in blocks of at most so many `designs` and so many `problems`."""
        if self.size <= problems and self.designs <= designs:
            yield from [self.whole()] if self.size else []
            return
        start, per_block = 0, max(1, min(designs, problems // max(self.responses, 1)))
        for outer, d in _tiles(self._shape[: self._split], per_block):
            for inner, m in _tiles(self._shape[self._split :], problems):
                yield Block(outer + inner, (d, m), start)
                start += d * m

    def grid(self, block: Block) -> Grid:
        """The arrays of `block`, with their batch axes merged into two."""
        return {name: self._merged(x, block) for name, x in self.arrays.items()}

    def _merged(self, x: Array, block: Block) -> Array:
        if not block.box:
            return x[None, None, ...]
        xp, rank = namespace(x), len(block.box)
        if block.size != self.size:
            index = (s if n != 1 else slice(None) for s, n in zip(block.box, x.shape, strict=False))
            x = x[(*index, ...)]
        full, merged = list(x.shape), [1, 1]
        for half, axes in enumerate((range(self._split), range(self._split, rank))):
            if any(x.shape[i] != 1 for i in axes):
                merged[half] = block.shape[half]
                for i in axes:
                    full[i] = block.box[i].stop - block.box[i].start
        if tuple(full) != x.shape:
            x = xp.broadcast_to(x, tuple(full))
        return xp.reshape(x, (*merged, *x.shape[rank:]))

    def flatten(self, x: Array) -> Array:
        """The inverse of `restore`, for an array that has the whole batch."""
        core = x.shape[len(self.batch) :]
        return namespace(x).reshape(_permute(x, self._order), (self.size, *core))

    def restore(self, x: Array, per_design: bool = False) -> Array:
        """Give the caller's batch axes to an array with one entry a problem, or one a design."""
        shape = self._shape
        if not shape:
            return x[0, ...]
        if per_design:
            shape = shape[: self._split] + (1,) * (len(shape) - self._split)
        x = namespace(x).reshape(x, (*shape, *x.shape[1:]))
        return _permute(x, tuple(sorted(range(len(shape)), key=self._order.__getitem__)))


def _unbroadcast(x: Array, axes: int) -> Array:
    if not isinstance(x, np.ndarray) or all(x.strides[:axes]) or not x.size:
        return x
    return x[tuple(slice(None if stride else 1) for stride in x.strides[:axes])]


def _permute(x: Array, order: tuple[int, ...]) -> Array:
    if order == tuple(range(len(order))):
        return x
    return namespace(x).permute_dims(x, (*order, *range(len(order), x.ndim)))


def _tiles(shape: Shape, limit: int) -> Iterator[tuple[tuple[slice, ...], int]]:
    """Runs of at most `limit` consecutive cells that are boxes too, with their sizes."""
    if not shape:
        yield (), 1
        return
    if not math.prod(shape):
        return
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= limit)
    inner, rest = math.prod(shape[axis + 1 :]), tuple(slice(0, n) for n in shape[axis + 1 :])
    step = math.ceil(shape[axis] / math.ceil(shape[axis] / (limit // inner)))
    for outer in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            stop = min(start + step, shape[axis])
            yield (
                (*(slice(i, i + 1) for i in outer), slice(start, stop), *rest),
                (stop - start) * inner,
            )
