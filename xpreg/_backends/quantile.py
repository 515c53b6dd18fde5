"""Quantiles of Student's t, from whichever library can give them for an array."""

import numpy as np

from .._arrays import Array, asarray_like, library, namespace, to_numpy


def t_critical(df: Array, *, alpha: float) -> Array:
    """The value that ``|t|`` passes with probability `alpha`, in the type of `df`."""
    if library(df) == "jax":
        from .jax.distribution import f_quantile

        xp = namespace(df)
        return xp.sqrt(f_quantile(xp.asarray(alpha, dtype=df.dtype), df))
    from scipy.special import stdtrit

    host = to_numpy(df)
    return asarray_like(np.asarray(-stdtrit(host.astype(np.float64), alpha / 2), host.dtype), df)
