"""The model of one subset, by the definition in `scores`, and the best subsets so far."""

from math import exp, inf, log
from typing import Any

from ...._status import COLLINEAR
from ...numba.compiling import part
from ...numba.formulas import is_perfect, stands_clear
from ...numba.simd import address, cell, count_up, lanes, load, store, where
from .. import scores

most_inflation = part(scores.most_inflation)
relative_tie = part(scores.relative_tie)
rounding_of_rss = part(scores.rounding_of_rss)

# The rows of `Scratch.vectors`. Each has an entry for each column that has entered.
_INFLATION, _BETA, _FORCED_INFLATION, _FORCED_BETA, _WEIGHT, _RESPONSE, _PRODUCTS = range(7)


@part
def plain(number: int) -> int:
    """A constant as any integer. For a bare one, Numba compiles each callee a second time."""
    return number + 0


@part
def _residual(w: Any, size: int, at: int) -> tuple[float, float]:
    """The pivot of the column `at` a place, and its product with the residuals of the model."""
    row, new = cell(w.tables, 0, at), address(w.inverse, size)
    products, pivot, response = address(w.vectors, _PRODUCTS), row[at], row[0]
    for i in range(size):
        products[i], new[i], old, along = row[w.entered[i]], 0.0, address(w.inverse, i), 0.0
        for j in range(i + 1):
            along += old[j] * products[j]
        slope = along * w.vectors[_WEIGHT, i]
        pivot, response = pivot - slope * along, response - slope * w.vectors[_RESPONSE, i]
        for j in range(i + 1):
            new[j] -= slope * old[j]
    new[size] = 1.0
    return pivot, response


@part
def _enter(w: Any, size: int, at: int, pivot: float, response: float) -> None:
    """Add the column whose `_residual` was the last to be found."""
    new, weight, vectors = address(w.inverse, size), 1 / pivot, w.vectors
    w.entered[size], vectors[_WEIGHT, size], vectors[_RESPONSE, size] = at, weight, response
    vectors[_INFLATION, size] = vectors[_BETA, size] = 0.0
    for i in range(size + 1):
        vectors[_INFLATION, i] += new[i] * new[i] * weight
        vectors[_BETA, i] += new[i] * response * weight


@part
def enter_forced(rule: Any, w: Any, n: float) -> tuple[int, float]:
    """Make the model that every subset adds to. Returns its remark, and its `safety`."""
    problem, size, rss, status, highest = w.problem[0], plain(0), 1.0, 0, 1.0
    for at in range(problem.free + 1, problem.last + 1):
        pivot, response = _residual(w, size, at)
        inflation = 1 / pivot
        for i in range(size):
            inflation = max(inflation, w.vectors[_INFLATION, i] + w.inverse[size, i] ** 2 / pivot)
        tol = rule.tol.collinear
        if pivot > tol and inflation <= 1 / tol and size + 2 <= n - rule.intercept:
            _enter(w, size, at, pivot, response)
            size, rss, highest = size + 1, rss - response * response / pivot, inflation
        else:
            status = COLLINEAR
    for i in range(size):
        w.vectors[_FORCED_INFLATION, i] = w.vectors[_INFLATION, i]
        w.vectors[_FORCED_BETA, i] = w.vectors[_BETA, i]
    problem.forced, problem.rss = size, rss
    return status, 1 / highest


@part
def _model(rule: Any, w: Any) -> tuple[float, int, float, float, float]:
    """The present subset's RSS, size, squared coefficients, largest inflation and hidden gain."""
    problem = w.problem[0]
    size, rss, hidden = problem.forced, problem.rss, 0.0
    for i in range(size):
        w.vectors[_INFLATION, i] = w.vectors[_FORCED_INFLATION, i]
        w.vectors[_BETA, i] = w.vectors[_FORCED_BETA, i]
    for at in range(1, problem.free + 1):
        if w.member[w.column[at]]:
            pivot, response = _residual(w, size, at)
            clear, held = stands_clear(rule, pivot, response), max(abs(pivot), rule.tol.pivot_noise)
            if (pivot > rule.aliased) if rule.grouped else clear:
                _enter(w, size, at, held, response)
                size, rss = size + 1, rss - response * response / held
            elif clear:
                hidden = max(hidden, response * response / held)
    squares = highest = 0.0
    for i in range(size):
        squares += w.vectors[_BETA, i] ** 2
        highest = max(highest, w.vectors[_INFLATION, i])
    return rss, size, squares, highest, hidden


