"""Groups of columns, against a refit of every candidate, the ungrouped rule, and R's `step`."""

import shutil
import subprocess
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import Library, to_numpy
from datasets import covariance, regression
from grouped import BOTH, COMPILED, CRITERIA, NUMPY, assert_matches_refit, check, dummies, table
from runners import RUNNERS, Emulated, Runner, assert_same, moves
from xpreg import SelectionWarning, Status
from xpreg._backends import dispatch, special
from xpreg._kernels.catalogue import KERNELS
from xpreg._kernels.problem import f_tail
from xpreg._kernels.problem.rule import Rule
from xpreg._kernels.stepwise.groups import GroupSearch


@pytest.fixture(params=BOTH, ids=str)
def search(request):
    request.param.check_available()
    return request.param


@pytest.fixture(params=[*BOTH, *(run for run in RUNNERS if str(run).endswith("portable"))], ids=str)
def anywhere(request):
    request.param.check_available()
    return request.param


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria_and_directions_where_n_differs(search, criterion, direction):
    X, y, labels, _ = table(1, (6,))
    kept = np.arange(60) < 40 + 4 * np.arange(6)[:, None]
    weights = np.random.default_rng(1).uniform(0.5, 2, (6, 60)) * kept
    result = check(search, X, y, labels, criterion=criterion, direction=direction, weights=weights)
    steps = {"both": {-1, 1}, "forward": {1}, "backward": {-1}}[direction]
    assert set(result.path.direction.flat) - {0} == steps


@pytest.mark.parametrize("library", ["strict", "torch", "cupy"])
def test_other_libraries(library):
    X, y, labels, _ = table(2, (3,))
    options = {"criterion": "p", "enter": 0.2, "start": [0, 3, 12]}
    check(Runner(library, "portable"), X, y, labels, **options)
    put, expected = Library(library), NUMPY.stepwise(X, y, groups=labels, **options)
    result = xpreg.stepwise(put(X), put(y), groups=labels, **options)
    assert_allclose(to_numpy(result.pvalue), expected.pvalue, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "aic", "start": [1, 9], "force": [14], "exclude": [2]},
        {"enter": 0, "max_features": 6},
        {"criterion": "p", "direction": "backward", "remove": 1, "max_features": 4, "force": [15]},
        {"criterion": "bic", "direction": "forward", "start": "full", "max_features": 8},
        {"enter": 1, "remove": 0.5, "tol": 0.23},
        {"criterion": "aic", "start": "full", "tol": 0.23},
        {"criterion": "aic", "max_steps": 2},
    ],
    ids=str,
)
def test_options_on_a_covariance(search, options):
    X, y, labels, _ = table(3, (6,))
    result = check(search, X, y, labels, "via_cov", **options)
    assert result.selected.sum(axis=-1).max() <= options.get("max_features", 16)
    assert ((result.status & Status.STEP_LIMIT != 0) == ("max_steps" in options)).all()


def test_thresholds_and_masks_for_each_problem_on_scattered_groups_without_an_intercept(search):
    X, y, labels, _ = table(4, (8,))
    rng = np.random.default_rng(4)
    order = rng.permutation(len(labels))
    X, labels = X[..., order], [labels[j] for j in order]
    role = rng.integers(0, 7, (8, 8))[:, np.unique(labels, return_inverse=True)[1]]
    masks = {"force": role == 0, "exclude": role == 1, "start": role == 2}
    enter, counts = rng.uniform(0.01, 0.3, 8), rng.integers(1, 3, (8, 60))
    check(
        search,
        X,
        y,
        labels,
        criterion="p",
        enter=enter,
        frequencies=counts,
        intercept=False,
        **masks,
    )


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("start", ["empty", "full"])
@pytest.mark.parametrize("kind", ["plain", "duplicates", "exact", "few rows", "inflation"])
def test_groups_of_one_follow_the_ungrouped_rule(search, criterion, start, kind):
    X, y = regression(5, (12,), 8 if kind == "few rows" else 40, 9)
    if kind == "duplicates":
        X[..., 5:7] = 1 - 3.7 * X[..., 1:3]
    if kind == "exact":
        y = 3 + 2 * X[..., 1] + 2 * X[..., 2] - X[..., 6]
    X = np.concatenate([X, X[..., :2]], axis=-1)  # One real group, which is excluded.
    options = {"criterion": criterion, "start": start, "exclude": [9, 10], "trace": True}
    options["tol"] = 0.2 if kind == "inflation" else None
    grouped = search.stepwise(X, y, groups=[*range(10), 9], **options)
    plain = search.stepwise(X, y, **options)
    assert_array_equal(grouped.path.variable, plain.path.variable)
    if kind == "inflation":
        # Without groups, only the candidates that were tried are known to fail.
        untried = np.isnan(grouped.f_ratio) & ~plain.selected
        plain = replace(plain, f_ratio=np.where(untried, np.nan, plain.f_ratio))
    assert_same(grouped, plain, rtol=1e-7)


