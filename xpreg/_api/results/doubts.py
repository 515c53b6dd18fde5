"""Notes on input that is legal, but probably not what was meant. Each is one sentence."""

from collections.abc import Iterable, Sequence

from ..._status import DataWarning, warn
from ..tables.encoding import Term
from ..tables.reader import listing
from ..tables.spelling import gap_levels, is_saved_index, lookalikes


def warn_of(notes: Sequence[str]) -> None:
    """Give the one `DataWarning` of a call, if there are `notes`."""
    if notes:
        warn("\n".join(notes), DataWarning)


def for_summary(notes: Iterable[str]) -> str:
    """The `notes` as a paragraph of a report."""
    return "\n".join(f"Warning: {note}." for note in notes)


def about_text(terms: Iterable[Term] | None) -> list[str]:
    """Text columns with a level that spells a gap, or with levels that look alike."""
    notes = []
    for term in terms or ():
        if not term.levels or term.categorical:
            continue
        if gaps := gap_levels(term.levels):
            notes.append(
                f"column {term.name!r} has {listing(gaps)} among its levels; make that a null if "
                "it marks a gap, or else make the column categorical"
            )
        if alike := lookalikes(term.levels):
            spelt = [ascii(x) if not x.isascii() else repr(x) for x in alike[0][:4]]
            more = f" (and {len(alike) - 1} more such sets)" if alike[1:] else ""
            notes.append(
                f"column {term.name!r} has the separate levels {' and '.join(spelt)}{more}; spell "
                "them alike if they are one, or else make the column categorical"
            )
    return notes


def about_indexes(chosen: Iterable[str]) -> list[str]:
    """Columns in a model that are named as saved row labels are."""
    return [
        f"column {name!r} is in the model, but it looks like an index that was saved with the "
        "table; leave it out, or rename it if it is meant"
        for name in chosen
        if is_saved_index(name)
    ]


def about_gaps(worst: Sequence[str], lost: float, rows: float, batch: bool = False) -> str:
    """That ``missing="drop"`` deleted over half the rows, for gaps in the columns `worst`."""
    return (
        f'missing="drop" deleted {lost:,.0f} of {rows:,.0f} rows{" of a problem" * batch}, mostly '
        f"for gaps in {listing(worst)}; fill those gaps, or leave out what has so many"
    )
