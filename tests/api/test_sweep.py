import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from backends import to_numpy
from datasets import covariance, regression

COV = covariance(*regression(1, (3,), 30, 4))[0]


def test_sweeps_give_the_inverse_the_regressions_and_the_residual_covariance(put):
    swept = to_numpy(xpreg.sweep(xpreg.sweep(put(COV), 1), 0))
    inverse = np.linalg.inv(COV[:, :2, :2])
    slopes = inverse @ COV[:, :2, 2:]
    expected = np.block([[-inverse, slopes], [slopes.mT, COV[:, 2:, 2:] - COV[:, 2:, :2] @ slopes]])
    assert_allclose(swept, expected, rtol=1e-10)


def test_it_is_its_own_inverse_with_a_pivot_for_each_matrix(put):
    k = np.array([4, 0, -2])
    once = xpreg.sweep(put(COV), put(k))
    assert_allclose(to_numpy(once)[2], xpreg.sweep(COV[2], 3))
    assert_allclose(to_numpy(xpreg.sweep(once, k)), COV, rtol=1e-10)


def test_a_zero_pivot_spoils_its_own_matrix_alone():
    swept = xpreg.sweep([[[0, 1], [1, 1]], [[2, 1], [1, 1]]], 0)
    assert np.isnan(swept[0]).all()
    assert_allclose(swept[1], [[-0.5, 0.5], [0.5, 0.5]])


def test_under_jit_an_index_out_of_range_gives_nan(jax):
    swept = jax.jit(xpreg.sweep)(COV, np.array([0, 5, 1]))
    assert np.isnan(swept[1]).all()
    assert_allclose(swept[2], xpreg.sweep(COV[2], 1))


@pytest.mark.parametrize(
    ("a", "k", "error", "message"),
    [
        (COV, 5, ValueError, "k has the index 5, but the matrices have 5 rows"),
        (COV, 1.0, TypeError, "k must be an integer"),
        (COV, [0, 1], ValueError, "do not broadcast"),
        (COV[0, :3], 0, ValueError, r"\(\.\.\., q, q\)"),
        (np.zeros((2, 2)), 1, ValueError, r"a\[1, 1\] is zero"),
    ],
)
def test_bad_input(a, k, error, message):
    with pytest.raises(error, match=message):
        xpreg.sweep(a, k)


def test_dask_arrays_are_refused():
    da = pytest.importorskip("dask.array")
    with pytest.raises(TypeError, match=r"pass a\.compute\(\)"):
        xpreg.sweep(da.eye(3), 0)
    with pytest.raises(TypeError, match=r"pass k\.compute\(\)"):
        xpreg.sweep(COV, da.arange(3))
