"""The selections that MATLAB, SAS, R and olsrr publish, to the digits that they print."""

from decimal import Decimal
from functools import partial

import numpy as np
import pytest
from scipy import stats

import published
import xpreg
from datasets import HALD_X, HALD_Y
from public_data import MTCARS, SURGICAL
from runners import moves

HALD_NAMES = ["x1", "x2", "x3", "x4"]


@pytest.fixture(params=["portable", pytest.param("compiled", marks=pytest.mark.slow)])
def stepwise(request):
    """NumPy's two kernels. The conformance tests hold every other backend to the same answers."""
    if request.param == "compiled":
        pytest.importorskip("numba")
    return partial(xpreg.stepwise, kernel=request.param)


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
        if name not in ("variable", "action", "status", "entered"):
            assert_prints_as(values[name], printed)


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


def test_matlab_stepwisefit(stepwise):
    result = stepwise(HALD_X, HALD_Y, criterion="p", trace=True)
    assert_matlab_steps(result, HALD_NAMES, published.STEPWISEFIT_STEPS)
    # For a column that is out, MATLAB prints the coefficient that it would have if it were added.
    added = stepwise(HALD_X, HALD_Y, force=result.selected | np.eye(4, dtype=bool), max_steps=0)
    for j, row in enumerate(published.STEPWISEFIT_TABLE):
        assert result.selected[j] == (row["status"] == "In")
        assert_row(row, coef=added.coef[j, j], se=added.stderr[j, j], p=result.pvalue[j])
        assert_prints_as(result.f_ratio[j] ** 0.5 * added.stderr[j, j], row["coef"].lstrip("-"))


def test_matlab_stepwiselm(stepwise):
    result = stepwise(HALD_X, HALD_Y, criterion="p", enter=0.06, trace=True)
    assert_matlab_steps(result, HALD_NAMES, published.STEPWISELM_STEPS)
    assert_coefficients(result, HALD_NAMES, published.STEPWISELM_TABLE)
    fit = {"df": result.df, "rmse": result.mse**0.5, "r2": result.r2, "adj_r2": result.adj_r2}
    assert_row(published.STEPWISELM_FIT, **fit)


def mallows_cp(result, full):
    return result.rss / full.mse + result.n - 2 * result.df


def test_sas_forward_steps(stepwise):
    full = stepwise(HALD_X, HALD_Y, force=range(4))
    steps = zip(published.SAS_STEPS, published.SAS_TABLES, strict=True)
    for count, (step, table) in enumerate(steps, 1):
        options = {"criterion": "p", "enter": 0.5, "direction": "forward", "max_steps": count}
        result = stepwise(HALD_X, HALD_Y, trace=True, **options)
        assert moves(result)[-1] == (HALD_NAMES.index(step["entered"]), 1)
        assert_coefficients(result, HALD_NAMES, table)
        explained = result.rss * result.r2 / (1 - result.r2)
        fit = {"r2": result.r2, "ss_model": explained, "ss_error": result.rss}
        assert_row(step, **fit, F=explained / count / result.mse, cp=mallows_cp(result, full))


def test_sas_subsets(stepwise):
    subsets = published.SAS_SUBSETS
    force = np.array([np.isin(HALD_NAMES, subset["variables"].split(",")) for subset in subsets])
    results = stepwise(HALD_X, HALD_Y, force=force, exclude=~force)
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


def test_r_step(stepwise):
    X, y, names = MTCARS
    step = partial(stepwise, X, y, criterion="aic", direction="backward")
    result = step(trace=True)
    assert [names[j] for j in np.flatnonzero(result.selected)] == ["wt", "qsec", "am"]
    assert_prints_as(result.aic, "61.31")
    assert_drop_table(result, names, published.R_LAST_TABLE)
    for count, table in enumerate(published.R_TABLES):
        assert moves(result)[count] == (names.index(table[0]["move"][1:]), -1)
        assert_drop_table(step(max_steps=count), names, table)


STOPS_SHORT = "ols_step_forward_p with include"


def olsrr_search(stepwise, example, **options):
    force = np.isin(SURGICAL.names, example.forced)
    return stepwise(SURGICAL.X, SURGICAL.y, force=force, trace=True, **example.options, **options)


@pytest.mark.parametrize("call", [call for call in published.OLSRR if call != STOPS_SHORT])
def test_olsrr(stepwise, call):
    example, names = published.OLSRR[call], SURGICAL.names
    result = olsrr_search(stepwise, example)
    assert [names[j] for j, _ in moves(result)] == [x["variable"] for x in example.steps[1:]]
    assert_coefficients(result, names, example.table)
    for count, step in enumerate(example.steps):
        fit = olsrr_search(stepwise, example, max_steps=count)
        # olsrr keeps the likelihood's constant, and counts the variance as a parameter.
        constant = fit.n * (np.log(2 * np.pi) + 1)
        aic, sbc = fit.aic + constant + 2, fit.bic + constant + np.log(fit.n)
        assert_row(step, aic=aic, sbc=sbc, r2=fit.r2, adj_r2=fit.adj_r2)


def test_the_olsrr_path_that_stops_short_of_its_own_rule(stepwise):
    example, names = published.OLSRR[STOPS_SHORT], SURGICAL.names
    result = olsrr_search(stepwise, example)
    printed = [step["variable"] for step in example.steps[3:]]
    assert [names[j] for j, _ in moves(result)] == [*printed, "bcs"]
    short = olsrr_search(stepwise, example, max_steps=len(printed))
    assert_coefficients(short, names, example.table)
    assert_prints_as(short.pvalue[names.index("bcs")], "0.0138")
