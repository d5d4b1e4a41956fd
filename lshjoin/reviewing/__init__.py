"""Pages on which a person looks at a result: a sample of it, its records side by side, and their differences."""
