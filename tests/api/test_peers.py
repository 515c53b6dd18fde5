"""The selections that MATLAB, SAS, R and olsrr publish, to the digits that they print."""

from decimal import Decimal

import numpy as np
import pytest
from scipy import stats

from datasets import HALD_X, HALD_Y
from runners import RUNNERS, Runner, moves

NUMPY = Runner("numpy", "portable")


@pytest.fixture(params=[run for run in RUNNERS if str(run) != "jax-portable"], ids=str)
def quick(request):
    """The kernels that need not compile a search for each set of options."""
    request.param.check_available()
    return request.param


def assert_prints_as(value, printed, units=0.5):
    """`value` is within so many `units` in the last digit of `printed`."""
    if printed.startswith("<"):
        assert value < float(printed[1:])
    else:
        unit = 10.0 ** Decimal(printed).as_tuple().exponent
        assert abs(value - float(printed)) <= 1.0001 * units * unit, f"{value} is not {printed}"


def assert_row(row, **values):
    """Every figure of a published row."""
    for name, printed in row.items():
        if name not in ("variable", "action", "status", "entered", "table"):
            assert_prints_as(values[name], printed)


def load(reference, name):
    case = reference(f"peers/{name}")
    data = case["input"]
    return np.array(data["X"]), np.array(data["y"]), data["x_names"], case


def assert_coefficients(result, names, table):
    assert {row["variable"] for row in table} == {"Intercept", *np.array(names)[result.selected]}
    for row in table:
        if row["variable"] == "Intercept":
            coef, se = result.intercept, result.intercept_stderr
            f = (coef / se) ** 2
            p = stats.f.sf(f, 1, result.df)
        else:
            j = names.index(row["variable"])
            coef, se, f, p = result.coef[j], result.stderr[j], result.f_ratio[j], result.pvalue[j]
        assert_row(row, coef=coef, se=se, t=coef / se, F=f, p=p, type2_ss=f * result.mse)


def assert_matlab_steps(result, names, steps):
    signs = [1 if step["action"] == "add" else -1 for step in steps]
    assert moves(result) == [
        (names.index(step["variable"]), sign) for step, sign in zip(steps, signs, strict=True)
    ]
    larger = np.cumsum(signs) + (np.array(signs) < 0)
    for step, f, size in zip(steps, result.path.f_ratio, larger, strict=False):
        assert_row(step, F=f, p=stats.f.sf(f, 1, result.n - 1 - size))


def test_hald_by_p_values(run):
    """The figures are those of the examples in MATLAB's pages on stepwisefit and stepwiselm."""
    enter = np.array([0.05, 0.06])
    default, relaxed = run.stepwise(HALD_X, HALD_Y, criterion="p", enter=enter, trace=True)
    assert moves(default) == [(3, 1), (0, 1)]
    for p, printed in zip(
        default.pvalue, ["1.1053e-6", ".0517", ".0697", "1.8149e-7"], strict=True
    ):
        assert_prints_as(p, printed)
    assert moves(relaxed) == [(3, 1), (0, 1), (1, 1), (3, -1)]
    assert_prints_as(relaxed.f_ratio[3], "1.8633")
    assert_prints_as(relaxed.pvalue[3], "0.2054")


def test_matlab_stepwisefit(quick, reference):
    X, y, names, case = load(reference, "matlab_stepwisefit_hald")
    result = quick.stepwise(X, y, criterion="p", trace=True)
    assert_matlab_steps(result, names, case["published"]["steps"])
    # For a column that is out, MATLAB prints the coefficient that it would have if it were added.
    force = result.selected | np.eye(len(names), dtype=bool)
    added = quick.stepwise(X, y, force=force, max_steps=0)
    for row in case["published"]["table"]:
        j = names.index(row["variable"])
        assert result.selected[j] == (row["status"] == "In")
        assert_row(row, coef=added.coef[j, j], se=added.stderr[j, j], p=result.pvalue[j])
        assert_prints_as(result.f_ratio[j] ** 0.5 * added.stderr[j, j], row["coef"].lstrip("-"))


def test_matlab_stepwiselm(quick, reference):
    X, y, names, case = load(reference, "matlab_stepwiselm_hald")
    result, published = (
        quick.stepwise(X, y, criterion="p", enter=0.06, trace=True),
        case["published"],
    )
    assert_matlab_steps(result, names, published["steps"])
    assert_coefficients(result, names, published["table"])
    assert result.df == published["df_error"]
    for value, name in [(result.mse**0.5, "rmse"), (result.r2, "r2"), (result.adj_r2, "adj_r2")]:
        assert_prints_as(value, published[name])


