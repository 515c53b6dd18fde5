"""Choose a backend and a kernel, run the batch there, and bring the outcome back."""

import math
import sys
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, is_concrete, is_traced, library, move, on_device_of, quiet, to_numpy
from .._kernels.problem.inputs import Arrays, axis_length
from .._kernels.problem.problems import Outcome, outcome_layout
from .._kernels.problem.rule import Rule, usual_step_limit
from .._kernels.sums import moments
from .._kernels.sums.moments import Sums
from .._status import STEP_LIMIT, FallbackWarning, warn
from .._tuning import GPU_BYTES, GPU_TILE_CELLS
from . import placement, probe, selector
from .blocks import blockwise, engines, summing
from .blocks.layout import Layout, align, whole_batch
from .blocks.memory import check_fits, size_of
from .host import small
from .host.run import on_numpy
from .request import Request, Run

_FAILURES = {"jax": probe.jax_failure, "cupy": probe.cupy_failure}


def select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search a batch. `arrays` are NumPy's or in the library of `like`, as the outcome will be."""
    steps = usual_step_limit(rule.max_size)
    if rule.trace and all(map(is_concrete, arrays.values())):
        # A path has room for `max_steps` moves. Try far fewer, and more if a search needs them.
        while 4 * steps < rule.max_steps:
            run = _select(arrays, like, replace(rule, max_steps=steps), request)
            if (
                is_concrete(run.outcome.status)
                and not (to_numpy(run.outcome.status) & STEP_LIMIT).any()
            ):
                return run
            steps *= 4
    return _select(arrays, like, rule, request)


def _select(arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    home = library(like)
    if home == "numpy" and (outcome := small.select(arrays, rule, request)):
        return Run(outcome, "numpy", "portable")
    arrays = align(arrays)
    if home == "dask":
        from .dask import graphs

        return graphs.select(arrays, rule, request)
    _refuse_gradients(arrays)
    backend = _backend(arrays, like, rule, request)
    if backend != home or _is_on_host(like):
        check_result_fits(math.prod(whole_batch(arrays)), rule)
    if backend == home:
        with on_device_of(like):
            return _run(backend, arrays, like, rule, request)
    host = {name: to_numpy(x) for name, x in arrays.items()}
    run = _run(backend, host, np.empty(0), rule, request)
    return run._replace(outcome=_brought_home(run.outcome, like, rule.dtype))


def check_result_fits(count: int, rule: Rule) -> None:
    check_fits(
        count * size_of(outcome_layout(rule).values()),
        f"the result for {count:,} problems of {rule.p:,} columns",
        "pass the batch in slices or as a Dask array, and keep only the fields you need"
        + (", or lower max_steps, which sets the length of the trace" if rule.trace else ""),
    )


def _run(backend: str, arrays: Arrays, like: Array, rule: Rule, request: Request) -> Run:
    """Search on `backend`. `like` is one of its arrays, or NumPy's if all of `arrays` are."""
    if backend == "numpy":
        return on_numpy(arrays, rule, request)
    if backend == "cupy":
        from .cupy import dispatch as cupy

        return cupy.select(arrays, like, rule, request)
    if backend == "jax":
        from .jax import dispatch, transfer

        search = dispatch.select if library(like) == "jax" else transfer.select
        return search(arrays, rule, request)
    layout = Layout.by_values(arrays, rule.drop_missing)
    work = selector.describe(layout, rule)
    if _is_cuda_tensor(like):
        kernel = selector.choose(work, request, "cupy", partial(_obstacle, like, rule, request))
    else:
        kernel = selector.choose(work, request, backend)
    if kernel.form == "cuda":
        from .cupy import tensors

        return tensors.select(arrays, like, rule, request)
    engine = engines.portable_engine(kernel, work, like)
    return Run(blockwise.select(layout, rule, engine, request.progress), backend, "portable")


def _is_cuda_tensor(x: Array) -> bool:
    return library(x) == "torch" and x.is_cuda


def _obstacle(like: Array, rule: Rule, request: Request) -> str | None:
    """Why CUDA tensors cannot reach the fused kernels."""
    if failure := probe.borrowed_cupy_failure():
        return failure
    from .cupy import tensors

    return tensors.obstacle(like, rule, request)


def _brought_home(outcome: Outcome, like: Array, dtype: str) -> Outcome:
    if library(like) == "jax":
        from .jax import transfer

        return transfer.beside(outcome, like, dtype)
    return Outcome(*(x if x is None else move(x, like) for x in outcome))


def _backend(arrays: Arrays, like: Array, rule: Rule, request: Request) -> str:
    home, name = library(like), request.backend
    if name is None or name == home:
        return home
    if name == "auto":
        return (_is_on_host(like) and placement.choose(arrays, rule, request)) or home
    if is_traced(like):
        raise ValueError(f"backend={name!r} cannot take traced JAX arrays; leave backend out")
    if name != "numpy" and (failure := _FAILURES[name]()):
        warn(f"backend={name!r} is not usable, so the CPU runs instead: {failure}", FallbackWarning)
        return "numpy"
    return name


def _is_on_host(x: Array) -> bool:
    match library(x):
        case "torch":
            return x.device.type == "cpu"
        case "jax":
            return not is_traced(x) and all(device.platform == "cpu" for device in x.devices())
    return library(x) == "numpy"


def _refuse_gradients(arrays: Arrays) -> None:
    """The kernels write in place, and to detach a tensor here would lose its gradient unseen."""
    for name, x in arrays.items():
        if library(x) == "torch" and x.requires_grad and sys.modules["torch"].is_grad_enabled():
            raise ValueError(
                f"{name} requires grad, but PyTorch cannot differentiate a selection; pass "
                f"{name}.detach(), or call under torch.no_grad(). JAX arrays do get gradients"
            )


def summarise(arrays: Arrays, like: Array, dtype: str, drop_missing: bool) -> Sums:
    """The means and sums of products of a batch, in the library of `like`."""
    arrays = align(arrays)
    if library(like) == "dask":
        from .dask import graphs

        return graphs.summarise(arrays, dtype, drop_missing)
    if library(like) == "jax":
        from .jax import dispatch as jax_dispatch

        return jax_dispatch.summarise(arrays, dtype, drop_missing)
    if library(like) == "numpy":
        layout, p = Layout.by_values(arrays, drop_missing), axis_length(arrays, "p")
        check_fits(
            size_of([((layout.designs, p, p), dtype), ((layout.size, p), dtype)]),
            f"the moments of {layout.size:,} problems of {p:,} columns",
            "call xpreg.stepwise on the data, which never holds them all",
        )
    _refuse_gradients(arrays)
    if library(like) == "cupy":
        from .cupy import dispatch as cupy

        with on_device_of(like):
            return cupy.summarise(arrays, dtype, drop_missing)
    if _is_cuda_tensor(like):
        sizes = GPU_BYTES, GPU_TILE_CELLS
        return summing.summarise(arrays, like, dtype, drop_missing, *sizes)
    return summing.summarise(arrays, like, dtype, drop_missing)


def merge(left: Sums, right: Sums) -> Sums:
    """The sums of two sets of rows together. All their arrays are in one library."""
    if library(left.xx) == "dask":
        from .dask import graphs

        return graphs.merge(left, right)
    with quiet():
        return moments.merge(left, right)
