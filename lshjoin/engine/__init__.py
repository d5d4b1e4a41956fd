"""The one search that every command uses, its routes, and top-k."""
