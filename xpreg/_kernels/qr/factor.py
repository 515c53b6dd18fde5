"""A QR factorisation of a regression's design, and its updates.

The k columns of the design, weighted, centred and scaled, are held as ``A = Q Gᵀ [R; 0]``:

- Q (n x m) has orthonormal columns, and spans every column since the last factorisation;
- G (m x m) is orthogonal, and gathers the rotations that drops have made;
- R (k x k) is upper triangular.

So a drop changes only the small G and R, and an add appends one column to Q. A column of Q may
be zero, when there was no new direction to add; all coordinates along it are zero too.

The updates decide nothing about rank and discard nothing but rounding error. `least_squares`
sets the collinear columns aside afterwards, so that a fit depends only on its present columns.
"""

from typing import NamedTuple

from ..._arrays import Array, device, namespace
from ..._status import BAD_WEIGHTS, NONFINITE
from ..problem.shortcuts import surely
from .givens import delete_column, without
from .gram_schmidt import new_direction, project
from .householder import reflect, reflector
from .linalg import Driver, dot, identity, join, matvec, pad, scale
from .rows import is_light

SPARE = 8
"""An add factorises afresh once the dropped directions outnumber both this and the columns."""


class Factor(NamedTuple):
    """The factorisation. Each array has every batch axis, with length 1 where it is shared."""

    # The rows
    root: Array | None  # (..., n) square roots of the weights
    n: Array  # (...) the count of positive weights
    fault: Array  # (...) a status that no drop can clear
    # The design; the intercept, if any, is column 0
    norm: Array  # (..., k) weighted, before centring; NaN for a column that is not finite
    shift: Array  # (..., k) what centring subtracted
    basis: Array  # (..., b, n) the first rows of Qᵀ
    recent: Array  # (..., m - b, n) the rest, apart so that an add need not copy the first
    rotation: Array  # (..., m, m) G
    triangle: Array  # (..., k, k) R
    # The response, prepared as the columns are
    y_norm: Array  # (...)
    y_shift: Array  # (...)
    y_inside: Array  # (..., m) Qᵀy
    y_outside: Array  # (..., n) y - Q Qᵀy
    y_outside_ss: Array  # (...) its sum of squares


def factorise(
    X: Array, y: Array, root: Array | None, *, intercept: bool, graded: bool, driver: Driver
) -> Factor:
    """Factorise ``X (..., n, p)`` for the response ``y (..., n)``.

    `root` is from `rows.roots`, and `graded` says that some rows may be far lighter than others.
    """
    xp = namespace(X)
    ones = xp.ones((1,) * (X.ndim - 2) + (X.shape[-2],), dtype=X.dtype, device=device(X))
    w = ones if root is None else root
    all_vanish = xp.all(is_light(w), axis=-1) & xp.any(w > 0, axis=-1)
    valid = xp.all(w >= 0, axis=-1) & ~all_vanish
    used = valid[..., None] & (w > 0)
    root = None if root is None else xp.where(used, root, 0.0)

    columns, norm, shift = _prepare(X.mT, root, intercept, driver)
    if intercept:
        constant, constant_norm, no_shift = _prepare(ones[..., None, :], root, False, driver)
        columns = join([constant, columns], axis=-2)
        norm, shift = join([constant_norm, norm], axis=-1), join([no_shift, shift], axis=-1)
    response, y_norm, y_shift = _prepare(y[..., None, :], root, intercept, driver)
    y_norm, y_shift = y_norm[..., 0], y_shift[..., 0]
    designs = tuple(norm.shape[:-1])  # With one entry for each, the batch can be mapped over.
    return Factor(
        root=root if root is None else xp.broadcast_to(root, (*designs, root.shape[-1])),
        n=xp.broadcast_to(xp.sum(xp.astype(used, xp.int32), axis=-1, dtype=xp.int32), designs),
        fault=xp.broadcast_to(xp.astype(~valid, xp.int32) * BAD_WEIGHTS, designs),
        norm=norm,
        shift=shift,
        y_norm=y_norm,
        y_shift=y_shift,
        **_decompose(columns, response[..., 0, :], root if graded else None, driver),
    )


def add_column(f: Factor, x: Array, *, intercept: bool, driver: Driver) -> Factor:
    """Append the column ``x (..., n)``, in O(nk) on average."""
    k, m = f.triangle.shape[-1], f.rotation.shape[-1]
    if m - k > max(k, SPARE):
        f, m = _compact(f, driver), k

    column, norm, shift = _prepare(x[..., None, :], f.root, intercept, driver)
    inside, direction, length = new_direction(
        [f.basis, f.recent],
        column[..., 0, :],
        lambda: _centring_error(x, f.root, norm, shift),
        driver,
    )
    y_along = dot(direction, f.y_outside)
    y_outside = f.y_outside - y_along[..., None] * direction

    new = join([matvec(f.rotation, inside), length[..., None]], axis=-1)  # (..., m + 1)
    rotation = join([pad(f.rotation, 1, axis=-1), identity(m + 1, f.rotation)[..., m:, :]], axis=-2)
    if m > k:  # Gather the column's parts along the dropped directions into one.
        v, tau, diagonal = reflector(new[..., k:])
        rotation = join([rotation[..., :k, :], reflect(v, tau, rotation[..., k:, :])], axis=-2)
        new = join([new[..., :k], diagonal[..., None]], axis=-1)

    return f._replace(
        norm=join([f.norm, norm], axis=-1),
        shift=join([f.shift, shift], axis=-1),
        recent=join([f.recent, direction[..., None, :]], axis=-2),
        rotation=rotation,
        triangle=join([pad(f.triangle, 1, axis=-2), new[..., None]], axis=-1),
        y_inside=join([f.y_inside, y_along[..., None]], axis=-1),
        y_outside=y_outside,
        y_outside_ss=dot(y_outside, y_outside),
    )


