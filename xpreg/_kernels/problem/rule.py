"""The constants of the selection rule, defined once for every kernel."""

from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..._status import COLLINEAR
from ..._tuning import HISTORY_CELLS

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
    indefinite: float  # How far below zero a residual variance may be, and be no fault.
    # The limits of the sweep.
    resolution: float  # The least RSS, for coefficients of norm 0, that it knows well enough.
    pivot_noise: float  # What rounding may leave of a dependent column's pivot,
    product_noise: float  # and of its product with the residuals.
    finest: float  # The least pivot that QR resolves.


@lru_cache(maxsize=64)
def tolerances(dtype: str, tol: float | None, untrusted_matrix: bool) -> Tolerances:
    """The tolerances for a type, and for a matrix from the caller or one that xpreg has formed."""
    info = np.finfo(dtype)
    eps, double = float(info.eps), dtype == "float64"
    if tol is None:
        tol = 1e-6 if double else 1e-4
    # Kernels compare it in either precision, so it must be the same number in both.
    tol = float(info.dtype.type(min(max(tol, least_square(dtype)), 1 - eps)))
    slack = max(tol, min(max(1e-6, 16 * eps / tol), 0.5))
    return Tolerances(
        collinear=tol,
        tie=1e-9 if double else 3e-5,
        noise=eps**1.5,
        floor=32 * eps,
        # A one-pass mean, as in numpy.cov, leaves a constant column many units of rounding.
        constant=(1024 if untrusted_matrix and double else 2) * eps,
        asymmetry=max(1e-6, 1024 * eps),
        indefinite=slack if untrusted_matrix else float(info.max) / 4,
        # The RSS is promised to 1e-6, or 1e-3. These allow for errors of 450 eps, or 17.
        resolution=1e-7 if double else 2e-3,
        pivot_noise=(512 if double else 32) * eps,
        product_noise=(4096 if double else 16) * eps,
        finest=1e-14 if double else 1e-8,  # The first is the square of the tolerance of R's lm.
    )


@cache
def least_square(dtype: str) -> float:
    """The least sum of squares that is safe from underflow."""
    return 1024 * float(np.finfo(dtype).tiny)


def usual_step_limit(rank: int) -> int:
    """The default `max_steps`, for models of up to `rank` columns."""
    return 5 * rank + 20


_OF_SOURCE = {"of_source": True}  # For a field that says how to get the sums, and no kernel reads.


@dataclass(frozen=True)
class Rule:
    """Everything about a search that is not an array. It is hashable, so JAX compiles for it.

    A field with a default is a *feature*: where it has another value, only a kernel that lists
    its name will run. So no kernel can ignore a field that is added later.
    """

    p: int
    dtype: str
    criterion: str
    forward: bool
    backward: bool
    intercept: bool
    max_features: int  # The most columns that the search itself allows.
    max_size: int  # The most that any model can hold, counting forced and starting columns.
    max_steps: int
    tol: Tolerances
    untrusted_matrix: bool  # It came from the caller, and may be no covariance.
    on_refusal: int  # The status flag if `tol` bars a column that matters, or 0.
    on_tiny_rss: int  # The same if the RSS is below the sweep's resolution.
    search: str = "stepwise"
    trace: bool = False
    groups: tuple[int, ...] | None = None  # For each column, the first column of its group.
    # Pairs (term, term that it contains), each by its first column. They come with `groups`.
    hierarchy: tuple[tuple[int, int], ...] | None = None
    # Pass over a column that would make an untrusted matrix indefinite, and remark on it.
    lenient: bool = False
    # The number of columns wanted, in place of a stopping rule; with `each_size`, the most.
    size: int | None = None
    each_size: bool = False
    # Among subsets: the first column of each term that some problem neither forces nor excludes.
    free: tuple[int, ...] | None = None
    # Every problem forces or excludes each group of several columns. A kernel may ignore this.
    fixed_groups: bool = field(default=False, metadata={"hint": True})
    source: str = field(default="rows", metadata=_OF_SOURCE)  # Its name in `SOURCES`.
    ddof: float = field(default=1.0, metadata=_OF_SOURCE)
    drop_missing: bool = field(default=False, metadata=_OF_SOURCE)

    @property
    def features(self) -> frozenset[str]:
        """What a kernel must support, to follow this rule."""
        return frozenset(name for name, plain in _PLAIN.items() if getattr(self, name) != plain)

    def without_rows(self) -> "Rule":
        """The rule for the `Sums` of these rows, on which there can be no second search."""
        return replace(self, source="sums", on_refusal=self.on_refusal and COLLINEAR, on_tiny_rss=0)

    @property
    def n_answers(self) -> int:
        """How many models the search of one problem finds."""
        return (self.size or 0) + 1 if self.each_size else 1

    @property
    def answer_cells(self) -> int:
        return self.n_answers * self.p

    @property
    def greedy(self) -> bool:
        """Whether each move is the best single add or drop, or the two take turns."""
        return self.criterion in ("aic", "aicc", "bic")

    @property
    def capacity(self) -> int:
        """The length of history at which a search starts it afresh from the present model.

        There is room to add every column and drop it again, unless that takes too much memory.
        """
        spare = min(self.max_size, max(self.max_size // 4, HISTORY_CELLS // max(self.p, 1)))
        return self.max_size + spare + 8


_PLAIN = {f.name: f.default for f in fields(Rule) if f.default is not MISSING and not f.metadata}
_PLAIN.pop("search")  # A kernel does one search, and says which.
