"""Reading inputs into batches of records, and writing outputs."""
