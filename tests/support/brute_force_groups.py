"""Stepwise selection among groups, by refitting every candidate. It shares no code with xpreg."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import stats

from brute_force import Fits


def stepwise(
    X, y, groups, *, weights=None, frequencies=None, intercept=True, criterion="f", enter=None,
    remove=None, direction="both", start=None, force=(), exclude=(), max_features=np.inf,
    max_steps=np.inf, tol=1e-6, hierarchy=None,
):  # fmt: skip
    """One problem. A group goes by its first column; `moves` lists (group, +1 or -1, F, RSS)."""
    p, groups = X.shape[1], list(groups)
    group_of = [groups.index(label) for label in groups]
    if enter is None:
        enter = 4 if criterion == "f" else 0.05
    if remove is None:
        remove = enter if criterion == "f" else max(enter, 0.1)
    if start is None:
        start = "full" if direction == "backward" else "empty"
    start = {"full": range(p), "empty": ()}[start] if isinstance(start, str) else start
    start, force, exclude = ({group_of[j] for j in x} for x in (start, force, exclude))
    direct = {(group_of[g], group_of[h]) for g, own in (hierarchy or {}).items() for h in own}

    def parts(g):
        return {k for whole, h in direct if whole == g for k in {h} | parts(h)}

    exclude |= {g for g in group_of if parts(g) & exclude}
    start, force = (x.union(*map(parts, x)) for x in (start, force))
    fits = Fits(
        np.where(np.isin(group_of, list(exclude)), 0, X), y, weights, frequencies, intercept
    )

    fits.rss, fits.inflation = cache(fits.rss), cache(fits.inflation)
    terms, model, moves = [], frozenset(), []  # The groups in order of entry, and the columns.

    def extended(columns, by, most=np.inf):
        for j in (j for g in by for j in range(p) if group_of[j] == g):
            room = len(columns) < min(most, fits.n - intercept)
            if room and fits.varies[j] and fits.inflation(columns | {j}) * tol <= 1:
                columns |= {j}
        return columns

    def after(g):
        if g not in terms:
            return extended(model, [g])
        kept = frozenset(j for j in model if group_of[j] != g)
        return extended(kept, [h for h in terms if h != g], most=len(model))

    def test(g):
        """The F ratio of a group's move, and its two df."""
        small, big = (after(g), model) if g in terms else (model, after(g))
        rank, df = len(big) - len(small), fits.df(big)
        return (fits.f(small, big) / rank if rank and df >= 1 else np.nan), rank, df

    def evidence(g):
        """It is above the threshold's if the larger model is the better."""
        if criterion == "f":
            return test(g)[0]
        if criterion == "p":
            return -stats.f.logsf(*test(g))
        value = fits.criterion(criterion, after(g))
        return value if g in terms else -value

    def threshold(adding):
        if criterion in ("f", "p"):
            value = enter if adding else remove
            return value if criterion == "f" else -np.log(value)
        return fits.criterion(criterion, model) * (-1 if adding else 1)

    def first_best(scores):
        top = max(scores.values(), default=0)
        return next((g for g in sorted(scores) if scores[g] >= top - 1e-11 * abs(top)), None)

    def to_add():
        if direction == "backward" or fits.rss(model) < 1e-20:
            return None
        able = (g for g in set(group_of) - set(terms) if len(after(g)) <= max_features)
        able = (g for g in able if parts(g) <= set(terms))
        g = first_best({g: evidence(g) for g in able if not np.isnan(test(g)[0])})
        return g if g is not None and evidence(g) > threshold(True) else None

    def free():
        return set(terms).difference(force, *map(parts, terms))

    def to_drop():
        g = first_best({g: -evidence(g) for g in free() if test(g)[1]})
        if g is None or len(model) > max_features:
            return g
        return g if direction != "forward" and evidence(g) < threshold(False) else None

    def redundant():
        for g in reversed(terms):
            if g in free() and not test(g)[1]:
                spanned = fits.rss(after(g)) <= fits.rss(model) + 1e-12
                if len(model) > max_features or (direction != "forward" and spanned):
                    return g
        return None

    def move(g):
        nonlocal model
        if g is None or len(moves) >= max_steps:
            return False
        f, model = test(g)[0], after(g)
        terms.remove(g) if g in terms else terms.append(g)
        moves.append((g, 1 if g in terms else -1, f, fits.rss(model) * fits.tss))
        move(redundant())
        return True

    queue = [*sorted(force), *sorted(start - force)]
    needed = set().union(*map(parts, set(group_of) - exclude))
    while queue:
        queue.remove(g := next(g for g in queue if not parts(g) & set(queue)))
        f, rank, _ = test(g)
        if parts(g) <= set(terms) and (not np.isnan(f) or (g in needed and not rank)):
            model = after(g)
            terms.append(g)
    move(redundant())
    if criterion in ("f", "p"):
        while move(to_add()) | move(to_drop()):
            pass
    else:
        while choices := [g for g in (to_drop(), to_add()) if g is not None]:
            if not move(min(choices, key=lambda g: fits.criterion(criterion, after(g)))):
                break

    coef, stderr, constant, constant_stderr = fits.table(model)
    tests = {g: test(g) for g in set(group_of)}
    f_ratio, rank, df = np.array([tests[g] for g in group_of]).T
    return SimpleNamespace(
        selected=np.isin(np.arange(p), list(model)), coef=coef, stderr=stderr, f_ratio=f_ratio,
        pvalue=stats.f.sf(f_ratio, rank, df), intercept=constant, intercept_stderr=constant_stderr,
        rss=fits.rss(model) * fits.tss, r2=1 - fits.rss(model), df=fits.df(model), n=fits.n,
        moves=moves,
    )  # fmt: skip