@part
def clear_answers(rule: Any, w: Any, n: float) -> None:
    """Start a problem of `n` rows with no answers, and find the weight of each size."""
    problem = w.problem[0]
    problem.met_barred = False
    for i in range(len(w.answers)):
        w.answers[i].score = w.answers[i].tie = inf
    for j in range(rule.p):
        w.member[j] = False
    if n != problem.n:
        problem.n, problem.most = n, -1
        for size in range(rule.p + 1):
            k, exponent = size + rule.intercept, 0.0
            if rule.criterion == 1:
                exponent = 2 * k / (n - k - 1) if n - k > 1 else inf
            elif rule.criterion >= 0:
                exponent = k * (log(n) if rule.criterion == 2 else 2.0) / n
            if k + 1 <= n and size <= rule.max_features and exponent < inf:
                problem.most = size
            w.weights[0, size] = exp(min(exponent, scores.LARGEST_LOG_WEIGHT))
            w.weights[1, size] = 1 / w.weights[0, size]
    _set_limits(rule, w)


@part
def _set_limits(rule: Any, w: Any) -> None:
    most, widen = w.problem[0].most, 1 + 2 * relative_tie(rule)
    limit, reach, reciprocals = address(w.limit, 0), address(w.reach, 0), address(w.weights, 1)
    if rule.criterion >= 0:  # The limit falls as the size grows.
        score = w.answers[0].score * widen
        most = w.answers[0].size if score == 0 else most  # No larger subset beats a perfect fit.
        for j in range(0, len(w.limit), lanes(limit)):
            new = where(count_up(limit) < most + 1 - j, load(reciprocals, j) * score, -inf)
            store(limit, j, new + rule.margin)
            store(reach, j, new + rule.margin)
        return
    highest = -inf
    for size in range(len(w.limit) - 1, -1, -1):
        limit[size] = -inf
        if rule.least_size <= size <= min(most, rule.most_size):
            limit[size] = w.answers[size - rule.least_size].score * widen + rule.margin
        reach[size] = highest = max(highest, limit[size])


@part
def _answer_for(rule: Any, size: int) -> int:
    return 0 if rule.criterion >= 0 else size - rule.least_size


@part
def _is_wanted(rule: Any, w: Any, size: int) -> bool:
    fits = size <= w.problem[0].most or size == w.problem[0].forced
    return fits and rule.least_size <= size <= rule.most_size


@part
def offer(rule: Any, w: Any, found: Any, rss: float, size: int, safety: float) -> None:
    """Let the present subset compete. The tree's `rss` and `size` serve, if its model is safe."""
    squares = inflation = hidden = 0.0
    precise = rounding_of_rss(rule, size / safety) < relative_tie(rule) / 4 * rss
    if not (precise and safety > 2 * rule.tol.collinear):
        rss, size, squares, inflation, hidden = _model(rule, w)
    rounding = rounding_of_rss(rule, squares)
    if hidden > 0:
        _note_barred(
            rule, w, found, max(max(rss, 0.0) + rounding - hidden, rule.tol.noise), size + 1
        )
    if inflation > most_inflation(rule):
        _note_barred(rule, w, found, max(rss, 0.0) + rounding, size)
    elif _is_wanted(rule, w, size):
        _compete(rule, w, found, 0.0 if is_perfect(rule, rss, squares) else rss, size, rounding)


@part
def _note_barred(rule: Any, w: Any, found: Any, rss: float, size: int) -> None:
    w.problem[0].met_barred = True
    if _is_wanted(rule, w, size):
        barred, i = address(found.barred, w.problem[0].index), _answer_for(rule, size)
        barred[i] = min(barred[i], rss * w.weights[0, size])


@part
def _compete(rule: Any, w: Any, found: Any, rss: float, size: int, rounding: float) -> None:
    i, weight = _answer_for(rule, size), w.weights[0, size]
    best, score, tie = (
        w.answers[i],
        rss * weight,
        (rss * (1 - relative_tie(rule)) - rounding) * weight,
    )
    if tie > best.score:
        return
    terms = 0
    for j in range(rule.p):
        terms += w.member[j] & (w.term[j] == j)
    if best.tie > score or _is_preferred(rule, w, found, i, size, terms):
        best.tie, best.size, best.terms, b = tie, size, terms, w.problem[0].index
        for j in range(rule.p):
            found.chosen[b, i, j] = w.member[j]
    best.score = min(best.score, score)
    _set_limits(rule, w)


@part
def _is_preferred(rule: Any, w: Any, found: Any, i: int, size: int, terms: int) -> bool:
    """Whether the present subset wins its tie with answer `i`."""
    best, b = w.answers[i], w.problem[0].index
    if size != best.size:
        return size < best.size
    if terms != best.terms:
        return terms < best.terms
    for j in range(rule.p):
        if w.member[j] != found.chosen[b, i, j]:
            return w.member[j]
    return False
