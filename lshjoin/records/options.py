"""How input is read. Light to import, since `--help` needs it."""

import codecs
import re
from dataclasses import asdict, dataclass, fields
from typing import Any

from lshjoin.errors import OptionError

FORMATS = ("sets", "svmlight", "mtx", "npz", "cluto", "docword", "edges", "csv", "jsonl", "parquet")
ERROR_POLICIES = ("stop", "skip")


@dataclass(frozen=True)
class ReadOptions:
    """The choices that decide which records an input holds. None leaves one to the reader."""

    format: str | None = None
    columns: tuple[str, ...] = ()
    id_column: str | None = None
    show: tuple[str, ...] = ()
    block_by: str | None = None
    tokens: str | None = None
    undirected: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    skip_rows: int = 0
    no_header: bool = False
    on_error: str = "stop"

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
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]|\\t', self.delimiter):
            raise OptionError(f"--delimiter must be one character, not {self.delimiter!r}")
        try:
            "a".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise OptionError(f"--encoding {self.encoding!r} is unknown; try utf-16 or cp1252") from None

    def to_json(self) -> dict[str, Any]:
        """The options as plain JSON values."""
        return {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(self).items()}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "ReadOptions":
        """The inverse of `to_json`."""
        if unknown := values.keys() - {field.name for field in fields(cls)}:
            raise OptionError(f"unknown reading option {min(unknown)!r}")
        given: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
        return cls(**given)
