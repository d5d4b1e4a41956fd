"""The output formats by name. Nothing heavy is imported, so a wrong name is refused at once."""

from pathlib import Path

from lshjoin.errors import OptionError
from lshjoin.runtime.descriptors import named_descriptor

OUTPUT_FORMATS = ("parquet", "csv", "tsv", "jsonl")


def output_format(path: Path | None) -> str:
    """The format that the extension asks for; TSV for standard output, descriptors and devices."""
    if path is None:
        return "tsv"
    if not path.suffix and (named_descriptor(path) or (path.exists() and not path.is_file())):
        return "tsv"
    name = path.suffix[1:].lower()
    if name not in OUTPUT_FORMATS:
        raise OptionError(f"{path}: unknown output format; end the name in .parquet, .csv, .tsv or .jsonl")
    return name
