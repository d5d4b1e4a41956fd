"""The release number, importable without anything else."""

VERSION = "0.3.0"
