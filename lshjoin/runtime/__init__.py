"""Compiling, threads, progress and safe file replacement."""
