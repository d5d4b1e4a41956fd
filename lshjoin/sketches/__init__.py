"""Hash families, each with its collision law."""
