"""The release number, importable without anything else."""

VERSION = "0.1.0"
