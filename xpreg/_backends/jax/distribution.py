"""The F distribution under a trace.

JAX's incomplete beta function loses digits as df grows (0.7% at 100,000 df in float32), has neither
a logarithm nor an inverse, and fails inside ``shard_map``. So the tail on one df, Student's, comes
from a continued fraction, or at large df from G. W. Hill's normalising transformation (CACM
Algorithm 395, 1970). A recurrence leads to more df, and Newton's method to quantiles.

Throughout, a = df / 2 and y = log(1 + numerator * F / df), so that the tail is the regularised
incomplete beta function I_x(a, numerator / 2) at x = exp(-y).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from ..._arrays import Array
from .sharding import varying_as

_NODES = 64
_DEPTH = 64  # Pairs of terms in the continued fraction.


def f_tail(f: Array, numerator: Array, df: Array) -> Array:
    """The probability that an F(`numerator`, `df`) variate passes `f`; `numerator` is whole."""
    return jnp.exp(log_f_tail(f, numerator, df))


@jax.jit
def log_f_tail(f: Array, numerator: Array, df: Array) -> Array:
    """The logarithm of `f_tail`, which stays finite where that underflows."""
    f, numerator, df = jnp.broadcast_arrays(f, jnp.asarray(numerator, f.dtype), df)
    valid = (f >= 0) & (numerator >= 1) & (df > 0)
    inner = valid & (f > 0) & (f < jnp.inf)
    f_, numerator, df = (jnp.where(inner, x, 1) for x in (f, numerator, df))
    log_tail = _log_tail(jnp.log1p(f_ * (numerator / df)), lax.stop_gradient(numerator) / 2, df / 2)
    return jnp.where(inner, log_tail, jnp.where(valid, -lax.stop_gradient(f), jnp.nan))


@jax.custom_jvp
def _log_tail(y: Array, b: Array, a: Array) -> Array:
    return _climb(y, b, a)[0]


@_log_tail.defjvp
def _log_tail_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    y, b, a = primals
    h = a * float(jnp.finfo(a.dtype).eps) ** (1 / 3)  # The derivative in a has no closed form.
    (log_tail, above, below), (log_term, _, _) = jax.vmap(_climb, (None, None, 0))(
        y, b, jnp.stack([a, a + h, a - h])
    )
    by_y = b * jnp.exp(log_term - log_tail) / jnp.expm1(-y)
    return log_tail, by_y * tangents[0] + (above - below) / (2 * h) * tangents[2]


def _climb(y: Array, b: Array, a: Array) -> tuple[Array, Array]:
    """The logs of I_x(a, b) and of its term, x^a (1 - x)^b / (b B(a, b)).

    The term is I_x(a, b + 1) - I_x(a, b) (DLMF 8.17.21), so b can rise from 1/2 or 1 by sums of
    positive numbers.
    """
    half, rest = b % 1 != 0, -jnp.expm1(-y)
    first = jnp.where(half, 0.5, 1).astype(y.dtype)
    log_term = first * jnp.log(a * rest) + jnp.where(half, math.log(2) - _log_scaled_beta(a), 0)
    log_tail = jnp.where(half, _log_t_tail(y, a), -a * y)

    def rise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, log_tail, log_term = carry
        more = at < b
        return (
            at + 1,
            jnp.where(more, jnp.logaddexp(log_tail, log_term - a * y), log_tail),
            jnp.where(more, log_term + jnp.log(rest * (a + at) / (at + 1)), log_term),
        )

    start = varying_as((first, log_tail, log_term), (y, b, a))
    _, log_tail, log_term = lax.while_loop(lambda carry: jnp.any(carry[0] < b), rise, start)
    return jnp.minimum(log_tail, 0), log_term - a * y


def _log_t_tail(y: Array, a: Array) -> Array:
    """The log of I_x(a, 1/2): the two tails of Student's t."""
    df, rest = 2 * a, -jnp.expm1(-y)
    s = jnp.sqrt((df - 0.5) * y)
    normal = math.log(2) + special.log_ndtr(-s - _excess(s, df), series_order=8)

    # The continued fraction DLMF 8.17.22; or, where it converges faster, that of 1 - I_x(a, 1/2).
    flip = rest * (a + 2.5) < 1.5
    p, q, x = jnp.where(flip, 0.5, a), jnp.where(flip, a, 0.5), jnp.where(flip, rest, jnp.exp(-y))

    def prepend(i: Array, tail: Array) -> Array:
        m = jnp.astype(_DEPTH - i, x.dtype)
        tail = 1 + m * (q - m) * x / ((p + 2 * m - 1) * (p + 2 * m) * tail)
        return 1 - (p + m - 1) * (p + q + m - 1) * x / ((p + 2 * m - 2) * (p + 2 * m - 1) * tail)

    fraction = lax.fori_loop(0, _DEPTH, prepend, varying_as(jnp.ones_like(x), x))
    log_part = jnp.log(jnp.sqrt(a * rest) / (p * fraction)) - a * y - _log_scaled_beta(a)
    exact = jnp.where(flip, jnp.log1p(-jnp.exp(log_part)), log_part)
    return jnp.where(_nearly_normal(y, df), normal, exact)


