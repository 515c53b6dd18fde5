"""What the CUDA kernels share: how their source is put together, and their arguments packed."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from .._arrays import Shape

WARP = 32
SHARED_BYTES = 48 * 1024  # What a block may have on any device.

Buffers = dict[str, tuple[Shape, str]]
"""The shapes and types of the arrays that a launch writes to. Its caller allocates them."""


class Function(Protocol):
    """A compiled kernel, as ``cupy.RawKernel`` is. A call queues it on the current stream."""

    def __call__(
        self, grid: Shape, block: Shape, args: tuple[np.ndarray, ...], *, shared_mem: int = 0
    ) -> None: ...


def assemble(
    package: str,
    file: str,
    constants: Mapping[str, int],
    structs: Mapping[str, np.dtype],
    prelude: str = "",
) -> str:
    """A file of CUDA C++, after the constants that it shares with Python."""
    from importlib import resources  # It is slow to import, and only a GPU needs it.

    return "\n".join(
        [
            prelude,
            *(f"[[maybe_unused]] constexpr int {name} = {x};" for name, x in constants.items()),
            f'#line 1 "{file}"',
            resources.files(package).joinpath(file).read_text(encoding="utf-8"),
            *(
                f'static_assert(sizeof({name}) == {kind.itemsize}, "{name} is not as packed");'
                for name, kind in structs.items()
            ),
            "",
        ]
    )


def struct(*runs: tuple[Any, str]) -> np.dtype:
    """The layout of a C struct, from runs of members: a type, and the names that have it."""
    return np.dtype([(name, kind) for kind, names in runs for name in names.split()], align=True)


def by_value(kind: np.dtype, members: Mapping[str, Any]) -> np.ndarray:
    """An array of one record, which CuPy passes to a kernel as the struct itself."""
    return np.array([tuple(members[name] for name in kind.names or ())], kind)
