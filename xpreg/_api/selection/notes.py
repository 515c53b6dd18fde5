"""What a finished search has to say about its input, for a `DataWarning` and for the summary."""

from collections.abc import Mapping

import numpy as np

from ..._arrays import Array, is_concrete, quiet, to_numpy
from ..._backends.special import f_tail
from ..._kernels.problem.rule import Rule
from ..arguments.columns import Columns
from ..results import doubts
from ..results.gaps import heavy_gaps, input_names
from ..results.variables import variables
from ..tables import keys
from ..tables.reader import listing
from ..tables.spelling import is_saved_index
from .protocols import Searched

_STRONG = 1e-4  # A group with a smaller p-value should not stay out unremarked.


def notes_on(
    result: Searched, arrays: Mapping[str, Array], columns: Columns, rule: Rule
) -> tuple[str, ...]:
    """The notes that a result stores. If its values are not known yet, those that need none."""
    notes = []
    if columns.terms is not None:
        notes += doubts.about_text(columns.terms[i] for i in columns.in_play(arrays.get("exclude")))
    notes += _backwards_in_time(result)
    if not rule.forward:
        notes += _too_few_rows(result, arrays, columns)
    # Under `jax.grad` the status has values, though the numbers have none.
    if result.status.size and all(map(is_concrete, (result.df, result.f_ratio, *arrays.values()))):
        if result.n_dropped is not None:
            notes += _dropped_rows(result, arrays, columns)
        if rule.criterion == "f" and rule.groups is not None:
            threshold = to_numpy(arrays["enter" if rule.forward else "remove"])
            notes += _strong_groups(result, threshold, rule)
    return tuple(notes)


def all_notes(result: Searched) -> list[str]:
    """The stored notes, and those that the chosen columns give."""
    suspects = [j for j, name in enumerate(result.names or ()) if is_saved_index(name)]
    if not (suspects and result.names and is_concrete(result.selected)):
        return list(result._notes)
    selected = to_numpy(result.selected)
    chosen = [result.names[j] for j in suspects if selected[..., j].any()]
    return [*result._notes, *doubts.about_indexes(chosen)]


def _backwards_in_time(result: Searched) -> list[str]:
    axis = keys.restore(result._axis) if result._axis else None
    if axis is None or axis.rows is None:
        return []
    (times,) = axis.rows.values()
    if times.dtype.kind != "M":
        return []
    codes = np.zeros(len(times), int) if axis.codes is None else axis.codes
    order = np.argsort(codes, kind="stable")
    codes, times = codes[order], times[order]
    # An hour that the clocks repeat is no disorder.
    back = (np.diff(codes) == 0) & (codes[1:] >= 0) & (np.diff(times) < -np.timedelta64(1, "h"))
    if not back.any():
        return []
    return [
        f"the index goes back in time after {keys.shown(times[np.argmax(back)])}, but windows "
        "follow the order of the rows, so some hold later rows than the one they end at; sort the "
        "rows by time, or pass by if they are several series"
    ]


def _dropped_rows(result: Searched, arrays: Mapping[str, Array], columns: Columns) -> list[str]:
    batch = result.status.ndim > 0
    if "X" in arrays:
        gaps = heavy_gaps(arrays, result.n, result.n_dropped)
        return [doubts.about_gaps(gaps.worst(columns), gaps.lost, gaps.rows, batch)] if gaps else []
    n, dropped = to_numpy(result.n).ravel(), to_numpy(result.n_dropped).ravel()
    i = np.argmax(dropped - n)
    if columns.gappy and dropped[i] > n[i]:
        return [doubts.about_gaps(columns.gappy, dropped[i], dropped[i] + n[i], batch)]
    return []


def _too_few_rows(result: Searched, arrays: Mapping[str, Array], columns: Columns) -> list[str]:
    """A backward search never looks at the columns that did not fit into its first model."""
    masks = [arrays.get(x, np.zeros(columns.p, bool)) for x in ("start", "force", "exclude")]
    n = _observations(result, arrays)
    if not all(map(is_concrete, (n, *masks))):
        return []
    start, force, exclude = map(to_numpy, masks)
    wanted = (start | force) & ~exclude
    # Of several factors with a dummy for every level, each but the first has one to spare.
    spare = max(0, sum(term.full for term in columns.terms or ()) - 1)
    size, n = np.broadcast_arrays(wanted.sum(axis=-1) - spare, to_numpy(n))
    least = 1 + result._has_intercept  # With fewer, the problem fails.
    short = (least <= n) & (n < least + size)
    if not short.any():
        return []
    i = np.unravel_index(np.argmax(short), short.shape)
    last = np.flatnonzero(np.broadcast_to(wanted, (*short.shape, columns.p))[i])[-1:]
    where = "" if short.all() else f" in {short.mean():.0%} of the problems"
    return [
        f"{float(n[i]):,g} rows are too few for a backward search from {size[i]:,} columns"
        f"{where}, so some, such as {listing(input_names(columns, last))}, may never have been in "
        'the model; use direction="both", or exclude columns'
    ]


def _observations(result: Searched, arrays: Mapping[str, Array]) -> Array:
    """Each problem's n; from the input if that tells, so as not to wait for a device."""
    if "X" not in arrays:
        return arrays["n"]
    deletes = "weights" in arrays or result.n_dropped is not None
    if "frequencies" in arrays or (deletes and is_concrete(result.n)):
        return result.n
    return np.asarray(arrays["X"].shape[-2])  # If rows are deleted unseen, this is an upper bound.


def _strong_groups(result: Searched, threshold: np.ndarray, rule: Rule) -> list[str]:
    """Groups that the F threshold keeps out, though it would let in a column with their p-value."""
    f, rank, selected = map(to_numpy, (result.f_ratio, result._f_df, result.selected))
    if not ((rank > 1) & ~selected).any():
        return []
    with quiet():
        # The normal approximation overstates the evidence, so this misses none.
        suspect = (rank > 1) & (f <= threshold[..., None]) & ((f - 1) * np.sqrt(rank / 2) > 3.7)
    if not (suspect & ~selected).any():
        return []
    strong = {}
    df, threshold = np.broadcast_arrays(to_numpy(result.df), threshold)
    found = variables(result)
    inside = {j: selected[..., variable.columns].any(axis=-1) for j, variable in found.items()}
    for j, part in rule.hierarchy or ():  # No threshold lets a term in without its parts.
        suspect[..., j] &= inside[part]
    for j, variable in found.items():
        out = suspect[..., j] & ~inside[j]
        if out.any():
            r = rank[..., j][out]
            p = f_tail(f[..., j][out].astype(float), r, df[out] - r)
            p = p[p < np.minimum(_STRONG, f_tail(threshold[out], 1, df[out] - 1))]
            if p.size:
                strong[variable.name] = p.min()
    if not strong:
        return []
    return [
        f"the F threshold, which ignores a group's df, leaves out {listing(list(strong))}"
        f"{' in some problems' * (df.ndim > 0)} in spite of a p-value of "
        f'{min(strong.values()):.1g}; use criterion="p"'
    ]
