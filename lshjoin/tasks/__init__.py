"""A run as a list of tasks over files: for inputs bigger than memory, for resuming, and for clusters."""
