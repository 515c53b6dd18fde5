"""What a portable kernel needs from its backend, because the array API leaves it out."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..._arrays import Array, namespace
from ..._tuning import THREAD_BYTES

_Carry = TypeVar("_Carry")
_Fields = TypeVar("_Fields", bound=Any)  # A named tuple of arrays.


class Loops:
    """Control flow in Python, for arrays that are computed as they go. JAX has a subclass.

    A kernel that loops, branches and writes only through these methods runs on every backend.
    """

    traced = False
    """Whether shapes must be fixed, and no value can be read."""
    f_quantile: Any = None
    """The `Quantile` for `thresholds`, where its tables cannot come by way of the host."""

    def __init__(
        self,
        log_f_tail: Callable[[Array, Array, Array], Array],
        qr: Callable[[Array], tuple[Array, Array]],
        memory: int = THREAD_BYTES,
        stopped: Callable[[], bool] = bool,
    ) -> None:
        self.log_f_tail = log_f_tail  # (F, numerator's df, df) -> log p
        self.qr = qr  # The reduced factorisation of a batch of matrices.
        self.memory = memory  # The bytes that a kernel should keep within.
        self.stopped = stopped  # Once it is true, the result is of no interest.

    def while_loop(
        self, condition: Callable[[_Carry], Array], body: Callable[[_Carry], _Carry], carry: _Carry
    ) -> _Carry:
        while condition(carry) and not self.stopped():
            carry = body(carry)
        return carry

    def switch(self, index: Array, branches: Sequence[Callable[..., _Carry]], *args: Any) -> _Carry:
        """``branches[index](*args)``, for an integer or a boolean."""
        return branches[int(index)](*args)

    def map(self, function: Callable[[Array], _Fields], rows: Array) -> _Fields:
        """The arrays that `function` gives for each of `rows` in turn, stacked."""
        results = [function(rows[i, ...]) for i in range(rows.shape[0])]
        return type(results[0])(*map(namespace(rows).stack, zip(*results, strict=True)))

    def store(self, arrays: _Fields, i: Array, values: Sequence[Array], axis: int = 0) -> _Fields:
        """`arrays` with `values` as their entries `i` along `axis`; perhaps in place."""
        index = (*[slice(None)] * axis, int(i), ...)
        for x, value in zip(arrays, values, strict=True):
            x[index] = value
        return arrays

    def largest(self, counts: Array, bound: int) -> int:
        """A length that covers all of `counts`: their maximum if it can be read, or `bound`."""
        return min(max(int(namespace(counts).max(counts)), 1), bound)

    def smallest(self, counts: Array) -> int:
        """A length that none of `counts` is below: their minimum if it can be read, or 0."""
        return int(namespace(counts).min(counts))
