"""Stepwise linear regression for many problems at once, on NumPy, JAX and CuPy."""

import importlib as _importlib
import sys as _sys
import typing as _types

from ._api.results.record import register_pytrees as _register_pytrees
from ._api.selection.path import Path
from ._api.selection.result import Selection
from ._api.selection.stepwise import stepwise, stepwise_cov
from ._status import DataWarning, FallbackWarning, SelectionWarning, Status

__version__ = "0.1.0"

__all__ = [
    "CrossValidation",
    "DataWarning",
    "FallbackWarning",
    "LinearModel",
    "Moments",
    "Path",
    "Selection",
    "SelectionWarning",
    "Stability",
    "Status",
    "backends",
    "bootstrap",
    "cross_validate",
    "fit",
    "moments",
    "stepwise",
    "stepwise_cov",
    "stepwise_z",
    "sweep",
]

if _types.TYPE_CHECKING:
    from . import nag as nag
    from . import plot as plot
    from . import sklearn as sklearn
    from ._api.environment import backends
    from ._api.linear.model import LinearModel, fit
    from ._api.resampling.bootstrap import bootstrap
    from ._api.resampling.cross_result import CrossValidation
    from ._api.resampling.cross_validation import cross_validate
    from ._api.resampling.stability import Stability
    from ._api.selection.moments import Moments, moments
    from ._api.selection.scores import stepwise_z
    from ._api.sweep import sweep
else:
    # What a selection does not need is imported on first use, from these modules of `_api`.
    _HOMES = {
        "bootstrap": "resampling.bootstrap",
        "CrossValidation": "resampling.cross_result",
        "cross_validate": "resampling.cross_validation",
        "backends": "environment",
        "LinearModel": "linear.model",
        "fit": "linear.model",
        "Moments": "selection.moments",
        "moments": "selection.moments",
        "Stability": "resampling.stability",
        "stepwise_z": "selection.scores",
        "sweep": "sweep",
    }

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            module = _importlib.import_module(f"{__name__}._api.{_HOMES[name]}")
            _register_pytrees()
            return globals().setdefault(name, getattr(module, name))
        if name in ("nag", "plot", "sklearn"):  # These import SciPy, Matplotlib and scikit-learn.
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    if "jax" in _sys.modules:  # It must know every result class to read an exported function.
        for _name in _HOMES:
            __getattr__(_name)
