"""Derivatives of a selection, with the chosen columns held fixed.

The search is a loop of discrete choices and has no derivative. Its numbers are those of a least
squares fit, though, so they take their tangents from a refit of the chosen model. JAX traces that
refit only when it differentiates.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array
from ..._kernels.problem.inputs import Arrays, Grid
from ..._kernels.problem.problems import Outcome, Problems
from ..._kernels.problem.rule import Rule
from ..._kernels.problem.scaling import standardise
from ..._kernels.sums.moments import Sums, missing_rows
from ..._kernels.sums.prepare import prepare
from ..._kernels.sums.sources import Reading
from ..._status import UNRESOLVED
from ..blocks.layout import Layout
from . import gradient_by_qr, groups
from .gradient_by_qr import root, safe
from .grid import typed
from .linalg import DRIVER

_SMOOTH = ("coef", "stderr", "f_ratio", "intercept", "intercept_stderr", "rss", "r2", "df", "n")
_Fit = dict[str, Array]


def with_gradient(outcome: Outcome, arrays: Arrays, rule: Rule) -> Outcome:
    """The same `outcome`, as a differentiable function of `arrays`."""
    fit = {name: getattr(outcome, name) for name in _SMOOTH}
    return outcome._replace(**_attach(rule, fit, outcome.selected, arrays))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(rule: Rule, fit: _Fit, selected: Array, arrays: Arrays) -> _Fit:
    return fit


@_attach.defjvp
def _attach_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[_Fit, _Fit]:
    fit, selected, arrays = primals
    ok = ~jnp.isnan(fit["df"])
    with jax.default_matmul_precision("highest"):
        hard = jnp.zeros_like(ok)
        has_rows = rule.on_tiny_rss == UNRESOLVED  # Windows' sums have a flag of their own.
        if has_rows:
            hard = ok & ~_agree(fit, _refit(rule, selected, ok, lax.stop_gradient(arrays)), rule)

        def refit(arrays: Arrays) -> _Fit:
            if not has_rows:
                return _refit(rule, selected, ok, arrays)
            plain = _refit(rule, selected & ~hard[..., None], ok, arrays)
            return _with_hard_problems(rule, selected, hard, plain, arrays)

        _, change = jax.jvp(refit, (arrays,), (tangents[2],))
    return _attach(rule, *primals), change


def _agree(fit: _Fit, refit: _Fit, rule: Rule) -> Array:
    """Whether the normal equations give a problem's errors as the search found them."""
    close = partial(jnp.isclose, rtol=rule.tol.tie**0.5, atol=0)
    return close(refit["rss"], fit["rss"]) & close(refit["stderr"], fit["stderr"]).all(-1)


def _with_hard_problems(
    rule: Rule, selected: Array, hard: Array, fit: _Fit, arrays: Arrays
) -> _Fit:
    """The `fit`, with that of QR for any problems that are `hard`."""

    @jax.checkpoint
    def by_qr(fit: _Fit) -> _Fit:
        layout = Layout(_without_gaps(typed(arrays, rule.dtype), rule.drop_missing))
        grid, shape = layout.grid(layout.whole()), (layout.designs, layout.responses)
        chosen, which, n = map(layout.flatten, (selected, hard, fit["n"]))
        found = gradient_by_qr.refit(grid, shape, chosen, which, n, rule)
        found = jax.tree.map(layout.restore, found)
        return fit | {
            name: jnp.where(hard[..., None] if x.ndim > hard.ndim else hard, x, fit[name])
            for name, x in found.items()
        }

    return DRIVER.repeat(lambda _: hard, by_qr, fit, 1)


def _refit(rule: Rule, selected: Array, ok: Array, arrays: Arrays) -> _Fit:
    """The least squares fits on the `selected` columns."""
    layout = Layout(_without_gaps(typed(arrays, rule.dtype), rule.drop_missing))
    rule = replace(rule, drop_missing=False, criterion="aic")  # It needs no thresholds.
    grid, is_wide = layout.grid(layout.whole()), layout.is_wide
    selected, ok = layout.flatten(selected), layout.flatten(ok)

    def fit(grid: Grid, selected: Array, ok: Array) -> _Fit:
        shape = 1 if is_wide else layout.designs, layout.responses
        return _least_squares(prepare(grid, shape, rule, Reading(is_wide))[0], selected, ok, rule)

    if not is_wide:
        return jax.tree.map(layout.restore, fit(grid, selected, ok))
    shape = layout.designs, layout.responses
    grid = {
        name: jnp.broadcast_to(x, (shape[0], *x.shape[1:]))[:, None] for name, x in grid.items()
    }
    fits = jax.vmap(fit)(grid, selected.reshape(*shape, -1), ok.reshape(shape))
    return jax.tree.map(lambda x: layout.restore(x.reshape(layout.size, *x.shape[2:])), fits)


