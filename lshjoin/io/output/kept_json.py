"""Copying the kept items of JSON arrays into one array, each as it was written."""

import itertools
from typing import IO

from lshjoin.io.files import InputFile
from lshjoin.io.formats.json_array import array_items
from lshjoin.io.output.kept import Kept
from lshjoin.io.output.kept_lines import member_adder


def copy_json(kept: Kept, output: IO[bytes]) -> None:
    """Write the kept items in UTF-8, each with any columns that its folders name."""
    separator, end = b"", b"]\n"
    output.write(b"[")
    for source, _, keep in kept.by_file():
        add = member_adder(partitions) if (partitions := source.partitions) else bytes
        with InputFile(source) as file:
            for items in array_items(file, kept.options, lambda warning: None) if len(keep) else ():
                mask = keep[items.chunk.first_line - 1 :][: items.chunk.lines].tolist()
                if text := b",".join(map(add, itertools.compress(items.as_saved(), mask))):
                    output.write(separator + text)
                    separator, end = b",", b"\n]\n" if text.startswith((b"\n", b"\r")) else end
    output.write(end)
