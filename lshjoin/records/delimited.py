"""CSV and TSV. Every cell is text, as typed."""

import csv
import io
import itertools
from collections.abc import Iterator

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.lines import MAX_LINE_BYTES, Chunk, refuse_unless_skipping
from lshjoin.records.options import ReadOptions
from lshjoin.records.tables import ROWS_PER_BATCH, Rows, choose_columns


def csv_rows(first: Chunk, rest: Iterator[Chunk], options: ReadOptions) -> Iterator[Rows]:
    """The rows under the header. A blank line is no row."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    sample = first.text.decode()
    unquoted = "".join(sample.lstrip("\n").partition("\n")[0].split('"')[::2])
    usual = "\t" if ".tsv" in first.name.lower() else ","
    delimiter = (options.delimiter or max(usual + "\t;|,", key=unquoted.count)).replace("\\t", "\t")
    lines = (line for chunk in itertools.chain([first], rest) for line in io.StringIO(chunk.text.decode()))
    if delimiter == "\t" and not _uses_quotes(sample):
        reader = csv.reader(lines, delimiter=delimiter, quoting=csv.QUOTE_NONE)
    else:
        reader = csv.reader(lines, delimiter=delimiter, strict=True)

    def numbered() -> Iterator[tuple[int, list[str]]]:
        line = first.first_line
        try:
            for cells in reader:
                if cells:
                    yield line, cells
                line = first.first_line + reader.line_num
        except csv.Error as error:
            # Where the next row starts is unknown, so this cannot be skipped.
            raise InputError(f"{first.name}, line {line}: bad quoting ({error}); mend it") from None

    rows = numbered()
    if not (head := next(rows, None)):
        return
    names = head[1]
    if options.no_header:
        names, rows = [str(at + 1) for at in range(len(names))], itertools.chain([head], rows)
    content, labels = choose_columns(first.name, names, names, options)
    while part := list(itertools.islice(rows, ROWS_PER_BATCH)):
        bad = tuple(at for at, (_, cells) in enumerate(part) if len(cells) != len(names))
        if bad:
            line, cells = part[bad[0]]
            cause = f"{len(cells)} fields, not {len(names)}; check --delimiter and --skip-rows"
            refuse_unless_skipping(first.name, line, cause, options)
        columns = {
            name: pa.array(
                [cells[at] if len(cells) == len(names) else None for _, cells in part], pa.string()
            )
            for at, name in enumerate(names)
            if name in content or name in labels.values()
        }
        yield Rows(
            f"{first.name}, line",
            [line for line, _ in part],
            [columns[n] for n in content],
            {key: columns[n] for key, n in labels.items()},
            bad,
        )


def _uses_quotes(sample: str) -> bool:
    """Whether a TSV's quotes enclose fields, rather than belong to them."""
    reader = csv.reader(io.StringIO(sample), delimiter="\t", strict=True)
    try:
        widths = {len(cells) for cells in reader if cells}
    except csv.Error:
        return False
    return len(widths) == 1 and (sample.startswith('"') or '\t"' in sample or '\n"' in sample)
