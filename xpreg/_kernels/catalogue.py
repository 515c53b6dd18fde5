"""Every kernel of every search, by name. A new search adds its own here, and no backend changes."""

from .stepwise import by_qr
from .stepwise import kernels as stepwise
from .subsets import fitting
from .subsets import kernels as subsets

KERNELS = {kernel.name: kernel for kernel in (*stepwise.KERNELS, *subsets.KERNELS)}

SECOND_SEARCHES = {
    "stepwise": lambda data, problems, _, rule, loops: by_qr.solve(data, problems, rule, loops),
    "subsets": fitting.again_by_qr,
}
"""For each search: from the rows, the problems and their first outcome to an outcome by QR."""
