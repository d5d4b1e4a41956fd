"""Exact methods for dense vectors and bit vectors."""
