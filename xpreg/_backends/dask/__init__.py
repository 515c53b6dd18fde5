"""Dask: graphs whose tasks run on NumPy blocks."""
