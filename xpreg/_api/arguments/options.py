"""The options of a search: their names, defaults, documentation and checks."""

import inspect
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar, get_args

import numpy as np

from ..._arrays import Array, is_concrete, is_traced, namespace, to_numpy
from ..._backends.request import Request
from ..._kernels.problem.rule import Rule, tolerances, usual_step_limit
from ..._kernels.problem.work import Kernel
from ..._kernels.sums.sources import SOURCES
from ..._status import COLLINEAR, UNRESOLVED
from ..tables.formulas import has_intercept
from ..tables.grids import aligned_option, is_data_array
from . import sizes
from .columns import Columns
from .hierarchy import Groups, Pairs, implied, never_move, structure
from .inputs import as_real, batch_shape, likeliest

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The keyword arguments that every search takes."""

    criterion: Literal["f", "p", "aic", "aicc", "bic"] | None
    enter: float | Array | None
    remove: float | Array | None
    direction: Literal["both", "forward", "backward", "exhaustive"] | None
    size: int | Literal["each"] | None
    start: str | int | Sequence[int | str] | Array | None
    force: str | int | Sequence[int | str] | Array | None
    exclude: str | int | Sequence[int | str] | Array | None
    groups: Sequence[Hashable] | Array | None
    hierarchy: Mapping[Any, Any] | bool | None
    max_features: int | None
    max_steps: int | None
    tol: float | None
    trace: bool
    backend: Literal["numpy", "jax", "cupy", "auto"] | None
    kernel: Literal["auto", "portable", "compiled"]
    threads: int | None
    progress: bool


_DEFAULTS: dict[str, Any] = dict.fromkeys(Options.__annotations__) | {
    "criterion": "f",
    "direction": "both",
    "trace": False,
    "kernel": "auto",
    "progress": False,
}
_IMPLIED = dict.fromkeys(("criterion", "direction"))  # Unless given, they may follow other options.

_CHOICES = {
    name: (*get_args(get_args(Options.__annotations__[name])[0]), None)
    for name in ("criterion", "direction", "backend")
}
_CHOICES["kernel"] = get_args(Options.__annotations__["kernel"])

_DOC = """\
criterion : {"f", "p", "aic", "aicc", "bic"}, default "f"
    An exhaustive search has the default "bic".
    With "f" and "p", forward and backward steps take turns, and compare an F ratio or its
    p-value with `enter` and `remove`. With the others, each step makes the one add or drop
    that lowers the criterion most.
enter, remove : float or array_like (...), optional
    The thresholds, for all problems or for each. For "f" they default to 4 and to `enter`;
    for "p", to 0.05 and to ``max(enter, 0.10)``. A pair that could cycle is refused.
direction : {"both", "forward", "backward", "exhaustive"}, default "both"
    With a `size`, the default is "forward". "exhaustive" finds the best of all subsets.
size : int or "each", optional
    The number of columns wanted, in place of a stopping rule. "each" adds a last batch axis for
    sizes 0 to `max_features` or p. A size that cannot be reached fails its problem.
start : {"empty", "full"} or columns, optional
    The first model: empty by default, or full when the direction is backward.
force, exclude : columns, optional
    Columns that enter first and never leave, and columns that are never looked at. Columns
    are given by indices, by names, or by a boolean mask (..., p).
groups : sequence of p labels, optional
    Columns with equal labels enter and leave together.
hierarchy : mapping or bool, optional
    The terms that each term contains, as in ``{"ab": ["a", "b"]}``, by names or indices. A term
    enters only when those are in, and they stay while it does. True takes it from the formula,
    and is a formula's default.
max_features : int, optional
    The most columns in a model. A larger starting model sheds its weakest.
max_steps : int, optional
    The most adds and drops. By default, five for each column that a model could hold, plus 20.
    For an exhaustive search, the most nodes of its tree; by default up to 16 million.
tol : float, optional
    No variance inflation factor may pass ``1 / tol``. By default 1e-6, or 1e-4 in float32.
    For an exhaustive search in float64, 1e-10.
trace : bool, default False
    Keep every move in `Selection.path`.
backend : {"numpy", "jax", "cupy", "auto"}, optional
    Where to compute; by default, where the input is. "auto" takes a GPU if that pays.
    The result is always in the input's library.