def _log_scaled_beta(a: Array) -> Array:
    """log(sqrt(a) B(a, 1/2)), by Stirling's series where the log gammas would cancel."""
    terms = jnp.array([31 / 18432, -17 / 14336, 1 / 640, -1 / 192, 1 / 8], a.dtype)
    direct = special.gammaln(a) - special.gammaln(a + 0.5) + jnp.log(a) / 2
    large = a > (15 if a.dtype == jnp.float64 else 3)
    return math.log(math.pi) / 2 + jnp.where(large, jnp.polyval(terms, a**-2) / a, direct)


def f_quantile(alpha: Array, df: Array) -> Array:
    """The value that an F(1, `df`) variate passes with probability `alpha`."""
    df, inner = jnp.maximum(df, 1), jnp.where((alpha == 0) | (alpha == 1), 0.5, alpha)
    if alpha.size == 1 and df.size > 4 * _NODES:
        log_f = _interpolated(inner.reshape(()), df)
    else:
        log_f = _log_quantile(inner, df)
    return jnp.where(alpha == 0, jnp.inf, jnp.where(alpha == 1, 0, jnp.exp(log_f)))


def _nearly_normal(y: Array, df: Array) -> Array:
    return (df > (2000 if y.dtype == jnp.float64 else 40)) & (y < 0.5)


def _excess(s: Array, df: Array) -> Array:
    """What takes ``s = sqrt((df - 1/2) log(1 + F / df))`` to the matching normal deviate."""
    b, square = 48 * (df - 0.5) ** 2, s * s
    second = jnp.polyval(jnp.array([0.4, 3.3, 24, 85.5], s.dtype), square) / (
        0.8 * square**2 + 100 + b
    )
    return s * (square + 3 - second) / b


def _log_quantile(alpha: Array, df: Array) -> Array:
    """Solve for y = log(1 + F / df), in which the log of the tail is nearly linear."""
    s = z = -special.ndtri(alpha / 2)
    for _ in range(5):
        s = z - _excess(s, jnp.maximum(df, 40))
    normal = s * s / (df - 0.5)

    a = df / 2
    log_beta = _log_scaled_beta(a) - jnp.log(a) / 2
    far = -(jnp.log(alpha * a) + log_beta) / a  # Exact where the tail is exp(-a y) / (a B).

    def newton(_: int, y: Array) -> Array:
        log_tail = _log_t_tail(y, a)
        log_density = -a * y - 0.5 * jnp.log(-jnp.expm1(-y)) - log_beta
        move = (log_tail - jnp.log(alpha)) * jnp.exp(log_tail - log_density)
        return jnp.where(jnp.isfinite(move), jnp.maximum(y + move, y / 4), y)

    y = lax.fori_loop(0, 6, newton, jnp.where(far > 1, far, normal))
    y = jnp.where(_nearly_normal(normal, df), normal, y)
    return jnp.log(df) + y + jnp.log(-jnp.expm1(-y))


def _interpolated(alpha: Array, df: Array) -> Array:
    """One alpha at many df: log F is smooth in 1 / sqrt(df), so a Chebyshev series gives it."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    values = _log_quantile(alpha, jnp.asarray(((1 + np.cos(angles)) / 2) ** -2, df.dtype))
    transform = 2 / _NODES * np.cos(np.outer(np.arange(_NODES), angles))
    series = jnp.matmul(transform.astype(df.dtype), values, precision="highest")
    x = 2 / jnp.sqrt(df) - 1
    last = before = jnp.zeros_like(x)
    for k in range(_NODES - 1, 0, -1):
        last, before = 2 * x * last - before + series[k], last
    return x * last - before + series[0] / 2
