"""Numbered errors, the checks that raise them, and packed matrices."""

import operator
from typing import Any

import numpy as np

from .._api.arguments.inputs import as_real
from .._arrays import quiet, to_numpy


class _Numbered(Exception):
    def __init__(self, errno: int, message: str) -> None:
        super().__init__(errno, message)
        self.errno = errno

    def __str__(self) -> str:
        return "(errno {}) {}".format(*self.args)


class NagValueError(_Numbered, ValueError):
    """An argument is not valid. ``errno`` is the routine's number for the error."""


class NagAlgorithmicWarning(_Numbered, UserWarning):
    """The results were returned, but need care. ``errno`` is the routine's number for the cause."""


NagValueError.__module__ = NagAlgorithmicWarning.__module__ = "xpreg.nag"


def require(condition: Any, errno: int, message: str) -> None:
    """Raise the numbered error unless `condition` holds."""
    if not condition:
        raise NagValueError(errno, message)


def array(name: str, value: Any, *shape: int | str) -> np.ndarray:
    """A float64 copy of `value`. In `shape`, text stands for any length."""
    result = to_numpy(as_real(name, value)).astype(np.float64)
    fits = result.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == length
        for wanted, length in zip(shape, result.shape, strict=True)
    )
    expected = str(shape).replace("'", "")
    require(fits, 1, f"{name} must have shape {expected}, but its shape is {result.shape}")
    return result


def finite(name: str, values: np.ndarray) -> np.ndarray:
    """`values`, if they and their sum of squares are finite."""
    with quiet():
        squares = np.vdot(values, values)
    require(
        np.isfinite(squares), 1, f"{name} holds a NaN, an infinity or values too large to square"
    )
    return values


def real(name: str, value: Any) -> float:
    """`value` as one finite number."""
    number = float(array(name, value))
    require(np.isfinite(number), 1, f"{name} must be finite, but it is {number}")
    return number


def integer(name: str, value: Any) -> int:
    """`value` as one integer."""
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but it is {value!r}") from None


def about_mean(mean: Any) -> bool:
    """Whether `mean` is "M", for a model with a mean, rather than "Z"."""
    valid = isinstance(mean, str) and mean.upper() in ("M", "Z")
    require(valid, 2, f"mean must be 'M' or 'Z', but it is {mean!r}")
    return mean.upper() == "M"


def weights(wt: Any, n: int, errno: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `n` rows have a positive weight, and those weights."""
    w = np.ones(n) if wt is None else array("wt", wt, n)
    if (bad := np.flatnonzero(~(np.isfinite(w) & (w >= 0)))).size:
        message = f"wt must be finite and not negative, but wt[{bad[0]}] is {w[bad[0]]}"
        raise NagValueError(errno, message)
    return w > 0, w[w > 0]


def pack(a: np.ndarray) -> np.ndarray:
    """The upper triangle of `a`, column by column."""
    return a.T[np.tril_indices(len(a))]


def unpack(packed: np.ndarray, order: int) -> np.ndarray:
    """The symmetric matrix that `pack` made this from."""
    a, lower = np.empty((order, order)), np.tril_indices(order)
    a[lower] = a.T[lower] = packed
    return a
