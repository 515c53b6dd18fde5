"""The option ``hierarchy``: which terms contain which, and what that implies for the masks."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ..._arrays import Array, asarray_like, is_concrete, namespace, to_numpy
from ..tables.encoding import owners
from .columns import Columns, whole_groups

Groups = tuple[int, ...] | None
Pairs = tuple[tuple[int, int], ...] | None


def structure(columns: Columns, options: Mapping[str, Any]) -> tuple[Groups, Pairs]:
    """`Rule.groups` and `Rule.hierarchy`. The pairs are sorted, and closed under containment."""
    groups, value = columns.groups(options.get("groups")), options.get("hierarchy")
    if follows_formula(value) and columns.terms and columns.terms[0].formula:
        value = {term.name: term.parts for term in columns.terms if term.parts}
    if isinstance(value, bool | np.bool) and value:
        raise ValueError(
            "hierarchy=True takes the hierarchy of a formula, but there is no formula; "
            'say which terms contain which, as in hierarchy={"ab": ["a", "b"]}'
        )
    if value is None or isinstance(value, bool | np.bool):
        return groups, None
    if not isinstance(value, Mapping):
        raise TypeError(
            "hierarchy must map each term to the terms that it contains, "
            f'as in {{"ab": ["a", "b"]}}, but it is {value!r}'
        )
    leaders = groups or tuple(range(columns.p))
    pairs = _closed(_direct_parts(value, columns, leaders), columns)
    return (leaders, pairs) if pairs else (groups, None)


def follows_formula(hierarchy: Any) -> bool:
    """Whether this value of the option asks for the hierarchy of a formula, if there is one."""
    return hierarchy is None or (isinstance(hierarchy, bool | np.bool) and bool(hierarchy))


def implied(option: str, mask: Array | None, groups: Groups, pairs: Pairs) -> Array | None:
    """The columns that ``force``, ``start`` or ``exclude`` stands for, if it picks `mask`.

    A term brings the terms that it contains into the model, and keeps out those that contain it.
    """
    mask = whole_groups(mask, groups)
    if mask is None or pairs is None:
        return mask
    cause, effect = np.transpose(pairs)[:: -1 if option == "exclude" else 1]
    # Each pair is one more column, which has the value of its cause and the group of its effect.
    xp, p = namespace(mask), mask.shape[-1]
    longer = xp.concat([mask, xp.take(mask, asarray_like(cause, mask), axis=-1)], axis=-1)
    return whole_groups(longer, (*(groups or ()), *effect.tolist()))[..., :p]  # type: ignore[index]


def never_move(groups: Groups, masks: Mapping[str, Array]) -> bool:
    """Whether every problem is known to force or exclude each group of several columns."""
    if groups is None:
        return False
    settled = np.bincount(groups)[list(groups)] == 1
    for name in ("force", "exclude"):
        if name in masks and is_concrete(masks[name]):
            settled = settled | to_numpy(masks[name])
    return bool(settled.all())


def _direct_parts(
    value: Mapping[Any, Any], columns: Columns, leaders: Sequence[int]
) -> dict[int, set[int]]:
    """For each group that the caller lists, the other groups that it is said to contain."""
    position = _first_columns(columns)

    def picked(items: Any) -> set[int]:
        names = items if isinstance(items, list | tuple) else [items]
        if all(isinstance(name, str) and name in position for name in names):
            return {position[name] for name in names}  # A formula has thousands of these.
        if not is_concrete(items):
            raise TypeError("hierarchy shapes the computation, so it cannot be traced")
        mask = columns.mask("hierarchy", items)
        if mask is not None and mask.ndim > 1:
            raise ValueError("hierarchy must be the same for all the problems of a batch")
        return set() if mask is None else set(np.flatnonzero(to_numpy(mask)).tolist())

    parts: dict[int, set[int]] = {}
    for key, items in value.items():
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise TypeError(f"each key of hierarchy must be one name or index, not {key!r}")
        whole, own = min(picked(key)), picked(items)
        if whole in own:
            raise ValueError(f"hierarchy says that {_name(whole, columns)} contains itself")
        term = leaders[whole]
        # A part in the term's own group moves with it anyway.
        parts.setdefault(term, set()).update({leaders[j] for j in own} - {term})
    return parts


def _closed(parts: dict[int, set[int]], columns: Columns) -> Pairs:
    """The pairs (term, part), counting the parts of parts."""
    try:
        order = list(TopologicalSorter(parts).static_order())
    except CycleError as error:
        circle = ", which contains ".join(_name(j, columns) for j in error.args[1][-2::-1])
        raise ValueError(
            f"hierarchy goes in a circle: {_name(error.args[1][-1], columns)} contains {circle}"
        ) from None
    every: dict[int, set[int]] = {}
    for term in order:
        direct = parts.get(term, set())
        every[term] = direct.union(*(every[part] for part in direct))
    return tuple(sorted((term, part) for term in every for part in every[term]))


def _first_columns(columns: Columns) -> dict[str, int]:
    """The first column of each term that has a name."""
    if columns.terms is None:
        return {name: j for j, name in enumerate(columns.names or ())}
    firsts = np.unique(owners(columns.terms), return_index=True)[1].tolist()
    return {term.name: j for term, j in zip(columns.terms, firsts, strict=True)}


def _name(j: int, columns: Columns) -> str:
    if columns.terms is not None:
        return repr(columns.terms[owners(columns.terms)[j]].name)
    return f"column {j}" if columns.names is None else repr(columns.names[j])
