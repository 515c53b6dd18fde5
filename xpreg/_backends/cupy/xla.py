"""The fused kernels as operations of a JAX program, launched on XLA's stream and buffers.

XLA owns all the memory, scratch included: CuPy only compiles the kernels and launches them.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cupy
import jax
from jax.experimental.buffer_callback import buffer_callback

from ..._kernels.cuda import Buffers
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome, Problems, outcome_layout
from ..._kernels.problem.rule import Rule
from ..._kernels.sums import cuda as fused_sums
from ..._kernels.sums.moments import Observations, Sums
from ..._tuning import GPU_BYTES
from ..jax.sharding import varying_as
from . import kernels, selfcheck, trust


def obstacle(
    devices: Iterable[Any], rule: Rule, kernel: str, search: Callable[[Arrays, Rule], Outcome]
) -> str | None:
    """Why the fused kernels cannot run on JAX's `devices`, by way of `search`; or None."""

    def run_on(device: Any, arrays: Arrays, rule: Rule) -> Outcome:
        with cupy.cuda.Device(device.local_hardware_id), jax.default_device(device):
            return jax.block_until_ready(search(arrays, rule))

    def route_failure(device: Any) -> str | None:
        def aside(arrays: Arrays, rule: Rule) -> Outcome:
            with ThreadPoolExecutor(1) as thread:  # There, no trace or mesh of the caller's holds.
                return thread.submit(run_on, device, arrays, rule).result()

        check = partial(selfcheck.of_route, rule.dtype, aside)
        return trust.sums_failure() or trust.verdict("the route from JAX", rule.dtype, check)

    for device in {x.device_kind: x for x in reversed(list(devices))}.values():
        with cupy.cuda.Device(device.local_hardware_id):
            route = partial(route_failure, device)
            if failure := trust.obstacle_on_route(rule, kernel, route):
                return failure
    return None


def search(problems: Problems, rule: Rule, loops: object) -> Outcome:
    """The outcome of traced `problems`, but for the fields that come from their rows."""
    count, stride = problems.yy.shape[0], problems.thresholds.stride
    with _on_a_device_of_jax():
        launch = kernels.plan_search(count, rule, GPU_BYTES)
    fields = {name: ((count, *core), kind) for name, (core, kind) in outcome_layout(rule).items()}
    fields = {name: x for name, x in fields.items() if name not in ("n", "dropped")}

    def with_stride(problems: Problems, stride: Any) -> Problems:
        return problems._replace(thresholds=problems.thresholds._replace(stride=stride))

    def queue(problems: Problems, out: Arrays) -> None:
        outcome = Outcome(**{name: out.pop(name) for name in fields})
        kernels.run_search(with_stride(problems, stride), rule, outcome, launch, workspace=out)

    out = _call(queue, with_stride(problems, None), fields | launch.workspace(rule))
    return Outcome(**{name: out[name] for name in fields})


def sums(data: Observations, dtype: str, drop_missing: bool, centre: bool) -> Sums | None:
    """The sums of narrow designs. XLA fuses the centring of the others, and calls cuBLAS."""
    with _on_a_device_of_jax():
        plan = fused_sums.plan(data, drop_missing, centre, kernels.processors())
    if plan is None or not plan.is_narrow:
        return None

    def queue(data: Observations, out: Arrays) -> None:
        fused_sums.sum_narrow(data, plan, out, kernels.sums_kernel)

    out = _call(queue, fused_sums.readable(data), fused_sums.narrow_buffers(plan, dtype))
    return fused_sums.narrow_sums(data, plan, out)


def _on_a_device_of_jax() -> Any:
    """A scope to plan in. A plan is right on any device, and suits those of the same kind."""
    return cupy.cuda.Device(jax.local_devices()[0].local_hardware_id)


def _call(queue: Callable[[Any, Arrays], None], given: Any, buffers: Buffers) -> Arrays:
    """The arrays that ``queue(given, out)`` fills in, when XLA calls it with CuPy's views."""

    def callback(context: Any, out: Any, given: Any) -> None:
        # The device comes first, since `asarray` copies a buffer that is not on the current one.
        with kernels.on_stream(out["status"].__dlpack_device__()[1], context.stream):
            queue(*jax.tree.map(cupy.asarray, (given, out)))

    shapes = {name: jax.ShapeDtypeStruct(*_storable(*kind)) for name, kind in buffers.items()}
    given = varying_as(given, given)
    return varying_as(buffer_callback(callback, shapes)(given), given)


def _storable(shape: tuple[int, ...], dtype: str) -> tuple[tuple[int, ...], str]:
    """Room for a buffer. Without x64 only scratch is float64, and its type is never looked at."""
    if dtype == "float64" and not jax.config.jax_enable_x64:
        return (*shape, 2), "float32"
    return shape, dtype
