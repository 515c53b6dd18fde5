"""PyTorch's CUDA tensors, lent to CuPy through DLPack. All work goes on PyTorch's stream."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import cupy

from ..._arrays import Array, asarray_like, library, map_fields
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..request import Request, Run
from . import dispatch, kernels, selfcheck, trust


def obstacle(like: Array, rule: Rule, request: Request) -> str | None:
    """Why the fused kernels cannot take tensors on the device of `like`, or None."""
    with _beside(like):
        route = partial(_route_failure, like, rule.dtype)
        return trust.obstacle_on_route(rule, request.kernel, route)


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search by the fused kernel, into tensors beside `like`."""
    with _beside(like):
        run = dispatch.select(_lent(arrays), cupy.empty(0), rule, request)
        backend = "torch" if run.backend == "cupy" else run.backend  # Memory may have run out.
        return Run(map_fields(sys.modules["torch"].from_dlpack, run.outcome), backend, run.kernel)


@contextmanager
def _beside(like: Array) -> Iterator[None]:
    """Both libraries on one device and stream. PyTorch exports from its current device alone."""
    cuda = sys.modules["torch"].cuda
    with (
        cuda.device(like.device),
        kernels.on_stream(cuda.current_device(), cuda.current_stream().cuda_stream),
    ):
        yield


def _lent(arrays: Arrays) -> Arrays:
    def view(x: Array) -> Array:
        x = x.detach().resolve_neg()  # DLPack carries neither a graph nor a pending negation.
        narrow = x.is_floating_point() and x.itemsize < 4
        return cupy.from_dlpack(x.float() if narrow else x)

    return {name: view(x) if library(x) == "torch" else x for name, x in arrays.items()}


def _route_failure(like: Array, dtype: str) -> str | None:
    def search(arrays: Arrays, rule: Rule) -> Outcome:
        tensors = {name: asarray_like(x, like) for name, x in arrays.items()}
        return select(tensors, like, rule, Request(kernel="compiled")).outcome

    return trust.verdict(
        "the route from PyTorch", dtype, partial(selfcheck.of_route, dtype, search)
    )
