"""The sweep operator on its own."""

import math
from typing import Any

from .._arrays import (
    Array,
    asarray_like,
    cast,
    is_concrete,
    library,
    namespace,
    on_input_device,
    quiet,
    to_numpy,
)
from .._backends.blocks.memory import check_room
from .._kernels.stepwise import sweep as kernel
from .arguments.inputs import as_real, batch_shape, leader, precision, refuse_dask


@on_input_device
def sweep(a: Any, k: Any) -> Array:
    """Sweep symmetric matrices on one pivot each.

    With ``d = a[k, k]``, the sweep sets ``a[k, k]`` to ``-1 / d``, the rest of row and column k to
    ``a[i, k] / abs(d)``, and every other entry to ``a[i, j] - a[i, k] * a[k, j] / d``. It is its
    own inverse. After sweeping a covariance matrix on some variables, those have a negative
    diagonal, their rows hold the regressions of the others on them, and the rest is the residual
    covariance.

    Parameters
    ----------
    a : array_like (..., q, q)
        Symmetric. Column k is taken to equal row k.
    k : int or array_like of int (...)
        Negative pivots count from the end.

    Returns
    -------
    array (..., q, q)
        A matrix whose pivot is zero, or is traced and out of range, comes back as NaN.

    Raises
    ------
    ValueError
        For a wrong shape or index; and if there is just one matrix, and its pivot is zero.

    Examples
    --------
    >>> import xpreg
    >>> xpreg.sweep([[4.0, 2.0], [2.0, 3.0]], 0)
    array([[-0.25,  0.5 ],
           [ 0.5 ,  2.  ]])
    """
    a, k = as_real("a", a), as_real("k", k)
    refuse_dask({"a": a, "k": k}, "sweep works in memory")
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise ValueError(f"a must have shape (..., q, q), but its shape is {tuple(a.shape)}")
    if not namespace(k).isdtype(k.dtype, "integral"):
        raise TypeError(f"k must be an integer, or one for each matrix, but its dtype is {k.dtype}")
    q, like = a.shape[-1], leader({"a": a, "k": k})
    batch = batch_shape(a=tuple(a.shape[:-2]), k=tuple(k.shape))
    check_room(like, precision(like, a), 2 * math.prod(batch) * q * q, "the swept matrices")
    if is_concrete(k):
        k = to_numpy(k).astype(int)
        if (outside := k[(k < -q) | (k >= q)]).size:
            raise ValueError(f"k has the index {outside[0]}, but the matrices have {q} rows")

    xp = namespace(like)
    a = xp.broadcast_to(cast(a, like, precision(like, a)), (*batch, q, q))
    k = xp.broadcast_to(k if library(k) == library(like) else asarray_like(k, like), batch)
    with quiet():
        swept = kernel.sweep(a, k % q)
    pivot = xp.take_along_axis(xp.linalg.diagonal(a), (k % q)[..., None], axis=-1)[..., 0]
    if not batch and is_concrete(pivot) and pivot == 0:
        raise ValueError(f"a[{int(k)}, {int(k)}] is zero, so it cannot be a pivot")
    return xp.where(((pivot != 0) & (k >= -q) & (k < q))[..., None, None], swept, xp.nan)
