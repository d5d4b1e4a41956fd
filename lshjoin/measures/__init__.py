"""Similarity measures: the score, its filter bounds and its hash family."""
