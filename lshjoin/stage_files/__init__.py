"""The files that stages hand on: versioned, checksummed Parquet."""
