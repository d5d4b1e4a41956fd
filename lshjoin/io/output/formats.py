"""The output formats by name. Nothing heavy is imported, so a wrong name is refused at once."""

from lshjoin.errors import OptionError
from lshjoin.storage.location import Location

OUTPUT_FORMATS = ("parquet", "csv", "tsv", "jsonl")


def output_format(path: Location | None) -> str:
    """The format that the extension asks for; TSV for standard output, descriptors and devices."""
    if path is None:
        return "tsv"
    if not path.suffix and (path.is_folder() or not path.is_replaceable()):
        return "tsv"
    name = path.suffix[1:].lower()
    if name not in OUTPUT_FORMATS:
        raise OptionError(f"{path}: unknown output format; end the name in .parquet, .csv, .tsv or .jsonl")
    return name
