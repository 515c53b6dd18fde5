"""Results that an earlier release stored still open, hold their values, and work.

If one of these fails, add a migration to `Record.__setstate__`; do not store the results again.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stored.make as stored
import xpreg
from stored.make import RESPONSES, SITE, TABLE, WEIGHTS, X, Y
from xpreg._api.results.record import FORMAT

FOLDER = Path(stored.__file__).parent
NAMES = ("dose", "site[north]", "site[south]", "age")
DESIGN = np.column_stack([X[:, 0], SITE == "north", SITE == "south", X[:, 1]])


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def load(request):
    def load(name):
        pickled = (FOLDER / f"{name}-{request.param}.pickle").read_bytes()
        assert b"xpreg._" not in pickled
        return pickle.loads(pickled)

    return load


def check(model, rows, design, y, weights=1.0):
    """`model` is least squares on `design`, whose rows are `rows` as its `predict` takes them."""
    A, root = np.column_stack([np.ones(len(y)), design]), np.sqrt(weights * np.ones(len(y)))
    coef, (rss,), *_ = np.linalg.lstsq(A * root[:, None], y * root)
    df = len(y) - len(coef)
    stderr = np.sqrt(np.diag(np.linalg.inv(A.T * root**2 @ A)) * rss / df)
    inside = model.coef != 0
    assert_allclose([model.intercept, *model.coef[inside]], coef)
    assert_allclose([model.intercept_stderr, *model.stderr[inside]], stderr)
    assert_allclose([model.rss, model.df, model.n], [rss, df, len(y)])
    assert_allclose(model.predict(rows), A @ coef)
    assert f"{coef[1]:.6g}" in model.summary()


def test_a_traced_batch(load):
    result = load("batch")
    assert [one.terms for one in result] == [("x0",), ("x1", "x2")]
    check(result[0], X, X[:, :1], RESPONSES[0])
    check(result[1], X, X[:, 1:], RESPONSES[1])
    assert_array_equal(result.path.variable, [[0, -1], [2, 1]])
    assert_allclose(result[1].path.rss[-1], result.rss[1])
    assert "2 problems, 0 failed" in result.summary()
    assert "Path" in result[1].summary()


def test_a_selection_from_a_table(load):
    result = load("table")
    assert (result.names, result.terms, result.n_dropped) == (NAMES, ("dose", "site"), 0)
    check(result, TABLE, DESIGN[:, :3], Y)
    assert "BIC for yield" in result.summary()
    assert "Baselines: 'site[east]'." in result.summary()


def test_moments(load):
    head = load("moments")
    assert (head.names, head.n) == (NAMES, 16)
    assert_allclose(head.cov, np.cov(np.column_stack([DESIGN, Y])[:16].T), atol=1e-14)
    whole = head + xpreg.moments({name: cells[16:] for name, cells in TABLE.items()}, Y[16:])
    check(whole.stepwise(criterion="bic"), TABLE, DESIGN[:, :3], Y)


def test_a_linear_model(load):
    model = load("linear_model")
    assert model.names == NAMES[:3]
    check(model, TABLE, DESIGN[:, :3], Y, WEIGHTS)
    check(model.add_variable({"age": TABLE["age"]}), TABLE, DESIGN, Y, WEIGHTS)
    check(model.drop_variable(2), TABLE, DESIGN[:, :2], Y, WEIGHTS)


def test_a_linear_model_knows_its_index(load):
    pd = pytest.importorskip("pandas")
    model, age = load("linear_model"), pd.Series(TABLE["age"], [f"row {i}" for i in range(24)])
    check(model.add_variable(age.rename("age")), TABLE, DESIGN, Y, WEIGHTS)
    with pytest.raises(ValueError, match="indexes"):
        model.add_variable(age[::-1])


def test_a_bootstrap(load):
    stability = load("stability")
    assert (stability.names, stability.n_failed, len(stability.resampled)) == (tuple(TABLE), 0, 8)
    check(stability.original, TABLE, DESIGN[:, :3], Y)
    assert_array_equal(stability.inclusion, [1, 1, 0.125])
    assert_allclose(stability.interval(0.5)[:, 0], [2.921439, 3.007549], atol=1e-6)
    assert "8 resamples" in stability.summary()
