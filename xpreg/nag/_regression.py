"""Regression by QR (g02da), its updates (g02de, g02df), and the estimates after them (g02dd)."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import quiet
from .._kernels.qr.givens import delete_column
from .._kernels.qr.householder import reflector, triangularise
from .._kernels.qr.least_squares import NEGLIGIBLE
from .._kernels.qr.linalg import Driver
from ._arguments import (
    NagAlgorithmicWarning,
    NagValueError,
    about_mean,
    array,
    finite,
    integer,
    pack,
    real,
    require,
    weights,
)
from ._triangle import (
    CLEARED,
    EPS,
    Inverse,
    column_norms,
    invert,
    is_intact,
    null_diagonal,
    observed_rows,
    store_response,
    store_vector,
    stored_reflections,
    svd_details,
    times_q,
)


class Fit(NamedTuple):
    """What `linregm_fit` returns."""

    rss: float
    idf: int
    b: np.ndarray
    se: np.ndarray
    cov: np.ndarray
    res: np.ndarray
    h: np.ndarray
    q: np.ndarray
    svd: bool
    irank: int
    p: np.ndarray
    wk: np.ndarray


class Added(NamedTuple):
    """What `linregm_var_add` returns."""

    q: np.ndarray
    p: np.ndarray
    rss: float


class Deleted(NamedTuple):
    """What `linregm_var_del` returns."""

    q: np.ndarray
    rss: float


class Estimates(NamedTuple):
    """What `linregm_update` returns."""

    rss: float
    idf: int
    b: np.ndarray
    se: np.ndarray
    cov: np.ndarray
    svd: bool
    irank: int
    p: np.ndarray


Fit.__module__ = Added.__module__ = Deleted.__module__ = Estimates.__module__ = "xpreg.nag"


def linregm_fit(
    x: ArrayLike,
    isx: ArrayLike,
    y: ArrayLike,
    mean: str = "M",
    wt: ArrayLike | None = None,
    tol: float = 1e-06,
) -> Fit:
    """Fit a linear regression, of full rank or not (g02da).

    Parameters
    ----------
    x : array_like, shape (n, m)
    isx : array_like, shape (m,)
        Positive for the variables to include, 0 for the rest.
    y : array_like, shape (n,)
    mean : {"M", "Z"}, default "M"
        "M" includes an intercept, as the first of the model's ip terms.
    wt : array_like, shape (n,), optional
        Weights. A zero deletes its row.
    tol : float, default 1e-6
        The rank is the number of singular values above `tol` times the largest, with the columns
        scaled to unit length. With 0, the SVD is used only if R is exactly singular.

    Returns
    -------
    rss : float
    idf : int
        The residual sum of squares and its degrees of freedom.
    b, se : ndarray, shape (ip,)
        The estimates, of minimum norm if the rank is deficient, and their standard errors.
    cov : ndarray, shape (ip * (ip + 1) / 2,)
        Their covariance matrix, packed.
    res, h : ndarray, shape (n,)
        The residuals times ``sqrt(wt)``, and the leverages.
    q : ndarray, shape (n, ip + 1)
        Qᵀy, then R over the Householder vectors. Deleted rows leave zeros at the bottom.
    svd : bool
    irank : int
        Whether the rank is deficient, and the rank.
    p : ndarray, shape (ip * ip + 2 * ip,)
        The Householder scalars; then, if `svd`, the singular values of R and the matrix P*.
    wk : ndarray
        If `svd`, it starts with the left singular vectors of R.

    Raises
    ------
    NagValueError
        1 for ``n < 2``, ``m < 1``, ``tol < 0``, or ip outside 1..n; 2 for a bad `mean`; 3 for a
        negative weight; 4 for a negative `isx`, or fewer positive weights than terms.

    Warns
    -----
    NagAlgorithmicWarning
        5 if no degree of freedom is left. Then `se` and `cov` are NaN.

    See Also
    --------
    xpreg.fit : The same model, for a batch and on any backend.

    Notes
    -----
    With the SVD ``R = Q* diag(D, 0) Pᵀ``, ``p[ip:2*ip]`` holds the singular values, and the rest of
    `p` holds ``P* = [D⁻¹P₁ᵀ; P₀ᵀ]`` by columns. A zero weight gives 0 in `res` and `h`.

    Examples
    --------
    >>> from xpreg import nag
    >>> fit = nag.linregm_fit([[0, 0], [1, 1], [2, 2], [3, 3]], [1, 1], [1, 3, 4, 8])
    >>> fit.b.round(2), fit.svd, fit.irank
    (array([0.7, 1.1, 1.1]), True, 2)
    """
    x, tol = array("x", x, "n", "m"), real("tol", tol)
    n, m = x.shape
    require(n >= 2 and m >= 1, 1, f"x must have 2 rows and a column, but its shape is {x.shape}")
    require(tol >= 0, 1, f"tol must not be negative, but it is {tol}")
    isx, y = array("isx", isx, m), array("y", y, n)
    design = np.column_stack([np.ones((n, int(about_mean(mean)))), x[:, isx > 0]])
    used, w = weights(wt, n, errno=3)
    require((isx >= 0).all(), 4, f"isx must not be negative, but it holds {isx.min():g}")
    rows, ip = len(w), design.shape[1]
    require(1 <= ip <= n, 1, f"the model must have from 1 to n = {n} terms, but it has {ip}")
    require(ip <= rows, 4, f"the model has {ip} terms, but only {rows} weights are positive")

    reflections, r = triangularise(_weigh("x", design[used], w))
    c = times_q(reflections, _weigh("y", y[used, None], w), transpose=True)
    q, p = np.zeros((n, ip + 1)), np.zeros(ip * ip + 2 * ip)
    q[:ip, 1:] = r
    store_response(q, c[:, 0])
    for j, (v, tau) in enumerate(reflections):
        store_vector(q, j, v)
        p[j] = tau

    inverse = invert(r, tol)
    fit = _estimate(r, inverse, c[:, 0], p, rss=0, errno=5)
    span = times_q(reflections, np.pad(inverse.left, [(0, rows - ip), (0, 0)]))
    c[:ip] = inverse.beyond @ (inverse.beyond.T @ c[:ip])
    res, h, wk = np.zeros(n), np.zeros(n), np.zeros(max(2, 5 * (ip - 1) + ip * ip))
    res[used], h[used] = times_q(reflections, c)[:, 0], np.vecdot(span, span)
    if fit.svd:
        wk[: ip * ip] = svd_details(r, inverse)[1]
    return Fit(**fit._asdict(), res=res, h=h, q=q, wk=wk)


def linregm_var_add(
    q: ArrayLike, p: ArrayLike, x: ArrayLike, wt: ArrayLike | None = None, tol: float = 1e-06
) -> Added:
    """Add a variable to a model of ip terms (g02de).

    Parameters
    ----------
    q : array_like, shape (n, ip + 2)
        From `linregm_fit` or an earlier call, with a spare column. If ip is 0, ``q[:, 0]`` is y.
    p : array_like, shape (ip + 1,)
        The first ip entries of the `p` that came with `q`, and a spare one.
    x : array_like, shape (n,)
    wt : array_like, shape (n,), optional
        The same weights in every call. A zero deletes its row.
    tol : float, default 1e-6
        `x` is dependent if its part outside the model is not above `tol` times its norm.

    Returns
    -------
    q, p : ndarray
        With the spare places filled.
    rss : float
        The residual sum of squares.

    Raises
    ------
    NagValueError
        1 for ``ip >= n``, ``tol <= 0``, or a `q` and `p` that do not belong together, as after
        `linregm_var_del`; 2 for a negative weight.

    Warns
    -----
    NagAlgorithmicWarning
        3 if `x` is dependent. The model stays as it was, and the spare places hold zeros.

    See Also
    --------
    xpreg.LinearModel.add_variable : It can also follow a drop.

    Examples
    --------
    >>> import numpy as np
    >>> from xpreg import nag
    >>> q = np.column_stack([[1, 3, 4, 8], np.zeros(4)])
    >>> round(nag.linregm_var_add(q, [0], np.ones(4)).rss, 6)
    26.0
    """
    q, tol = array("q", q, "n", "ip + 2"), real("tol", tol)
    n, ip = len(q), q.shape[1] - 2
    require(0 <= ip < n, 1, f"q must have shape (n, ip + 2) with 0 <= ip < n, not {q.shape}")
    require(tol > 0, 1, f"tol must be positive, but it is {tol}")
    p, x = array("p", p, ip + 1), array("x", x, n)
    used, w = weights(wt, n, errno=2)
    rows = len(w)
    require(ip < rows, 1, f"the model has {ip} terms, but only {rows} weights are positive")
    require(
        ip or not np.isnan(q[:, 0]).all(),
        1,
        "q[:, 0] is all NaN, as linregm_var_del leaves it with the last term; put y back there",
    )
    q[:, -1] = p[-1] = 0

    c = finite("q", q)[:rows, :1] if ip else _weigh("y, in q,", q[used, :1], w)
    reflections = stored_reflections(q[:rows], finite("p", p), ip)
    require(
        all(is_intact(v, tau) for v, tau in reflections),
        1,
        "q and p do not hold a QR factorisation; pass them as linregm_fit or linregm_var_add "
        "gave them, with the same wt, and fit afresh after linregm_var_del",
    )
    z = times_q(reflections, _weigh("x", x[used, None], w), transpose=True)[:, 0]
    if column_norms(_outside(q, z, ip, tol)) <= tol * column_norms(z):
        message = "x depends linearly on the variables in the model, and was not added"
        warnings.warn(NagAlgorithmicWarning(3, message), stacklevel=2)
    else:
        with quiet():
            v, tau, diagonal = reflector(z[ip:])
        c = times_q([(v, tau)], c, transpose=True)
        store_response(q, c[:, 0])
        q[: ip + 1, -1], p[-1] = np.append(z[:ip], diagonal), tau
        store_vector(q, ip, v)
        ip += 1
    residual = _outside(q, c[:, 0], ip, tol)
    return Added(q, p, float(residual @ residual))


def linregm_var_del(q: ArrayLike, indx: int, rss: float) -> Deleted:
    """Delete a term from a model of ip terms (g02df).

    Parameters
    ----------
    q : array_like, shape (at least ip, ip + 1)
        From `linregm_fit`, `linregm_var_add` or an earlier call.
    indx : int
        The term's position in the present model, from 1, counting the intercept.
    rss : float
        The residual sum of squares.

    Returns
    -------
    q : ndarray
        Of the same shape; the smaller model is ``q[:, :-1]``. The Householder vectors no longer
        apply, and are zero. If no term is left, ``q[:, 0]`` is NaN: put y there to start again.
    rss : float

    Raises
    ------
    NagValueError
        1 for ``ip < 1``, `indx` outside 1..ip or ``rss < 0``; 2 for a zero on R's diagonal.

    See Also
    --------
    xpreg.LinearModel.drop_variable : It also takes models of deficient rank.

    Notes
    -----
    The zeros under the smaller R are ``-0.0``, by which `linregm_var_add` knows of the delete.

    Examples
    --------
    >>> from xpreg import nag
    >>> fit = nag.linregm_fit([[0], [1], [2], [3]], [1], [1, 3, 4, 8])
    >>> round(nag.linregm_var_del(fit.q, 2, fit.rss).rss, 6)
    26.0
    """
    q, r = _as_factor(q)
    ip, indx, rss = len(r), integer("indx", indx), real("rss", rss)
    require(1 <= indx <= ip, 1, f"indx must be from 1 to ip = {ip}, but it is {indx}")
    require(rss >= 0, 1, f"rss must not be negative, but it is {rss}")
    if (null := null_diagonal(r, (NEGLIGIBLE + len(q) / 8) * EPS)).any():
        message = f"R's diagonal is zero at term {null.argmax() + 1}: the rank is deficient"
        raise NagValueError(2, message)

    rows, (left,) = delete_column(np.column_stack([r, q[:ip, 0]]), np.asarray(indx - 1), Driver())
    q[:, 1:] = 0
    q[ip - 1 :, 1:ip] = CLEARED
    q[: ip - 1, 1:ip], q[:ip, 0] = rows[:, :-1], np.append(rows[:, -1], left) + 0.0
    if ip == 1:  # An add would take Qᵀy for y.
        q[:, 0] = np.nan
    return Deleted(q, float(rss + left**2))


def linregm_update(q: ArrayLike, rss: float, p: ArrayLike, tol: float = 1e-06) -> Estimates:
    """The estimates of a model of ip terms, after variables were added or deleted (g02dd).

    Parameters
    ----------
    q : array_like, shape (n, ip + 1)
        n is taken as the number of observations. If some weights were zero, pass only as many
        rows as had a positive one.
    rss : float
        The residual sum of squares, or 0 or less to have it worked out from `q`.
    p : array_like, shape (ip * ip + 2 * ip,)
        Its first ip entries are passed through.
    tol : float, default 1e-6
        As for `linregm_fit`.

    Returns
    -------
    rss, idf, b, se, cov, svd, irank, p
        As from `linregm_fit`.

    Raises
    ------
    NagValueError
        1 for ip outside 1..n or ``tol < 0``.

    Warns
    -----
    NagAlgorithmicWarning
        2 if no degree of freedom is left. Then `se` and `cov` are NaN. 4 if `q` ends in rows of
        zeros, as it does after zero weights. They are counted as observations all the same.

    Notes
    -----
    Warning 4 changes no result, since a real observation can leave a row of zeros too: a last one
    that is all zeros in a model without a mean or, after a delete, a last entry of Qᵀy that is
    exactly 0. Deleted rows have ``-0.0`` in ``q[:, 0]``, which tells them from the zeros of an
    exact fit.

    Examples
    --------
    >>> import numpy as np
    >>> from xpreg import nag
    >>> fit = nag.linregm_fit([[0], [1], [2], [3]], [1], [1, 3, 4, 8])
    >>> q, rss = nag.linregm_var_del(fit.q, 2, fit.rss)
    >>> nag.linregm_update(q[:, :-1], rss, np.zeros(3)).b
    array([4.])
    """
    q, r = _as_factor(q)
    p, rss, tol = array("p", p, "ip * ip + 2 * ip"), real("rss", rss), real("tol", tol)
    size = len(r) * (len(r) + 2)
    require(len(p) >= size, 1, f"p must have ip * ip + 2 * ip = {size} entries, not {len(p)}")
    require(tol >= 0, 1, f"tol must not be negative, but it is {tol}")
    if (rows := observed_rows(q)) < len(q):
        message = (
            f"q ends in rows of zeros, which idf, se and cov count as observations; if they come "
            f"from zero weights, pass q[:{rows}]"
        )
        warnings.warn(NagAlgorithmicWarning(4, message), stacklevel=2)
    return _estimate(r, invert(r, tol), q[:, 0], p, rss, errno=2)


def _as_factor(value: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A copy of ``q (n, ip + 1)``, and its R."""
    q = array("q", value, "n", "ip + 1")
    ip = q.shape[1] - 1
    require(1 <= ip <= len(q), 1, f"q must have shape (n, ip + 1) with 1 <= ip <= n, not {q.shape}")
    finite("q", q[:, 0])
    return q, finite("q", np.triu(q[:ip, 1:]))