def mallows_cp(result, full):
    return result.rss / full.mse + result.n - 2 * result.df


def test_sas_forward_steps(quick, reference):
    X, y, names, case = load(reference, "sas_reg_hald_partial")
    full = NUMPY.stepwise(X, y, force=range(4))
    for count, step in enumerate(case["published"]["forward_steps"], 1):
        options = {"criterion": "p", "enter": 0.5, "direction": "forward", "max_steps": count}
        result = quick.stepwise(X, y, trace=True, **options)
        assert moves(result)[-1] == (names.index(step["entered"]), 1)
        assert_coefficients(result, names, step["table"])
        explained = result.rss * result.r2 / (1 - result.r2)
        fit = {"r2": result.r2, "ss_model": explained, "ss_error": result.rss}
        assert_row(step, **fit, F=explained / count / result.mse, cp=mallows_cp(result, full))


def test_sas_subsets(quick, reference):
    X, y, names, case = load(reference, "sas_reg_hald_partial")
    subsets = case["published"]["subsets"]
    force = np.array([np.isin(names, subset["variables"]) for subset in subsets])
    results = quick.stepwise(X, y, force=force, exclude=~force)
    for result, subset in zip(results, subsets, strict=True):
        assert_prints_as(result.r2, subset["r2"])
        assert_prints_as(mallows_cp(result, results[-1]), subset["cp"])


def assert_drop_table(result, names, table):
    """R's table of what each drop would do, in its order."""
    loss = {f"-{names[j]}": result.f_ratio[j] * result.mse for j in np.flatnonzero(result.selected)}
    aic = {move: result.aic + result.n * np.log1p(x / result.rss) - 2 for move, x in loss.items()}
    aic["none"] = result.aic
    assert sorted(aic, key=aic.get) == [row["move"] for row in table]
    for row in table:
        assert_prints_as(aic[row["move"]], row["aic"])
        assert_prints_as(result.rss + loss.get(row["move"], 0), row["rss"], units=1)
        if row["move"] != "none":
            assert_prints_as(loss[row["move"]], row["sum_of_sq"])


def test_r_step(quick, reference):
    X, y, names, case = load(reference, "r_step_mtcars")
    published = case["published"]
    result = quick.stepwise(X, y, criterion="aic", direction="backward", trace=True)
    assert [names[j] for j in np.flatnonzero(result.selected)] == published["selected"]
    assert_prints_as(result.aic, published["final_aic"])
    assert_drop_table(result, names, published["final_table"])
    for count, table in enumerate(published["tables"]):
        assert moves(result)[count] == (names.index(table[0]["move"][1:]), -1)
        so_far = NUMPY.stepwise(X, y, criterion="aic", direction="backward", max_steps=count)
        assert_drop_table(so_far, names, table)


def olsrr_search(run, X, y, names, settings, **options):
    options |= {"criterion": settings["criterion"], "direction": settings["direction"]}
    options |= {"enter": settings["p_enter"], "remove": settings["p_remove"]}
    force = np.isin(names, settings["forced"])
    return run.stepwise(X, y, force=force, trace=True, **options)


@pytest.mark.parametrize("index", [0, 1, 3, 4, 5])
def test_olsrr(quick, reference, index):
    X, y, names, cases = load(reference, "olsrr_surgical")
    settings, published = (cases["cases"][index][part] for part in ("settings", "published"))
    result = olsrr_search(quick, X, y, names, settings)
    assert [names[j] for j, _ in moves(result)] == [x["variable"] for x in published["steps"][1:]]
    assert_coefficients(result, names, published["table"])
    for count, step in enumerate(published["steps"]):
        fit = olsrr_search(NUMPY, X, y, names, settings, max_steps=count)
        # olsrr keeps the likelihood's constant, and counts the variance as a parameter.
        constant = fit.n * (np.log(2 * np.pi) + 1)
        aic, sbc = fit.aic + constant + 2, fit.bic + constant + np.log(fit.n)
        assert_row(step, aic=aic, sbc=sbc, r2=fit.r2, adj_r2=fit.adj_r2)


def test_the_olsrr_path_that_stops_short_of_its_own_rule(quick, reference):
    X, y, names, cases = load(reference, "olsrr_surgical")
    settings, published = (cases["cases"][2][part] for part in ("settings", "published"))
    result = olsrr_search(quick, X, y, names, settings)
    printed = [step["variable"] for step in published["steps"][3:]]
    assert [names[j] for j, _ in moves(result)] == [*printed, "bcs"]
    short = olsrr_search(NUMPY, X, y, names, settings, max_steps=len(printed))
    assert_coefficients(short, names, published["table"])
    assert_prints_as(short.pvalue[names.index("bcs")], "0.0138")
