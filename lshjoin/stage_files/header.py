"""The JSON that every Parquet file of ours carries: what it is, and what it was made from."""

import json
import zlib
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import pyarrow.parquet as pq

from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import InputFile, Source, stamp
from lshjoin.measures.base import Measure
from lshjoin.measures.registry import MEASURES, measure_type
from lshjoin.options.choices import PARAMETERS
from lshjoin.options.spec import JobSpec
from lshjoin.options.wording import spell
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HASH_VERSION

KEY = b"lshjoin"
CHECKSUM_KEY = b"lshjoin.checksum"  # This has its own key, since it is known only once the rows are written.
VERSIONS = {"pairs": 1, "candidates": 1, "survivors": 1, "sketch": 2, "clusters": 1, "dropped": 1, "index": 2}
UNKNOWN = ""  # the fingerprint of an index that has been added to


@dataclass(frozen=True)
class Header:
    """What a stored file says about itself: its kind, its options, its input and its guarantee."""

    kind: str
    options: dict[str, Any]
    fingerprint: list[str]  # the digest of each side's content
    guaranteed_recall: float | None = None  # This covers all stages so far; None if another tool ran one.
    details: dict[str, Any] = field(default_factory=dict)

    # The oldest hashes that had a part in this file. Release 0.2.0 did not record it, and had version 1.
    hash_version: int = HASH_VERSION
    stored_version: int | None = None  # This is the format's version, if the header was read from a file.

    @property
    def version(self) -> int:
        """The version of the file's format."""
        return self.stored_version or VERSIONS[self.kind]

    def to_json(self) -> dict[str, Any]:
        """The header as it is stored. These keys are part of every format."""
        return {
            "kind": self.kind,
            "version": self.version,
            "options": self.options,
            "fingerprint": self.fingerprint,
            "guaranteed_recall": self.guaranteed_recall,
            "details": self.details,
            "hash_version": self.hash_version,
        }

    def measure(self, threshold: Fraction) -> Measure:
        """The file's measure at this threshold, with the hashes that the file was made with."""
        # Any idf is applied beforehand.
        weights = "binary" if self.options.get("weights") == "binary" else "raw"
        name = self.options["measure"]
        parameter = self.options[PARAMETERS[name]] if name in PARAMETERS else 1.0
        form = measure_type(name, weights, False, self.options.get("kind")).form_for(threshold)
        measure = form(threshold, weights, parameter=parameter, hash_version=self.hash_version)
        return measure.with_hashing(self.details)

    def warn_of_old_hashes(self, name: str, context: Context) -> None:
        """Say so if the recall of the file `name` rests on hashes that are known to fall short of it."""
        measure = MEASURES.get(self.options.get("measure", ""))
        family = measure.family if measure else None
        if family and self.hash_version < family.changed_in:
            context.warn(
                f"{name}: rests on the hashes of release 0.2.0, which can miss more pairs than stated "
                f"{family.old_flaw}; make it again from the input"
            )

    def metadata(self) -> dict[bytes, str]:
        """The header as the metadata of an Arrow schema."""
        return {KEY: json.dumps(self.to_json())}

    def is_from(self, fingerprint: list[str]) -> bool:
        """Whether the file was made from records with these content digests, as far as it can tell."""
        matches = (old in (new, UNKNOWN) for old, new in zip(self.fingerprint, fingerprint, strict=False))
        return len(fingerprint) == len(self.fingerprint) and all(matches)

    def check_input(self, name: str, fingerprint: list[str], other: str) -> None:
        """Refuse to use the file `name` with `other`, unless both come from the same records."""
        if len(fingerprint) != len(self.fingerprint):
            remedy = "give --right too" if len(self.fingerprint) == 2 else "leave out --right"
            raise InputError(
                f"{name}: was made from {len(self.fingerprint)}-sided input, unlike {other}; {remedy}"
            )
        if not self.is_from(fingerprint):
            raise InputError(
                f"{name}: was made from other input than {other}; make it again from the same files"
            )

    def check_options(self, name: str, other: "Header", other_name: str, options: tuple[str, ...]) -> None:
        """Refuse to use the file `name` with another that was made with other values of these `options`."""
        for option in options:
            value, other_value = self.options.get(option), other.options.get(option)
            if value != other_value and None not in (value, other_value):
                raise InputError(
                    f"{name}: was made with the {option} {spell(value)}, but {other_name} with "
                    f"{spell(other_value)}; make them alike"
                )


