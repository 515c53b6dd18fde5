"""Terms that contain others, against a refit of every candidate, and R's `step`."""

import shutil
import subprocess
from functools import reduce
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from grouped import BOTH, CRITERIA, check, dummies
from runners import Runner, assert_same, moves
from xpreg import Status

TERMS = [t for k in (1, 2, 3) for t in combinations("agbh", k)]


@pytest.fixture(params=BOTH, ids=str)
def search(request):
    request.param.check_available()
    return request.param


def factorial(seed, batch=(), n=90, kind="plain"):
    """The terms of (a + g + b + h)^3, where g and h are factors; y; labels; the hierarchy."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.standard_normal((3, *batch, n))
    g, h = rng.integers(0, 3, (*batch, n)), rng.integers(0, 2, (*batch, n))
    if kind == "nested":  # h adds no rank to g.
        h = g // 2
    if kind == "empty cell":
        h = h * (g > 0)
    coded = {"a": a[..., None] + 1, "b": b[..., None], "g": dummies(g, 3), "h": dummies(h, 2)}

    def product(u, v):
        return (u[..., None, :] * v[..., :, None]).reshape(*batch, n, -1)

    blocks = [reduce(product, (coded[name] for name in term)) for term in TERMS]
    labels = [":".join(t) for t, x in zip(TERMS, blocks, strict=True) for _ in range(x.shape[-1])]
    X = np.concatenate(blocks, axis=-1)
    beta = rng.standard_normal((*batch, len(labels))) * (rng.random((*batch, len(labels))) < 0.3)
    first = {term: labels.index(":".join(term)) for term in TERMS}
    hierarchy = {first[t]: [first[s] for s in combinations(t, len(t) - 1)] for t in TERMS[4:]}
    table = {"a": a + 1, "g": g, "b": b, "h": h}
    return X, np.vecdot(X, beta[..., None, :]) + noise, labels, hierarchy, table


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria_and_directions(search, criterion, direction):
    X, y, labels, hierarchy, _ = factorial(1, (2,))
    options = {"criterion": criterion, "direction": direction}
    result = check(search, X, y, labels, hierarchy=hierarchy, **options)
    for term, parts in hierarchy.items():
        assert result.selected[result.selected[:, term]][:, parts].all()
    assert (result.selected != search.stepwise(X, y, groups=labels, **options).selected).any()


@pytest.mark.parametrize("kind", ["plain", "nested"])
@pytest.mark.parametrize(
    "options",
    [
        {"force": [14], "exclude": [4]},
        {"start": [20], "criterion": "aic"},
        {"start": [8], "direction": "forward", "force": [1], "enter": 1},
        {"start": "full", "exclude": [3], "criterion": "bic"},
        {"start": "full", "max_features": 6, "remove": 0, "force": [5]},
    ],
    ids=str,
)
def test_options(search, kind, options):
    X, y, labels, hierarchy, _ = factorial(2, (2,), kind=kind)
    check(search, X, y, labels, "via_cov", hierarchy=hierarchy, **options)


def test_a_term_starts_after_its_parts_and_not_without_them(search):
    X, y, labels, hierarchy, _ = factorial(3, (4,), n=12)
    last = len(labels) - 1
    hierarchy = {last - term: [last - j for j in parts] for term, parts in hierarchy.items()}
    check(search, X[..., ::-1], y, labels[::-1], hierarchy=hierarchy, start="full")


@pytest.mark.parametrize("library", ["strict", pytest.param("torch", marks=pytest.mark.slow)])
def test_masks_for_each_problem_in_other_libraries(library):
    X, y, labels, hierarchy, _ = factorial(4, (3,))
    force, exclude = np.eye(len(labels), dtype=bool)[[[5, 0, 9], [4, 12, 0]]]
    options = {"hierarchy": hierarchy, "force": force, "exclude": exclude}
    check(Runner(library, "portable"), X, y, labels, **options)


def interaction():
    a, b, c, noise = np.random.default_rng(5).standard_normal((4, 80))
    return {"ab": a * b, "a": a, "b": b, "c": c}, 3 * a * b + c + 0.1 * noise


def test_a_barred_term_keeps_the_f_ratio_of_its_move():
    X, y = interaction()
    result = xpreg.stepwise(X, y, hierarchy={"ab": ["a", "b"]}, enter=12, max_features=0)
    assert_allclose(result.f_ratio, xpreg.stepwise(X, y, max_features=0).f_ratio)
    assert not xpreg.stepwise(X, y, hierarchy={"ab": ["a", "b"]}, enter=12).selected[0]


def test_names_indices_and_masks_mean_the_same():
    X, y = interaction()
    X["g"] = np.array(list("uvwu") * 20)
    expected = xpreg.stepwise(X, y, hierarchy={"ab": ["a", "g"]}, force="ab", enter=99)
    assert_array_equal(expected.selected, [1, 1, 0, 1, 1, 1])
    for hierarchy in ({0: [1, -1]}, {"ab": "a", 1: {"g"}}, {0: np.arange(5) % 3 == 1}):
        assert_same(xpreg.stepwise(X, y, hierarchy=hierarchy, force="ab", enter=99), expected)
    for hierarchy in (None, False, {}, {"ab": []}):
        assert_same(xpreg.stepwise(X, y, hierarchy=hierarchy), xpreg.stepwise(X, y))


def test_gaps_in_a_term_whose_part_is_excluded_cost_no_rows():
    X, y = interaction()
    X["ab"][:5] = X["a"][:5] = np.nan
    result = xpreg.stepwise(X, y, hierarchy={"ab": ["a", "b"]}, exclude="a", missing="drop")
    assert result.n == 80


def test_a_constant_part_bars_its_term_unless_it_is_forced():
    X, y = interaction()
    X["a"] = np.ones(80)
    assert not xpreg.stepwise(X, y, hierarchy={"ab": "a"}).selected[0]
    result = xpreg.stepwise(X, y, hierarchy={"ab": "a"}, force="a")
    assert_array_equal(result.selected[:2], [1, 0])
    assert result.status == Status.COLLINEAR


def test_the_second_search_keeps_the_hierarchy():
    rng = np.random.default_rng(6)
    year, noise = np.linspace(2000, 2004, 60), 0.1 * rng.standard_normal(60)
    X = np.column_stack([year**2, year, rng.standard_normal(60)])
    y = (year - 2001) ** 2 + noise
    result = xpreg.stepwise(X, y, hierarchy={0: [1]}, criterion="bic", trace=True)
    assert moves(result) == [(1, 1), (0, 1)]
    assert_allclose(result.rss, np.polyfit(year - 2002, y, 2, full=True)[1][0], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hierarchy": True}, ValueError, "there is no formula"),
        ({"hierarchy": ["ab", "a"]}, TypeError, "must map each term"),
        ({"hierarchy": {"ba": ["a"]}}, ValueError, "hierarchy: no column is named 'ba'"),
        ({"hierarchy": {"ab": ["a", "d"]}}, ValueError, "hierarchy: no column is named 'd'"),
        ({"hierarchy": {0: [4]}}, ValueError, "hierarchy has the index 4"),
        ({"hierarchy": {("a", "b"): ["a"]}}, TypeError, "one name or index"),
        ({"hierarchy": {"a": ["a", "b"]}}, ValueError, "'a' contains itself"),
        ({"hierarchy": {0: np.eye(4, dtype=bool)}}, ValueError, "same for all the problems"),
        (
            {"hierarchy": {"a": "b", "b": "c", "c": "a"}},
            ValueError,
            "'a' contains 'b', which contains 'c', which contains 'a'",
        ),
        ({"hierarchy": {"ab": "a", "b": "c"}, "groups": [0, 1, 1, 0]}, ValueError, "circle"),
        (
            {"hierarchy": {"ab": "a"}, "force": "ab", "exclude": "a"},
            ValueError,
            "y implies",
        ),
        ({"hierarchy": {"ab": "a"}, "force": "ab", "max_features": 1}, ValueError, "2 columns are"),
    ],
)
def test_errors(options, error, message):
    with pytest.raises(error, match=message):
        xpreg.stepwise(*interaction(), **options)


@pytest.mark.slow
def test_traced_masks_and_derivatives_with_a_part_that_has_no_column(jax):
    X, y, labels, hierarchy, _ = factorial(7, (2,), kind="nested")
    force = np.arange(len(labels)) == labels.index("g:h")

    def total(y, force):
        result = xpreg.stepwise(X, y, groups=labels, hierarchy=hierarchy, force=force)
        xp = result.coef.__array_namespace__()
        return xp.where(xp.isnan(result.f_ratio), 0, result.f_ratio).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(y, force)
    step = 1e-6 * np.random.default_rng(7).standard_normal(y.shape)
    assert_allclose(value, total(y, force), rtol=1e-8)
    assert_allclose(2 * np.vdot(slope, step), total(y + step, force) - total(y - step, force), 1e-5)


R_STEP = """
for (case in readLines("cases")) {
    eval(parse(text = case))
    d <- transform(read.csv(file), g = factor(g), h = factor(h))
    scope <- list(lower = lower, upper = ~ (a + g + b + h)^3)
    fit <- step(lm(start, d), scope, direction = direction, k = k, trace = 0)
    cat(gsub(" ", "", fit$anova$Step[-1]), ";", sprintf("%.17g", deviance(fit)), fit$df.residual)
    cat("\\n")
}
"""


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_equals_step_in_r(tmp_path):
    searches = [("both", "1"), ("forward", "1"), ("both", "full"), ("backward", "full")]
    results, lines = [], []
    for i in range(16):
        X, y, labels, hierarchy, table = factorial(i, kind=["plain", "empty cell", "plain"][i % 3])
        (direction, start), bic, lower = searches[i % 4], i // 4 % 2, ["1", "a * g"][i // 8 % 2]
        data = np.column_stack([*table.values(), y])
        np.savetxt(tmp_path / f"{i}.csv", data, delimiter=",", header="a,g,b,h,y", comments="")
        lines.append(
            f"file <- '{i}.csv'; direction <- '{direction}'; k <- {np.log(90) if bic else 2}; "
            f"lower <- ~ {lower}; start <- y ~ {lower if start == '1' else '(a + g + b + h)^3'}\n"
        )
        options = {"criterion": "bic" if bic else "aic", "direction": direction, "trace": True}
        options["force"] = None if lower == "1" else labels.index("a:g")
        options["start"] = "empty" if start == "1" else "full"
        results.append(xpreg.stepwise(X, y, groups=labels, hierarchy=hierarchy, **options))
    (tmp_path / "cases").write_text("".join(lines))
    (tmp_path / "step.R").write_text(R_STEP)
    output = subprocess.check_output(["Rscript", "step.R"], cwd=tmp_path, text=True)
    for result, line in zip(results, output.splitlines(), strict=True):
        steps, fit = (part.split() for part in line.split(";"))
        ours = [(" +-"[sign], {*labels[j].split(":")}) for j, sign in moves(result)]
        assert ours == [(step[0], {*step[1:].split(":")}) for step in steps]
        assert_allclose([result.rss, result.df], np.array(fit, float), rtol=1e-9)