kernel : {"auto", "portable", "compiled"}, default "auto"
    "auto" takes the compiled kernel if the work repays loading or compiling it.
threads : int, optional
    CPU threads. By default, as many as the process has cores.
progress : bool, default False
    Show a progress bar. It needs tqdm.
"""


def with_options(function: _Function) -> _Function:
    """Spell out ``**options`` in the signature, and at {options} in the docstring."""
    signature = inspect.signature(function)
    spelt = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=kind
        )
        for name, kind in Options.__annotations__.items()
    ]
    own = [x for x in signature.parameters.values() if x.kind != x.VAR_KEYWORD]
    vars(function)["__signature__"] = signature.replace(parameters=own + spelt)
    function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", _DOC.rstrip())
    return function


class Parsed(NamedTuple):
    """Checked options."""

    rule: Rule
    arrays: dict[str, Array]  # The options that may differ by problem.
    request: Request


def parse(
    options: Options,
    columns: Columns,
    *,
    dtype: str,
    source: str = "sums",
    intercept: bool = True,
    rows: int | None = None,
    ddof: float = 1.0,
    drop_missing: bool = False,
) -> Parsed:
    """Check the options of a search over `columns`, in a design of so many `rows` if known.

    `source` names the kind of input, among the `SOURCES`: "rows", "cov", "sums" or "scores".
    """
    o = sizes.settled(_with_defaults(on_grid(options, columns)))
    if columns.p < 1:
        raise ValueError("there must be at least one column to select from, but there are none")
    groups, hierarchy = structure(columns, o)
    arrays = _thresholds(o) | _masks(o, columns, groups, hierarchy)

    rank = columns.p if rows is None else max(1, min(columns.p, rows))
    most = whole_number("max_features", o["max_features"], 0, rank)
    if (
        is_concrete(force := arrays.get("force"))
        and force is not None
        and o["max_features"] is not None
    ):
        forced = int(np.max(force.sum(axis=-1), initial=0))
        if forced > most:
            raise ValueError(f"max_features is {most}, but {forced} columns are forced; raise it")
    tol = o["tol"]
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < 1):
        raise ValueError(f"tol must be a number between 0 and 1, such as 1e-6, but it is {tol!r}")
    has_rows = SOURCES[source].rows is not None
    untrusted = SOURCES[source].response_column is not None
    rule = Rule(
        p=columns.p,
        dtype=dtype,
        criterion=o["criterion"],
        forward=o["direction"] != "backward",
        backward=o["direction"] != "forward",
        intercept=switch("intercept", intercept) and has_intercept(columns.terms),
        max_features=min(most, rank),
        max_size=rank if "force" in arrays or "start" in arrays else max(1, min(most, rank)),
        max_steps=min(
            whole_number("max_steps", o["max_steps"], 0, usual_step_limit(rank)), 2**31 - 1
        ),
        trace=switch("trace", o["trace"]),
        tol=tolerances(dtype, None if tol is None else float(tol), untrusted),
        untrusted_matrix=untrusted,
        on_refusal=0 if tol is not None else UNRESOLVED if has_rows else COLLINEAR,
        on_tiny_rss=UNRESOLVED if has_rows else 0,
        source=source,
        ddof=ddof,
        drop_missing=drop_missing,
        groups=groups,
        hierarchy=hierarchy,
        fixed_groups=never_move(groups, arrays),
    )
    rule = sizes.amended(rule, o, arrays)
    if source == "scores" and rule.search == "stepwise":
        rule = replace(rule, lenient=True)
    return Parsed(rule, arrays, _request(o))


def on_grid(options: Mapping[str, Any], columns: Columns) -> Mapping[str, Any]:
    """The options, with the axes of any DataArray in the order of the batch's."""
    if columns.grid is None:
        return options
    names = columns.terms and [term.name for term in columns.terms]
    return {
        name: aligned_option(name, x, columns.grid, names or None) if is_data_array(x) else x
        for name, x in options.items()
    }


def _request(o: dict[str, Any]) -> Request:
    threads = whole_number("threads", o["threads"], 1, 0) or None
    request = Request(o["backend"], o["kernel"], threads, switch("progress", o["progress"]))
    if isinstance(kernel := o["kernel"], Kernel):  # A test has picked it from the catalogue.
        return request._replace(kernel=kernel.family, by_name=kernel.name)
    return request


