"""Least squares and stepwise selection in 60 digits, on the very numbers that the arrays hold."""

from decimal import Decimal, localcontext

import numpy as np


class Precise:
    """One problem. Its models are lists of columns."""

    def __init__(self, X, y, weights=None, intercept=True):
        self.n, self.p = X.shape
        self.first = [self.p + 1] if intercept else []
        exact = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])
        Z = exact(np.column_stack([X, y, np.ones(self.n)]))
        with localcontext(prec=60):
            self.gram = Z.T @ (Z if weights is None else Z * exact(weights)[:, None])

    def fit(self, model):
        """The RSS, and the coefficients with any intercept first."""
        order = [*self.first, *model, self.p]
        a = self.gram[np.ix_(order, order)]
        with localcontext(prec=60):
            for k in range(len(order) - 1):
                row = a[k] / a[k, k]
                a = a - np.outer(a[:, k], row)
                a[k] = row
        return float(a[-1, -1]), a[:-1, -1].astype(float)

    def rss(self, model):
        return self.fit(model)[0]

    def step(self, penalty, start=(), groups=None):
        """The model that R's `step` would reach if it could see every column."""
        groups = np.arange(self.p) if groups is None else np.asarray(groups)
        terms = [set(np.flatnonzero(groups == label).tolist()) for label in np.unique(groups)]

        def score(model):
            return self.n * np.log(self.rss(sorted(model))) + penalty * len(model)

        model = set(start)
        while (best := min([model, *(model ^ term for term in terms)], key=score)) != model:
            model = best
        return sorted(model)
