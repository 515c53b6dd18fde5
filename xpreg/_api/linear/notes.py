"""The doubts that a fit may have about its input."""

from collections.abc import Mapping, Sequence

from ..._arrays import Array, is_concrete, to_numpy
from ..arguments.columns import Columns
from ..results.doubts import about_gaps, about_indexes, about_text
from ..results.gaps import heavy_gaps
from ..tables.encoding import Term


def about_terms(terms: Sequence[Term] | None) -> list[str]:
    """The notes on the columns of a table that are in a model."""
    return about_text(terms) + about_indexes(term.name for term in terms or ())


def about_deletions(given: Mapping[str, Array], columns: Columns, n: Array) -> tuple[str, ...]:
    """The note, if one is due, on the gaps in X that left the problems `n` rows."""
    if not all(map(is_concrete, [n, *given.values()])):
        return ()
    n = to_numpy(n)
    gaps = heavy_gaps(given, n, given["X"].shape[-2] - n)
    if gaps is None:
        return ()
    return (about_gaps(gaps.worst(columns), gaps.lost, gaps.rows, n.ndim > 0),)
