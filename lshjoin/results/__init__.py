"""From verified pairs to output files."""
