"""Every kernel of every search, by name. A new search adds its own here, and no backend changes."""

from .stepwise import kernels as stepwise

KERNELS = {kernel.name: kernel for kernel in (*stepwise.KERNELS,)}
