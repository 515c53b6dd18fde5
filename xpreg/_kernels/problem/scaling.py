"""To the correlation scale, where units do not matter, and back to a fitted model."""

from typing import NamedTuple

from ..._arrays import Array, device, namespace
from ..._status import (
    COLLINEAR,
    CONSTANT_RESPONSE,
    FAILED,
    NONFINITE,
    NOT_COVARIANCE,
    PERFECT_FIT,
    TOO_FEW_ROWS,
)
from .formulas import explains_too_much, is_perfect, is_unresolved
from .problems import Outcome, Problems
from .rule import Rule
from .shortcuts import surely


class Standardised(NamedTuple):
    """A batch before its search."""

    usable: Array  # (B, p): neither excluded nor constant
    scale: Array  # (B, p): 1 / standard deviation; 0 unless usable
    correlation: Array  # (B, p): with the response; 0 unless usable
    centre: Array | None  # (B, p): mean / standard deviation; 0 unless usable
    spread: Array  # (B,): the response's standard deviation
    status: Array  # (B,)


class Path(NamedTuple):
    """The moves so far, (B, max_steps), as in `Outcome` but on the correlation scale."""

    move: Array
    f: Array
    rss: Array
    df: Array = None  # Only with groups.

    @classmethod
    def empty(cls, before: Standardised, rule: Rule) -> "Path | None":
        """Nothing but padding; or None, unless the rule traces."""
        if not rule.trace:
            return None
        xp, shape = namespace(before.spread), (before.spread.shape[0], rule.max_steps)
        zeros = xp.broadcast_to(xp.zeros_like(before.status)[:, None], shape)
        nans = xp.broadcast_to(xp.full_like(before.spread, xp.nan)[:, None], shape)
        return cls(zeros, nans, nans, None if rule.groups is None else nans)

    def append(self, entry: "Path", n_steps: Array, moved: Array) -> "Path":
        """Put an `entry` of arrays (B,) after the `n_steps` moves of the problems that `moved`."""
        xp = namespace(moved)
        steps = xp.arange(self.move.shape[1], dtype=xp.int32, device=device(moved))
        now = (steps == n_steps[:, None]) & moved[:, None]
        pairs = zip(entry, self, strict=True)
        return Path(*(old if old is None else xp.where(now, x[:, None], old) for x, old in pairs))


class Swept(NamedTuple):
    """A batch after its search, still on the correlation scale."""

    selected: Array  # (B, p)
    diagonal: Array  # (B, p): of the swept matrix; minus the variance inflation, in the model
    response: Array  # (B, p): the response's row; the coefficient, in the model
    rss: Array  # (B,)
    df: Array  # (B,)
    leverage: Array | None  # (B,): z' inv(R) z over the model's columns, z being their `centre`
    n_steps: Array
    status: Array
    path: Path | None


def flag(status: Array, condition: Array, fault: int) -> Array:
    """Add `fault` where `condition` holds, unless the problem has failed already."""
    return namespace(status).where(condition & (status & FAILED == 0), status | fault, status)


def standardise(problems: Problems, rule: Rule) -> Standardised:
    """Scale the problems, and check all that can be checked before the search."""
    xp, x = namespace(problems.xy), _without_excluded(problems)
    deviation, spread = xp.sqrt(x.xx), xp.sqrt(x.yy)
    if x.x_mean is None:
        varies, responds = deviation > 0, spread > 0
    else:  # Sums of products grow with the total weight, and so does what rounding leaves in them.
        rounding_of_mean = rule.tol.constant * xp.sqrt(x.weight / x.divisor)
        varies = deviation > rounding_of_mean[:, None] * xp.abs(x.x_mean)
        responds = spread > rounding_of_mean * xp.abs(x.y_mean)
    usable = varies if x.exclude is None else varies & ~x.exclude
    scale = 1 / deviation
    if not surely(usable, lambda: xp.all(usable)):
        scale = xp.where(usable, scale, 0.0)
    unit = scale / spread[:, None]
    correlation = x.xy * unit
    skew = xp.abs(correlation - (correlation if x.yx is None else x.yx * unit))
    status = _diagnose(x, rule, varies, responds, skew)
    centre = None if x.x_mean is None else x.x_mean * scale
    return Standardised(usable, scale, correlation, centre, spread, status)


def _without_excluded(problems: Problems) -> Problems:
    """Each excluded column as a harmless one, so that what it holds is never looked at."""
    if problems.exclude is None:
        return problems
    xp, harmless = namespace(problems.xy), {"xx": 1.0, "xy": 0.0, "yx": 0.0, "x_mean": 0.0}
    return problems._replace(
        **{
            name: xp.where(problems.exclude, value, x)
            for name, value in harmless.items()
            if (x := getattr(problems, name)) is not None
        }
    )


