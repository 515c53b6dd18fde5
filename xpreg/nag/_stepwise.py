"""Sums of squares (g02bu), and stepwise selection from them (g02ef)."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._api.selection.stepwise import stepwise_sscp
from .._arrays import quiet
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
    unpack,
    weights,
)
from ._monitor import print_event, replay

EXCLUDED, FREE, FORCED = -1, 1, 2


class SumsOfSquares(NamedTuple):
    """What `ssqmat` returns."""

    sw: float
    wmean: np.ndarray
    c: np.ndarray


class StepwiseFit(NamedTuple):
    """What `linregm_fit_stepwise` returns."""

    isx: np.ndarray
    b: np.ndarray
    se: np.ndarray
    rsq: float
    rms: float
    df: int


SumsOfSquares.__module__ = StepwiseFit.__module__ = "xpreg.nag"


def ssqmat(x: ArrayLike, mean: str = "M", wt: ArrayLike | None = None) -> SumsOfSquares:
    """Weighted means, and sums of squares and products (g02bu).

    Parameters
    ----------
    x : array_like, shape (n, m)
        The observations. For `linregm_fit_stepwise`, put the response in the last column.
    mean : {"M", "Z"}, default "M"
        Take the sums about the means, or about zero.
    wt : array_like, shape (n,), optional
        Weights. A zero deletes its row.

    Returns
    -------
    sw : float
        The sum of the weights.
    wmean : ndarray, shape (m,)
        The weighted means.
    c : ndarray, shape (m * (m + 1) / 2,)
        The sums, packed.

    Raises
    ------
    NagValueError
        1 if `x` is empty or the sums are not finite, 2 for a bad `mean`, 4 for a negative weight.

    Examples
    --------
    >>> from xpreg import nag
    >>> nag.ssqmat([[1, 2], [2, 2], [3, 8]])
    SumsOfSquares(sw=3.0, wmean=array([2., 4.]), c=array([ 2.,  6., 24.]))
    """
    x = array("x", x, "n", "m")
    require(x.size, 1, f"x must have a row and a column, but its shape is {x.shape}")
    centre = about_mean(mean)
    used, w = weights(wt, len(x), errno=4)
    x = finite("x", x[used])
    with quiet():
        sw = real("the sum of wt", w.sum())
        # Measuring from the first row leaves a constant column exactly zero.
        wmean = x[0] + w @ (x - x[0]) / sw if sw else np.zeros(x.shape[1])
        rows = finite("x, weighted,", (x - wmean if centre else x) * np.sqrt(w)[:, None])
    return SumsOfSquares(sw, wmean, pack(rows.T @ rows))


def linregm_fit_stepwise(
    n: int,
    wmean: ArrayLike,
    c: ArrayLike,
    sw: float,
    isx: ArrayLike,
    fin: float = 4.0,
    fout: float | None = None,
    tau: float = 1e-06,
    monlev: int = 0,
    monfun: Callable[..., object] | None = None,
    data: Any = None,
    io_manager: Any = None,
) -> StepwiseFit:
    """Choose among m variables by stepwise regression (g02ef).

    Parameters
    ----------
    n : int
        The number of observations.
    wmean, c, sw
        As `ssqmat` gives them for the m variables followed by the response.
    isx : array_like, shape (m,)
        -1 to exclude a variable, 1 to leave it free, 2 to force it in.
    fin, fout : float
        A variable enters if its F ratio is above `fin`, and leaves if it is below `fout`, which
        is `fin` by default.
    tau : float, default 1e-6
        The collinearity tolerance: no variance inflation factor may pass ``1 / tau``.
    monlev : {0, 1}, default 0
        1 reports each event of the search to `monfun`, or prints it if there is none.
    monfun : callable, optional
        Called as ``monfun(flag, var, val)``. The flags are S (start), F (forward step), B
        (backward step), V (the F ratio of `var` is `val`), A (`var` added), C (`var` refused as
        collinear), D (`var` dropped), K (nothing dropped) and X (finished). `var` counts from 1;
        `var` and `val` are 0 where they have no meaning.
    data : object, optional
        A fourth argument for `monfun`.
    io_manager : object, optional
        Ignored: the report goes to `sys.stdout`.

    Returns
    -------
    isx : ndarray, shape (m,)
        -1 excluded, 0 not chosen, 1 chosen, 2 forced in.
    b, se : ndarray, shape (m + 1,)
        The estimates and their standard errors, the intercept first; 0 for a variable left out.
        As in NAG's results, the intercept's variance has ``1 / (sw - 1)`` where least squares
        has ``1 / sw``.
    rsq, rms : float
        R², and the residual mean square.
    df : int
        The residual degrees of freedom.

    Raises
    ------
    NagValueError
        1 for ``m <= 1``, ``n <= 1``, ``sw <= 1``, ``fin <= 0``, `fout` outside ``[0, fin]`` or
        ``tau <= 0``; 2 for a bad `isx` or `monlev`, no free variable, or a diagonal entry of `c`
        that is not positive; 4 if every variable is collinear.

    Warns
    -----
    NagAlgorithmicWarning
        3 if `c` is not positive definite.

    See Also
    --------
    xpreg.stepwise_cov : The same search, for a batch and on any backend.

    Notes
    -----
    Multiplying `c` by a constant changes neither the choice, nor `b`, nor `rsq`. More than
    ``n - 2`` forced variables is error 1.

    Forced variables get no A or V event. One that is collinear gets a C, is left out, and has an
    `isx` of 0. A refused candidate gets a C in place of its V at each forward step. After a forward
    step that adds nothing, the backward step is reported only if it drops a variable.

    Examples
    --------
    >>> from xpreg import nag
    >>> rows = [[1, 5, 2.1], [2, 3, 3.9], [3, 8, 6.0], [4, 1, 8.1], [5, 4, 9.9]]
    >>> sw, wmean, c = nag.ssqmat(rows)
    >>> fit = nag.linregm_fit_stepwise(5, wmean, c, sw, isx=[1, 1])
    >>> fit.isx, fit.b.round(2)
    (array([1, 0]), array([0.06, 1.98, 0.  ]))
    """
    isx = array("isx", isx, "m")
    m, n, monlev = len(isx), integer("n", n), integer("monlev", monlev)
    sw, fin, tau = real("sw", sw), real("fin", fin), real("tau", tau)
    fout = fin if fout is None else real("fout", fout)
    require(m > 1, 1, f"there must be at least 2 variables, but isx has {m}")
    require(n > 1, 1, f"n must be above 1, but it is {n}")
    require(sw > 1, 1, f"sw must be above 1, but it is {sw}")
    require(fin > 0, 1, f"fin must be positive, but it is {fin}")
    require(0 <= fout <= fin, 1, f"fout must be from 0 to fin = {fin}, but it is {fout}")
    require(tau > 0, 1, f"tau must be positive, but it is {tau}")
    wmean = finite("wmean", array("wmean", wmean, m + 1))
    sscp = unpack(array("c", c, (m + 1) * (m + 2) // 2), m + 1)
    require(np.isfinite(sscp).all(), 1, "c holds a NaN or an infinity")

    known = np.isin(isx, [EXCLUDED, FREE, FORCED])
    require(known.all(), 2, f"isx must hold only -1, 1 and 2, but it holds {isx[known.argmin()]:g}")
    require(FREE in isx, 2, "isx leaves no variable free to be chosen; set at least one to 1")
    require(monlev in (0, 1), 2, f"monlev must be 0 or 1, but it is {monlev}")
    diagonal = np.diag(sscp)
    j = diagonal.argmin()
    require(
        diagonal[j] > 0,
        2,
        f"the diagonal of c must be positive, but it is {diagonal[j]} for "
        + ("the response" if j == m else f"variable {j + 1}"),
    )
    if not (monfun is None or callable(monfun)):
        raise TypeError(f"monfun must be callable or None, but it is {monfun!r}")
    # On its own, any variable has a pivot of exactly 1.
    require(tau < 1, 4, f"all variables are collinear at tau = {tau}; it must be below 1")

    forced, free = isx == FORCED, isx == FREE
    require(
        forced.sum() <= n - 2,
        1,
        f"{forced.sum()} forced variables leave no degree of freedom in n = {n} observations",
    )
    try:
        result = stepwise_sscp(
            sscp,
            n,
            sw,
            wmean,
            enter=fin,
            remove=fout,
            tol=tau,
            force=forced,
            exclude=isx == EXCLUDED,
            trace=bool(monlev),
        )
    except ValueError as error:  # such as a response that is constant to within rounding
        raise NagValueError(1, str(error)) from None

    with quiet():
        correlation = sscp / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
    if monlev:
        extra = () if data is None or monfun is None else (data,)
        for event in replay(result, correlation, forced, free, tau):
            (monfun or print_event)(*event, *extra)
    if not _positive_definite(correlation):
        message = "c is not positive definite, so the results may be inaccurate"
        warnings.warn(NagAlgorithmicWarning(3, message), stacklevel=2)

    with quiet():
        intercept_stderr = np.sqrt(result.intercept_stderr**2 + result.mse / sw / (sw - 1))
    return StepwiseFit(
        isx=np.where(result.selected | (isx == EXCLUDED), isx, 0).astype(int),
        b=np.append(result.intercept, result.coef),
        se=np.append(intercept_stderr, result.stderr),
        rsq=float(result.r2),
        rms=float(result.mse),
        df=int(result.df),
    )


def _positive_definite(a: np.ndarray) -> bool:
    """By the eigenvalues, as a singular matrix passes a Cholesky test or not by luck."""
    if not np.isfinite(a).all():
        return False
    values = np.linalg.eigvalsh(a)
    return bool(values[0] > 4 * len(a) * np.finfo(float).eps * values[-1])
