"""The front of least squares by QR, beside its result and its summary."""
