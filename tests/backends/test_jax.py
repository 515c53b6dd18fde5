"""Inside JAX's transformations."""

import logging
import tracemalloc
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import covariance, regression
from runners import assert_same

jax = pytest.importorskip("jax")
jnp = jax.numpy

N, P = 30, 5
X, y = regression(1, (8,), N, P)
COV, MEAN = covariance(X, y)


@pytest.fixture(params=["portable", "compiled"])
def kernel(request):
    if request.param not in xpreg.backends()["jax"].kernels:
        pytest.skip("the compiled kernel needs Numba and a CPU")
    return request.param


def test_the_portable_kernel_is_a_while_loop_and_survives_export():
    select = jax.jit(partial(xpreg.stepwise_cov, n=N, kernel="portable", trace=True))
    exported = jax.export.export(select)(jax.ShapeDtypeStruct(COV.shape, COV.dtype))
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()
    pytest.importorskip("flatbuffers")
    result = jax.export.deserialize(exported.serialize()).call(COV)
    assert_same(result, xpreg.stepwise_cov(COV, N))
    assert result.path.variable.shape == (8, 5 * P + 20)


def test_nested_vmap_with_traced_options(kernel):
    def one(X, y, enter, exclude):
        return xpreg.stepwise(X, y, criterion="p", enter=enter, exclude=exclude, kernel=kernel)

    enter, exclude = np.array([0.001, 0.05, 0.6]), np.eye(8, P, dtype=bool)
    nested = jax.vmap(jax.vmap(one, (0, 0, None, 0)), (None, None, 0, None))
    expected = xpreg.stepwise(X, y, criterion="p", enter=enter[:, None], exclude=exclude)
    assert_same(jax.jit(nested)(X, y, enter, exclude), expected)


def test_scan_over_growing_moments(kernel):
    def update(seen, rows):
        seen = seen + xpreg.moments(*rows)
        return seen, seen.stepwise(kernel=kernel)

    _, results = jax.lax.scan(update, xpreg.moments(jnp.asarray(X[0]), y[0]), (X[1:], y[1:]))
    assert_same(results[-1], xpreg.stepwise(X.reshape(-1, P), y.ravel()))


@pytest.mark.parametrize("shared", [False, True])
def test_shard_map(kernel, shared):
    if jax.device_count() < 4:
        pytest.skip("it needs four devices")
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("batch",))
    split, whole = jax.sharding.PartitionSpec("batch"), jax.sharding.PartitionSpec()
    design, specs = X[0] if shared else X, (whole if shared else split, split)
    select = jax.shard_map(
        partial(xpreg.stepwise, kernel=kernel), mesh=mesh, in_specs=specs, out_specs=split
    )
    result = jax.jit(select)(design, y)
    assert len(result.coef.devices()) == 4
    assert_same(result, xpreg.stepwise(design, y))


def test_an_eager_result_stays_on_the_inputs_device(kernel):
    last = jax.devices()[-1]
    result = xpreg.stepwise_cov(jax.device_put(COV, last), N, kernel=kernel, trace=True)
    assert result.coef.devices() == result.path.rss.devices() == {last}


def test_new_values_do_not_recompile(kernel, caplog):
    def eager(cov, n, enter, force):
        return xpreg.stepwise_cov(cov, n, enter=enter, force=force, kernel=kernel, trace=True)

    for select in (eager, jax.jit(eager)):
        cov, force = jnp.asarray(COV), np.array([0])
        select(cov, 30, 4.0, force)
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            result = select(cov, 90, 0.1, force + 3)
            assert not caplog.records
            jax.jit(lambda x: x + 1)(cov)
            assert caplog.records
        caplog.clear()
        assert_same(result, xpreg.stepwise_cov(COV, 90, enter=0.1, force=[3]))


def test_the_program_does_not_grow_with_the_batch_or_the_steps():
    def lines(batch, steps):
        select = partial(xpreg.stepwise_cov, n=N, kernel="portable", max_steps=steps)
        shape = jax.ShapeDtypeStruct((batch, 21, 21), COV.dtype)
        return jax.jit(select).lower(shape).as_text().count("\n")

    assert lines(10_000_000, 100_000) <= 1.02 * lines(100_000, 10)


def test_the_compiled_kernel_reads_its_input_in_place():
    pytest.importorskip("numba")
    cov = jnp.asarray(np.repeat(covariance(*regression(2, (1,), 300, 200))[0], 200, axis=0))
    select = jax.jit(partial(xpreg.stepwise_cov, n=300, kernel="compiled", threads=1))
    assert select.lower(cov).compile().memory_analysis().temp_size_in_bytes < cov.nbytes / 10
    jax.block_until_ready(select(cov))
    tracemalloc.start()
    jax.block_until_ready(select(cov))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < peak < cov.nbytes / 10


