"""xarray's grids, against the plain call on transposed arrays."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from runners import assert_same

xr = pytest.importorskip("xarray")

RNG = np.random.default_rng(0)
TIME = np.arange("2000-01", "2001-01", dtype="M8[M]").astype("M8[ns]")
X = xr.Dataset({name: ("time", RNG.normal(size=12)) for name in "abc"}, {"time": TIME})
# There are as many longitudes as times, so that positions alone would fit.
COORDS = {"time": TIME, "lat": ("lat", [-5.0, 5.0], {"units": "deg"}), "lon": np.arange(12) * 30}
Y = xr.DataArray(RNG.normal(size=(12, 2, 12)), COORDS, ("time", "lat", "lon")) + 2 * X.a
PLAIN_X, PLAIN_Y = X.to_pandas().to_numpy(), Y.transpose(..., "time").to_numpy()
EXPECTED = xpreg.stepwise(PLAIN_X, PLAIN_Y)


@pytest.mark.parametrize(
    "design", [X, X.to_dataarray("index"), X.to_pandas(), X.expand_dims(lon=Y.lon.values)]
)
def test_every_kind_of_design(design):
    result = pickle.loads(pickle.dumps(xpreg.stepwise(design, Y, dim="time")))
    assert_same(result, EXPECTED)
    coef = result.to_xarray().coef
    assert coef.dims == ("lat", "lon", "term")
    assert coef.lat.attrs == {"units": "deg"}
    assert_allclose(coef.sel(lat=5, lon=60, term="a"), EXPECTED.coef[1, 2, 0])


def test_weights_and_options_broadcast_by_name():
    weights = xr.DataArray(RNG.uniform(1, 2, (12, 2)), dims=("time", "lat"))
    enter = xr.DataArray([1.0, 9.0], {"lat": Y.lat})
    force = xr.DataArray([True, False, False], {"term": list("cab")})
    result = xpreg.stepwise(X, Y, dim="time", weights=weights, enter=enter, force=force)
    plain = {"weights": weights.values.T[:, None], "enter": enter.values[:, None], "force": [2]}
    assert_same(result, xpreg.stepwise(PLAIN_X, PLAIN_Y, **plain))


def test_coordinates_follow_indexing_into_reports():
    result = xpreg.stepwise(X, Y, dim="time")
    xr.testing.assert_identical(
        result[1, 2:5].to_xarray(), result.to_xarray().isel(lat=1, lon=[2, 3, 4])
    )
    assert "at lat=5, lon=60" in result[1, 2].summary()
    assert "lon (0 to 330)" in result.summary()
    best = result[result.r2 == result.r2.max()].to_frame()
    i, j = np.unravel_index(result.r2.argmax(), result.r2.shape)
    assert set(zip(best["lat"], best["lon"], strict=True)) == {(Y.lat.values[i], 30 * j)}


def test_other_axes_get_names():
    enter = np.array([1.0, 4.0, 9.0])[:, None, None]
    assert xpreg.stepwise(X, Y, dim="time", enter=enter).to_xarray().r2.dims[1:] == ("lat", "lon")
    assert xpreg.stepwise(X, Y, dim="time", size="each").to_xarray().r2.dims == (
        "lat",
        "lon",
        "size",
    )
    assert EXPECTED[0].to_xarray().coef.dims == ("problem", "term")


def test_predict_and_refit_match_by_name():
    result = xpreg.stepwise(X, Y, dim="time")
    for new in X[["c", "b", "a"]], X.to_dataarray("index")[::-1], X.expand_dims(lat=Y.lat.values):
        fitted = result.predict(new)
        assert fitted.dims == ("lat", "lon", "time")
        assert_array_equal(fitted.time, TIME)
        assert_allclose(fitted, EXPECTED.predict(PLAIN_X))
    assert_allclose(result.refit(X, Y.transpose("lon", "time", "lat")).rss, result.rss)
    with pytest.raises(ValueError, match="disagree along 'lat'"):
        result.predict(X.expand_dims(lat=[5.0, -5.0]))


def test_coordinates_that_are_objects_are_known_again():
    stacked = Y.stack(cell=["lat", "lon"])
    result = xpreg.stepwise(X, stacked, dim="time")
    assert_allclose(result.refit(X, stacked).rss, EXPECTED.rss.ravel())


def test_moments_merge_along_the_dimension():
    def part(at, y=Y):
        return xpreg.moments(X.isel(time=at), y.isel(time=at), dim="time")

    result = (part(slice(5)) + part(slice(5, None))).stepwise()
    assert_same(result, EXPECTED)
    assert_array_equal(result.to_xarray().lon, Y.lon)
    with pytest.raises(ValueError, match="disagree along 'lat'"):
        part(slice(5)) + part(slice(5, None), Y[:, ::-1])


@pytest.mark.slow
def test_dask_stays_lazy():
    pytest.importorskip("dask.array")

    def refuse(block):
        raise AssertionError("the data were read")

    lazy = Y.chunk(lat=1)
    unread = lazy.copy(data=lazy.data.map_blocks(refuse, meta=np.empty((0, 0, 0))))
    result = xpreg.stepwise(X.chunk(), unread, dim="time", missing="mean")
    assert result.to_xarray().coef.chunks
    assert result.predict(X).chunks
    assert_allclose(xpreg.stepwise(X, lazy, dim="time").to_xarray().coef, EXPECTED.coef)


def test_without_dim_axes_go_by_position():
    design = X.to_dataarray("index").T
    assert_same(xpreg.stepwise(design, Y.transpose(..., "time")), EXPECTED)
    assert_same(xpreg.stepwise(xr.DataArray(PLAIN_X), xr.DataArray(PLAIN_Y)), EXPECTED)
    for contradicting in design, X, X.to_pandas(), X.to_pandas().rename_axis(None):
        with pytest.raises(ValueError, match="Pass dim="):
            xpreg.stepwise(contradicting, Y)
    with pytest.raises(ValueError, match="disagree along 'time'"):
        xpreg.fit(design[::-1], Y.transpose(..., "time"))
    with pytest.warns(xpreg.DataWarning, match="run along 'lon'"):
        xpreg.stepwise(PLAIN_X, Y)


@pytest.mark.parametrize(
    ("design", "y", "cause"),
    [
        (X, Y.rename(time="month"), "y has no dimension 'time'"),
        (X, Y[::-1], "disagree along 'time'"),
        (X, Y[1:], "they have 12 and 11 entries"),
        (X.to_pandas()[::-1], Y, "the index of X and the coordinate 'time'"),
        (X.to_dataarray("index").expand_dims(run=2), Y, "unclear which holds the columns"),
        (X.assign(d=Y.lat), Y, "'d' of X does not vary"),
        (X, PLAIN_Y, "y must be an xarray DataArray"),
        (PLAIN_X[None], Y, "X must be a DataArray"),
    ],
)
def test_errors_name_the_cause(design, y, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        xpreg.stepwise(design, y, dim="time")
