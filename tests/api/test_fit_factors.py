"""Factors and doubtful tables in `xpreg.fit`, against designs that are built by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from linear_checks import check
from xpreg import DataWarning

ROW = np.arange(24)
X, Y = np.cos(ROW), np.array([10, 12, 15])[ROW % 3] + np.cos(ROW) + np.sin(ROW**2)
G, H = np.array(["a", "b", "c"])[ROW % 3], np.array(["u", "v"])[ROW % 2]
TABLE = {"x": X, "g": G, "h": H}


class TestWithoutAnIntercept:
    design = np.column_stack([X, np.eye(3)[ROW % 3], ROW % 2])

    def test_the_first_factor_has_a_mean_for_each_level(self):
        by_adds = xpreg.fit({"x": X}, Y, intercept=False).add_variable({"g": G})
        for model in xpreg.fit(TABLE, Y, intercept=False), by_adds.add_variable({"h": H}):
            assert model.names == ("x", "g[a]", "g[b]", "g[c]", "h[v]")
            check(model, self.design, Y, intercept=False)
            assert_allclose(model.predict(TABLE), self.design @ model.coef)
            assert "Baselines: 'h[u]'." in model.summary()

    def test_once_it_has_lost_a_level_the_next_factor_has_them_all(self):
        model = xpreg.fit({"g": G}, Y, intercept=False).drop_variable(0).add_variable({"h": H})
        assert model.names == ("g[b]", "g[c]", "h[u]", "h[v]")
        assert_allclose(model.rss, xpreg.fit({"g": G, "h": H}, Y).rss)


def test_no_mean_fills_a_gap_in_a_factor():
    """Level "d" is only in a row that is deleted, and "e" only in one whose x is filled."""
    x, y = np.where(ROW == 2, np.nan, X), np.where(ROW == 1, np.nan, Y)
    table = {"x": x, "g": [None, "d", "e", *G[3:]]}
    model = xpreg.fit(table, y, missing="mean")
    assert model.names == ("x", "g[b]", "g[c]", "g[e]")
    design = np.column_stack(
        [np.r_[X[3:].mean(), X[3:]], *(np.r_[["e"], G[3:]] == k for k in "bce")]
    )
    check(model, design, Y[2:])
    with pytest.raises(ValueError, match="missing in 'h'"):
        model.add_variable({"h": [*H[:-1], None]})


class TestUnseenLevels:
    def test_one_problem(self):
        model = xpreg.fit(TABLE, Y, weights=G != "a")
        for call in model.predict, model.interval:
            with pytest.raises(ValueError, match="level 'a'"):
                call(TABLE)
        assert_array_equal(np.isnan(model.predict(TABLE, unseen="nan")), G == "a")
        with pytest.raises(ValueError, match="unseen must"):
            model.predict(TABLE, unseen="zero")

    @pytest.mark.parametrize("route", ["fit", "adds", "drops", "gaps"])
    def test_each_problem_of_a_batch_has_its_own(self, route):
        """The last lacks one of two levels, so that no dummy of that factor is in its fit."""
        kept = np.array([G != "a", G != "c", ROW >= 0, H != "v"])
        if route == "adds":
            model = xpreg.fit({"x": X}, Y, weights=kept)
            model = model.add_variable({"g": G}).add_variable({"h": H})
        elif route == "gaps":
            model = xpreg.fit(TABLE, np.where(kept, Y, np.nan), missing="drop")
        else:
            model = xpreg.fit(TABLE, Y, weights=kept)
            model = model.drop_variable(0).drop_variable(0) if route == "drops" else model
        assert_array_equal(np.isnan(model.predict(TABLE)), ~kept)
        assert_array_equal(np.isnan(model.interval(TABLE)), [~kept, ~kept])

    def test_a_factor_that_was_dropped_has_none(self):
        model = xpreg.fit(TABLE, Y, weights=[H != "v", ROW >= 0]).drop_variable(-1)
        assert np.isfinite(model.predict(TABLE)).all()


class TestDataWarning:
    @pytest.mark.parametrize(
        ("name", "cells", "message"),
        [
            ("site", np.where(ROW % 5, H, "NA"), "'site' has 'NA' among its levels"),
            ("site", np.where(ROW % 5, H, "U"), "'site' has the separate levels"),
            ("Unnamed: 0", ROW, "looks like an index"),
        ],
    )
    def test_columns(self, name, cells, message):
        clean = xpreg.fit({"x": X}, Y)
        for call in (
            lambda: xpreg.fit({"x": X, name: cells}, Y),
            lambda: clean.add_variable({name: cells}),
        ):
            with pytest.warns(DataWarning, match=message) as caught:
                model = call()
            assert [warning.filename for warning in caught] == [__file__]
            assert message in model.summary()
            assert message in model.drop_variable([0, 0]).summary()
            while len(model.coef) > 1:
                model = model.drop_variable(1)
            assert "Warning" not in model.summary()

    def test_a_column_that_deletes_most_rows(self):
        with pytest.warns(DataWarning, match="deleted 16 of 24 rows, mostly for gaps in 'z'"):
            model = xpreg.fit({"x": X, "z": np.where(ROW % 3, np.nan, ROW)}, Y, missing="drop")
        assert "deleted 16 of 24" in model.summary()

    def test_an_unnamed_addition_is_no_index(self):
        assert "Warning" not in xpreg.fit({"x": X}, Y).add_variable(ROW).summary()