def test_traced_options_that_are_invalid_speak_through_the_status(kernel):
    select = jax.jit(
        lambda enter, remove: xpreg.stepwise_cov(
            COV[0], N, enter=enter, remove=remove, kernel=kernel
        )
    )
    result = select(np.array([4, np.nan, 0]), np.array([4, 4, 1e9]))
    assert result.status.tolist() == [0, xpreg.Status.NONFINITE, xpreg.Status.STEP_LIMIT]


def test_float32_when_x64_is_off(kernel):
    with jax.enable_x64(False):
        result = jax.jit(partial(xpreg.stepwise, kernel=kernel, criterion="p"))(X, y)
        assert result.coef.dtype == result.pvalue.dtype == np.float32
    assert_allclose(result.coef, xpreg.stepwise(X, y, criterion="p").coef, rtol=1e-3)


def test_numpy_arguments_are_converted_before_jax_can_narrow_them():
    wide, expected = (X[0] * 2e9).astype(">i8"), xpreg.stepwise(X[0], y[0])
    with jax.enable_x64(False):
        result = xpreg.stepwise(wide, jnp.asarray(y[0] * 2e9), kernel="portable")
        summary = xpreg.moments(wide, jnp.asarray(y[0]))
        shifted = xpreg.stepwise(X[0] + 1e8, y[0], weights=jnp.ones(N))
    assert_allclose(result.coef, expected.coef, rtol=1e-3)
    assert_allclose(summary.cov[0, 0], wide[:, 0].var(ddof=1), rtol=1e-5)
    assert_allclose(shifted.coef, expected.coef, rtol=1e-6)


def test_a_numpy_result_is_a_pytree_too():
    result = xpreg.stepwise(X, y, trace=True)
    assert_allclose(jax.jit(lambda r: r.predict(X))(result), result.predict(X))
    assert "Selection" in repr(jax.tree.map(np.shape, result))


def loss(result, X):
    """A number that depends on every differentiable field."""
    fields = (
        result.coef,
        result.stderr,
        result.intercept,
        result.intercept_stderr,
        result.rss,
        result.r2,
    )
    f_ratio = jnp.where(jnp.isnan(result.f_ratio), 0, result.f_ratio)
    return sum(jnp.sum(jnp.sin(x)) for x in (*fields, f_ratio / 50, result.predict(X)))


