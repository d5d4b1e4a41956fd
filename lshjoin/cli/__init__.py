"""The command line: a module for each command, which is a thin wrapper over `lshjoin.commands`."""
