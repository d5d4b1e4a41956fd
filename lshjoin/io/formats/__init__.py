"""A module per input format, each from a file to batches of records."""