@pytest.mark.parametrize("criterion", ["f", "p"])
def test_an_f_ratio_equal_to_its_threshold_moves_nothing(search, criterion):
    cov = np.array([[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]]) * np.array([[[1]], [[0.7]], [[11]]])
    limit = 4 if criterion == "f" else 2.0**-4  # F(2, 8) = 4, whose tail is (1 + 2F / 8)^-4.
    options = {"groups": [0, 0], "criterion": criterion, "enter": limit, "remove": limit}
    assert not search.stepwise_cov(cov, 11, **options).selected.any()
    assert search.stepwise_cov(cov, 11, start="full", **options).selected.all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("criterion", ["f", "p", "bic"])
def test_of_two_codings_of_a_factor_the_first_enters(search, dtype, criterion):
    _, y, _, terms = table(6, (12,))
    X = np.concatenate([dummies((terms["soil"] + shift) % 4, 4) for shift in (0, 1)], axis=-1)
    y = (y + 3 * terms["soil"]).astype(dtype)
    result = search.stepwise(X.astype(dtype), y, groups=[0, 0, 0, 1, 1, 1], criterion=criterion)
    assert (result.selected == [1, 1, 1, 0, 0, 0]).all()
    assert np.isnan(result.pvalue[:, 3:]).all()


@pytest.mark.parametrize("container", [list, np.array])
def test_nan_labels_are_not_equal(container):
    X, y = regression(19, (3,), 40, 5)
    labels = container([1, 1, np.nan, np.nan, np.nan])
    assert_matches_refit(NUMPY.stepwise(X, y, groups=labels, trace=True), X, y, [0, 0, 1, 2, 3])


def test_aliased_and_constant_members_stay_out_and_cost_no_df():
    _, y, _, terms = table(7)
    lean = np.column_stack([dummies(terms["soil"], 4), terms["x"]])
    padded = np.column_stack([np.full(60, 0.1), lean[:, :3], terms["soil"] == 0, terms["x"]])
    result = xpreg.stepwise(padded, y, groups=[0, 0, 0, 0, 0, 1], criterion="p")
    expected = xpreg.stepwise(lean, y, groups=[0, 0, 0, 1], criterion="p")
    assert_array_equal(result.selected, [0, 1, 1, 1, 0, 1])
    assert_allclose(result.coef[result.selected], expected.coef, rtol=1e-12)
    assert_allclose(result.pvalue, expected.pvalue[[0, 0, 0, 0, 0, 3]], rtol=1e-9)
    assert result.status == Status.COLLINEAR


def test_a_dropped_group_makes_way_for_the_columns_that_it_aliased():
    _, y, _, terms = table(8)
    X = np.column_stack([dummies(terms["region"], 3), dummies(terms["town"], 6)])
    options = {"groups": [0] * 2 + [1] * 5, "start": "full", "criterion": "aic", "trace": True}
    y = y + terms["town"] % 2 * 5
    kept = xpreg.stepwise(X, y, direction="forward", **options)
    assert_array_equal(kept.selected, [1, 1, 1, 1, 0, 1, 0])
    assert_array_equal(np.isnan(kept.f_ratio), [1, 1, 0, 0, 0, 0, 0])
    result = xpreg.stepwise(X, y, **options)
    assert moves(result) == [(0, -1)]
    assert np.isnan(result.path.f_ratio[0])
    assert_array_equal(result.selected, [0, 0, 1, 1, 1, 1, 1])
    assert_allclose(result.rss, kept.rss, rtol=1e-12)


