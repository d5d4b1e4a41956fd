"""The methods that propose pairs, each with its kernel, its cost and its recall."""
