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
    """A NaN or an infinity, squares that do not fit the type, or a traced option out of range."""
    NOT_COVARIANCE = 2
    """The matrix is asymmetric, has a negative variance, or is indefinite along the path."""
    CONSTANT_RESPONSE = 4
    """The response does not vary."""
    TOO_FEW_ROWS = 8
    """No residual df is left, a window lacks ``min_rows``, or a ``size`` cannot be reached."""
    BAD_WEIGHTS = 16
    """A weight or a frequency is negative, not finite, or out of the working type's range."""
    COLLINEAR = 32
    """A column was left out: a forced, starting or constant one, or one that `tol` barred."""
    PERFECT_FIT = 64
    """The residual sum of squares is zero to within rounding."""
    STEP_LIMIT = 128
    """The search stopped at ``max_steps``, with a move to make or subsets still to try."""
    INCONSISTENT = 256
    """`stepwise_z` passed over a column whose score and correlations contradict the model's."""


class SelectionWarning(UserWarning):
    """Some problems of a batch failed; the result's ``ok`` and ``status`` say which and why.

    A call gives one, with counts by cause. Under a JAX trace, and with Dask, there is none: check
    ``ok``.
    """


class FallbackWarning(UserWarning):
    """The backend or kernel that was asked for could not run, and another took its place.

    The result is valid, and its ``backend`` and ``kernel`` say what ran.

    - If the backend is not installed, has no device, or cannot load CUDA's libraries, the CPU runs.
    - If device memory runs out even in smaller chunks, the CPU does the problems that remain.
    - If a CUDA kernel fails to compile or fails its self-check, the portable one runs on that GPU.

    Every other error is raised. To raise these too, use
    ``warnings.simplefilter("error", xpreg.FallbackWarning)``.
    """


class DataWarning(UserWarning):
    """The input is legal, but probably not what was meant. The result stays as it is.

    A call gives at most one, which names each column and its remedy, and the summary repeats it.
    The causes are:

    - A text column has a level that spells a gap, such as "NA", "null", "-", "." or "?". "none" and
      "nil" do not count, nor does "None" beside other capitalised levels, or "-" beside "+".
    - Levels of a text column differ only in case, Unicode form, spacing, control characters or a
      closing stop. A categorical is always taken as meant.
    - A chosen column is named as a saved index: "Unnamed: 0", ``__index_level_0__``, "...1" or
      nothing.
    - Gaps in X make ``missing="drop"`` delete over half the rows that have a response.
    - Under "f", the threshold keeps out a group whose p is below 1e-4, though it would admit one
      column with that p. Use ``criterion="p"``.
    - A backward search has too few rows for its first model.
    - Without ``dim``, a DataArray's "time" is not last, but is as long as the dimension that is.
    - In scikit-learn, positive frequencies average under 0.5. Use ``weighting="precisions"``.

    Under a JAX trace, and with Dask, a call warns only of what it can see without the values.
    """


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
