"""Numba kernels, one family a module. Private."""
