"""The numerical regression, on clean arrays."""
