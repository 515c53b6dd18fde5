"""What reports and plots call the columns, the groups and the responses of a result."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, to_numpy
from ..tables.encoding import restore
from .protocols import Labelled

INTERCEPT = "(intercept)"


class Variable(NamedTuple):
    """What enters and leaves as one: a column, a factor, or a group of them."""

    name: str
    columns: list[int]


def column_names(result: Labelled) -> tuple[str, ...]:
    """The name of each of the p columns."""
    return result.names or tuple(f"x{j}" for j in range(result.selected.shape[-1]))


def term_names(result: Labelled) -> tuple[str, ...]:
    """For each of the p columns, the name of the input's column that it came from."""
    if result._terms is None:
        return column_names(result)
    return tuple(term.name for term in restore(result._terms) for _ in term.names)


def variables(result: Labelled) -> dict[int, Variable]:
    """The variables by their first columns, which is how a path refers to them."""
    terms = term_names(result)
    return _gather(terms, result._groups or range(len(terms)))


def input_columns(result: Labelled) -> dict[int, Variable]:
    """As `variables`, but with only a factor's dummies together, whatever the groups."""
    terms = term_names(result)
    return _gather(terms, terms)


def _gather(terms: tuple[str, ...], labels: Iterable[Hashable]) -> dict[int, Variable]:
    members: dict[Hashable, list[int]] = {}
    for j, label in enumerate(labels):
        members.setdefault(label, []).append(j)

    def name(columns: list[int]) -> str:
        parts = list(dict.fromkeys(terms[j] for j in columns))
        return " + ".join(parts if len(parts) <= 3 else [*parts[:2], f"{len(parts) - 2} more"])

    return {columns[0]: Variable(name(columns), columns) for columns in members.values()}


def response_names(result: Labelled) -> np.ndarray | None:
    """The name of each problem's response, (...), if y had names."""
    if result._responses is None:
        return None
    index = 0 if result._response is None else to_numpy(result._response)
    return np.array(result._responses, object)[np.broadcast_to(index, result.status.shape), ...]


def held(selected: Array, found: dict[int, Variable]) -> np.ndarray:
    """Whether the models `selected` (..., p) hold any column of each variable, (..., variables)."""
    holds = selected[..., list(found)]
    for i, variable in enumerate(found.values()):
        if len(variable.columns) > 1:
            holds[..., i] = selected[..., variable.columns].any(axis=-1)
    return holds
