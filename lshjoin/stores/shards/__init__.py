"""Records in shard files in the work directory, for a job that runs as tasks."""