def _with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in options.items():
        if name not in _DEFAULTS:
            close = likeliest(name, _DEFAULTS)
            hint = (
                f"did you mean {close!r}?" if close else f"the options are {', '.join(_DEFAULTS)}"
            )
            raise TypeError(f"unknown option {name!r}; {hint}")
        if name in _CHOICES and not isinstance(value, Kernel):
            one_of(name, value, _CHOICES[name])
    return _DEFAULTS | _IMPLIED | dict(options)


def one_of(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but it is {value!r}"
        )


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool):
        raise TypeError(f"{name} must be True or False, but it is {value!r}")
    return bool(value)


def whole_number(name: str, value: Any, least: int, default: int) -> int:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        note = " (it sets the size of arrays, so it cannot be traced)" if is_traced(value) else ""
        raise TypeError(f"{name} must be an integer, but it is {value!r}{note}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}")
    return int(value)


def _thresholds(o: dict[str, Any]) -> dict[str, Array]:
    criterion = o["criterion"]
    given = {name: as_real(name, o[name]) for name in ("enter", "remove") if o[name] is not None}
    if criterion not in ("f", "p"):
        if given:
            raise ValueError(
                f"{' and '.join(given)} cannot be used with criterion={criterion!r}, which has no "
                'thresholds; leave them out, or use criterion="f" or "p"'
            )
        return {}
    for name, x in given.items():
        if is_concrete(x):
            given[name] = x = to_numpy(x).astype(np.float64, copy=False)
            if (wrong := x[~((x >= 0) & (x <= (np.inf if criterion == "f" else 1)))]).size:
                kind = "an F ratio, 0 or more" if criterion == "f" else "a probability, from 0 to 1"
                raise ValueError(
                    f"with criterion={criterion!r}, {name} must be {kind}, not {wrong[0]}"
                )

    enter = given.get("enter", np.asarray(4.0 if criterion == "f" else 0.05))
    remove = given.get(
        "remove", enter if criterion == "f" else namespace(enter).maximum(enter, 0.10)
    )
    if (
        "remove" in given
        and o["direction"] == "both"
        and is_concrete(enter)
        and is_concrete(remove)
    ):
        batch_shape(enter=enter.shape, remove=remove.shape)
        cycles = remove > enter if criterion == "f" else remove < enter
        if cycles.any():
            pair = [np.broadcast_to(x, cycles.shape)[cycles][0] for x in (enter, remove)]
            raise ValueError(
                f"with enter={pair[0]} and remove={pair[1]} a column could enter and leave "
                f"for ever; remove must be at {'most' if criterion == 'f' else 'least'} enter"
            )
    return {"enter": enter, "remove": remove}


def _masks(o: dict[str, Any], columns: Columns, groups: Groups, pairs: Pairs) -> dict[str, Array]:
    start = o["start"]
    if o["direction"] != "backward" and start is o["force"] is o["exclude"] is None:
        return {}
    if start is None:
        start = "full" if o["direction"] == "backward" else "empty"
    preset = isinstance(start, str) and start in ("empty", "full")
    if isinstance(start, str) and not preset and columns.names is None:
        raise ValueError(f"start must be 'empty', 'full' or some columns, but it is {start!r}")
    picks = {"force": o["force"], "exclude": o["exclude"], "start": None if preset else start}
    masks: dict[str, Array] = {
        name: implied(name, mask, groups, pairs)
        for name, value in picks.items()
        if (mask := columns.mask(name, value)) is not None
    }
    batch_shape(**{name: tuple(x.shape[:-1]) for name, x in masks.items()})
    for name in ("force", "start"):
        pair = [masks[key] for key in (name, "exclude") if key in masks and is_concrete(masks[key])]
        if len(pair) == 2 and (both := pair[0] & pair[1]).any():
            j = int(np.nonzero(both)[-1][0])
            column = j if columns.names is None else repr(columns.names[j])
            how = ", counting what the hierarchy implies" if pairs else ""
            raise ValueError(
                f"column {column} is in both {name} and exclude{how}; take it out of one"
            )
    if preset and start == "full":
        masks["start"] = np.ones(columns.p, bool)
    return masks
