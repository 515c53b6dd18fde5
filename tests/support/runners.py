"""Every backend and kernel behind one interface: NumPy arrays in, and NumPy results out."""

from dataclasses import dataclass, replace
from warnings import catch_warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import brute_force
import emulator
import xpreg
from backends import Library, to_numpy
from datasets import covariance
from xpreg._kernels.catalogue import KERNELS


@dataclass(frozen=True)
class Runner:
    library: str
    kernel: str
    jit: bool = False
    name: str | None = None  # The kernel to take, wherever it supports the call.

    def __str__(self):
        return "-".join([self.library, self.name or self.kernel, *["jit"] * self.jit])

    @property
    def fused(self):
        return self.library in ("cupy", "emulated") and self.kernel == "compiled"

    def check_available(self):
        Library(self.library)(0.0)
        if self.kernel == "compiled" and self.library != "cupy":
            pytest.importorskip("numba")
            if "compiled" not in xpreg.backends()[self.library].kernels:
                pytest.skip(xpreg.backends()[self.library].reason)

    def put(self, x):
        return Library(self.library)(x)

    def call(self, function, *args, **options):
        """Call with each NumPy array moved into the library, and check where the result is."""
        args = [self.put(x) for x in args]
        arrays = {name: self.put(x) for name, x in options.items() if isinstance(x, np.ndarray)}

        def work(args, arrays):
            return function(*args, **(options | arrays), kernel=KERNELS.get(self.name, self.kernel))

        result = (pytest.importorskip("jax").jit(work) if self.jit else work)(args, arrays)
        assert result.kernel == self.kernel
        assert type(result.coef) is type(args[0])
        assert result.coef.device == args[0].device
        return result._map(to_numpy)

    def stepwise(self, X, y, **options):
        return self.call(xpreg.stepwise, X, y, **options)

    def stepwise_cov(self, cov, n, **options):
        return self.call(xpreg.stepwise_cov, cov, n, **options)

    def via_cov(self, X, y, **options):
        cov, mean = covariance(X, y)
        return self.stepwise_cov(cov, X.shape[-2], mean=mean, **options)


class Emulated(Runner):
    """The CuPy and CUDA code on the CPU, with the input on a GPU that is not the current one."""

    def check_available(self):
        emulator.check_available()

    def put(self, x):
        with emulator.standin.Device(1):
            return emulator.standin.asarray(x)

    def call(self, function, *args, **options):
        with emulator.installed():
            return super().call(function, *args, **options)


class Across(Runner):
    """The lanes across problems. They keep no path, so that alone comes from another kernel."""

    def call(self, function, *args, **options):
        result = super().call(function, *args, **options | {"trace": False})
        if not options.get("trace"):
            return result
        with catch_warnings(action="ignore"):
            traced = Runner("numpy", "compiled", name="serial").call(function, *args, **options)
        return replace(result, path=traced.path)


RUNNERS = [
    Runner("numpy", "portable", name="lockstep"),
    Runner("numpy", "portable", name="lone"),
    Runner("numpy", "compiled", name="serial"),
    Across("numpy", "compiled", name="across"),
    Runner("strict", "portable"),
    Runner("torch", "portable"),
    Runner("jax", "portable"),
    Runner("jax", "compiled", jit=True),
    Runner("cupy", "portable"),
    Runner("cupy", "compiled"),
    Emulated("emulated", "portable"),
    Emulated("emulated", "compiled"),
]

NUMBERS = ("coef", "stderr", "f_ratio", "intercept", "intercept_stderr", "rss", "r2", "df", "n")


def moves(result):
    """One problem's path, as (column, direction) pairs."""
    pairs = zip(result.path.variable.tolist(), result.path.direction.tolist(), strict=True)
    return [pair for pair in pairs if pair[1]]


def assert_matches_refit(
    result, X, y, rtol=1e-9, search=brute_force.stepwise, numbers=NUMBERS, **options
):
    """Compare a traced batch with the brute-force search. Array options have one row a problem."""
    assert len(result) > 0
    for b, got in enumerate(result):
        own = {name: x[b] if isinstance(x, np.ndarray) else x for name, x in options.items()}
        for name in {"force", "exclude", "start"} & set(own):
            if isinstance(own[name], np.ndarray):
                own[name] = np.flatnonzero(own[name]).tolist()
        expected = search(X[b] if X.ndim == 3 else X, y[b], **own)
        assert moves(got) == [move[:2] for move in expected.moves], f"problem {b}"
        assert_array_equal(got.selected, expected.selected)
        assert got.n_steps == len(expected.moves)
        for name in numbers:
            # An F ratio or an R² near zero is a difference of two numbers that are not.
            atol = 100 * rtol if name in ("f_ratio", "r2", "pvalue") else 0
            assert_allclose(getattr(got, name), getattr(expected, name), rtol, atol, err_msg=name)
        assert_allclose(got.path.f_ratio, [move[2] for move in expected.moves], rtol, 100 * rtol)
        assert_allclose(got.path.rss, [move[3] for move in expected.moves], rtol)


def assert_same(a, b, rtol=1e-9):
    """Two results have the same models, statuses and numbers."""
    for name in ("selected", "status", "n_steps"):
        assert_array_equal(
            to_numpy(getattr(a, name)), to_numpy(getattr(b, name)), name, strict=True
        )
    for name in NUMBERS:
        atol = 100 * rtol if name in ("f_ratio", "r2") else 0
        x, y = to_numpy(getattr(a, name)), to_numpy(getattr(b, name))
        assert_allclose(x, y, rtol, atol, err_msg=name, strict=True)
