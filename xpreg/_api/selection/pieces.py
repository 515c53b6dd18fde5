"""Outcomes and sums that were found for parts of one batch axis, put together again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Array, is_traced, namespace, to_numpy
from ..._kernels.problem.inputs import Arrays, batch_of, has_rows
from ..._kernels.sums.spans import take


def options_at(arrays: Arrays, which: Array | slice) -> Arrays:
    """The options among `arrays`, for some places of the last batch axis."""

    def picked(x: Array, axis: int) -> Array:
        if x.shape[axis] == 1:
            return x
        if isinstance(which, slice):
            return x[(*[slice(None)] * axis, which, ...)]
        return take(x, which, axis)

    return {k: picked(x, len(batch_of(k, x)) - 1) for k, x in arrays.items() if not has_rows(k)}


def joined(parts: Sequence[Any], counts: Sequence[int], axis: int, at: np.ndarray | None) -> Any:
    """Like records end to end along `axis`, on which they have `counts`; then the places `at`."""

    def field(name: str, pieces: Sequence[Array]) -> Array:
        if name.startswith("path"):
            pieces = [with_steps(x, max(x.shape[-1] for x in pieces)) for x in pieces]
        xp = namespace(pieces[0])
        shape = np.broadcast_shapes(*((*x.shape[:axis], 1, *x.shape[axis + 1 :]) for x in pieces))
        shapes = [(*shape[:axis], count, *shape[axis + 1 :]) for count in counts]
        pieces = [
            x if x.shape == s else xp.broadcast_to(x, s)
            for x, s in zip(pieces, shapes, strict=True)
        ]
        whole = xp.concat(pieces, axis=axis) if len(pieces) > 1 else pieces[0]
        return whole if at is None else take(whole, at, axis)

    fields = zip(parts[0]._fields, zip(*parts, strict=True), strict=True)
    return parts[0]._make(None if x[0] is None else field(name, x) for name, x in fields)


def with_steps(x: Array, steps: int) -> Array:
    """A field of a path, padded to so many steps."""
    if x.shape[-1] == steps:
        return x
    xp = namespace(x)
    blank = xp.full_like(x[..., :1], 0 if xp.isdtype(x.dtype, "integral") else xp.nan)
    return xp.concat([x, xp.broadcast_to(blank, (*x.shape[:-1], steps - x.shape[-1]))], axis=-1)


def beside_sizes(X: Array, sizes: Array | None) -> Array:
    """Designs with fewer batch axes than a result are as they were searched: without its sizes."""
    if sizes is None or not 0 < X.ndim - 2 < sizes.ndim:
        return X
    if is_traced(sizes):
        raise ValueError(
            "under a trace, predict cannot tell which axis holds the sizes; give X all "
            f'{sizes.ndim} batch axes of the result, as in X[..., None, :, :] after size="each"'
        )
    return X[..., None, :, :] if np.diff(to_numpy(sizes), axis=-1).any() else X
