"""Regression routines with the calling conventions of NAG's ``correg`` chapter.

Replace ``from naginterfaces.library import correg`` with ``from xpreg import nag as correg``.
The routines take and return NumPy arrays, count variables from 1, and pack a symmetric matrix as
its upper triangle, column by column. No argument is written to.

xpreg is not affiliated with NAG. This module was written from NAG's public manuals and checked
against the results printed there; no NAG code has been run.

In every routine, a wrong shape, or a NaN or an infinity in a value that is used, is error 1. After
a warning, all results are still returned.
"""

from ._arguments import NagAlgorithmicWarning, NagValueError
from ._regression import (
    Added,
    Deleted,
    Estimates,
    Fit,
    linregm_fit,
    linregm_update,
    linregm_var_add,
    linregm_var_del,
)
from ._stepwise import StepwiseFit, SumsOfSquares, linregm_fit_stepwise, ssqmat

__all__ = [
    "Added",
    "Deleted",
    "Estimates",
    "Fit",
    "NagAlgorithmicWarning",
    "NagValueError",
    "StepwiseFit",
    "SumsOfSquares",
    "linregm_fit",
    "linregm_fit_stepwise",
    "linregm_update",
    "linregm_var_add",
    "linregm_var_del",
    "ssqmat",
]
