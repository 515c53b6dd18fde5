"""The options that replace the stepwise rule: ``direction="exhaustive"`` and `size`."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, is_concrete, is_traced, to_numpy
from ..._kernels.problem.rule import Rule, tolerances
from ..._kernels.subsets.scores import DEFAULT_TOL, usual_node_limit
from ..._status import COLLINEAR

# By criterion: the threshold at which every column enters, and none leaves of its own accord.
_OPEN = {"f": 0.0, "p": 1.0}


def settled(options: dict[str, Any]) -> dict[str, Any]:
    """The `options`, with the direction, the criterion and the thresholds that the rest imply."""
    size = _checked_size(options["size"])
    direction = options["direction"] or ("both" if size is None else "forward")
    o = options | {"size": size, "direction": direction}
    if size is not None:
        _check_against_size(o)
    if direction == "exhaustive":
        return o | {"criterion": _subset_criterion(o)}
    if size is None:
        return o | {"criterion": o["criterion"] or "f"}
    # Single columns take the same path under every criterion.
    criterion = "p" if o["criterion"] == "p" else "f"
    threshold = "enter" if direction == "forward" else "remove"
    return o | {"criterion": criterion, threshold: _OPEN[criterion], "ranking": o["criterion"]}


def _checked_size(size: Any) -> int | str | None:
    if size is None or (isinstance(size, str) and size == "each"):
        return size
    if isinstance(size, bool) or not isinstance(size, numbers.Integral):
        note = " (it sets the size of arrays, so it cannot be traced)" if is_traced(size) else ""
        kind = ValueError if isinstance(size, str) else TypeError
        raise kind(f'size must be an integer or "each", but it is {size!r}{note}')
    if int(size) < 0:
        raise ValueError(f"size must be at least 0, but it is {size}")
    return int(size)


def _check_against_size(o: dict[str, Any]) -> None:
    if o["direction"] == "both":
        raise ValueError(
            'size cannot be used with direction="both", whose path may pass a size many times; '
            'use "forward", "backward" or "exhaustive"'
        )
    _refuse(o, ("enter", "remove"), "size, which replaces the stopping rule")
    if o["size"] == "each":
        _refuse(o, ("trace",), 'size="each", whose last batch axis is the path')
    elif isinstance(most := o["max_features"], numbers.Integral) and 0 <= int(most) < o["size"]:
        raise ValueError(f"size is {o['size']}, but max_features is {most}; leave that out")


def _subset_criterion(o: dict[str, Any]) -> str:
    _refuse(
        o, ("start", "enter", "remove", "trace"), 'direction="exhaustive", which makes no moves'
    )
    if o["size"] is not None:  # At one size, every criterion prefers the least RSS.
        return "bic"
    if o["criterion"] in _OPEN:
        raise ValueError(
            f'criterion={o["criterion"]!r} cannot be used with direction="exhaustive", since it '
            'ranks moves and not models; use "bic", "aic" or "aicc", or give a size'
        )
    return o["criterion"] or "bic"


def _refuse(o: dict[str, Any], names: tuple[str, ...], other: str) -> None:
    given = [x for x in names if not (o[x] is None or (x == "trace" and not o[x]))]
    if given:
        raise ValueError(f"{' and '.join(given)} cannot be used with {other}; leave that out")


def amended(rule: Rule, o: dict[str, Any], arrays: dict[str, Array]) -> Rule:
    """The stepwise `rule`, as the `settled` options `o` change it. `arrays` hold the masks."""
    if o["direction"] == "exhaustive":
        rule = _among_subsets(rule, o, arrays)
    if (size := o["size"]) is None:
        return rule
    if rule.groups is not None and o.get("ranking") not in (None, *_OPEN):
        raise ValueError(
            f"criterion={o['ranking']!r} cannot rank groups along a path to a size; "
            'use criterion="p" or "f", or direction="exhaustive"'
        )
    if size == "each":
        most = rule.p if o["max_features"] is None else min(int(o["max_features"]), rule.p)
        return replace(rule, size=most, each_size=True)
    most = min(size, rule.max_features)
    room = rule.max_size if arrays.keys() & {"force", "start"} else max(1, most)
    return replace(rule, size=min(size, rule.p + 1), max_features=most, max_size=room)


def _among_subsets(rule: Rule, o: dict[str, Any], arrays: dict[str, Array]) -> Rule:
    free = _free_terms(rule, arrays)
    tol = DEFAULT_TOL[rule.dtype] if o["tol"] is None else float(o["tol"])
    return replace(
        rule,
        search="subsets",
        free=free,
        max_steps=usual_node_limit(len(free)) if o["max_steps"] is None else rule.max_steps,
        tol=tolerances(rule.dtype, tol, rule.untrusted_matrix),
        on_refusal=COLLINEAR,
    )


def _free_terms(rule: Rule, arrays: dict[str, Array]) -> tuple[int, ...]:
    """The first column of each term, but for those known to be forced or excluded throughout."""
    closed = np.zeros(rule.p, bool)
    for name in arrays.keys() & {"force", "exclude"}:
        if is_concrete(arrays[name]):
            closed = closed | to_numpy(arrays[name])
    first = np.arange(rule.p) if rule.groups is None else np.array(rule.groups)
    return tuple(np.unique(first[~closed.reshape(-1, rule.p).all(axis=0)]).tolist())