@pytest.mark.parametrize("options", [{"enter": 0}, {"criterion": "aicc", "start": "full"}], ids=str)
def test_a_group_that_would_take_the_last_df_stays_out_whole(search, options):
    X, y = regression(9, (6,), 9, 14)
    labels = np.repeat(np.arange(5), [3, 3, 4, 3, 1]).tolist()
    result = check(search, X, y, labels, **options)
    assert (result.df >= 1).all()
    assert (result.selected == result.selected[:, [labels.index(g) for g in labels]]).all()
    assert (result.status == (Status.COLLINEAR if "start" in options else Status.OK)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{"enter": 1}, {"criterion": "aic", "start": "full"}], ids=str)
def test_after_an_exact_fit_only_the_groups_that_it_needs_remain(search, dtype, options):
    X, _, labels, terms = table(10, (12,), n=600)
    y = np.array([0, 2, -1, 4])[terms["soil"]] + terms["x"] + 3 * (terms["cross"] == 1)
    y = y + (terms["cross"] == 2)
    result = search.stepwise(X.astype(dtype), y.astype(dtype), groups=labels, **options)
    assert (result.selected == np.isin(labels, ["soil", "x", "cross"])).all()
    assert (result.status & Status.PERFECT_FIT != 0).all()


def test_p_values_that_underflow_are_still_ranked(search):
    """With r2 of 0.3 on 1 df against 0.31 or 0.3001 on 3, F always prefers the first group."""
    cov = np.tile(np.eye(5), (2, 1, 1))
    cov[:, 4, :4] = cov[:, :4, 4] = np.sqrt([[0.3, 0.1, 0.1, 0.11], [0.3, 0.1, 0.1, 0.1001]])
    result = search.stepwise_cov(cov, 10**4, groups=[0, 1, 1, 1], criterion="p", trace=True)
    assert (result.pvalue == 0).all()
    assert_array_equal(result.path.variable[:, :2], [[1, 0], [0, 1]])


def test_float32_is_close(search):
    X, y, labels, _ = table(11, (6,), n=200)
    options = {"groups": labels, "criterion": "bic", "start": "full"}
    result = search.stepwise(X.astype(np.float32), y.astype(np.float32), **options)
    expected = search.stepwise(X, y, **options)
    assert result.f_ratio.dtype == result.pvalue.dtype == np.float32
    assert_array_equal(result.selected, expected.selected)
    assert_allclose(result.f_ratio, expected.f_ratio, rtol=1e-3, atol=1e-3)


def test_faults_stay_with_their_problems(anywhere):
    X, y, labels, _ = table(12, (16,))
    (cov, mean), n = covariance(X, y), np.full(16, 60.0)
    options = {"mean": mean, "groups": labels, "criterion": "aicc", "trace": True}
    clean = anywhere.stepwise_cov(cov, n, **options)
    cov[1, 3, 4] = np.nan
    cov[3, 0, 16] = np.inf
    cov[5] = np.triu(cov[5])
    cov[7, 9, 10] *= 0.9
    cov[9, 13, 14] = cov[9, 14, 13] = 1.05 * np.sqrt(cov[9, 13, 13] * cov[9, 14, 14])
    cov[11, 16, 9:12] = cov[11, 9:12, 16] = 0.6 * np.sqrt(cov[11, 9, 9] * cov[11, 16, 16])
    cov[13, 16], cov[13, :, 16] = 0, 0
    n[15] = 1
    with pytest.warns(SelectionWarning, match="8 of 16"):
        result = anywhere.stepwise_cov(cov, n, **options)
    faults = [Status.NONFINITE] * 2 + [Status.NOT_COVARIANCE] * 4
    assert result.status[1::2].tolist() == [*faults, Status.CONSTANT_RESPONSE, Status.TOO_FEW_ROWS]
    assert_same(result[::2], clean[::2], rtol=1e-12)
    assert not result.selected[1::2].any()
    assert np.isnan(result.pvalue[1::2]).all()


def test_gaps_in_excluded_groups_cost_no_rows(search):
    X, y, labels, _ = table(13, (4,))
    X[:, :9, 10], X[0, 20, 2], y[1, 30] = np.nan, np.nan, np.nan
    kept = ~np.isnan(X[..., 2] + y)
    result = search.stepwise(X, y, groups=labels, exclude=[9], missing="drop", trace=True)
    assert_matches_refit(result, X, y, labels, exclude=[9], weights=1.0 * kept)


