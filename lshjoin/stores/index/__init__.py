"""Saved indexes: a file of segments, each searchable where it lies."""