def read_header(name: str, metadata: dict[bytes, bytes] | None) -> Header | None:
    """The header in the metadata of a file or a table; None for another tool's."""
    text = (metadata or {}).get(KEY)
    if text is None:
        return None
    try:
        values = json.loads(text)
        kind, version = values["kind"], values["version"]
        if kind not in VERSIONS or version > VERSIONS[kind]:
            raise InputError(
                f"{name}: is a {kind} file of version {version}, from a newer lshjoin; upgrade to read it"
            )
        options = dict(values["options"])
        if "kind" not in options:  # Only release 0.2.0 did not store it.
            options["reads_as_first_release"] = True
        fingerprint, details = list(values["fingerprint"]), dict(values["details"])
        recall, hash_version = values["guaranteed_recall"], values.get("hash_version", 1)
        header = Header(kind, options, fingerprint, recall, details, hash_version, version)
        JobSpec().inherit(header.options, name).bound()
        if hash_version > HASH_VERSION:
            raise InputError(f"{name}: has hashes from a newer lshjoin; upgrade to read it")
        if not (0 <= (recall or 0) <= 1 and 1 <= len(fingerprint) <= 2):
            raise ValueError
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError, OptionError):
        raise altered(name) from None
    return header


def stored_header(source: Source) -> Header | None:
    """The header of a Parquet file of ours; None for any other input."""
    if stamp(source) is None:
        return None
    with InputFile(source) as stream:
        if not stream.start.startswith(b"PAR1\x15"):
            return None
        from lshjoin.io.formats.parquet import open_parquet

        with open_parquet(stream.name, stream.seekable()) as file:
            header = read_header(stream.name, file.metadata.metadata)
            # Without its header, a sketch would pass for a table of records.
            if header is None and file.schema_arrow.names[:2] == ["size", "hashes"]:
                raise altered(stream.name)
            return header


def altered(name: str) -> InputError:
    """The error for a file of ours that no longer is as it was written."""
    return InputError(f"{name}: has been altered or damaged since lshjoin wrote it; make it again")


class Checksum:
    """A checksum of a file's header and columns, which does not depend on how the rows are batched."""

    def __init__(self) -> None:
        self._columns: dict[int, int] = {}

    def add(self, *columns: Array) -> None:
        """Take in the next rows of each column."""
        for place, column in enumerate(columns):
            if column.size:
                self._columns[place] = zlib.crc32(column.data, self._columns.get(place, 0))

    def metadata(self, header_text: str) -> dict[bytes, str]:
        """The checksum of the rows so far and of this header, as Parquet metadata."""
        covered = repr(sorted(self._columns.items())) + header_text
        return {CHECKSUM_KEY: f"{zlib.crc32(covered.encode()):08x}"}

    def check(self, name: str, file: pq.ParquetFile) -> None:
        """Refuse the file unless it holds the checksum of the rows that were added."""
        stored = file.metadata.metadata
        expected = self.metadata(stored[KEY].decode(errors="replace"))[CHECKSUM_KEY]
        if expected.encode() != stored.get(CHECKSUM_KEY):
            raise altered(name)


def certificate_of(facts: Report) -> Report:
    """Any certified recall among these facts, as an entry for a report or for the options of a header."""
    return {name: value for name, value in facts.items() if name == "certified_recall"}
