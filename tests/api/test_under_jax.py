"""What results and options do inside JAX's transformations."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from datasets import regression


@pytest.mark.slow
def test_problems_with_no_derivative_do_not_spoil_the_gradient(jax):
    jnp = jax.numpy
    X, y = regression(0, (3,), 20, 3)
    y[1], y[2] = 1.0, X[2, :, 0]  # One fails, and one is a perfect fit.

    def loss(W, counted):
        result = xpreg.stepwise(X @ W, y, exclude=2, kernel="portable")
        parts = [result.predict(X @ W), result.pvalue, result.mse, result.adj_r2, result.bic]
        values = jnp.column_stack(parts)
        return jnp.where(counted[:, None] & jnp.isfinite(values), values, 0).sum(), values

    gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
    first, step = np.arange(3) == 0, 1e-6 * np.random.default_rng(1).standard_normal((3, 3))
    (_, values), slope = gradient(np.eye(3), first)
    assert np.isnan(values[1]).all()
    assert values[2, -1] == -np.inf
    ahead, behind = (gradient(np.eye(3) + way * step, first)[0][0] for way in (1, -1))
    assert_allclose(np.sum(slope * step), (ahead - behind) / 2, 1e-5)


def test_predictions_ask_for_the_highest_precision(jax):
    X, y = regression(0)
    for rows in X, X[None]:
        program = str(jax.make_jaxpr(xpreg.stepwise(X, y).predict)(rows))
        assert program.count("dot_general") == program.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.slow
def test_traced_indices_pick_their_columns(jax):
    from xpreg._api.arguments.columns import Columns

    mask = jax.jit(lambda indices: Columns(300).mask("force", indices))
    assert np.flatnonzero(mask(np.array([7, -1, 300, -301, 0]))).tolist() == [0, 7, 299]
    assert np.flatnonzero(mask(np.int8([7, -2]))).tolist() == [7, 298]


@pytest.mark.slow
def test_a_result_made_before_jax_is_imported_is_a_pytree(jax):
    code = """
import importlib.util, sys, xpreg
result = xpreg.stepwise([[1], [2], [4], [5]], [1, 2, 3, 4])
assert importlib.util.find_spec("jax").origin and "jax" not in sys.modules
import jax
assert jax.tree.map(lambda x: x + x, result).rss == 2 * result.rss
assert not any("xpreg" in type(x).__module__ for x in [*sys.meta_path, jax.__spec__.loader])
"""
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
