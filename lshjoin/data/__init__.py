"""Records, datasets and pairs as arrays, whatever file they came from."""