def test_many_responses_on_a_wide_design(monkeypatch):
    monkeypatch.setattr("xpreg._backends.blocks.layout.is_wide", lambda n, p, responses: True)
    X, y = regression(14, (3,), 23, 40)
    check(NUMPY, X[0], y, [0] * 17 + [1] * 5 + [2 + j // 2 for j in range(18)], enter=1.5)


def test_a_near_copy_that_is_forced_counts_even_if_the_model_then_fills_up(search):
    X, y = regression(20, (3,), 7, 6)
    X[..., 1] = X[..., 0] + 1e-4 * X[..., 1]
    result = search.stepwise(X, y, groups=[0, 1, 2, 2, 2, 3], force=range(6))
    assert (result.selected == [1, 1, 1, 1, 1, 0]).all()


@pytest.mark.parametrize("tol", [None, 0.05])
def test_groups_of_many_sizes_among_many_columns(search, tol):
    X, y = regression(21, (2,), 150, 45)
    labels = np.repeat(np.arange(12), [1, 19, 2, 1, 9, 1, 3, 1, 1, 5, 1, 1]).tolist()
    check(search, X, y, labels, criterion="p", enter=0.3, remove=0.3, **{"tol": tol} if tol else {})


def test_a_search_that_outgrows_its_history(search, monkeypatch):
    monkeypatch.setattr(Rule, "capacity", property(lambda rule: rule.max_size))
    X, y, labels, _ = table(22, (4,))
    assert check(search, X, y, labels, criterion="bic", start="full").n_steps.min() >= 3


def test_a_lenient_search_passes_over_a_column_that_would_overdraw_the_response(
    search, monkeypatch
):
    select = dispatch.select
    monkeypatch.setattr(
        dispatch, "select", lambda a, like, rule, r: select(a, like, replace(rule, lenient=True), r)
    )
    cov = np.tile(np.eye(5), (2, 1, 1))
    cov[:, 4, :4] = cov[:, :4, 4] = [[0.7, 0.8, 0.2, 0.3], [0.7, 0.1, 0.2, 0.3]]
    result = search.stepwise_cov(cov, 200, groups=[0, 0, 0, 1], tol=0.1)
    assert_array_equal(result.selected, [[1, 0, 1, 1], [1, 1, 1, 1]])
    assert result.status.tolist() == [Status.INCONSISTENT, Status.OK]
    assert_allclose(result.r2, [0.62, 0.63])


@pytest.mark.slow
def test_the_compiled_search_heeds_the_stop_flag(monkeypatch):
    COMPILED.check_available()
    outcomes, kernel = [], KERNELS[COMPILED.name]

    def stopped(problems, rule, out, stop):
        out.n_steps[:] = -1
        kernel.entry(problems, rule, out, np.ones_like(stop))(range(len(out.rss)))
        outcomes.append(out.n_steps.copy())
        return kernel.entry(problems, rule, out, stop)

    monkeypatch.setitem(KERNELS, kernel.name, kernel._replace(entry=stopped))
    X, y, labels, _ = table(23, (3,))
    COMPILED.stepwise(X, y, groups=labels, start="full")
    assert np.concatenate(outcomes).tolist() == [-1] * 3


@pytest.mark.parametrize("form", ["arrays", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_tail_of_f_without_scipy(form):
    f, rank, df = np.meshgrid(
        [0, 1e-9, 0.3, 0.98, 1.05, 2, 3.5, 40, 1e5, np.inf],
        [1.0, 2, 3, 11, 300, 2001],
        [1, 2.5, 9, 200, 1e4, 1e9],
    )
    tail = f_tail.log_f_tail
    if form == "compiled":
        numba = pytest.importorskip("numba")
        from xpreg._kernels.stepwise.numba_groups.formulas import log_f_tail

        tail = np.vectorize(numba.njit(lambda f, rank, df: log_f_tail(f, rank, df)))
    with np.errstate(all="ignore"):
        assert_allclose(tail(f, rank, df), special.log_f_tail(f, rank, df), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "repeats"),
    [({"criterion": "p", "exclude": [2, 7, 14]}, 0), ({"criterion": "aic"}, 1), ({"tol": 0.23}, 2)],
    ids=str,
)
def test_a_gpu_is_waited_for_once_a_step(options, repeats, monkeypatch):
    """A step is repeated when it first shows that the trials need more turns."""
    X, y, labels, _ = table(24, (4,))
    cov, _ = covariance(X, y)
    expected = NUMPY.stepwise_cov(cov, 60, groups=labels, **options)
    waits, run = [], GroupSearch.run

    def counted(*args):
        before = emulator.standin.machine.syncs
        state = run(*args)
        waits.append(emulator.standin.machine.syncs - before)
        return state

    monkeypatch.setattr(GroupSearch, "run", counted)
    on_gpu = Emulated("emulated", "portable")
    on_gpu.check_available()
    assert_same(on_gpu.stepwise_cov(cov, 60, groups=labels, **options), expected)
    assert expected.n_steps.max() >= 3
    assert 0 < sum(waits) <= expected.n_steps.max() + 1 + repeats


def test_a_batch_of_many_pieces(search):
    X, y, labels, _ = table(15, (7,))
    order = np.random.default_rng(15).integers(0, 7, 2500)
    expected = search.stepwise(X, y, groups=labels)[order]
    assert_same(search.stepwise(X[order], y[order], groups=labels), expected)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_matrix_that_cannot_fit_is_refused(backend, monkeypatch):
    pytest.importorskip(backend)
    monkeypatch.setattr("xpreg._backends.blocks.memory.host_memory", lambda: 2**33)
    X, y = regression(16, (), 5, 50_000)
    with pytest.raises(MemoryError, match=r"50,000 columns with groups"):
        xpreg.stepwise(X, y, groups=np.arange(50_000) // 2, exclude=[3], backend=backend)


def test_under_jit_vmap_and_shard_map(jax):
    X, y, labels, _ = table(17, (8,))
    options = {"criterion": "p", "start": [0, 3]}

    def search(X, y):
        result = xpreg.stepwise(X, y, groups=labels, trace=True, kernel="portable", **options)
        return result, result.pvalue

    mesh, rows = jax.sharding.Mesh(jax.devices()[:4], "b"), jax.sharding.PartitionSpec("b")
    sharded = jax.shard_map(jax.vmap(search), mesh=mesh, in_specs=rows, out_specs=rows)
    result, pvalue = jax.tree.map(np.asarray, jax.jit(sharded)(X, y))
    assert_matches_refit(result, X, y, labels, **options)
    assert_allclose(pvalue, result.pvalue, rtol=1e-8)


def test_the_program_does_not_grow_with_the_number_of_groups(jax):
    def length(count):
        labels = np.repeat(np.arange(2 * count), [1, 3] * count)
        search = jax.make_jaxpr(
            partial(xpreg.stepwise_cov, n=500, groups=labels, kernel="portable")
        )
        return str(search(np.eye(4 * count + 1))).count(" = ")

    assert length(40) == length(4)


def test_derivatives_of_f_ratios_and_p_values_match_finite_differences(jax):
    X, y, labels, _ = table(18, (2,))
    rng = np.random.default_rng(18)
    point = X, y, rng.uniform(1, 2, y.shape)
    numeric = np.isin(labels, ["x", "decoy", "z", "soil"])  # The others stay exactly aliased.
    direction = [rng.standard_normal(x.shape) for x in point]
    direction[0] *= numeric
    mix = rng.standard_normal((3, 2, 16))

    def total(X, y, counts):
        result = xpreg.stepwise(X, y, frequencies=counts, groups=labels, force=[3, 13])
        xp = result.coef.__array_namespace__()
        parts = xp.stack([result.f_ratio, 100 * result.pvalue, result.coef])
        return (xp.where(xp.isnan(parts), 0, parts) * mix).sum()

    def along(h):
        return total(*(x + h * dx for x, dx in zip(point, direction, strict=True)))

    slopes = jax.jit(jax.grad(total, (0, 1, 2)))(*point)
    slope = sum(np.vdot(g, dx) for g, dx in zip(slopes, direction, strict=True))
    assert_allclose(slope, (along(1e-6) - along(-1e-6)) / 2e-6, rtol=1e-6)


R_STEP = """
for (case in readLines("cases")) {
    eval(parse(text = case))
    d <- read.csv(file)
    for (name in factors) d[[name]] <- factor(d[[name]])
    first <- lm(reformulate(c("1", start), "y"), d)
    upper <- reformulate(setdiff(names(d), "y"))
    fit <- step(first, list(lower = ~1, upper = upper), direction = direction, k = k, trace = 0)
    cat(gsub(" ", "", fit$anova$Step[-1]), ";", fit$df.residual, sprintf("%.17g", deviance(fit)))
    cat(" ;", names(which(!is.na(coef(fit))))[-1], "\\n")
}
"""


def r_step(folder, cases):
    """R's moves, df, RSS and fitted columns for each (y, terms, criterion, direction, start)."""

    def vector(names):
        return f"c({', '.join(map(repr, names))})"

    lines = []
    for i, (y, terms, criterion, direction, start) in enumerate(cases):
        data, header = np.column_stack([*terms.values(), y]), ",".join([*terms, "y"])
        np.savetxt(folder / f"{i}.csv", data, delimiter=",", header=header, comments="")
        factors = [name for name, v in terms.items() if v.dtype.kind == "i"]
        lines.append(
            f"file <- '{i}.csv'; factors <- {vector(factors)}; direction <- '{direction}'; "
            f"start <- {vector(terms if start == 'full' else [])}; "
            f"k <- {2 if criterion == 'aic' else np.log(len(y))}\n"
        )
    (folder / "cases").write_text("".join(lines))
    (folder / "step.R").write_text(R_STEP)
    output = subprocess.check_output(["Rscript", "step.R"], cwd=folder, text=True)
    return [[part.split() for part in line.split(";")] for line in output.splitlines()]


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
def test_equals_step_in_r(tmp_path):
    searches = [("both", "empty"), ("forward", "empty"), ("both", "full"), ("backward", "full")]
    tables = [table(seed) for seed in range(24)]
    cases = [
        (y, terms, ["aic", "bic"][i // 4 % 2], *searches[i % 4])
        for i, (_, y, _, terms) in enumerate(tables)
    ]
    for (X, _, labels, _), case, answer in zip(tables, cases, r_step(tmp_path, cases), strict=True):
        y, _, criterion, direction, start = case
        steps, (df, rss), columns = answer
        result = xpreg.stepwise(
            X, y, groups=labels, criterion=criterion, direction=direction, start=start, trace=True
        )
        if start == "full":  # R takes a step to drop what we leave out from the start.
            steps.remove("-rain")
        assert [" +-"[sign] + labels[j] for j, sign in moves(result)] == steps
        names = [
            g + (str(labels[: j + 1].count(g)) if labels.count(g) > 1 else "")
            for j, g in enumerate(labels)
        ]
        assert {names[j] for j in np.flatnonzero(result.selected)} == set(columns)
        assert_allclose([result.df, result.rss], [float(df), float(rss)], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("history", [None, 7], ids=["roomy", "restarting"])
def test_responses_that_open_alike_get_what_each_gets_alone(dtype, history, monkeypatch):
    pytest.importorskip("numba")
    if history:
        monkeypatch.setattr(Rule, "capacity", history)
    rng, labels = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2, 3, 4, 4, 5])
    X = rng.standard_normal((50, 10))
    X[:, 9] = X[:, 0] + X[:, 3]
    y = (rng.random((60, 10)) < 0.3) @ X.T + rng.standard_normal((60, 50))
    X, y = X.astype(dtype), y.astype(dtype)
    picks = {"force": [0, 0, 1, 0, 2], "start": [4, 4, 4, 5, 5], "exclude": [9, 3, 3, 9, 9]}
    masks = {name: np.repeat(x, 12)[:, None] == labels for name, x in picks.items()}
    masks["force"][42:48, 3] = True  # Then the starting column 9 is collinear.
    sums = xpreg.moments(X, y)

    def search(sums, which):
        own = {name: x[which] for name, x in masks.items()}
        return sums.stepwise(groups=labels, kernel=KERNELS["serial groups"], threads=1, **own)

    together, order = search(sums, slice(None)), np.arange(60).reshape(5, 12).T.ravel()
    apart = search(replace(sums, _xy=sums._xy[order], _yy=sums._yy[order]), order)
    for name in ("selected", "status", "n_steps", "coef", "stderr", "f_ratio", "rss"):
        assert_array_equal(getattr(together, name)[order], getattr(apart, name), name)
    portable = sums.stepwise(groups=labels, kernel="portable", **masks)
    assert_same(together, portable, 1e-9 if dtype == np.float64 else 1e-3)
