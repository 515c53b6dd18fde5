"""A `Selection` as a tidy data frame."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from ..._arrays import quiet, to_numpy
from ..results.coefficients import t_test
from ..results.variables import INTERCEPT, column_names, response_names, term_names
from .gridded import cell_labels
from .keyed import problem_labels
from .protocols import Searched


def tidy(result: Searched) -> Any:
    """One row for each column of each problem, and for each intercept."""
    import narwhals.stable.v2 as nw

    library: Any = result._library or next(filter(find_spec, ("pandas", "polars")), None)
    if library is None:
        raise ImportError("to_frame() needs pandas or Polars; install one of them")

    fields = ("selected", "coef", "stderr", "f_ratio", "pvalue")
    values = {name: to_numpy(getattr(result, name)) for name in fields}
    labels = {"term": term_names(result), "name": column_names(result)}
    if result._has_intercept:
        labels = {key: (INTERCEPT, *names) for key, names in labels.items()}
        for name, first in zip(fields, _intercept(result), strict=True):
            values[name] = np.concatenate([np.asarray(first)[..., None], values[name]], axis=-1)

    *batch, _ = shape = values["coef"].shape
    keys = ["problem"] if len(batch) == 1 else [f"problem_{i}" for i in range(len(batch))]
    columns: dict[str, np.ndarray] = dict(zip(keys, np.indices(shape, sparse=True), strict=False))
    if batch and (responses := response_names(result)) is not None:
        columns["response"] = responses[..., None]
    for dim, x in (*cell_labels(result).items(), *problem_labels(result).items()):
        name = f"{dim}_" if dim in (*labels, *values, *columns, "size") else dim
        columns[name] = (x.astype(object) if x.dtype.kind == "U" else x)[..., None]
    if result._size is not None:
        columns["size"] = to_numpy(result._size)[..., None]
    columns |= {key: np.array(names, object) for key, names in labels.items()} | values

    def flat(name: str, x: np.ndarray) -> Any:
        cells = np.broadcast_to(x, shape).flatten()
        if cells.dtype == object:
            kind = nw.String if any(isinstance(cell, str) for cell in x.flat) else None
            return nw.new_series(name, cells.tolist(), kind, backend=library)
        if cells.dtype.kind in "mM" and np.datetime_data(cells.dtype)[0] not in ("ms", "us", "ns"):
            cells = cells.astype(f"{cells.dtype.kind}8[us]")  # Every library has this unit.
        return nw.new_series(name, cells, backend=library)

    return nw.from_dict({name: flat(name, x) for name, x in columns.items()}).to_native()


def _intercept(result: Searched) -> tuple[np.ndarray, ...]:
    coef, stderr = to_numpy(result.intercept), to_numpy(result.intercept_stderr)
    t, pvalue = t_test(coef, stderr, to_numpy(result.df))
    with quiet():
        return to_numpy(result.ok), coef, stderr, t * t, pvalue
