"""Methods for strings."""