def drop_column(f: Factor, j: Array, *, intercept: bool, driver: Driver) -> Factor:
    """Delete column ``j (...)`` of X, in O(k²). A problem that has no such column fails."""
    xp = namespace(j)
    k = f.triangle.shape[-1]
    p = k - intercept
    absent = (j < -p) | (j >= p)
    j = xp.astype(j % p, xp.int32) + int(intercept)
    rows, left = delete_column(join([f.triangle, f.rotation[..., :k, :]], axis=-1), j, driver)
    return f._replace(
        fault=xp.where(absent & (f.fault == 0), NONFINITE, f.fault),
        norm=without(f.norm, j),
        shift=without(f.shift, j),
        rotation=join([rows[..., k - 1 :], left[..., None, :], f.rotation[..., k:, :]], axis=-2),
        triangle=rows[..., : k - 1],
    )


def _prepare(
    columns: Array, root: Array | None, centre: bool, driver: Driver
) -> tuple[Array, Array, Array]:
    """Centre, weight and scale ``columns (..., c, n)``; return them, their norms and their shifts.

    A column that is not finite becomes zero, so that it cannot harm the others.
    """
    xp = namespace(columns)
    if root is not None:
        root = root[..., None, :]
        columns = xp.where(root > 0, columns, 0.0)
    # The intercept takes up whatever the shifts leave, so no estimate depends on them.
    norm, shift = _measure(
        driver.constant(columns), None if root is None else driver.constant(root), centre
    )
    columns = columns - shift[..., None]
    if not surely(norm, lambda: (norm > 0).all()):
        columns = xp.where(norm[..., None] > 0, columns, 0.0)
    if root is not None:
        columns = columns * root
    columns /= scale(norm)[..., None]
    return columns, norm, shift


def _measure(columns: Array, root: Array | None, centre: bool) -> tuple[Array, Array]:
    """The norms, with NaN where the squares leave the type's range, and roughly the means."""
    xp = namespace(columns)
    weighted = columns if root is None else columns * root
    squares = dot(weighted, weighted)
    finite = xp.isfinite(squares)
    sized = finite & (squares >= float(xp.finfo(columns.dtype).smallest_normal))
    norm = xp.sqrt(squares)
    if not surely(sized, lambda: sized.all()):
        null = xp.all(columns == 0 if root is None else (columns == 0) | is_light(root), axis=-1)
        norm = xp.where(sized, norm, xp.where(finite & null, xp.zeros_like(squares), xp.nan))
    if not centre:
        return norm, xp.zeros_like(norm)
    if root is None:
        mean = xp.sum(columns, axis=-1) / max(columns.shape[-1], 1)
    else:
        total = dot(root, root)
        mean = dot(weighted, root) / xp.where(total > 0, total, 1.0)
    return norm, xp.where(sized, mean, 0.0)


def _centring_error(x: Array, root: Array | None, norm: Array, shift: Array) -> Array:
    """What `_prepare` lost of the column `x` in rounding ``x - shift``, by Knuth's two-sum."""
    xp = namespace(x)
    x = xp.where(norm > 0 if root is None else (norm > 0) & (root > 0), x, 0.0)
    centred = x - shift
    moved = centred - x
    error = ((x - (centred - moved)) - (shift + moved)) / scale(norm)
    return error if root is None else error * root


def _decompose(columns: Array, y: Array, root: Array | None, driver: Driver) -> dict[str, Array]:
    """The fields of a `Factor` that a fresh factorisation of ``columns (..., k, n)`` sets."""
    xp = namespace(columns)
    k, n = columns.shape[-2:]
    if 0 in columns.shape:
        basis, triangle = columns, columns @ columns.mT
    else:
        basis, r = _heaviest_first(columns, root, driver)
        basis, triangle = pad(basis, max(k - n, 0), axis=-2), pad(r, max(k - n, 0), axis=-2)
    inside, outside = project([basis], y)
    correction, outside = project([basis], outside)
    return {
        "basis": basis,
        "recent": xp.zeros_like(basis[..., :0, :]),  # A view would keep its base alive.
        "rotation": xp.zeros_like(triangle) + identity(k, triangle),
        "triangle": triangle,
        "y_inside": inside + correction,
        "y_outside": outside,
        "y_outside_ss": dot(outside, outside),
    }


def _heaviest_first(columns: Array, root: Array | None, driver: Driver) -> tuple[Array, Array]:
    """Qᵀ and R. With the rows in order of weight, the light ones keep their digits in Q too."""
    if root is None:
        q, r = driver.qr(columns.mT)
        return q.mT, r
    xp = namespace(root)
    order = xp.argsort(-root, axis=-1)[..., None, :]
    q, r = driver.qr(xp.take_along_axis(columns, order, axis=-1).mT)
    return xp.take_along_axis(q.mT, xp.argsort(order, axis=-1), axis=-1), r


def _compact(f: Factor, driver: Driver) -> Factor:
    """Forget the dropped directions, by rebuilding the columns and factorising them again."""
    k = f.triangle.shape[-1]
    basis = join([f.basis, f.recent], axis=-2)
    columns = (f.triangle.mT @ f.rotation[..., :k, :]) @ basis
    y = matvec(basis.mT, f.y_inside) + f.y_outside
    return f._replace(**_decompose(columns, y, f.root, driver))
