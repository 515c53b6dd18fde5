"""What can go wrong with one problem, and the warnings that speak for a batch."""

import enum
import sys
import warnings
from types import FrameType


class Status(enum.IntFlag):
    """The flags in a result's ``status`` array.

    The first five fail a problem: its numbers are NaN and nothing is selected. A failed problem
    carries exactly one of them. The last four are remarks on a valid result.

    Examples
    --------
    >>> from xpreg import Status
    >>> Status(96)
    <Status.COLLINEAR|PERFECT_FIT: 96>
    """

    OK = 0
    NONFINITE = 1
    """A NaN or an infinity, or values whose squares do not fit the floating-point type."""
    NOT_COVARIANCE = 2
    """The matrix is asymmetric, has a negative variance, or is indefinite along the path."""
    CONSTANT_RESPONSE = 4
    """The response does not vary."""
    TOO_FEW_ROWS = 8
    """No residual degree of freedom is left."""
    BAD_WEIGHTS = 16
    """A weight or a frequency is negative, not finite, or out of the working type's range."""
    COLLINEAR = 32
    """A column was left out: a forced, starting or constant one, or one that `tol` barred."""
    PERFECT_FIT = 64
    """The residual sum of squares is zero to within rounding."""
    STEP_LIMIT = 128
    """The search stopped at ``max_steps`` with a move still to make."""
    INCONSISTENT = 256
    """`stepwise_z` passed over a column whose score and correlations contradict the model's."""


class SelectionWarning(UserWarning):
    """Some problems of a batch failed; the result's ``ok`` and ``status`` say which and why."""


class FallbackWarning(UserWarning):
    """The backend or kernel that was asked for could not run, and another took its place."""


class DataWarning(UserWarning):
    """The input is legal, but probably not what was meant. The result stays as it is."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the line that called into xpreg, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xpreg":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# Pickles and tracebacks name the public home, so that private modules are free to move.
for _public in (Status, SelectionWarning, FallbackWarning, DataWarning):
    _public.__module__ = "xpreg"

# Plain integers for the kernels: NumPy widens an int32 array that meets an enum member.
NONFINITE = Status.NONFINITE.value
NOT_COVARIANCE = Status.NOT_COVARIANCE.value
CONSTANT_RESPONSE = Status.CONSTANT_RESPONSE.value
TOO_FEW_ROWS = Status.TOO_FEW_ROWS.value
BAD_WEIGHTS = Status.BAD_WEIGHTS.value
COLLINEAR = Status.COLLINEAR.value
PERFECT_FIT = Status.PERFECT_FIT.value
STEP_LIMIT = Status.STEP_LIMIT.value
INCONSISTENT = Status.INCONSISTENT.value
UNRESOLVED = 2**15  # From a kernel to its backend: search this problem again, by QR.
FAILED = NONFINITE | NOT_COVARIANCE | CONSTANT_RESPONSE | TOO_FEW_ROWS | BAD_WEIGHTS
