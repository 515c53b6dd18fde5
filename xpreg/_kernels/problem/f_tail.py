"""The log of the F distribution's tail, where SciPy is out of reach: compiled, and on a GPU.

The tail of F(r, df) at f is the regularised incomplete beta function I_x(a, b), with a = df / 2,
b = r / 2 and x = 1 / (1 + odds), odds = r f / df. That is ``exp(log_front) / fraction``, by the
even part of the continued fraction DLMF 8.17.22. It takes y = 1 - x as given, so nothing cancels
at large df. Where it would converge slowly, I_x(a, b) = 1 - I_y(b, a) serves.
"""

import math
from typing import Any

from ..._arrays import Array, device, has_float64, namespace

DEPTH = 96
"""Terms of the fraction that give 13 digits, for groups of up to some thousands of columns."""


def is_slow(a: Any, b: Any, y: Any) -> Any:
    """Whether the fraction for 1 - I_x(a, b) is the one to take."""
    return y * (a + b + 2) < b + 1


def numerator(m: Any, a: Any, b: Any, x: Any) -> Any:
    """The partial numerator of term m, from 1."""
    share = x / (a + 2 * m - 1)
    return (a + m - 1) * share * (a + b + m - 1) * share * m * (b - m)


def denominator(m: Any, a: Any, b: Any, x: Any, y: Any) -> Any:
    """The partial denominator of term m, from 1. `leading` is that of term 0."""
    rest = (a + m) / (a + 2 * m + 1) * (a * y - b * x + 1 + m * (1 + y))
    return m + m * (b - m) * x / (a + 2 * m - 1) + rest


def leading(a: Any, b: Any, x: Any, y: Any) -> Any:
    return a / (a + 1) * (a * y - b * x + 1)


def log_front(a: Any, b: Any, odds: Any, log: Any, log1p: Any, stirling: Any) -> Any:
    """log(x^a y^b / B(a, b)), with the large parts of the log gammas cancelled by hand."""
    powers = a * (log1p(b / a) - log1p(odds)) + b * (log1p(a / b) - log1p(1 / odds))
    rest = stirling(a + b, log) - stirling(a, log) - stirling(b, log)
    return powers + log(a / (a + b) * b / (2 * math.pi)) / 2 + rest


def stirling_series(z: Any) -> Any:
    """log(Gamma(z)), less Stirling's formula, for z from 10."""
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


def stirling_shift(z: Any, log: Any) -> Any:
    """The same at z, less that at z + 10."""
    far, product = z + 10, 1.0
    for i in range(10):
        product = product * ((z + i) / far)
    return (z - 0.5) * log(far / z) - log(product) - 10


def log_f_tail(f: Array, rank: Array, df: Array) -> Array:
    """The log of the tail of F(`rank`, `df`) at `f`, in a fixed number of array operations."""
    xp, given = namespace(f), f.dtype
    real = xp.float64 if has_float64(f) else given
    f, rank, df = (xp.astype(x, real) for x in xp.broadcast_arrays(f, rank, df))
    a, b, odds = df / 2, rank / 2, rank * f / df
    x, y = 1 / (1 + odds), 1 / (1 + 1 / odds)
    front, slow = log_front(a, b, odds, xp.log, xp.log1p, _stirling), is_slow(a, b, y)
    a, b, x, y = (xp.where(slow, v, u) for u, v in ((a, b), (b, a), (x, y), (y, x)))
    m = xp.reshape(xp.arange(1, DEPTH + 1, dtype=f.dtype, device=device(f)), (-1, *[1] * f.ndim))
    above, below, tail = numerator(m, a, b, x), denominator(m, a, b, x, y), xp.zeros_like(f)
    for i in reversed(range(DEPTH)):
        tail = above[i, ...] / (below[i, ...] + tail)
    part = front - xp.log(leading(a, b, x, y) + tail)
    return xp.astype(xp.where(slow, xp.log1p(-xp.exp(part)), part), given)


def _stirling(z: Array, log: Any) -> Array:
    shifted = stirling_series(z + 10) + stirling_shift(z, log)
    return namespace(z).where(z < 10, shifted, stirling_series(z))
