"""Which rows ``missing="drop"`` deleted, and for gaps in which columns. It works on the host."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Shape, to_numpy
from ..._kernels.problem.inputs import batch_of
from ..arguments.columns import Columns
from ..tables.encoding import owners
from ..tables.reader import listing

_READ = ("X", "y", "weights", "frequencies", "exclude")
_CELLS = 2**20  # Of X, to look at at a time.


class Gaps(NamedTuple):
    """The observations of a problem that have a response and a weight."""

    rows: float
    lost: float  # Those with a gap in X.
    by_column: np.ndarray  # (p,)

    def worst(self, columns: Columns) -> list[str]:
        """The names of the columns with the most gaps, the worst first."""
        counts = self.by_column
        order = np.argsort(-counts, kind="stable")
        return input_names(columns, order[counts[order] > counts.max() / 4])


def input_names(columns: Columns, at: Sequence[int] | np.ndarray) -> list[str]:
    """The names of the input's columns that the design's columns `at` came from, each once."""
    if columns.terms is None:
        return [f"x{j}" for j in at]
    return list(dict.fromkeys(columns.terms[i].name for i in owners(columns.terms)[at]))


def counted(host: Mapping[str, np.ndarray]) -> np.ndarray:
    """How many observations each row stands for, whatever X and y hold: (..., n), or a scalar."""
    often = host.get("frequencies", np.ones(()))
    return np.where((often > 0) & (host.get("weights", 1) > 0), often, 0).astype(float)


def gaps_of(arrays: Mapping[str, Array], batch: Shape, problems: np.ndarray) -> Iterator[Gaps]:
    """The gaps of those `problems`, by flat index in the `batch`, that lost any row for X."""
    host = {name: to_numpy(x) for name, x in arrays.items() if name in _READ}
    if host["X"].ndim == 2 and not np.isnan(host["X"]).any():
        return
    batch = (1, *batch)
    host = {
        name: np.broadcast_to(x, batch + x.shape[len(batch_of(name, x)) :])
        for name, x in host.items()
    }
    n, p = host["X"].shape[-2:]
    step = max(1, _CELLS // max(1, n * p))
    for start in range(0, len(problems), step):
        at = np.unravel_index(problems[start : start + step], batch)
        some = {name: x[at] for name, x in host.items()}
        counts, gaps = counted(some) * ~np.isnan(some["y"]), np.isnan(some["X"])
        if "exclude" in some:
            gaps &= ~some["exclude"][:, None, :]
        rows, lost = counts.sum(axis=-1), (counts * gaps.any(axis=-1)).sum(axis=-1)
        for i in np.flatnonzero(lost):
            yield Gaps(rows[i], lost[i], counts[i] @ gaps[i])


def heavy_gaps(arrays: Mapping[str, Array], n: Array, dropped: Array) -> Gaps | None:
    """The gaps of the first problem that lost over half its rows for gaps in X, if any did."""
    suspect = to_numpy(dropped) > to_numpy(n)
    if not suspect.any():
        return None
    found = gaps_of(arrays, suspect.shape, np.flatnonzero(suspect))
    return next((gaps for gaps in found if 2 * gaps.lost > gaps.rows), None)


def deletions(host: Mapping[str, np.ndarray], columns: Columns, drop_missing: bool) -> str:
    """Clauses for an error, that say what deleted rows of one problem."""
    n, text = len(host["X"]), ""
    weights = {name: host[name] for name in ("weights", "frequencies") if name in host}
    for name, x in weights.items():
        if zeros := np.count_nonzero(x == 0):
            text += f"; {name} are zero in {zeros:,} of the {n:,} rows"
    if not drop_missing:
        return text
    gone = {name: np.isnan(x) for name, x in ({"y": host["y"]} | weights).items()}
    places = [name for name, gaps in gone.items() if gaps.any()]
    in_play = np.logical_not(host.get("exclude", False))
    gaps = np.isnan(host["X"]) & in_play
    if gaps.any():
        places.insert(0, listing(Gaps(n, 0, gaps.sum(axis=0)).worst(columns)))
    if lost := np.count_nonzero(np.any([gaps.any(axis=1), *gone.values()], axis=0)):
        text += (
            f'; missing="drop" deleted {lost:,} of the {n:,} rows, for gaps in '
            f"{' and in '.join(places)}"
        )
    return text
