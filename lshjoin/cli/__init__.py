"""The command line: a module per command, each a thin wrapper over a job."""
