"""`size` along a forward or a backward path, against refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from backends import to_numpy
from brute_force_subsets import residual
from datasets import HALD, covariance, regression
from runners import assert_same
from xpreg import Status

DIRECTIONS = ["forward", "backward"]


def greedy_path(X, y, direction):
    """The model of each size, by refitting every move."""
    X, y, p = X - X.mean(axis=0), y - y.mean(), X.shape[1]
    model = set() if direction == "forward" else set(range(p))
    path = {len(model): model}
    for _ in range(p):
        moves = [model ^ {j} for j in range(p) if (j in model) == (direction == "backward")]
        model = min(moves, key=lambda x: residual(X[:, sorted(x)], y))
        path[len(model)] = model
    return [sorted(path[size]) for size in range(p + 1)]


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_sizes_follow_the_path(direction):
    X, y = regression(0, (4,), p=6)
    each = xpreg.stepwise(X, y, direction=direction, size="each")
    for b, models in enumerate(each):
        found = [np.flatnonzero(x).tolist() for x in models.selected]
        assert found == greedy_path(X[b], y[b], direction)
    for size, criterion in enumerate([None, "f", "p", "aic", "aicc", "bic", None]):
        one = xpreg.stepwise(X, y, direction=direction, size=size, criterion=criterion)
        assert_array_equal(one.selected, each.selected[:, size])
        assert_allclose(one.coef, each.coef[:, size], atol=1e-12)
    fewer = xpreg.stepwise(X, y, direction=direction, size="each", max_features=2)
    assert_same(fewer, each[:, :3])


def test_the_direction_is_forward_unless_it_is_given():
    X, y = HALD[:, :4], HALD[:, 4]
    assert xpreg.stepwise(X, y, size=2).terms == ("x0", "x3")
    assert xpreg.stepwise(X, y, size=2, direction="backward").terms == ("x0", "x1")
    assert xpreg.stepwise(X, y, size=2, trace=True).path.variable.tolist() == [3, 0]


@pytest.mark.parametrize(
    "put", ["strict", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)
def test_other_libraries_agree(put):
    cov, options = covariance(*regression(1, (2,), p=3))[0], {"direction": "backward"}
    result = xpreg.stepwise_cov(put(cov), 40, size="each", **options)
    assert type(result.coef) is type(put(cov))
    assert_same(result._map(to_numpy), xpreg.stepwise_cov(cov, 40, size="each", **options))


@pytest.mark.parametrize("direction", [*DIRECTIONS, "exhaustive"])
def test_a_size_out_of_reach_fails(direction):
    X, y = regression(2, p=5)
    X[:, 4] = X[:, 0]
    with pytest.warns(xpreg.SelectionWarning, match="2 of 6 problems failed"):
        each = xpreg.stepwise(X, y, direction=direction, size="each", force=1)
    assert each.ok.tolist() == [False, True, True, True, True, False]
    assert each.status[5] == Status.TOO_FEW_ROWS
    assert np.isnan(each.coef[5]).all()
    assert not each.selected[0].any()
    assert "no model of that size" in each.summary()
    for size in (0, 5, 99):
        with pytest.raises(ValueError, match="size cannot be reached"):
            xpreg.stepwise(X, y, direction=direction, size=size, force=1)


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_path_of_groups_passes_over_some_sizes(direction):
    X = np.random.default_rng(3).standard_normal((60, 6))
    y = X @ [0.1, 5, 5, 5, 1, 1]
    options = {"groups": list("abbbcc"), "criterion": "p", "direction": direction}
    with pytest.warns(xpreg.SelectionWarning):
        each = xpreg.stepwise(X, y + np.cos(np.arange(60)) / 9, size="each", **options)
    assert np.flatnonzero(each.ok).tolist() == [0, 3, 5, 6]
    assert each[5].terms == ("x1", "x2", "x3", "x4", "x5")


@pytest.mark.parametrize("direction", [*DIRECTIONS, "exhaustive"])
def test_a_failed_problem_keeps_its_cause_at_every_size(direction):
    X, y = regression(4, (2,), p=3)
    X[1, 0, 0] = np.inf
    with pytest.warns(xpreg.SelectionWarning, match="4 NONFINITE"):
        each = xpreg.stepwise(X, y, direction=direction, size="each")
    assert each.status.tolist() == [[0] * 4, [Status.NONFINITE] * 4]


@pytest.mark.slow
def test_the_frame_has_the_size_beside_the_response():
    pandas = pytest.importorskip("pandas")
    X, y = regression(5, p=2)
    table = pandas.DataFrame({"a": X[:, 0], "g": np.where(X[:, 1] > 0, "u", "v")})
    each = xpreg.stepwise(table, pandas.DataFrame({"y": y, "z": -y}), size="each")
    frame = each.to_frame().query("name != '(intercept)'")
    counts = frame.groupby(["response", "size"])["selected"].sum()
    assert counts.to_dict() == {(name, size): size for name in "yz" for size in range(3)}
    assert each.predict(table).shape == (2, 3, 40)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 2, "direction": "both"}, ValueError, 'size cannot be used with direction="both"'),
        ({"size": 2, "enter": 4}, ValueError, "enter cannot be used with size"),
        ({"size": "each", "trace": True}, ValueError, "trace cannot be used"),
        ({"size": 3, "max_features": 2}, ValueError, "size is 3, but max_features is 2"),
        ({"size": 2, "criterion": "bic", "groups": [0, 0, *range(6)]}, ValueError, "rank groups"),
        ({"size": -1}, ValueError, "at least 0"),
        ({"size": "all"}, ValueError, 'an integer or "each"'),
        ({"size": 2.0}, TypeError, 'an integer or "each"'),
        ({"size": True}, TypeError, 'an integer or "each"'),
    ],
)
def test_bad_sizes(options, error, message):
    with pytest.raises(error, match=message):
        xpreg.stepwise(*regression(0), **options)


@pytest.mark.slow
def test_the_plot_draws_the_criteria():
    plot, figure = pytest.importorskip("xpreg.plot"), pytest.importorskip("matplotlib.figure")
    each = xpreg.stepwise(HALD[:, :4], HALD[:, 4], size="each", direction="exhaustive")
    ax = plot.sizes(each, ax=figure.Figure().subplots())
    curves = {x.get_label(): x.get_ydata() for x in ax.lines}
    assert_allclose(curves["BIC, least at 2"], each.bic)
    assert_allclose(curves["AIC, least at 3"], each.aic)
    with pytest.raises(ValueError, match='search with size="each"'):
        plot.sizes(each[2])
