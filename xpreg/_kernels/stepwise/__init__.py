"""The stepwise search, in its portable, Numba and CUDA forms."""
