"""What the Numba kernels share: compiling, SIMD vectors, and the rule's formulas."""
