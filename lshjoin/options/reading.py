"""How input is read. Light to import, since `--help` needs it."""

import codecs
import re
from dataclasses import dataclass

from lshjoin.errors import OptionError

FORMATS = ("sets", "svmlight", "mtx", "npz", "npy", "cluto", "docword", "edges", "csv", "jsonl", "parquet")
ERROR_POLICIES = ("stop", "skip")


def flag_of(option: str) -> str:
    """How the command line spells a field of `ReadOptions`."""
    return "--column" if option == "columns" else f"--{option.replace('_', '-')}"


@dataclass(frozen=True)
class ReadOptions:
    """The choices that decide which records an input holds. None leaves one to the reader."""

    format: str | None = None
    columns: tuple[str, ...] = ()
    id_column: str | None = None
    show: tuple[str, ...] = ()
    block_by: tuple[str, ...] = ()
    tokens: str | None = None
    undirected: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    skip_rows: int = 0
    no_header: bool = False
    on_error: str = "stop"
    packed_bits: bool = False
    measure: str | None = None  # these two decide whether dense rows stay dense, and what a row of zeros is
    weights: str = "raw"
    legacy_keys: bool = False  # key tokens and blocks as release 0.2.0 did, to match a file that it stored

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise OptionError(f"--format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        if self.on_error not in ERROR_POLICIES:
            raise OptionError(f"--on-error must be stop or skip, not {self.on_error!r}")
        if self.skip_rows < 0:
            raise OptionError(f"--skip-rows must be 0 or more, not {self.skip_rows}")
        if self.tokens is not None and not re.fullmatch(r"words|(words|chars):[1-9][0-9]{0,2}", self.tokens):
            raise OptionError(
                f"--tokens must be words, words:N or chars:N, N from 1 to 999, not {self.tokens!r}"
            )
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]|\\t|tab', self.delimiter):
            raise OptionError(f"--delimiter must be one character, not {self.delimiter!r}")
        try:
            "a".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise OptionError(f"--encoding {self.encoding!r} is unknown; try utf-16 or cp1252") from None

    @property
    def separator(self) -> str | None:
        """The delimiter, with the usual spellings of a tab resolved."""
        return "\t" if self.delimiter in ("\\t", "tab") else self.delimiter
