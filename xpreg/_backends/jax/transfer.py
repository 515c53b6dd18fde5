"""Between the host and JAX's devices, for a call whose arrays are not where it computes."""

import math
from functools import partial

import jax
import numpy as np

from ..._arrays import Array, to_numpy
from ..._kernels.problem.inputs import Arrays
from ..._kernels.problem.problems import Outcome
from ..._kernels.problem.rule import Rule
from ..._tuning import GPU_BYTES
from .. import streaming
from ..blocks.layout import whole_batch
from ..request import Request, Run
from . import dispatch


def select(arrays: Arrays, rule: Rule, request: Request) -> Run:
    """Search a batch of NumPy arrays: whole on a CPU, and in chunks on any other device."""
    if jax.default_backend() == "cpu" or not math.prod(whole_batch(arrays)):
        return dispatch.select(arrays, rule, request)
    solve = partial(dispatch.select, rule=rule, request=request._replace(progress=False))
    device = streaming.Device(solve, GPU_BYTES, is_out_of_memory)
    return streaming.select(arrays, np.empty(0), rule, request, device)


def is_out_of_memory(error: Exception) -> bool:
    # XLA gives its status in the text alone, under either type.
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def beside(outcome: Outcome, like: Array, dtype: str) -> Outcome:
    """`outcome` as JAX arrays of the same precision, on the device of `like` if it has just one."""
    devices = like.devices()
    where = devices.pop() if like.committed and len(devices) == 1 else None
    with dispatch.precision(dtype):
        return jax.device_put(jax.tree.map(to_numpy, outcome), where)
