"""Turning a kernel into machine code, keeping that code between runs, and loading it without numba."""
