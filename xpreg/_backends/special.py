"""Logarithms and tail probabilities, from whichever library can give them for an array."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, asarray_like, library, namespace, quiet, to_numpy


def log(x: Array) -> Array:
    """The natural logarithm, with no warning about zeros, even when it is computed later."""
    if library(x) == "dask":
        from .dask.arrays import elementwise

        return elementwise(log, x)
    with quiet():
        return namespace(x).log(x)


def f_tail(f: Array, numerator: Array | int, df: Array) -> Array:
    """The probability that an F(`numerator`, `df`) variate passes `f`, in the library of `f`."""
    if library(f) == "jax":
        from .jax import distribution

        return distribution.f_tail(f, numerator, df)
    if library(f) == "dask":
        from .dask.arrays import elementwise

        return elementwise(f_tail, f, numerator, df)
    return _on_host(_fdtrc, f, numerator, df)


def log_f_tail(f: Array, numerator: Array | int, df: Array) -> Array:
    """The logarithm of `f_tail`, which stays finite where that underflows."""
    if library(f) == "jax":
        from .jax import distribution

        return distribution.log_f_tail(f, numerator, df)
    return _on_host(_log_fdtrc, f, numerator, df)


def _on_host(function: Callable, f: Array, numerator: Array | int, df: Array) -> Array:
    host = to_numpy(f)
    value = function(*(to_numpy(x).astype(np.float64) for x in (numerator, df, host)))
    return asarray_like(np.asarray(value, host.dtype), f)


def _fdtrc(numerator: np.ndarray, df: np.ndarray, f: np.ndarray) -> np.ndarray:
    """SciPy's `fdtrc`. Older versions work from 1 - x, and so lose the digits of a small x."""
    from scipy.special import betaincc, fdtrc

    with quiet():
        x = numerator * f / (df + numerator * f)
    tail = np.asarray(fdtrc(numerator, df, f))
    small = x < 1e-4
    a, b, x = (np.broadcast_to(y, tail.shape)[small] for y in (numerator / 2, df / 2, x))
    tail[small] = betaincc(a, b, x)
    return tail


def _log_fdtrc(numerator: np.ndarray, df: np.ndarray, f: np.ndarray) -> np.ndarray:
    from scipy.special import betaln

    with quiet():
        log_tail = np.asarray(np.log(_fdtrc(numerator, df, f)))
    far = (log_tail < -500) & np.isfinite(f)
    if far.any():
        # The tail is I_x(a, b) with x = 1 / (1 + r). By DLMF 8.17.8 and 15.8.1, that is
        # x^a (1 - x)^(b - 1) 2F1(1, 1 - b; a + 1; -1 / r) / (a B(a, b)).
        a, b, f = (np.broadcast_to(x, far.shape)[far] for x in (df / 2, numerator / 2, f))
        r, j = b * f / a, np.arange(1, 64)[:, None]
        series = np.cumprod((b - j) / (a + j) / r, axis=0).sum(axis=0)
        power = -a * np.log1p(r) - (b - 1) * np.log1p(1 / r)
        log_tail[far] = power + np.log1p(series) - np.log(a) - betaln(a, b)
    return log_tail
