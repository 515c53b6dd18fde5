"""What a summary says of best subsets, and of models whose size was given."""

import numpy as np

from ..._arrays import to_numpy
from ..._status import TOO_FEW_ROWS, Status
from ..results.text import Cell, Table, shortened
from ..results.variables import held, variables
from ..tables.reader import listing
from .protocols import Searched
from .sizes import UNREACHABLE

_MOST_SIZES = 100


def title(result: Searched, criterion: str) -> str:
    """How the models were chosen, given the name of the `criterion`."""
    exhaustive = result._search == "subsets"
    if result._size is None:
        return f"{'Best subset' if exhaustive else 'Stepwise selection'} by {criterion}"
    sizes = np.unique(to_numpy(result._size))
    which = f"size {sizes[0]}" if len(sizes) == 1 else "each size"
    return f"Best subset of {which}" if exhaustive else f"Stepwise selection to {which}"


def unreached(result: Searched) -> str:
    """A line on what else `TOO_FEW_ROWS` means where a size was given, if any problem has it."""
    if result._size is None or not np.any(to_numpy(result.status) & TOO_FEW_ROWS):
        return ""
    return f"With a size, TOO_FEW_ROWS also means that {UNREACHABLE}."


def is_one_of_each(result: Searched) -> bool:
    """Whether the batch is one axis of growing sizes, as for a single problem."""
    if result._size is None or result._size.ndim != 1 or result._size.shape[0] < 2:
        return False
    return bool(np.all(np.diff(to_numpy(result._size)) > 0))


def by_size(result: Searched) -> list[Table | str]:
    """A table of the model of each size, in which the least BIC is marked."""
    found = variables(result)
    names = np.array([x.name for x in found.values()], object)
    size, status = to_numpy(result._size), to_numpy(result.status)
    header = ["size", "rss", "r2", "aic", "bic"]
    numbers = np.column_stack([to_numpy(getattr(result, x)) for x in header[1:]]).astype(float)
    ok, models = to_numpy(result.ok), held(to_numpy(result.selected), found)
    rows: list[list[Cell]] = [
        [size[i], *numbers[i], listing(list(names[models[i]]), 12)]
        if ok[i]
        else [size[i], *[None] * 4, f"failed: {Status(int(status[i])).name}"]
        for i in range(min(len(size), _MOST_SIZES))
    ]
    parts: list[Table | str] = [
        "Models" + shortened(len(rows), len(size)),
        Table([*header, "chosen"], rows),
    ]
    if ok.any():
        aic, bic = size[np.nanargmin(numbers[:, 2:], axis=0)]
        parts.append(f"AIC is least at size {aic}, and BIC at size {bic}.")
    return parts
