"""Summaries and tidy frames. The numbers are read back from the text, and checked by refitting.

Where a test searches with NumPy, the result is still in the input's library, and nothing compiles.
"""

import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xpreg
from datasets import HALD_X, HALD_Y, regression

HALD = dict(zip(["x1", "x2", "x3", "x4"], HALD_X.T, strict=True))


def table(summary, heading):
    """The columns of the table under `heading`, as text, by their names."""
    parts = summary.split("\n\n")
    (at,) = [i for i, part in enumerate(parts[1:], 1) if part.startswith(heading)]
    header, rule, *rows = parts[at + 1].splitlines()
    spans = [slice(*found.span()) for found in re.finditer("-+", rule)]
    return {header[span].strip(): [row[span].strip() for row in rows] for span in spans}


def close(cells, expected):
    assert_allclose([float(cell) for cell in cells], expected, rtol=1e-5)


def refit(y, *columns):
    """The RSS and the residual df."""
    design = np.column_stack([np.ones(len(y)), *columns])
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    return residual @ residual, len(y) - np.linalg.matrix_rank(design)


def test_one_problem_on_every_backend(put):
    summary = xpreg.stepwise(put(HALD_X), put(HALD_Y), trace=True, backend="numpy").summary()
    path = table(summary, "Path")
    assert path["move"] == ["add", "add", "add", "drop"]
    assert path["variable"] == ["x3", "x0", "x1", "x3"]

    design = np.column_stack([np.ones(13), HALD_X[:, :2]])
    coef, (rss,), *_ = np.linalg.lstsq(design, HALD_Y)
    stderr = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * rss / 10)
    found = table(summary, "Coefficients")
    assert found["term"] == ["(intercept)", "x0", "x1"]
    close(found["coef"], coef)
    close(found["stderr"], stderr)
    close(found["p"], 2 * stats.t.sf(abs(coef / stderr), 10))
    close(table(summary, "Fit")["r2"], 1 - rss / refit(HALD_Y)[0])
    assert summary.count("optimistic") == 1


def test_matlabs_table_of_variables_left_out():
    """The figures are those of the example on Hald's data in MathWorks' page on stepwisefit."""
    summary = xpreg.stepwise(HALD, HALD_Y, criterion="p", trace=True).summary()
    close(table(summary, "Path")["p"], [0.000576232, 1.10528e-06])
    found = table(summary, "Variables left out")
    assert found["variable"] == ["x2", "x3"]
    assert [f"{float(p):.4f}" for p in found["p"]] == ["0.0517", "0.0697"]


@pytest.mark.parametrize("criterion", ["p", "aic", "aicc", "bic"])
@pytest.mark.parametrize("direction", ["both", "backward"])
def test_groups_along_the_path_and_left_out(criterion, direction):
    X, _ = regression(4, n=60, p=11)
    X[:, 2] = X[:, 0] - X[:, 1]  # So the first group has rank 2.
    y = X[:, :5] @ [3, 2, 0, 1, 1] + 0.6 * X[:, 5] + np.random.default_rng(1).standard_normal(60)
    groups = np.array([0, 0, 0, 3, 3, 5, 6, 6, 6, 9, 9])
    options = {"criterion": criterion, "direction": direction, "groups": groups, "trace": True}
    result = xpreg.stepwise(X, y, **options)
    summary = result.summary()

    def p_value(small, big):
        (rss0, df0), (rss1, df1) = refit(y, X[:, small]), refit(y, X[:, big])
        return stats.f.sf((rss0 - rss1) / (df0 - df1) / (rss1 / df1), df0 - df1, df1)

    model, expected, ranks = np.full(11, direction == "backward"), [], []
    for j in result.path.variable:
        before, model = model, model ^ (groups == j)
        rss, df = refit(y, X[:, model])
        ranks.append(abs(df - refit(y, X[:, before])[1]))
        k = 60 - df
        penalty = {"aic": 2 * k, "aicc": 2 * k + 2 * k * (k + 1) / (df - 1), "bic": k * np.log(60)}
        score = 60 * np.log(rss / 60) + penalty.get(criterion, 0)
        expected.append(p_value(before & model, before | model) if criterion == "p" else score)
    *_, shown = table(summary, "Path").values()
    assert expected
    close(shown, expected)
    assert_array_equal(result.path.df, ranks)

    out = table(summary, "Variables left out")
    assert "x6 + x7 + x8" in out["variable"]
    for name, p, r2 in zip(out["variable"], out["p"], out["r2 if added"], strict=True):
        bigger = model | (groups == int(name.split()[0][1:]))
        close([p, r2], [p_value(model, bigger), 1 - refit(y, X[:, bigger])[0] / refit(y)[0]])
    chosen = table(summary, "Groups")
    assert (chosen["variable"][0], chosen["df"][0]) == ("x0 + x1 + x2", "2")
    close(chosen["p"][:1], p_value(model & (groups != 0), model))
    assert "left at zero: 'x2'" in summary


