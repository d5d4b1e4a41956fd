"""Choosing a method and its parameters from counts on a seeded sample."""
