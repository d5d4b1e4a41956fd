"""Where a job's records are: in memory, in shards, in their source files or in an index."""
