"""The formats of stored results, and the steps from each to the next.

A result is stored as its *state*: a dictionary of its fields by name, which holds arrays, other
results and plain Python values, and never a class from the inside of the package.

To add a field, give it a default that is right for results stored without it; nothing here has to
change. To rename a field or change its meaning, raise `FORMAT` and add a step to `_STEPS`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import asarray_like, on_device_of, quiet, to_numpy

FORMAT = 2

State: TypeAlias = dict[str, Any]


def upgrade(kind: str, state: State) -> State:
    """The fields, in the present format, of a stored result of the class named `kind`."""
    fields = dict(state)
    stored = fields.pop("format")
    if stored > FORMAT:
        raise ValueError(
            f"this {kind} was stored in format {stored}, and this xpreg reads formats up to "
            f"{FORMAT}; upgrade xpreg to open it"
        )
    for version in range(stored, FORMAT):
        if step := _STEPS.get((kind, version)):
            fields = step(fields)
    return fields


def exported_state(kind: str, header: State | Sequence[Any], arrays: Sequence[Any]) -> State:
    """The state of a result in a function that `jax.export` serialised.

    The `header` is a state that lists the names of its `arrays`. In format 1 it has only values.
    """
    if not isinstance(header, dict):
        static, names = (text.split() for text in _FORMAT_1_ORDER[kind])
        header = {"format": 1, "arrays": names, **dict(zip(static, header, strict=True))}
    state = dict(header)
    names = state.pop("arrays")
    return state | dict(zip(names, arrays, strict=True))


_FORMAT_1_ORDER = {  # The static fields, and the arrays.
    "Path": ("", "variable direction f_ratio rss"),
    "Selection": (
        "backend kernel names _criterion _has_intercept _groups _terms _library _responses",
        "selected coef stderr f_ratio intercept intercept_stderr rss r2 df n n_dropped n_steps "
        "status path _f_df _response",
    ),
    "Moments": (
        "_drop_missing _terms _responses _library",
        "_xx _xy _yy _x_mean _y_mean _n _weight _dropped _status",
    ),
    "LinearModel": ("_has_intercept _tol names _terms _index", "_state"),
    "Stability": ("", "original resampled"),
}


def _add_path_df(fields: State) -> State:
    """Format 1 did not keep the df of a group's move."""
    path = fields["path"]
    if path is None or fields["_groups"] is None:
        return fields
    if not hasattr(path.rss, "__dlpack__"):  # A Dask array, or a placeholder of JAX's.
        return fields | {"path": dataclasses.replace(path, _df_unknown=True)}
    with quiet(), on_device_of(path.rss):
        df = asarray_like(_solve_path_df(fields), path.rss, path.rss.dtype)
    return fields | {"path": dataclasses.replace(path, _df=df)}


def _solve_path_df(fields: State) -> np.ndarray:
    """The rank that each move adds or takes away, (..., steps); NaN where it cannot be known.

    Going back from the last model, a group's rank is what makes its F agree with the RSS before
    and after. The RSS before the first move is known only if the model was empty. A move with
    no F is the drop of a group that the rest of the model spans, or lies past the end.
    """
    path = fields["path"]
    direction, sizes = to_numpy(path.direction), np.bincount(fields["_groups"])
    size = sizes[np.maximum(to_numpy(path.variable), 0)]
    f_ratio, rss = (to_numpy(x).astype(float) for x in (path.f_ratio, path.rss))
    last, r2, df, n = (to_numpy(fields[name]).astype(float) for name in ("rss", "r2", "df", "n"))
    before = np.concatenate([(last / (1 - r2))[..., None], rss], axis=-1)
    ranks = np.empty_like(rss)
    for i in reversed(range(rss.shape[-1])):
        way, f, most = direction[..., i], f_ratio[..., i], size[..., i]
        change, least = abs(before[..., i] - rss[..., i]), np.minimum(before[..., i], rss[..., i])
        solved = change * df / (f * least + change * (way < 0))
        rank = np.round(solved)
        known = (abs(solved - rank) < 0.05) & (rank >= 1) & (rank <= most)
        if i == 0:
            known &= (way > 0) & (df + rank == n - fields["_has_intercept"])
        ranks[..., i] = np.select([np.isnan(f), most == 1, known], [0, 1, rank], np.nan)
        df = df + way * ranks[..., i]
    return ranks


_STEPS: dict[tuple[str, int], Callable[[State], State]] = {("Selection", 1): _add_path_df}
"""By class and format, the step to the next format. A class that has none stayed as it was."""