def assert_gradient(function, args, directions):
    gradient = jax.jit(jax.grad(function))(args)
    for i, direction in enumerate(directions):
        up, down = (
            function([*args[:i], args[i] + h * direction, *args[i + 1 :]]) for h in (1e-6, -1e-6)
        )
        assert_allclose(np.vdot(gradient[i], direction), (up - down) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("case", ["stack", "shared", "no intercept", "wide"])
def test_gradients_in_the_data_agree_with_finite_differences(case, monkeypatch):
    rng = np.random.default_rng(3)
    args = [X[0] if case == "shared" else X[:3], y[:3], rng.uniform(1, 2, N)]
    options = {"intercept": case != "no intercept", "enter": 1}
    if case == "wide":
        monkeypatch.setattr("xpreg._backends.blocks.layout.is_wide", lambda n, p, responses: True)
        options["max_features"] = 3

    def function(args):
        kernel = "compiled" if "compiled" in xpreg.backends()["jax"].kernels else "portable"
        return loss(
            xpreg.stepwise(args[0], args[1], weights=args[2], kernel=kernel, **options), args[0]
        )

    assert_gradient(function, args, [rng.standard_normal(x.shape) for x in args])


def test_gradients_in_the_covariance_agree_with_finite_differences(kernel):
    rng = np.random.default_rng(4)
    skew = rng.standard_normal(COV.shape)

    def function(args):
        return loss(xpreg.stepwise_cov(args[0], N, mean=args[1], kernel=kernel), X)

    assert_gradient(function, [COV, MEAN], [skew + skew.mT, rng.standard_normal(MEAN.shape)])


def test_gaps_constants_and_failures_do_not_reach_the_gradient():
    design, responses = X[0].copy(), y[:3].copy()
    design[:, 3], design[0, 1], design[5, 4], responses[1, 1], responses[2] = (
        0.1,
        np.nan,
        np.nan,
        np.nan,
        1,
    )

    def total(X, y):
        result = xpreg.stepwise(X, y, missing="drop", exclude=[4], force=[1])
        return jnp.sum(jnp.where(result.ok, result.rss + result.stderr[:, 1], 0))

    gradient = jax.jit(jax.grad(total))(design, responses)
    expected = np.zeros_like(design)
    for b in (0, 1):
        rows = np.arange(N) > b
        clean = np.nan_to_num(design[rows]), responses[b : b + 1, rows]
        expected[rows] += jax.jit(jax.grad(total))(*clean)
    assert_allclose(gradient, expected, atol=1e-10)
    assert_array_equal(gradient[:, 3:], 0)


def test_callers_who_take_no_gradient_run_no_refit():
    select = partial(xpreg.stepwise_cov, n=N, kernel="portable")
    assert "getrf" not in jax.jit(select).lower(COV).as_text()
    assert "getrf" in jax.jit(jax.grad(lambda c: select(c).rss.sum())).lower(COV).as_text()


@pytest.mark.slow
def test_gradients_of_a_problem_that_needs_qr_in_float32(jax):
    rng, year = np.random.default_rng(0), np.repeat(np.arange(2010, 2021.0), 4)
    X = np.stack([np.c_[year, year**2], rng.standard_normal((44, 2))])
    y = ((year - 2015) ** 2 + X[1].sum(axis=1) + rng.standard_normal((2, 44))).astype(np.float32)

    def loss(y):
        result = xpreg.stepwise(X.astype(np.float32), y, force=[0, 1], kernel="portable")
        return result.coef[:, 1].sum() + result.rss.sum() / 1000

    with jax.enable_x64(False):
        got = jax.grad(loss)(jax.numpy.asarray(y))
    for b in range(2):  # The coefficient is linear in y, and the RSS has twice the residuals.
        A = np.c_[np.ones(44), X[b] - X[b].mean(axis=0)]
        inverse = np.linalg.pinv(A)
        right = inverse[2] + 2 * (y[b] - A @ inverse @ y[b]) / 1000
        assert_allclose(got[b], right, atol=1e-2 * abs(right).max())  # 30 eps times 3,000.


@pytest.mark.slow
def test_gradients_of_groups_f_ratios_in_a_problem_that_needs_qr():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(2010, 2021.0), 4)
    noise = rng.standard_normal((44, 4))
    X = np.c_[year, year**2, noise, noise[:, 0]]  # The last is dormant, until its twin leaves.
    y = (year - 2015) ** 2 + noise[:, 0] + 1e-3 * rng.standard_normal(44)
    X[:, 1] += 1e-9 * year**3
    options = {"groups": [0, 0, 1, 1, 2, 2, 1], "force": [0, 1, 2, 3, 6], "enter": 1e3}

    def f_ratios(y):
        return xpreg.stepwise(X, y, kernel="portable", **options).f_ratio

    def by_refits(y):
        Z = np.c_[np.ones(44), year - 2015, X[:, 1] - X[:, 1].mean() - 4030 * (year - 2015), noise]
        rss = [
            np.linalg.lstsq(Z[:, k], y)[1][0] for k in ([0, 3, 4], [0, 1, 2], range(5), range(7))
        ]
        drops = [(x - rss[2]) / 2 * 39 / rss[2] for x in rss[:2]]
        return np.array([*drops, (rss[2] - rss[3]) / 2 * 37 / rss[3]])[options["groups"]]

    step = rng.standard_normal(44)
    f, change = jax.jvp(f_ratios, (jnp.asarray(y),), (jnp.asarray(step),))
    assert_allclose(f, by_refits(y), rtol=1e-4)
    assert_allclose(change, (by_refits(y + 1e-6 * step) - by_refits(y - 1e-6 * step)) / 2e-6, 1e-3)
    total = jax.grad(lambda y: f_ratios(y).sum())(jnp.asarray(y))
    assert_allclose(total @ step, change.sum(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("front", ["rows", "moments"])
def test_an_eager_gradient_with_groups_and_deleted_rows(front):
    """Outside `jit` the status has values and the numbers have none, which notes must not read."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 4))
    y, X[:40, 3] = X[:, 0] + X[:, 2] + rng.standard_normal(60), np.nan
    options = {"groups": [0, 0, 1, 2], "force": [0, 1, 2, 3], "kernel": "portable"}

    def rss(y):
        if front == "rows":
            result = xpreg.stepwise(X, y, missing="drop", **options)
        else:
            result = xpreg.moments(X, y, missing="drop").stepwise(**options)
        assert "Selection" in repr(result)
        return result.rss

    A = np.c_[np.ones(20), X[40:]]
    residuals = y[40:] - A @ np.linalg.lstsq(A, y[40:])[0]
    assert_allclose(jax.grad(rss)(jnp.asarray(y)), np.r_[np.zeros(40), 2 * residuals], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("front", [xpreg.stepwise, xpreg.fit])
def test_a_lone_failure_under_an_eager_gradient_is_named(front):
    X = np.array([[1.0], [2], [np.nan], [4], [6]])
    with pytest.raises(ValueError, match="NONFINITE"):
        jax.grad(lambda y: front(X, y).rss)(jnp.arange(5.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"criterion": "p"}, {"force": [0, 1]}, {"direction": "exhaustive"}],
    ids=["free", "forced", "exhaustive"],
)
def test_the_same_groups_with_x64_on_and_then_off(options):
    """The tables of a grouping are kept, and so are seen in both modes."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 4)).astype(np.float32)
    y = X[:, 0] + X[:, 3] + rng.standard_normal(40).astype(np.float32)
    search = partial(xpreg.stepwise, groups=[0, 0, 1, 2], kernel="portable", **options)
    expected = search(X, y)
    for x64 in (True, False):
        with jax.enable_x64(x64):
            assert_allclose(jax.jit(search)(X, y).coef, expected.coef, rtol=1e-3)
