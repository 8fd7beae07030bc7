"""Threads, vector instructions and the kernel cache: all that touches numba's internals."""
