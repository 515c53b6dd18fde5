"""The best subsets, by a least squares fit of each one. It shares no code with xpreg."""

from itertools import combinations

import numpy as np


def all_models(
    X,
    y,
    force=(),
    exclude=(),
    groups=None,
    hierarchy=(),
    max_features=None,
    tol=1e-10,
    intercept=True,
):
    """(RSS, columns, barred) for each subset, the preferred of equals first.

    `groups` has each column's first column, and `hierarchy` pairs of those.
    """
    n, p = X.shape
    groups = list(range(p)) if groups is None else list(groups)
    if intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    norms = np.linalg.norm(X, axis=0)
    X = X / np.where(norms > 1e-12, norms, np.inf)
    forced, excluded = {groups[j] for j in force}, {groups[j] for j in exclude}
    while more := {inner for outer, inner in hierarchy if outer in forced} - forced - excluded:
        forced |= more
    free = sorted(set(groups) - forced - excluded)

    def extended(columns, terms):
        for j in (j for term in terms for j in range(p) if groups[j] == term):
            if residual(X[:, columns], X[:, j]) > 1e-13:
                columns = [*columns, j]
        return columns

    base, models = extended([], sorted(forced)), []
    most = min(n - intercept - 1, p if max_features is None else max_features)
    for terms in (x for k in range(len(free) + 1) for x in combinations(free, k)):
        if any(outer in terms and inner not in {*terms, *forced} for outer, inner in hierarchy):
            continue
        columns = extended(base, terms)
        if len(columns) <= max(most, len(base)):
            inflation = np.sum(np.linalg.pinv(X[:, columns]) ** 2, axis=1)
            rss = residual(X[:, columns], y)
            rss = rss if rss > 1e-20 * (y @ y) else 0.0
            models.append((rss, sorted(columns), bool(np.any(inflation > 1 / tol))))
    return sorted(models, key=lambda model: len(model[1]))


def residual(X, y):
    left = y - X @ np.linalg.lstsq(X, y)[0] if X.size else y
    return left @ left


def best(models, n, criterion="bic", size=None, intercept=True):
    """The best model's RSS and columns, and whether a barred one is better. None without any."""

    def score(model):
        k = len(model[1]) + intercept
        if size is not None:
            return model[0] if len(model[1]) == size else np.inf
        if criterion == "aicc":
            return model[0] * np.exp(2 * k / (n - k - 1)) if n - k > 1 else np.inf
        return model[0] * np.exp(k * (np.log(n) if criterion == "bic" else 2) / n)

    least = min(score(x) for x in models if not x[2])
    if least == np.inf:
        return None
    rss, columns, _ = next(x for x in models if not x[2] and score(x) <= least * (1 + 1e-9))
    return rss, columns, any(score(x) < least * (1 - 1e-9) for x in models)
