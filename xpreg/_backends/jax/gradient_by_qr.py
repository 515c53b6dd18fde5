"""The differentiable refit of the problems that the normal equations cannot resolve."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays import Array, asarray_like
from ..._kernels.problem.inputs import Grid, axis_length
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.grouping import grouping
from ..._kernels.stepwise.second_search import some_problems
from ..._kernels.sums.moments import row_weights
from ..._kernels.sums.sources import SOURCES
from .loops import block_bytes

_MOST_TURNS = 64  # The cotangent of each turn is as large as the whole input.


def refit(
    grid: Grid, shape: tuple[int, int], selected: Array, hard: Array, n: Array, rule: Rule
) -> dict[str, Array]:
    """The fits on the `selected` columns (B, p), by QR; zeros unless a problem is `hard`."""
    read, count = SOURCES[rule.source].rows, math.prod(shape)
    assert read is not None

    @jax.checkpoint
    def some(which: Array) -> dict[str, Array]:
        data = read(some_problems(grid, shape, which), False)
        w = row_weights(data, False)[0]
        X, y, w = (
            jnp.broadcast_to(x.reshape(-1, *x.shape[2:]), (len(which), *x.shape[2:]))
            for x in (data.X, data.y, jnp.ones_like(data.y) if w is None else w)
        )
        w = jnp.where(hard[which, None], w, 0)
        chosen = selected[which] & hard[which, None]
        return jax.vmap(partial(_fit, rule=rule))(X, y, w, chosen, n[which])

    each = 64 * (axis_length(grid, "n") + rule.p) * rule.p  # Bytes, in all its copies.
    turns = min(_MOST_TURNS, count, math.ceil(count * each / block_bytes()))
    which = jnp.minimum(jnp.arange(count + -count % turns), count - 1).reshape(turns, -1)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(some, which))


def safe(x: Array) -> Array:
    """`x` where it can be a divisor, and otherwise 1."""
    return jnp.where((x > 0) & (x < jnp.inf), x, 1)


def root(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x > 0, jnp.sqrt(safe(x)), 0)


def _fit(X: Array, y: Array, w: Array, selected: Array, n: Array, rule: Rule) -> dict[str, Array]:
    """One problem. The model is padded to the size of the largest."""
    Z = jnp.where(w[:, None] > 0, jnp.column_stack([X, y]), 0)
    weight, mean = safe(w.sum()), jnp.zeros_like(Z[0])
    for _ in range(2 * rule.intercept):  # The first mean is rounded.
        shift = w @ Z / weight
        Z, mean = Z - shift, mean + shift
    Z = Z * root(w)[:, None]
    scale = lax.stop_gradient(lax.rsqrt(safe((Z * Z).sum(0))))
    Z, unit = Z * scale, scale[:-1] / scale[-1]

    columns = jnp.argsort(~selected)[: rule.max_size]
    live = selected[columns]
    q, r = _padded_qr(Z[:, columns], live)
    inside = q.T @ Z
    residuals = Z - q @ inside
    squares, products = (residuals * residuals).sum(0), residuals[:, -1] @ residuals[:, :-1]
    inverse = lax.linalg.triangular_solve(r, jnp.eye(len(r), dtype=r.dtype), left_side=True)
    beta, inflation = (
        jnp.zeros_like(unit).at[columns].set(x * live)
        for x in (inverse @ inside[:, -1], (inverse * inverse).sum(1))
    )

    rss, df = squares[-1], safe(n - rule.intercept - selected.sum().astype(n.dtype))
    usable = squares[:-1] > rule.tol.finest
    gain = usable * products**2 / jnp.where(usable, squares[:-1], 1)
    change = jnp.where(selected, beta**2 / safe(inflation), gain)
    larger = jnp.maximum(rss - ~selected * change, jnp.finfo(rss.dtype).eps ** 2)
    origin = ((mean * scale)[columns] * live) @ inverse
    leverage = rule.intercept / weight + origin @ origin
    f_ratio = change * (df - ~selected) / larger
    if rule.groups is not None:
        f_ratio = _tests_of_groups(Z, selected, df, rule)
    return {
        "coef": beta * unit,
        "stderr": root(inflation * rss / df) * unit,
        "f_ratio": f_ratio,
        "intercept": mean[-1] - (beta * unit) @ mean[:-1],
        "intercept_stderr": root(leverage * rss / df) / scale[-1],
        "rss": rss / scale[-1] ** 2,
        "r2": 1 - rss / safe((Z[:, -1] ** 2).sum()),
    }


def _padded_qr(A: Array, live: Array) -> tuple[Array, Array]:
    """The factors of the `live` columns. The others are zero in Q, and the identity in R."""
    q, r = jnp.linalg.qr(jnp.concat([A * live, jnp.diag(~live).astype(A.dtype)]))
    return q[: len(A)], r


def _tests_of_groups(Z: Array, selected: Array, df: Array, rule: Rule) -> Array:
    """The F ratio of each column's group, (p,). Z is ``[X, y]``, scaled."""
    y, found = Z[:, -1], grouping(rule.groups)
    label, firsts = asarray_like(found.label, Z), asarray_like(found.first, Z)
    inside = (selected & (label[:, None] == label)).any(-1)

    @jax.checkpoint
    def test(first: Array) -> Array:
        """The group enters last, after the model's other columns and then their dormant ones."""
        own = label == label[first]
        turn = jnp.where(own, 2, jnp.where(selected, 0, jnp.where(inside, 1, 3)))
        order = jnp.argsort(turn)
        live = _independent(lax.stop_gradient(Z[:, order]), turn[order] < 3, rule.tol.finest)
        q = _padded_qr(Z[:, order], live)[0]
        along, adds = y @ q, live & own[order]
        rss, rank = ((y - q @ along) ** 2).sum(), adds.sum().astype(df.dtype)
        left = df - jnp.where(inside[first], 0, rank)
        return (along * along * adds).sum() / safe(rank) * left / safe(rss)

    return lax.map(test, firsts)[label]


def _independent(A: Array, wanted: Array, least: float) -> Array:
    """Which of the `wanted` unit columns keep more than `least` of their squares, taken in turn."""

    def take(A: Array, k: Array) -> tuple[Array, Array]:
        squares = A[:, k] @ A[:, k]
        live = wanted[k] & (squares > least)
        return A - live * jnp.outer(A[:, k], A[:, k] @ A) / safe(squares), live

    return lax.scan(take, A, jnp.arange(len(wanted)))[1]
