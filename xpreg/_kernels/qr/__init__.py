"""Least squares by QR, and its updates."""
