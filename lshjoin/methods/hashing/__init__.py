"""Methods that hash, and so may miss a pair with a known probability."""
