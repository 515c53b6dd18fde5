"""The dimensions and coordinates of a grid, as a result keeps them: in JSON, with no class."""

import base64
import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Grid(NamedTuple):
    """The batch axes of a call with ``dim``. Reading it needs no xarray."""

    dim: str  # That of the rows.
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate]

    def template(self) -> Any:
        """A DataArray on the grid, whose values mean nothing."""
        import xarray as xr

        coords = {name: tuple(x) for name, x in self.coords.items()}
        return xr.DataArray(np.broadcast_to(False, self.shape), coords, self.dims)

    def positions(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Where the `cells`, which are counted flat, lie along each dimension."""
        found = np.unravel_index(cells, self.shape) if self.shape else ()
        return dict(zip(self.dims, map(np.asarray, found), strict=True))

    def labels(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Their coordinates along each dimension, or their positions if it has none."""
        return {
            dim: self.coords[dim].values[at, ...] if dim in self.coords else at
            for dim, at in self.positions(cells).items()
        }


def store(
    dim: Hashable, dims: Sequence[Hashable], sizes: Mapping[Hashable, int], arrays: Iterable[Any]
) -> str:
    """The grid of `dims`, with those coordinates of the `arrays` that lie on it."""
    if odd := [d for d in (dim, *dims) if not isinstance(d, str)]:
        raise TypeError(f"the names of dimensions must be text, but one is {odd[0]!r}; rename it")
    coords: dict[str, Any] = {}
    for i, array in enumerate(arrays):
        for name, x in array.coords.items():
            if set(x.dims) <= set(dims) and (x.dims or not i) and str(name) not in coords:
                attrs = {k: v for k, v in x.attrs.items() if isinstance(v, str | int | float)}
                coords[str(name)] = {"dims": x.dims, "attrs": attrs, **_packed(x.to_numpy())}
    shape = [sizes[d] for d in dims]
    return json.dumps({"dim": dim, "dims": list(dims), "shape": shape, "coords": coords})


def _packed(values: np.ndarray) -> dict[str, Any]:
    """Objects, such as the dates of another calendar, are kept as their text."""
    if values.dtype.kind not in "biufmM":
        return {"text": [str(x) for x in values.flat]}
    return {"dtype": values.dtype.str, "bytes": base64.b64encode(values.tobytes()).decode()}


def common(a: str | None, b: str | None) -> str | None:
    """The grid of two parts' moments together. Their dimensions and coordinates must agree."""
    if a is None or b is None or a == b:
        return a or b
    left, right = restore(a), restore(b)
    if (left.dims, left.shape) != (right.dims, right.shape):
        sizes = [dict(zip(x.dims, x.shape, strict=True)) for x in (left, right)]
        raise ValueError(
            f"moments merge only on one grid, but these have {sizes[0]} and {sizes[1]}"
        )
    for dim in left.dims & left.coords.keys() & right.coords.keys():
        if not np.array_equal(left.coords[dim].values, right.coords[dim].values):
            raise ValueError(
                f"moments merge only on one grid, but their coordinates disagree along {dim!r}"
            )
    return a


@lru_cache(maxsize=4)
def restore(stored: str) -> Grid:
    fields = json.loads(stored)
    sizes = dict(zip(fields["dims"], fields["shape"], strict=True))
    coords = {}
    for name, x in fields["coords"].items():
        values = (
            np.array(x["text"], str)
            if "text" in x
            else np.frombuffer(base64.b64decode(x["bytes"]), x["dtype"])
        )
        shape = [sizes[d] for d in x["dims"]]
        coords[name] = Coordinate(tuple(x["dims"]), values.reshape(shape), x["attrs"])
    return Grid(fields["dim"], tuple(sizes), tuple(sizes.values()), coords)
