"""To the correlation scale, where units do not matter, and back to a fitted model."""

from typing import NamedTuple

from ..._arrays import Array, namespace
from ..._status import (
    COLLINEAR,
    CONSTANT_RESPONSE,
    FAILED,
    NONFINITE,
    NOT_COVARIANCE,
    PERFECT_FIT,
    TOO_FEW_ROWS,
)
from .formulas import is_perfect
from .problems import Outcome, Problems
from .rule import Rule


class Standardised(NamedTuple):
    """A batch before its search."""

    usable: Array  # (B, p): neither excluded nor constant
    scale: Array  # (B, p): 1 / standard deviation; 0 unless usable
    correlation: Array  # (B, p): with the response; 0 unless usable
    centre: Array | None  # (B, p): mean / standard deviation; 0 unless usable
    spread: Array  # (B,): the response's standard deviation
    status: Array  # (B,)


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
    path_move: Array | None
    path_f: Array | None
    path_rss: Array | None


def flag(status: Array, condition: Array, fault: int) -> Array:
    """Add `fault` where `condition` holds, unless the problem has failed already."""
    return namespace(status).where(condition & (status & FAILED == 0), status | fault, status)


def standardise(problems: Problems, rule: Rule, direct: bool = False) -> Standardised:
    """Scale the problems, and check all that can be checked before the search.

    `direct` allows a look at the values, to skip the diagnosis of a batch that has no fault.
    """
    xp, tol = namespace(problems.xy), rule.tol

    def in_play(x: Array | None, otherwise: float) -> Array:
        """An excluded column becomes a harmless one, so that what it holds is never looked at."""
        if x is None or problems.exclude is None:
            return x
        return xp.where(problems.exclude, otherwise, x)

    xx, xy = in_play(problems.xx, 1.0), in_play(problems.xy, 0.0)
    yx, x_mean = in_play(problems.yx, 0.0), in_play(problems.x_mean, 0.0)
    deviation, spread = xp.sqrt(xx), xp.sqrt(problems.yy)
    if x_mean is None:
        varies, responds = deviation > 0, spread > 0
    else:  # Sums of products grow with the total weight, and so does what rounding leaves in them.
        blur = tol.constant * xp.sqrt(problems.weight / problems.divisor)
        varies = deviation > blur[:, None] * xp.abs(x_mean)
        responds = spread > blur * xp.abs(problems.y_mean)
    usable = varies if problems.exclude is None else varies & ~problems.exclude
    scale = 1 / deviation if direct and xp.all(usable) else xp.where(usable, 1 / deviation, 0.0)
    unit = scale / spread[:, None]
    correlation = xy * unit
    skew = xp.abs(correlation - (correlation if yx is None else yx * unit))

    status, few = problems.status, (problems.n < 1 + int(rule.intercept)) | (problems.divisor <= 0)
    whole = xp.isfinite(problems.yy) & xp.isfinite(problems.n) & xp.isfinite(problems.weight)
    if not (
        direct
        and xp.all(whole & responds & ~few)
        and xp.all(varies)
        and xp.max(deviation) < xp.inf
        and xp.max(skew) <= tol.asymmetry
    ):
        finite = xp.isfinite(xx) & xp.isfinite(xy)
        if yx is not None:
            finite &= xp.isfinite(yx)
        if x_mean is not None:
            finite, whole = finite & xp.isfinite(x_mean), whole & xp.isfinite(problems.y_mean)
        improper = (xx < 0) | ((skew > tol.asymmetry) & responds[:, None])
        status = flag(status, few, TOO_FEW_ROWS)
        status = flag(status, ~(whole & xp.all(finite, axis=-1)), NONFINITE)
        status = flag(status, xp.any(improper, axis=-1) | (problems.yy < 0), NOT_COVARIANCE)
        status = flag(status, ~responds, CONSTANT_RESPONSE)
        status = flag(status, ~xp.all(varies, axis=-1), COLLINEAR)
    centre = None if x_mean is None else x_mean * scale
    return Standardised(usable, scale, correlation, centre, spread, status)


def settle(swept: Swept, rule: Rule) -> Swept:
    """Recognise perfect fits, whose RSS is rounding error alone, and make it exactly zero."""
    xp = namespace(swept.rss)
    beta = swept.response * xp.astype(swept.selected, swept.rss.dtype)
    perfect = is_perfect(rule, swept.rss, xp.vecdot(beta, beta))
    return swept._replace(
        rss=xp.where(perfect, 0.0, swept.rss), status=flag(swept.status, perfect, PERFECT_FIT)
    )


def conclude(
    problems: Problems,
    before: Standardised,
    swept: Swept,
    f_ratio: Array,
    rule: Rule,
    direct: bool = False,
) -> Outcome:
    """The fitted models in the caller's units, with NaN for every number of a failed problem."""
    xp = namespace(swept.rss)
    ok = swept.status & FAILED == 0
    spread = xp.where(ok, before.spread, xp.nan)  # It is a factor of nearly every result.
    df = xp.where(ok, swept.df, xp.nan)
    mse, variance = swept.rss / df, spread * spread
    selected = swept.selected
    if not (direct and xp.all(ok)):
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
    if not rule.trace:
        return outcome
    return outcome._replace(
        path_move=xp.where(ok[:, None], swept.path_move, 0),
        path_f=xp.where(ok[:, None], swept.path_f, xp.nan),
        path_rss=swept.path_rss * variance[:, None] * problems.divisor[:, None],
    )
