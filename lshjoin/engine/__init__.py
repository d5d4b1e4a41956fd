"""The one search that every command uses, its ways of dividing the work, top-k and clustering."""
