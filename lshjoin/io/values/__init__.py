"""What the values of a column are, and how those of each kind become records."""
