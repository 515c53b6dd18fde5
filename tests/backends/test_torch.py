"""PyTorch tensors, beyond the conformance suite: autograd, strides and narrow types."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from datasets import covariance, regression
from runners import assert_same

torch = pytest.importorskip("torch", reason="PyTorch is not installed")

X, Y = regression(1, (6,), 40, 7)
COV, MEAN = covariance(X, Y)


def test_tensors_in_give_tensors_out():
    result, expected = xpreg.stepwise(torch.tensor(X), torch.tensor(Y)), xpreg.stepwise(X, Y)
    assert (result.backend, result.kernel) == ("torch", "portable")
    assert_same(result, expected)
    for name in ("pvalue", "aic", "bic", "adj_r2"):
        torch.testing.assert_close(getattr(result, name), torch.tensor(getattr(expected, name)))
    torch.testing.assert_close(result.predict(X), torch.tensor(expected.predict(X)))


@pytest.mark.parametrize("backend", [None, "numpy"])
@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.repeat_interleave(2, dim=-1)[..., ::2],
        lambda x: x.transpose(0, -1).contiguous().transpose(0, -1),
        lambda x: x[:1].expand(x.shape),
    ],
    ids=["gaps", "transposed", "expanded"],
)
def test_tensors_that_are_not_contiguous(view, backend):
    tensors = x, y, cov, mean = [view(torch.tensor(a)) for a in (X, Y, COV, MEAN)]
    assert not any(t.is_contiguous() for t in tensors)
    before = [t.clone() for t in tensors]
    expected = xpreg.stepwise(x.numpy(), y.numpy())
    assert_same(xpreg.stepwise(x, y, backend=backend), expected)
    assert_same(xpreg.stepwise_cov(cov, 40, mean=mean, backend=backend), expected)
    assert_same(xpreg.moments(x, y).stepwise(backend=backend), expected)
    assert_allclose(xpreg.fit(x, y).coef.numpy(), xpreg.fit(x.numpy(), y.numpy()).coef)
    assert all(map(torch.equal, tensors, before))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("X", lambda grad: xpreg.stepwise(grad(X), Y)),
        ("y", lambda grad: xpreg.stepwise(X, grad(Y), backend="numpy")),
        ("weights", lambda grad: xpreg.moments(X, Y, weights=grad(np.ones(40))).stepwise()),
        ("cov", lambda grad: xpreg.stepwise_cov(grad(COV), 40, mean=MEAN)),
    ],
)
def test_a_search_refuses_to_lose_a_gradient(name, call):
    def grad(x):
        return torch.tensor(x, requires_grad=True)

    with pytest.raises(ValueError, match=rf"^{name} requires grad.*{name}\.detach\(\).*no_grad"):
        call(grad)
    with torch.no_grad():
        assert_same(call(grad), xpreg.stepwise(X, Y))


def test_gradients_pass_through_fits_sweeps_and_predictions():
    x, y, cov = (torch.tensor(a, requires_grad=True) for a in (X[0, :8, :2], Y[0, :8], COV[0]))
    assert torch.autograd.gradcheck(lambda x, y: xpreg.fit(x, y).coef, (x, y))
    assert torch.autograd.gradcheck(lambda a: xpreg.sweep(a, 2), (cov,), fast_mode=True)
    result, row = xpreg.stepwise(X[0], Y[0]), torch.tensor(X[0, 0], requires_grad=True)
    result.predict(row).backward()
    assert_allclose(row.grad.numpy(), result.coef)


@pytest.mark.parametrize("backend", [None, "numpy"])
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32"])
def test_narrow_floats_are_searched_in_float32(dtype, backend):
    x, y = (torch.tensor(a).to(getattr(torch, dtype)) for a in (X, Y))
    result = xpreg.stepwise(x, y, backend=backend)
    assert result.coef.dtype == torch.float32
    assert_same(result, xpreg.stepwise(x.float().numpy(), y.float().numpy()), rtol=1e-3)
