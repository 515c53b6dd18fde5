"""A batch on JAX: in pure XLA, or by calls into the compiled kernels for a CPU or a GPU."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from ..._arrays import Array, is_traced, library
from ..._kernels.problem.inputs import Arrays, Grid, dtype_of
from ..._kernels.problem.problems import Outcome, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.stepwise.second_search import needs_another, resolve
from ..._kernels.sums import moments
from ..._kernels.sums.prepare import prepare
from ..._kernels.sums.sources import Reading, observations
from ..._status import UNRESOLVED
from .. import probe, selector
from ..blocks.engines import workspace_bytes
from ..blocks.layout import Layout, whole_batch
from ..blocks.memory import size_of
from ..blocks.summing import restore_sums
from ..blocks.workers import progress_bar
from ..host.run import kernel_to_come, on_numpy
from ..request import Request, Run
from .distribution import f_quantile
from .gradient import sums_with_gradient, with_gradient
from .grid import map_blocks, typed
from .loops import TracedLoops
from .sharding import varying_as

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental, so a later JAX may move it.
    buffer_callback = None

# What JAX calls NVIDIA's devices; and their platform, when it lowers a program.
_GPU, _CUDA = "gpu", "cuda"


def precision(dtype: str) -> AbstractContextManager[Any]:
    """A scope in which JAX keeps `dtype`, whatever the program's own setting."""
    narrows = dtype == "float64" and not jax.config.jax_enable_x64
    return jax.enable_x64(True) if narrows else nullcontext()


def select(arrays: Arrays, rule: Rule, request: Request) -> Run:
    """Search a batch of JAX or NumPy arrays, into JAX arrays."""
    traced = any(map(is_traced, arrays.values()))
    known = [x for x in arrays.values() if isinstance(x, jax.Array) and not is_traced(x)]
    devices = {device for x in known for device in x.devices()}
    platforms = {device.platform for device in devices} or {jax.default_backend()}
    work = selector.describe(Layout(jax.tree.map(_shape_only, arrays)), rule)
    if platforms == {_GPU}:
        obstacle = partial(_obstacle_on_gpu, devices, rule, request)
        chosen = selector.choose(work, request, "cupy", obstacle)
    else:
        chosen = selector.choose(work, request, "jax", partial(_obstacle, platforms), traced)
    kernel, fused = chosen.family, chosen.form == "cuda"
    request = request.settled(kernel)

    with precision(rule.dtype):
        if chosen.form == "numba" and not traced and len(devices) <= 1:
            host = {name: np.asarray(x) for name, x in arrays.items()}  # Views, on a CPU.
            run = on_numpy(host, rule, request)
            where = devices.pop() if any(x.committed for x in known) else None
            return Run(jax.device_put(run.outcome, where), "jax", run.kernel)
        backend = "cupy" if fused else None
        if chosen.form == "numba":
            kernel = kernel_to_come(arrays, jax.tree.map(np.shape, arrays), rule, request)
            backend, request = "numpy", request.settled(kernel)
        count = math.prod(whole_batch(arrays))
        with progress_bar(count, request.progress and not traced) as advance:
            static = request._replace(backend=backend, progress=False)
            search = partial(_select, _converted(arrays, rule.dtype), rule, static)
            # The second search is slow to compile, so outside a trace it waits until it is needed.
            outcome = search(traced)
            if not traced and rule.on_tiny_rss & UNRESOLVED and needs_another(outcome):
                outcome = search(True)
            if request.progress and not traced:
                jax.block_until_ready(outcome)
                advance(count)
    return Run(outcome, "jax", kernel)


def _shape_only(x: Array) -> np.ndarray:
    return np.broadcast_to(False, x.shape)


def _obstacle(platforms: set[str]) -> str | None:
    if platforms != {"cpu"}:
        return "with JAX it runs on a CPU or on NVIDIA's GPUs only"
    return _no_callback() or probe.numba_failure()


def _no_callback() -> str | None:
    return None if buffer_callback else "this JAX has no jax.experimental.buffer_callback"


def _obstacle_on_gpu(devices: set[Any], rule: Rule, request: Request) -> str | None:
    if len(devices) > 1:
        return "the input is spread over several GPUs, where it runs only inside jax.shard_map"
    if failure := _no_callback() or probe.borrowed_cupy_failure():
        return failure
    from ..cupy import xla

    return xla.obstacle(devices or jax.local_devices(), rule, request.kernel, _by_fused_kernels)


def failure_on_gpu() -> str | None:
    """Why the fused kernels cannot run on JAX's GPUs, in float32, or None."""
    if jax.default_backend() != _GPU:
        return _obstacle({jax.default_backend()})
    if failure := _no_callback() or probe.borrowed_cupy_failure():
        return failure
    from ..cupy import selfcheck, xla

    rule = selfcheck.plain_rule("float32")
    return xla.obstacle(jax.local_devices(), rule, "compiled", _by_fused_kernels)


def _by_fused_kernels(arrays: Arrays, rule: Rule) -> Outcome:
    with precision(rule.dtype):
        return jax.jit(partial(_in_xla, rule=rule, request=None, by_qr_too=False))(arrays)