def test_the_path_goes_on_past_a_group_with_no_df():
    rng = np.random.default_rng(0)
    town = np.arange(120) % 6
    X = {"region": np.array(list("ns"))[town // 3], "town": np.array(list("abcdef"))[town]}
    y = 9 * (town // 3) + 0.7 * (town % 3) + rng.standard_normal(120)
    result = xpreg.stepwise(X, y, criterion="bic", start="region", trace=True)
    path = table(result.summary(), "Path")
    assert (path["variable"], path["F"][-1]) == (["town", "region"], "NaN")
    rss, _ = refit(y, np.eye(6)[town])
    close(path["BIC"], [120 * np.log(rss / 120) + 6 * np.log(120)] * 2)


def test_an_exact_fit_has_no_t_tests():
    pytest.importorskip("pandas")
    result = xpreg.stepwise(HALD, 2 * HALD["x2"] + 0.1)
    found = table(result.summary(), "Coefficients")
    assert found["t"] == found["p"] == ["NaN", "NaN"]
    intercept = result.to_frame().iloc[0]
    assert intercept["stderr"] == 0
    assert np.isnan([intercept["f_ratio"], intercept["pvalue"]]).all()


def test_every_summary_names_the_baselines():
    X = HALD | {"kiln": list("ab" * 6 + "a")}
    for result in xpreg.fit(X, HALD_Y), xpreg.bootstrap(X, HALD_Y, resamples=3, rng=0):
        assert "Baselines: 'kiln[a]'." in result.summary()


def test_the_backends_pickle_as_plain_data():
    stored = pickle.dumps(xpreg.backends())
    assert b"xpreg._" not in stored
    assert pickle.loads(stored)["numpy"]["usable"] is True


def test_remarks():
    X = HALD | {"x1": [None, *HALD["x1"][1:]], "flat": np.ones(13), "kiln": list("ab" * 6 + "a")}
    summary = xpreg.stepwise(X, {"heat": HALD_Y}, missing="drop", force="kiln").summary()
    assert "for heat: " in summary
    assert "1 row dropped for missing values; 12 used." in summary
    assert "Baselines: 'kiln[a]'." in summary
    assert re.search(r"Could not enter .*: 'flat'\.", summary)
    assert "COLLINEAR" in summary
    assert "Path" not in summary
    assert "PERFECT_FIT" in xpreg.stepwise(HALD, 2 * HALD["x2"], trace=True).summary()
    empty = xpreg.stepwise(HALD, HALD_Y, enter=1e9, intercept=False, trace=True).summary()
    assert "no move" in empty
    assert "no terms" in empty


def test_a_batch_on_every_backend(put):
    X, y = regression(1, (3, 4), p=4)
    y[0, 1] = 5
    with pytest.warns(xpreg.SelectionWarning):
        result = xpreg.stepwise(put(X), put(y), backend="numpy")
    each = [xpreg.stepwise(X[i], y[i]).terms for i in np.ndindex(3, 4) if i != (0, 1)]
    summary = result.summary()
    assert "12 problems in a batch of shape (3, 4), 1 failed" in summary
    chosen = table(summary, "Variables")
    counts = [sum(name in terms for terms in each) for name in chosen["variable"]]
    assert len(counts) == 4
    assert counts == sorted(counts, reverse=True)
    close(chosen["share"], np.array(counts) / 11)
    sizes, expected = table(summary, "Model sizes"), np.unique_counts(list(map(len, each)))
    close(sizes["columns"], expected.values)
    close(sizes["problems"], expected.counts)
    status = table(summary, "Status")
    assert (status["status"], status["problems"]) == (["OK", "CONSTANT_RESPONSE"], ["11", "1"])
    assert "failed: the response is constant" in result[0, 1].summary()
    assert "1 problem, 1 failed" in result[0, 1:2].summary()


def test_named_responses_and_an_empty_batch():
    result = xpreg.stepwise(HALD, {"heat": HALD_Y, "copy": HALD["x3"]})
    found = table(result.summary(), "Responses")
    assert (found["response"], found["chosen"]) == (["heat", "copy"], ["'x1', 'x2'", "'x3'"])
    assert result[:0].summary().endswith("0 problems, 0 failed")


def test_long_tables_are_cut_short():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((150, 1500)), rng.standard_normal((30, 150))
    one = xpreg.stepwise(X, y[0], enter=0, max_features=120, trace=True).summary()
    assert "(the first 100 of 121)" in one
    assert "(the first 20 of 1,380)" in one
    assert len(one.splitlines()) < 260
    forced = np.arange(100) < 3 * np.arange(30)[:, None]
    batch = xpreg.stepwise(X[:, :100], y, force=forced, enter=1e9).summary()
    sizes = table(batch, "Model sizes")
    assert (sizes["columns"][0], sum(map(int, sizes["problems"]))) == ("0 to 4", 30)
    assert len(batch.splitlines()) < 65


def test_names_stay_text():
    names = ["<script>alert(1)</script>", "a\x1b[2J\nb\u202e", "$x$ & <b>", "価格"]
    X = dict(zip(names, HALD_X.T, strict=True))
    for y in ({"<i>\r": HALD_Y}, {"<i>\r": HALD_Y, "b": -HALD_Y}):
        summary = xpreg.stepwise(X, y, trace=True).summary()
        assert summary.replace("\n", "").isprintable()
        assert r"a\x1b[2J\nb\u202e" in summary
        assert repr(summary) == str(summary)

        tags, text, parser = set(), [], HTMLParser()
        parser.handle_starttag = lambda tag, attrs, tags=tags: tags.add(tag)
        parser.handle_data = text.append
        parser.feed(summary._repr_html_())
        assert "table" in tags
        assert not tags & {"script", "b", "i"}
        assert {names[0], names[2], names[3]} <= set(text)


def test_wide_characters_keep_columns_in_line():
    lines = xpreg.stepwise({"価格": HALD["x1"], "abcd": HALD["x2"]}, HALD_Y).summary().splitlines()
    wide, narrow = (next(x for x in lines if x.startswith(name)) for name in ("価格", "abcd"))
    assert len(wide) + 2 == len(narrow)


def test_reports_need_values(jax):
    result = xpreg.stepwise(HALD_X, HALD_Y)
    for method in (xpreg.Selection.summary, xpreg.Selection.to_frame):
        with pytest.raises(TypeError, match="outside the JAX trace"):
            jax.jit(method)(result)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_to_frame_keeps_the_library(library):
    make = pytest.importorskip(library).DataFrame
    X = make({"a": HALD["x1"], "b": HALD["x2"], "kiln": list("pqr" * 4 + "p")})
    result = xpreg.stepwise(X, make({"u": HALD_Y, "v": -HALD_Y}))
    frame = result.to_frame()
    assert type(frame) is make
    assert list(frame["response"]) == ["u"] * 5 + ["v"] * 5
    assert list(frame["term"]) == ["(intercept)", "a", "b", "kiln", "kiln"] * 2
    assert list(frame["name"])[3:5] == ["kiln[q]", "kiln[r]"]
    assert_array_equal(list(frame["coef"])[5:], [result.intercept[1], *result.coef[1]])
    t = result.intercept[0] / result.intercept_stderr[0]
    assert_allclose(list(frame["pvalue"])[:5], [2 * stats.t.sf(t, 10), *result.pvalue[0]])
    assert list(result[0].to_frame().columns) == list(frame.columns)[2:]
    assert result[:0].to_frame().shape == (0, 9)


def test_to_frame_of_arrays(put):
    pd = pytest.importorskip("pandas")
    X, y = regression(1, (3, 4), p=4)
    frame = xpreg.stepwise(put(X), put(y), intercept=False, backend="numpy").to_frame()
    assert type(frame) is pd.DataFrame
    one = frame.query("problem_0 == 2 and problem_1 == 1")
    assert list(one["name"]) == ["x0", "x1", "x2", "x3"]
    assert_allclose(one["coef"], xpreg.stepwise(X[2, 1], y[2, 1], intercept=False).coef)


def test_to_frame_without_pandas(monkeypatch):
    pl = pytest.importorskip("polars")
    result = xpreg.stepwise(HALD_X, HALD_Y)
    monkeypatch.setattr("xpreg._api.selection.frame.find_spec", lambda name: name == "polars")
    assert type(result.to_frame()) is pl.DataFrame
    monkeypatch.setattr("xpreg._api.selection.frame.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pandas or Polars"):
        result.to_frame()
