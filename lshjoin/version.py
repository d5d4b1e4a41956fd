"""The release number, importable without anything else."""

VERSION = "0.2.0"
