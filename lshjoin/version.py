"""The release number, importable without anything else."""

VERSION = "0.4.0.dev3"
