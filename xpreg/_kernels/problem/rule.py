"""The constants of the selection rule, defined once for every kernel."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

# The order in which columns that do not compete for their place enter the model, highest first.
STARTING = 1
FORCED = 2
REPLAYED = 3  # It was in the model when the history filled up, so it enters again untested.


class Tolerances(NamedTuple):
    """Thresholds on the correlation scale, where each variance and the total SS are 1."""

    collinear: float  # The least pivot, and the reciprocal of the largest variance inflation.
    tie: float  # Changes in RSS, or an F and its threshold, this close (relatively) are equal.
    noise: float  # Changes in RSS this close (absolutely) are equal, to each other or to zero.
    floor: float  # The least RSS by which an F ratio divides.
    constant: float  # A column is constant if its spread is at most this much of its mean.
    asymmetry: float  # The most by which a_ij and a_ji may differ.
    indefinite: float  # How far below zero rounding may take a residual variance.


@lru_cache(maxsize=64)
def tolerances(dtype: str, tol: float | None, checked: bool) -> Tolerances:
    """The tolerances for a type. `checked` is for a matrix that xpreg did not form itself."""
    info = np.finfo(dtype)
    eps, double = float(info.eps), dtype == "float64"
    if tol is None:
        tol = 1e-6 if double else 1e-4
    # Kernels compare it in either precision, so it must be the same number in both.
    tol = float(info.dtype.type(min(max(tol, least_square(dtype)), 1 - eps)))
    return Tolerances(
        collinear=tol,
        tie=1e-9 if double else 3e-5,
        noise=eps**1.5,
        floor=32 * eps,
        # A one-pass mean, as in numpy.cov, leaves a constant column many units of rounding.
        constant=(1024 if checked and double else 2) * eps,
        asymmetry=max(1e-6, 1024 * eps),
        indefinite=min(max(1e-6, 16 * eps / tol), 0.5) if checked else float(info.max) / 4,
    )


@cache
def least_square(dtype: str) -> float:
    """The least sum of squares that is safe from underflow."""
    return 1024 * float(np.finfo(dtype).tiny)


@dataclass(frozen=True)
class Rule:
    """Everything about a search that is not an array. It is hashable, so JAX compiles for it."""

    p: int
    dtype: str
    criterion: str
    forward: bool
    backward: bool
    intercept: bool
    max_features: int  # The most columns that the search itself allows.
    max_size: int  # The most that any model can hold, counting forced and starting columns.
    max_steps: int
    trace: bool
    tol: Tolerances
    checked: bool  # Whether the matrix came from the caller, and may be no covariance.
    ddof: float = 1.0
    drop_missing: bool = False
    groups: tuple[int, ...] | None = None  # For each column, the first column of its group.

    @property
    def greedy(self) -> bool:
        """Whether each move is the best single add or drop, or the two take turns."""
        return self.criterion in ("aic", "aicc", "bic")

    @property
    def capacity(self) -> int:
        """The length of history at which a search starts it afresh from the present model.

        There is room to add every column and drop it again, unless that takes over 64 MB.
        """
        spare = min(self.max_size, max(self.max_size // 4, 2**23 // max(self.p, 1)))
        return self.max_size + spare + 8
