"""The output formats by name. Nothing heavy is imported, so a wrong name is refused at once."""

from pathlib import Path

from lshjoin.errors import OptionError

OUTPUT_FORMATS = ("parquet", "csv", "tsv", "jsonl")


def output_format(path: Path | None) -> str:
    """The format that the extension asks for; TSV for standard output and for devices."""
    if path is None or (not path.suffix and path.exists() and not path.is_file()):
        return "tsv"
    name = path.suffix[1:].lower()
    if name not in OUTPUT_FORMATS:
        raise OptionError(f"{path}: unknown output format; end the name in .parquet, .csv, .tsv or .jsonl")
    return name
