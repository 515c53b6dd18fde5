"""The events of a finished search, as NAG's monitoring function receives them."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import Selection, sweep
from .._arrays import quiet
from .._kernels.problem.rule import tolerances

_LINES = {
    "S": "Stepwise selection",
    "F": "\nForward step",
    "B": "\nBackward step",
    "V": "  variable {var:3d}   F ratio {val:10.3E}",
    "C": "  variable {var:3d}   refused as collinear",
    "A": "  variable {var:3d}   added",
    "D": "  variable {var:3d}   dropped",
    "K": "  nothing dropped",
    "X": "\nFinished",
}


class Event(NamedTuple):
    flag: str
    var: int = 0
    val: float = 0.0


def print_event(flag: str, var: int, val: float) -> None:
    """The default monitoring function."""
    print(_LINES[flag].format(var=var, val=val))


def replay(
    result: Selection, a: np.ndarray, forced: np.ndarray, free: np.ndarray, tau: float
) -> Iterator[Event]:
    """Sweep the correlation matrix `a` along the result's path, and tell what each step saw.

    Every decision is the path's. The sweeps serve only to show the ratios of the candidates.
    """
    path = result.path
    assert path is not None
    steps = int(result.n_steps)
    moves = deque(zip(path.variable[:steps].tolist(), path.direction[:steps], strict=True))
    model = _Model(a, int(result.n), tau)

    def next_is(direction: int) -> bool:
        return bool(moves and moves[0][1] == direction)

    yield Event("S")
    for j in np.flatnonzero(forced).tolist():
        if result.selected[j]:
            model.move(j)
        else:
            yield Event("C", j + 1)
    while True:
        yield Event("F")
        yield from model.candidates(free & ~model.inside)
        if next_is(+1):
            yield Event("A", model.move(moves.popleft()[0]))
        elif not moves:
            break
        yield Event("B")
        yield from model.candidates(free & model.inside)
        yield Event("D", model.move(moves.popleft()[0])) if next_is(-1) else Event("K")
    yield Event("X")


class _Model:
    """A correlation matrix, response last, swept on the variables that are `inside`."""

    def __init__(self, a: np.ndarray, n: int, tau: float) -> None:
        self.a, self.n, self.tol = a, n, tolerances("float64", tau, False)
        self.inside = np.zeros(len(a) - 1, dtype=bool)

    def move(self, j: int) -> int:
        """Add or drop variable `j`, and return its number from 1."""
        self.a = sweep(self.a, j)
        self.inside[j] ^= True
        return j + 1

    def candidates(self, mask: np.ndarray) -> Iterator[Event]:
        """The F ratio for moving each variable of `mask`, or its refusal."""
        a, inside, tau = self.a, self.inside, self.tol.collinear
        pivot, rss, df = np.diag(a)[:-1], a[-1, -1], self.n - 1 - np.count_nonzero(inside)
        with quiet():
            change = a[-1, :-1] ** 2 / np.abs(pivot)
            rss_big = np.maximum(np.where(inside, rss, rss - change), self.tol.floor)
            ratio = change / rss_big * np.where(inside, df, df - 1)
            inflation = a[:-1, :-1][inside] ** 2 / pivot - pivot[inside, None]
            admissible = (pivot > tau) & np.all(inflation * tau <= 1, axis=0)
        for j in np.flatnonzero(mask & (inside | (df > 1))).tolist():
            if inside[j] or admissible[j]:
                yield Event("V", j + 1, float(ratio[j]))
            else:
                yield Event("C", j + 1)
