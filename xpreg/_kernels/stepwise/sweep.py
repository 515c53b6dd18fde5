"""The symmetric sweep of a whole matrix."""

from ..._arrays import Array, device, namespace


def sweep(a: Array, k: Array) -> Array:
    """Sweep symmetric matrices `a` (..., q, q) on pivots `k` (...) of the same batch shape."""
    xp = namespace(a)
    hot = xp.arange(a.shape[-1], device=device(a)) == k[..., None]
    row = xp.take_along_axis(a, k[..., None, None], axis=-2)[..., 0, :]
    pivot = xp.take_along_axis(row, k[..., None], axis=-1)
    edge = xp.where(hot, -1 / pivot, row / xp.abs(pivot))
    unit = row / xp.sqrt(xp.abs(pivot))  # Scaling both factors alike keeps the result symmetric.
    rest = a - (unit * xp.sign(pivot))[..., :, None] * unit[..., None, :]
    rest = xp.where(hot[..., None, :], edge[..., :, None], rest)
    return xp.where(hot[..., :, None], edge[..., None, :], rest)
