"""Exact methods for sparse records."""
