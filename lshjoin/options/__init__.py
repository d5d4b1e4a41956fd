"""The options of a job: one table of them, and the typed values that a job reads."""
