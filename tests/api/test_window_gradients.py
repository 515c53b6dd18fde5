"""Derivatives through keys and windows, against central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg


@pytest.mark.slow
def test_the_gradient_of_forecasts(jax):
    rng = np.random.default_rng(7)
    X, step = rng.standard_normal((24, 3)), 1e-6 * rng.standard_normal(24)
    y = X[:, 0] + rng.standard_normal(24)
    y[3] = np.nan

    def loss(y):
        result = xpreg.stepwise(X, y, window=12, min_rows=9, missing="drop", kernel="compiled")
        return (result.forecast(X)[12:] ** 2).sum()

    assert_allclose(jax.jit(jax.grad(loss))(y) @ step, (loss(y + step) - loss(y - step)) / 2, 1e-5)
