"""NAG's ``q`` and ``p`` arrays, and least squares on the triangle within them.

``q[:, 0]`` is Qᵀy. R is the upper triangle of ``q[:, 1:]``; under it lie the Householder vectors,
without their leading ones, and their scalars are the first entries of ``p``.

A delete spoils the vectors, and leaves `CLEARED` in their place. A column that needed no reflection
has zeros there too, so only their sign tells the two apart. In the same way, `CLEARED` at the end
of ``q[:, 0]`` marks the rows that zero weights deleted.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.qr.householder import reflect

Reflections = list[tuple[np.ndarray, np.ndarray]]

EPS = float(np.finfo(np.float64).eps)
CLEARED = -0.0


def stored_reflections(q: np.ndarray, p: np.ndarray, ip: int) -> Reflections:
    """The first `ip` reflections ``(v, tau)``."""
    return [(np.append(1.0, q[j + 1 :, j + 1]), p[j]) for j in range(ip)]


def store_vector(q: np.ndarray, j: int, v: np.ndarray) -> None:
    """Write the vector of reflection `j` under R."""
    q[j + 1 : j + len(v), j + 1] = v[1:] + 0.0  # Adding zero turns -0 into 0.


def store_response(q: np.ndarray, c: np.ndarray) -> None:
    """Write ``c = Qᵀy``, which has an entry for each row of positive weight."""
    q[: len(c), 0], q[len(c) :, 0] = c + 0.0, CLEARED


def observed_rows(q: np.ndarray) -> int:
    """How many rows of `q` seem to stand for observations, and not for zero weights."""
    ip = q.shape[1] - 1
    filled = 1 + np.max(np.nonzero(q)[0], initial=-1)
    marked = np.count_nonzero(np.signbit(q[max(filled, ip) :, 0]))
    if marked:
        return len(q) - int(marked)
    # Unmarked zeros all the way up to R are as likely to be those of an exact fit.
    return int(filled) if filled > ip else len(q)


def is_intact(v: np.ndarray, tau: np.ndarray) -> bool:
    """Whether a stored reflection is orthogonal, and has not been cleared by a delete."""
    if tau:
        return bool(abs(tau * (v @ v) - 2) < 1e-6)
    return not (v[1:].any() or np.signbit(v[-1]))


def times_q(reflections: Reflections, a: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    """Q, or Qᵀ, times the matrix `a`."""
    a = a.copy()
    for v, tau in reflections if transpose else reversed(reflections):
        a[-len(v) :] = reflect(v, tau, a[-len(v) :])
    return a


def column_norms(a: np.ndarray) -> np.ndarray:
    """The lengths of the columns, safe from overflow and underflow."""
    return np.hypot.reduce(a, axis=0, initial=0.0)


def null_diagonal(r: np.ndarray, tol: float) -> np.ndarray:
    """Which columns of the triangle `r` add no more than `tol` of their norm to those before."""
    return np.abs(np.diag(r)) <= tol * column_norms(r)


class Inverse(NamedTuple):
    """The pseudo-inverse of R, as ``right @ left.T``. The columns of `left` span R's range."""

    left: np.ndarray  # (ip, rank), orthonormal
    right: np.ndarray  # (ip, rank)
    beyond: np.ndarray  # (ip, ip - rank), the orthonormal complement of left

    @property
    def rank(self) -> int:
        return self.left.shape[1]


def invert(r: np.ndarray, tol: float) -> Inverse:
    """Invert the triangle `r`, by the SVD if its rank is deficient.

    The rank is judged on columns of unit length, so that it does not depend on their units. The
    solution is the shortest one in the units given.
    """
    ip = len(r)
    norms = column_norms(r)
    norms[norms == 0] = 1
    u, s, vt = np.linalg.svd(r / norms)
    if not np.diag(r).all():
        tol = max(tol, ip * EPS)
    rank = np.count_nonzero(s > tol * s[0]) if tol else ip
    if rank == ip:
        return Inverse(np.eye(ip), np.linalg.inv(r), np.empty((ip, 0)))
    v = vt.T / norms[:, None]
    right, null = v[:, :rank] / s[:rank], np.linalg.qr(v[:, rank:]).Q
    return Inverse(u[:, :rank], right - null @ (null.T @ right), u[:, rank:])


def svd_details(r: np.ndarray, inverse: Inverse) -> tuple[np.ndarray, np.ndarray]:
    """For ``R = Q* diag(D, 0) Pᵀ``: the singular values followed by P*, and Q*, both by columns.

    P* is ``D⁻¹ P₁ᵀ`` over ``P₀ᵀ``, where the columns of P₀ span the null space.
    """
    rank = inverse.rank
    p, reciprocals, wt = np.linalg.svd(inverse.right)
    p_star = np.vstack([(p[:, :rank] * reciprocals).T[::-1], p[:, rank:].T])
    q_star = np.hstack([inverse.left @ wt[::-1].T, inverse.beyond])
    return np.append(np.linalg.svdvals(r), p_star.ravel("F")), q_star.ravel("F")
