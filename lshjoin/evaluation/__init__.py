"""Telling whether a result can be trusted: recall, precision and their plots."""