def _converted(arrays: Arrays, dtype: str) -> Arrays:
    """NumPy's arrays in their working types. JAX would wrap 64-bit integers, and misread bytes."""
    return {
        name: np.asarray(x, dtype_of(name, dtype)) if library(x) == "numpy" else x
        for name, x in arrays.items()
    }


@partial(jax.jit, static_argnums=(1, 2, 3))
def _select(arrays: Arrays, rule: Rule, request: Request, by_qr_too: bool) -> Outcome:
    @custom_vmap
    def search(arrays: Arrays) -> Outcome:
        if not math.prod(whole_batch(arrays)):
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), _shapes(arrays, rule))
        if request.backend == "numpy":
            return _on_host(arrays, rule, request)
        if request.kernel == "portable":
            return _in_xla(arrays, rule, request, by_qr_too)
        # A trace does not know its device, so the portable kernel is there for any but a GPU.
        fused, portable = (
            partial(_in_xla, rule=rule, request=x, by_qr_too=by_qr_too)
            for x in (None, request.settled("portable"))
        )
        return lax.platform_dependent(arrays, default=portable, **{_CUDA: fused})

    @search.def_vmap
    def _(size: int, mapped: list[dict[str, bool]], arrays: Arrays) -> tuple[Outcome, Outcome]:
        # A mapped axis is one more batch axis, along which the other arrays broadcast.
        outcome = search({name: x if mapped[0][name] else x[None] for name, x in arrays.items()})
        outcome = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), outcome)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return with_gradient(search(lax.stop_gradient(arrays)), arrays, rule)


def _shapes(arrays: Arrays, rule: Rule) -> Outcome:
    batch, fields = whole_batch(arrays), outcome_layout(rule).items()
    return Outcome(
        **{name: jax.ShapeDtypeStruct(batch + core, dtype) for name, (core, dtype) in fields}
    )


def _on_host(arrays: Arrays, rule: Rule, request: Request) -> Outcome:
    def call(context: Any, out: Outcome, buffers: Arrays) -> None:
        views = {name: np.asarray(buffer) for name, buffer in buffers.items()}
        for target, value in zip(out, on_numpy(views, rule, request).outcome, strict=True):
            if target is not None:
                np.asarray(target)[...] = value

    arrays = varying_as(arrays, arrays)
    return varying_as(buffer_callback(call, _shapes(arrays, rule))(arrays), arrays)


def _in_xla(arrays: Arrays, rule: Rule, request: Request | None, by_qr_too: bool) -> Outcome:
    """Search by the portable kernel that suits the `request`; or without one, by the fused."""
    layout = Layout(arrays, rule.drop_missing)
    p, n, cell = rule.p, layout.rows, np.dtype(rule.dtype).itemsize
    reading = Reading(layout.is_wide)
    if request is None:
        from ..cupy import xla

        entry, reading = xla.search, reading._replace(fused=xla.sums)
        workspace = size_of(outcome_layout(rule).values()) + 4 * cell * p
    else:
        work = selector.describe(layout, rule)
        kernel = selector.choose(work, request, "jax")
        entry, workspace = kernel.entry, workspace_bytes(kernel, work, fixed_shapes=True)

    def search_block(grid: Grid, shape: tuple[int, int]) -> Outcome:
        grid = typed(grid, rule.dtype)
        how = reading._replace(switch=partial(_switch, grid))
        problems, dropped = prepare(grid, shape, rule, how, f_quantile)
        loops = TracedLoops(problems)
        outcome = entry(problems, rule, loops)
        if rule.on_tiny_rss & UNRESOLVED and by_qr_too:  # Its loop turns only if one needs it.
            outcome = resolve(outcome, grid, shape, problems, rule, loops)
        return outcome._replace(n=problems.n, dropped=dropped)

    with jax.default_matmul_precision("highest"):
        return map_blocks(
            search_block,
            layout,
            design_bytes=cell * p * (n + (0 if layout.is_wide else p)),
            problem_bytes=cell * n + workspace,
            one_design=layout.is_wide,
        )


def _switch(inputs: Grid, index: Array, branches: Any) -> Any:
    """`lax.switch`, among results that vary between devices as the `inputs` do."""
    alike = [lambda branch=branch: varying_as(branch(), inputs) for branch in branches]
    return lax.switch(index.astype(jnp.int32), alike)


def summarise(arrays: Arrays, dtype: str, drop_missing: bool) -> moments.Sums:
    """The means and sums of products of a batch of JAX or NumPy arrays, as JAX arrays."""
    with precision(dtype):
        return _summarise(_converted(arrays, dtype), dtype, drop_missing)


@partial(jax.jit, static_argnums=(1, 2))
def _summarise(arrays: dict[str, Array], dtype: str, drop_missing: bool) -> moments.Sums:
    def sums(arrays: Arrays, drop_missing: bool) -> moments.Sums:
        layout = Layout(typed(arrays, dtype), drop_missing)
        data = observations(layout.grid(layout.whole()), drop_missing)
        with jax.default_matmul_precision("highest"):
            return restore_sums(
                layout, moments.summarise_in_tiles(data, dtype, None, drop_missing=drop_missing)
            )

    return sums_with_gradient(sums, arrays, dtype, drop_missing)
