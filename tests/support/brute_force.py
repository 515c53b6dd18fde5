"""Stepwise selection by refitting every candidate model. It shares no code with xpreg."""

from types import SimpleNamespace

import numpy as np
from scipy import stats


class Fits:
    """Least squares fits of y on any set of columns."""

    def __init__(self, X, y, weights=None, frequencies=None, intercept=True):
        ones = np.ones(len(y))
        count = ones if frequencies is None else np.asarray(frequencies, float)
        w = count * (ones if weights is None else weights)
        self.X, self.y, self.w = X[w > 0].astype(float), y[w > 0].astype(float), w[w > 0]
        self.n, self.intercept = count[w > 0].sum(), intercept
        data = np.column_stack([self.X, self.y])
        self.mean = np.zeros(data.shape[1])
        for _ in range(2 * intercept):
            self.mean += np.average(data - self.mean, axis=0, weights=self.w)
        data = (data - self.mean) * np.sqrt(self.w)[:, None]
        self.norm = np.linalg.norm(data, axis=0)
        self.varies = self.norm > 1e-14 * np.abs(self.mean) * np.sqrt(self.w.sum())
        self.unit = data / np.where(self.varies, self.norm, np.inf)
        self.tss = self.norm[-1] ** 2
        self._residuals = {}

    def df(self, model):
        return self.n - self.intercept - len(model)

    def residual(self, model):
        if (key := frozenset(model)) not in self._residuals:
            Q = np.linalg.qr(self.unit[:, sorted(model)]).Q
            self._residuals[key] = self.unit[:, -1] - Q @ (Q.T @ self.unit[:, -1])
        return self._residuals[key]

    def rss(self, model):
        """As a share of the total sum of squares."""
        return (self.residual(model) ** 2).sum()

    def change(self, model, j):
        """The fall in RSS when column j moves, without the cancellation of a difference."""
        size = ((self.residual(model) - self.residual(model ^ {j})) ** 2).sum()
        return -size if j in model else size

    def f(self, small, big):
        floored = max(self.rss(big), 32 * np.finfo(float).eps)
        return max(self.rss(small) - self.rss(big), 0) * self.df(big) / floored

    def inflation(self, model):
        _, s, vt = np.linalg.svd(self.unit[:, sorted(model)], full_matrices=False)
        return ((vt / np.maximum(s, 1e-100)[:, None]) ** 2).sum(axis=0).max()

    def admits(self, model, j, tol):
        return self.varies[j] and self.df(model) >= 2 and self.inflation(model | {j}) * tol <= 1

    def criterion(self, name, model):
        n, k = self.n, len(model) + self.intercept
        aicc = 2 * k + 2 * k * (k + 1) / (n - k - 1) if n - k - 1 > 0 else np.inf
        penalty = {"aic": 2 * k, "bic": np.log(n) * k, "aicc": aicc}[name]
        return n * np.log(max(self.rss(model), 32 * np.finfo(float).eps)) + penalty

    def table(self, model):
        """Coefficients and standard errors for all p columns, then the intercept's."""
        columns, p = sorted(model), self.X.shape[1]
        inverse = np.linalg.pinv(self.unit[:, columns], rcond=0) / self.norm[columns, None]
        coef, stderr = np.zeros(p), np.zeros(p)
        coef[columns] = inverse @ self.unit[:, -1] * self.norm[-1]
        mse = self.rss(model) * self.tss / self.df(model)
        stderr[columns] = np.sqrt(mse * (inverse**2).sum(axis=1))
        leverage = self.intercept / self.w.sum() + ((self.mean[columns] @ inverse) ** 2).sum()
        intercept = self.mean[-1] - self.mean[columns] @ coef[columns]
        return coef, stderr, intercept, np.sqrt(mse * leverage)


def stepwise(
    X, y, *, weights=None, frequencies=None, intercept=True, criterion="f", enter=None,
    remove=None, direction="both", start=None, force=(), exclude=(), max_features=np.inf,
    max_steps=np.inf, tol=1e-6,
):  # fmt: skip
    """One problem. `moves` lists (column, +1 or -1, F, RSS)."""
    p = X.shape[1]
    X = np.where(np.isin(np.arange(p), exclude), 0, X)
    fits = Fits(X, y, weights, frequencies, intercept)
    if enter is None:
        enter = 4 if criterion == "f" else 0.05
    if remove is None:
        remove = enter if criterion == "f" else max(enter, 0.1)
    if start is None:
        start = "full" if direction == "backward" else "empty"
    start = {"full": range(p), "empty": ()}[start] if isinstance(start, str) else start

    model, moves = set(), []
    for j in [*sorted(force), *sorted(start)]:
        if j not in model and fits.admits(model, j, tol):
            model.add(j)

    def best(trials):
        """The first of the columns whose move leaves the least RSS."""
        fall = {j: fits.change(model, j) for j in trials}
        top = max(fall.values(), default=0)
        return next((j for j in sorted(fall) if fall[j] >= top - 1e-9 * abs(top) - 1e-24), None)

    def prefers_larger(small, big, threshold):
        if criterion == "f":
            return fits.f(small, big) > threshold
        if criterion == "p":
            return stats.f.sf(fits.f(small, big), 1, fits.df(big)) < threshold
        return fits.criterion(criterion, big) < fits.criterion(criterion, small)

    def to_add():
        if direction == "backward" or len(model) >= max_features or fits.rss(model) < 1e-20:
            return None
        j = best(j for j in range(p) if j not in model and fits.admits(model, j, tol))
        return j if j is not None and prefers_larger(model, model | {j}, enter) else None

    def to_drop():
        j = best(model - set(force))
        if j is None or len(model) > max_features:
            return j
        return None if direction == "forward" or prefers_larger(model - {j}, model, remove) else j

    def move(j):
        if j is None or len(moves) >= max_steps:
            return False
        f = fits.f(model - {j}, model | {j})
        model.symmetric_difference_update({j})
        moves.append((j, 1 if j in model else -1, f, fits.rss(model) * fits.tss))
        return True

    if criterion in ("f", "p"):
        while move(to_add()) | move(to_drop()):
            pass
    else:
        while True:
            choices = [j for j in (to_drop(), to_add()) if j is not None]
            if not move(
                min(choices, key=lambda j: fits.criterion(criterion, model ^ {j}), default=None)
            ):
                break

    coef, stderr, constant, constant_stderr = fits.table(model)
    f_ratio = [
        fits.f(model - {j}, model | {j}) if j in model or fits.admits(model, j, tol) else np.nan
        for j in range(p)
    ]
    return SimpleNamespace(
        selected=np.isin(np.arange(p), list(model)), coef=coef, stderr=stderr,
        f_ratio=np.array(f_ratio), intercept=constant, intercept_stderr=constant_stderr,
        rss=fits.rss(model) * fits.tss, r2=1 - fits.rss(model), df=fits.df(model), n=fits.n,
        moves=moves,
    )  # fmt: skip