def _weigh(name: str, rows: np.ndarray, w: np.ndarray) -> np.ndarray:
    with quiet():
        return finite(name, rows * np.sqrt(w)[:, None])


def _outside(q: np.ndarray, z: np.ndarray, ip: int, tol: float) -> np.ndarray:
    """The coordinates of ``z = Qᵀx`` that the first `ip` terms cannot fit."""
    r = np.triu(q[:ip, 1 : ip + 1])
    if not null_diagonal(r, tol).any():
        return z[ip:]
    return np.append(invert(r, tol).beyond.T @ z[:ip], z[ip:])


def _estimate(
    r: np.ndarray, inverse: Inverse, c: np.ndarray, p: np.ndarray, rss: float, errno: int
) -> Estimates:
    """Solve for ``c = Qᵀy``. `errno` is the caller's number for a fit with no df."""
    ip, rank = len(r), int(inverse.rank)
    idf = len(c) - rank
    if rss <= 0:
        residual = np.append(inverse.beyond.T @ c[:ip], c[ip:])
        rss = float(residual @ residual)
    if not idf:
        message = "no residual degree of freedom is left, so se and cov are NaN"
        warnings.warn(NagAlgorithmicWarning(errno, message), stacklevel=3)
    if rank < ip:
        p[ip : ip * (ip + 2)] = svd_details(r, inverse)[0]
    b = inverse.right @ (inverse.left.T @ c[:ip]) if rank < ip else np.linalg.solve(r, c[:ip])
    with quiet():
        root = inverse.right * (np.sqrt(rss / idf) if idf else np.nan)
        return Estimates(rss, idf, b, column_norms(root.T), pack(root @ root.T), rank < ip, rank, p)
