import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from datasets import HALD_X, HALD_Y, regression

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def texts(labels):
    return [label.get_text() for label in labels]


def bars(ax):
    return dict(zip(texts(ax.get_yticklabels()), [x.get_width() for x in ax.patches], strict=True))


def test_path_on_every_backend(put):
    given = pyplot.subplots()[1]
    figures = pyplot.get_fignums()
    result = xpreg.stepwise(put(HALD_X), put(HALD_Y), trace=True, backend="numpy")
    ax = xpreg.plot.path(result, ax=given)
    assert ax is given
    assert pyplot.get_fignums() == figures
    assert texts(ax.get_xticklabels()) == ["+ x3", "+ x0", "+ x1", "\N{MINUS SIGN} x3"]
    designs = (np.c_[np.ones(13), HALD_X[:, j]] for j in ([3], [0, 3], [0, 1, 3], [0, 1]))
    line, added, dropped = ax.lines
    assert_allclose(line.get_ydata(), [np.linalg.lstsq(X, HALD_Y)[1][0] for X in designs])
    assert (list(added.get_xdata()), list(dropped.get_xdata())) == ([1, 2, 3], [4])


def test_paths_that_are_empty_long_or_exact():
    X, y = regression(0, n=80, p=60)
    empty = xpreg.plot.path(xpreg.stepwise(X, y, enter=1e9, trace=True))
    assert texts(empty.texts) == ["The search made no move."]
    long = xpreg.plot.path(xpreg.stepwise(X, y, enter=0, trace=True))
    assert len(long.lines[0].get_xdata()) == 60
    assert len(long.get_xticks()) < 15
    exact = xpreg.plot.path(xpreg.stepwise(X, X[:, 7] + X[:, 9], trace=True))
    assert exact.get_yscale() == "linear"
    assert exact.lines[0].get_ydata()[-1] == 0


def test_inclusion_counts_only_the_problems_that_have_a_model(put):
    X, y = regression(1, (12,), p=4)
    y[0] = 5
    with pytest.warns(xpreg.SelectionWarning):
        result = xpreg.stepwise(put(X), put(y), backend="numpy")
    each = [xpreg.stepwise(X[i], y[i]).terms for i in range(1, 12)]
    found = bars(xpreg.plot.inclusion(result))
    assert found == {f"x{j}": sum(f"x{j}" in terms for terms in each) / 11 for j in range(4)}
    assert list(found.values()) == sorted(found.values(), reverse=True)


def test_inclusion_of_a_bootstrap():
    stability = xpreg.bootstrap(*regression(0, p=4), resamples=20, rng=0)
    shares = {f"x{j}": share for j, share in enumerate(stability.resampled.selected.mean(axis=0))}
    assert bars(xpreg.plot.inclusion(stability)) == shares
    ax = xpreg.plot.inclusion(stability, top=2)
    assert list(bars(ax).values()) == sorted(shares.values(), reverse=True)[:2]
    assert "top 2 of 4" in ax.get_xlabel()


def test_a_factor_is_one_variable_and_names_stay_text():
    level = np.arange(30) % 3
    y = {"$\\bad{$": level + 0.1 * np.sin(np.arange(30))}
    result = xpreg.stepwise({"$\\frac{$\n": np.array(list("abc"))[level]}, y, trace=True)
    path, inclusion = xpreg.plot.path(result), xpreg.plot.inclusion(result)
    assert texts(path.get_xticklabels()) == [r"+ \$\frac{\$\n"]
    assert bars(inclusion) == {r"\$\frac{\$\n": 1}
    for ax in (path, inclusion):
        ax.figure.canvas.draw()  # As mathtext, the names would not parse.


def test_what_cannot_be_plotted():
    with pytest.warns(xpreg.SelectionWarning):
        batch = xpreg.stepwise(HALD_X, [HALD_Y, np.ones(13)], trace=True)
    for plot, result, error, message in [
        (xpreg.plot.path, xpreg.stepwise(HALD_X, HALD_Y), ValueError, "trace=True"),
        (xpreg.plot.path, batch, ValueError, r"result\[i\]"),
        (xpreg.plot.path, batch[1], ValueError, "CONSTANT_RESPONSE"),
        (xpreg.plot.inclusion, batch[1:], ValueError, "no model to count"),
        (xpreg.plot.inclusion, HALD_X, TypeError, "must be a Selection"),
    ]:
        with pytest.raises(error, match=message):
            plot(result)
    assert not pyplot.get_fignums()


def test_residuals_against_fitted_values():
    w = np.arange(13.0)
    ax = xpreg.plot.residuals(xpreg.fit(HALD_X[:, :1], HALD_Y, weights=w))
    fitted = np.polyval(np.polyfit(HALD_X[:, 0], HALD_Y, 1, w=np.sqrt(w)), HALD_X[:, 0])
    residuals = (HALD_Y - fitted) * np.sqrt(w)
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([fitted, residuals])[1:])
    assert texts(ax.texts) == [str(i) for i in np.argsort(-abs(residuals))[:3]]
    assert ax.get_ylabel() == "weighted residual"


def test_residuals_of_a_refit():
    result, given = xpreg.stepwise(HALD_X, HALD_Y), pyplot.subplots()[1]
    assert xpreg.plot.residuals(result.refit(HALD_X, HALD_Y), ax=given) is given
    assert_allclose(given.collections[0].get_offsets()[:, 0], result.predict(HALD_X))
    assert given.get_ylabel() == "residual"
    with pytest.raises(TypeError, match=r"result.refit\(X, y\)"):
        xpreg.plot.residuals(result)
    with pytest.raises(ValueError, match="not a batch"):
        xpreg.plot.residuals(result.refit(HALD_X, [HALD_Y, -HALD_Y]))
