"""Saved indexes. An index is a file of segments, which are searched without loading them whole."""