def _diagnose(x: Problems, rule: Rule, varies: Array, responds: Array, skew: Array) -> Array:
    """The status before the search. Of several faults, the first here is the one that counts."""
    xp, asymmetry = namespace(skew), rule.tol.asymmetry
    few = (x.n < 1 + int(rule.intercept)) | (x.divisor <= 0)
    whole = xp.isfinite(x.yy) & xp.isfinite(x.n) & xp.isfinite(x.weight)
    if surely(
        skew,
        lambda: (
            xp.all(whole & responds & ~few)
            and xp.all(varies)
            and xp.max(x.xx) < xp.inf
            and xp.max(skew) <= asymmetry
        ),
    ):
        return x.status
    finite = xp.isfinite(x.xx) & xp.isfinite(x.xy)
    if x.yx is not None:
        finite &= xp.isfinite(x.yx)
    if x.x_mean is not None:
        finite, whole = finite & xp.isfinite(x.x_mean), whole & xp.isfinite(x.y_mean)
    improper = (x.xx < 0) | ((skew > asymmetry) & responds[:, None])
    status = flag(x.status, few, TOO_FEW_ROWS)
    status = flag(status, ~(whole & xp.all(finite, axis=-1)), NONFINITE)
    status = flag(status, xp.any(improper, axis=-1) | (x.yy < 0), NOT_COVARIANCE)
    status = flag(status, ~responds, CONSTANT_RESPONSE)
    return flag(status, ~xp.all(varies, axis=-1), COLLINEAR)


def judge_rss(swept: Swept, rule: Rule) -> Swept:
    """Flag an RSS that is impossible, or too small to be known. Make a perfect fit's zero."""
    xp, status = namespace(swept.rss), swept.status
    if rule.untrusted_matrix and not rule.lenient:
        excess = explains_too_much(rule, swept.diagonal, swept.response, swept.rss[:, None])
        excess &= ~swept.selected
        if not surely(excess, lambda: not xp.any(excess)):
            status = flag(status, xp.any(excess, axis=-1), NOT_COVARIANCE)
    beta = swept.response * xp.astype(swept.selected, swept.rss.dtype)
    squares = xp.vecdot(beta, beta)
    if rule.on_tiny_rss:
        status = flag(status, is_unresolved(rule, swept.rss, squares), rule.on_tiny_rss)
    perfect = is_perfect(rule, swept.rss, squares)
    return swept._replace(
        rss=xp.where(perfect, 0.0, swept.rss), status=flag(status, perfect, PERFECT_FIT)
    )


def to_original_units(
    problems: Problems, before: Standardised, swept: Swept, f_ratio: Array, rule: Rule
) -> Outcome:
    """The fitted models in the caller's units, with NaN for every number of a failed problem."""
    xp = namespace(swept.rss)
    ok = swept.status & FAILED == 0
    spread = xp.where(ok, before.spread, xp.nan)  # It is a factor of nearly every result.
    df = xp.where(ok, swept.df, xp.nan)
    mse, variance = swept.rss / df, spread * spread
    selected = swept.selected
    if not surely(ok, lambda: xp.all(ok)):
        selected, f_ratio = selected & ok[:, None], xp.where(ok[:, None], f_ratio, xp.nan)
    inside = xp.astype(selected, df.dtype)
    beta = swept.response * inside
    beta += 0.0  # No negative zeros.
    unit = before.scale * spread[:, None]
    inside *= xp.abs(swept.diagonal)
    inside *= mse[:, None]
    stderr = xp.sqrt(inside)
    stderr *= unit

    intercept = intercept_stderr = 0 * spread
    if rule.intercept:
        leverage = problems.divisor / problems.weight
        if before.centre is not None:
            intercept = problems.y_mean - xp.vecdot(beta, before.centre) * spread
            leverage = leverage + swept.leverage
        intercept_stderr = xp.sqrt(mse) * xp.sqrt(leverage) * spread

    outcome = Outcome(
        selected=selected,
        coef=beta * unit,
        stderr=stderr,
        f_ratio=f_ratio,
        intercept=intercept,
        intercept_stderr=intercept_stderr,
        rss=swept.rss * variance * problems.divisor,  # The total SS itself might overflow.
        r2=xp.where(ok, 1 - swept.rss, xp.nan),
        df=df,
        n_steps=xp.where(ok, swept.n_steps, 0),
        status=xp.where(ok, swept.status, swept.status & FAILED),
    )
    if (path := swept.path) is None:
        return outcome
    return outcome._replace(
        path_move=xp.where(ok[:, None], path.move, 0),
        path_f=xp.where(ok[:, None], path.f, xp.nan),
        path_rss=path.rss * variance[:, None] * problems.divisor[:, None],
        path_df=None if path.df is None else xp.where(ok[:, None], path.df, xp.nan),
    )
