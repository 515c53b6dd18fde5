"""Accelerators multiply float32 in fewer digits unless they are told otherwise."""

import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import emulator
import xpreg
from datasets import regression
from emulator import standin

pytestmark = pytest.mark.slow

X, Y = (x.astype(np.float32) for x in regression(1, (3,), 20, 4))


def selection(X, y, **options):
    result = xpreg.stepwise(X, y, weights=y * y, kernel="portable", **options)
    return result.predict(X), result.pvalue, result.stderr


def linear_model(X, y):
    model = xpreg.fit(X, y).drop_variable(1).add_variable(X[..., 1])
    diagnostics = model.leverage, model.studentized, model.cooks_distance, model.vif, model.press
    return model.predict(X), model.cov, model.interval(X), diagnostics


def from_moments(X, y):
    moments = xpreg.moments(X, y) + xpreg.moments(X, y, missing="drop")
    result = xpreg.stepwise_cov(moments.cov, 40, mean=moments.mean, kernel="portable")
    return result.intercept_stderr, xpreg.sweep(moments.cov, 1), result.refit(X, y).coef


def keys_and_windows(X, y):
    keys, X, y = np.arange(20) % 2, X[0], y[0]
    rolling = xpreg.stepwise(X, y, window=8, kernel="portable").forecast(X)
    return rolling, xpreg.stepwise(X, y, by=keys, kernel="portable").predict(X, by=keys)


def cross_validation(X, y):
    return xpreg.cross_validate(X, y, folds=2, rng=0, missing="mean", kernel="portable").mse


PROGRAMS = {
    "stepwise": selection,
    "groups": lambda X, y: selection(X, y, groups=[0, 0, 1, 2]),
    "exhaustive": lambda X, y: selection(X, y, direction="exhaustive"),
    "fit": linear_model,
    "moments": from_moments,
    "keys and windows": keys_and_windows,
    "cross-validation": cross_validation,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_dot_of_a_jax_program_and_of_its_gradient_is_at_the_highest_precision(jax, name):
    def total(X, y):
        return sum(x.sum() for x in jax.tree.leaves(PROGRAMS[name](X, y)))

    with jax.enable_x64(False):  # Every search has the derivatives of the one among groups.
        program = jax.value_and_grad(total, (0, 1)) if name in ("groups", "fit") else total
        traced = jax.jit(program).trace(X, Y)
        text = traced.lower(lowering_platforms=("tpu",)).as_text(debug_info=False)
    dots = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert dots
    assert [dot for dot in dots if "precision = [HIGHEST, HIGHEST]" not in dot] == []


@pytest.mark.parametrize("name", PROGRAMS)
def test_cupy_s_tf32_mode_reaches_no_product_and_is_put_back(monkeypatch, name):
    mode, seen, matmul = ["tf32"], [], standin.ndarray.__matmul__
    setting = SimpleNamespace(
        COMPUTE_TYPE_DEFAULT="default",
        get_compute_type=lambda dtype: mode[-1],
        set_compute_type=lambda dtype, value: mode.append(value),
    )
    monkeypatch.setattr(
        standin.ndarray, "__matmul__", lambda *x: seen.append(mode[-1]) or matmul(*x)
    )
    with emulator.installed():
        sys.modules["cupy._core._routines_linalg"] = setting
        try:
            PROGRAMS[name](standin.asarray(X), standin.asarray(Y))
        finally:
            del sys.modules["cupy._core._routines_linalg"]
    assert (set(seen), mode[-1]) == ({"default"}, "tf32")
