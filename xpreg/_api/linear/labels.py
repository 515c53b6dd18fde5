"""How the labels of a `LinearModel`'s columns and rows follow its adds and drops."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from ..._arrays import Array, is_concrete, to_numpy
from ..tables.encoding import Stored, Term, restore, store


class Labels(NamedTuple):
    """What is known of the tables that a model came from; None for whatever is not."""

    names: tuple[str, ...] | None
    terms: Stored | None  # Those that still have a column in `names`.
    checksum: int | None  # Of the rows' labels.

    def with_rows(self, checksum: int | None) -> Self:
        """Take on the `checksum` of a new column's index, which must agree with any earlier one."""
        if self.checksum is None:
            return self._replace(checksum=checksum)
        if checksum not in (None, self.checksum):
            raise ValueError(
                "the indexes of x and of the model's rows disagree, so their rows may not match; "
                "align them with x.loc[X.index], or pass x.to_numpy() to pair the rows by position"
            )
        return self

    def with_term(self, term: Term, p: int) -> Self:
        """The labels once `term` has been added to `p` columns."""
        if self.names is None and (p or not term.name):
            return self
        names, terms = self.names or (), restore(self.terms or ())
        taken = {name for old in terms for name in (old.name, *old.names)}
        if not term.name:
            spare = (f"(unnamed {i})" for i in itertools.count(1))
            term = term._replace(name=next(name for name in spare if name not in taken))
        if clash := taken.intersection([term.name, *term.names]):
            raise ValueError(
                f"the model already has a column named {min(clash)!r}, and predict could not tell "
                "the two apart; rename x"
            )
        return self._replace(names=(*names, *term.names), terms=store([*terms, term]))

    def has_every_level(self, held: np.ndarray) -> bool:
        """Whether the columns `held` (p,) include a dummy for each level of some factor."""
        names = set(itertools.compress(self.names or (), held))
        return any(term.full and names.issuperset(term.names) for term in restore(self.terms or ()))

    def without(self, j: Array) -> Self:
        """The labels once column `j` has been dropped."""
        if self.names is None:
            return self
        p = len(self.names)
        if not is_concrete(j) or len(places := np.unique(to_numpy(j).astype(int) % p)) != 1:
            return self._replace(names=None, terms=None)
        names = tuple(name for i, name in enumerate(self.names) if i != places[0])
        left = set(names)
        terms = (term for term in restore(self.terms or ()) if not left.isdisjoint(term.names))
        return self._replace(names=names, terms=store(terms))