def sums_with_gradient(
    summarise: Callable[[Arrays, bool], Sums], arrays: Arrays, dtype: str, drop_missing: bool
) -> Sums:
    """``summarise(arrays, drop_missing)``, with derivatives that no NaN in the rows can spoil."""

    @jax.custom_jvp
    def sums(arrays: Arrays) -> Sums:
        return summarise(arrays, drop_missing)

    def cleaned(arrays: Arrays) -> Sums:
        return summarise(_without_gaps(typed(arrays, dtype), drop_missing), drop_missing)

    sums.defjvp(lambda primals, tangents: (sums(*primals), jax.jvp(cleaned, primals, tangents)[1]))
    return sums(arrays)


def _without_gaps(arrays: Arrays, drop_missing: bool) -> Arrays:
    """The arrays with zeros for NaNs, one of which would spread to every derivative."""
    if drop_missing and "X" in arrays:  # Sums have lost those rows already.
        kept = ~missing_rows(arrays["X"], arrays["y"], arrays.get("exclude"))
        arrays = arrays | {"weights": kept * arrays.get("weights", jnp.ones((), arrays["y"].dtype))}
    return {name: jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)) for name, x in arrays.items()}


def _least_squares(problems: Problems, selected: Array, ok: Array, rule: Rule) -> _Fit:
    """Solve the normal equations, padded with the identity to the size of the largest model."""
    columns = jnp.argsort(~selected, axis=-1)[:, : rule.max_size]
    live = jnp.take_along_axis(selected, columns, -1)

    def chosen(x: Array) -> Array:
        return jnp.where(live, jnp.take_along_axis(x, columns, -1), 0)

    def spread_out(x: Array) -> Array:
        return jax.vmap(lambda x, at: jnp.zeros(rule.p, x.dtype).at[at].set(x))(x * live, columns)

    # The fit does not depend on the scales, so they are constants.
    scale, y_scale = (lax.stop_gradient(lax.rsqrt(safe(x))) for x in (problems.xx, problems.yy))
    xy = problems.xy if problems.yx is None else (problems.xy + problems.yx) / 2
    xy = jnp.where(ok[:, None] & jnp.isfinite(xy), xy, 0) * scale * y_scale[:, None]
    rows = jax.vmap(lambda k: problems.source.row(problems.design, k, rule.p), 1, 1)(columns)
    rows = jnp.where(live[:, :, None] & jnp.isfinite(rows), rows, 0)
    rows = rows * chosen(scale)[:, :, None] * scale[:, None, :]
    block = jnp.take_along_axis(rows, columns[:, None, :], -1)
    both = live[:, :, None] & live[:, None, :]
    inverse = jnp.linalg.inv(
        jnp.where(both, (block + block.mT) / 2, jnp.eye(rule.max_size, dtype=xy.dtype))
    )

    beta = jnp.einsum("bij,bj->bi", inverse, chosen(xy))
    inflation = jnp.einsum("bii->bi", inverse)
    tss = safe(problems.yy) * y_scale**2
    rss = tss - jnp.vecdot(beta, chosen(xy))
    df = safe(problems.n - rule.intercept - selected.sum(-1).astype(rss.dtype))
    mse, unit = rss / df, scale / y_scale[:, None]

    residual = safe(problems.xx) * scale**2 - jnp.einsum("bip,bip->bp", rows, inverse @ rows)
    usable = residual > rule.tol.collinear
    gain = (xy - jnp.einsum("bi,bip->bp", beta, rows)) ** 2 / jnp.where(usable, residual, 1)
    f_to_enter = (
        usable * gain * (df - 1)[:, None] / jnp.maximum(rss[:, None] - gain, rule.tol.floor)
    )
    f_to_remove = beta**2 / inflation * (df / jnp.maximum(rss, rule.tol.floor))[:, None]
    f_ratio = jnp.where(selected, spread_out(f_to_remove), f_to_enter)
    if rule.groups is not None:
        in_play = standardise(lax.stop_gradient(problems), rule).usable & ok[:, None]
        f_ratio = groups.f_ratios(problems, selected, scale * in_play, xy * in_play, tss, df, rule)

    intercept, leverage = 0 * rss, rule.intercept * problems.divisor / safe(problems.weight)
    if problems.x_mean is not None:
        z = chosen(problems.x_mean * scale)
        intercept = problems.y_mean - jnp.vecdot(beta, z) / y_scale
        leverage += jnp.einsum("bi,bij,bj->b", z, inverse, z)
    fit = {
        "coef": spread_out(beta) * unit,
        "stderr": spread_out(root(inflation * mse[:, None])) * unit,
        "f_ratio": f_ratio,
        "intercept": intercept,
        "intercept_stderr": root(mse * leverage) / y_scale,
        "rss": rss / y_scale**2 * problems.divisor,
        "r2": 1 - rss / tss,
        "df": df,
        "n": problems.n,
    }
    return {name: jnp.where(ok[:, None] if x.ndim == 2 else ok, x, 0) for name, x in fit.items()}
