"""Refusing files whose records span several lines, such as FASTA.

Each of their lines would be read as a record. `dedup` would then drop some of a record's lines as copies, and so
merge it with its neighbour.
"""

import re

from lshjoin.errors import InputError
from lshjoin.io.files import plain_suffix
from lshjoin.io.lines import Text

_SHORT_LINE = 1 << 10  # in bytes
_FASTA_SUFFIXES = (".fa", ".fasta", ".fas", ".fna", ".faa", ".ffn")
_SEQUENCES = (
    "convert it with `seqkit fx2tab`, and read that with --format csv --no-header --no-quotes --column 2"
)
_MOLECULES = "make fingerprints of it with `obabel FILE -O molecules.fps`"
_TO_TABLE = "convert it to CSV or JSON Lines, with one record in each row"
# Each format has a pattern for the start of its files, and a way to convert them.
_FORMATS = {
    "FASTQ": (rb"\s*@(\S*+).*\n(?:[A-Za-z.*-]* *\n)++\+(?:\1.*| *)\n", _SEQUENCES),
    "GenBank": (rb"\s*LOCUS {2,}\S+ +\d+ (?:bp|aa)\b", _TO_TABLE),
    "EMBL or UniProt": (rb"\s*ID   \S.*\n(?:XX|AC   \S.*)\n", _TO_TABLE),
    "SDF": (rb"(?:.*\n){3}[ \d]{6,}V[23]000 *\n", _MOLECULES),
    "MOL2": (rb"(?:#.*\n| *\n)*+@<TRIPOS>", _MOLECULES),
    "mbox": (rb"From \S+ .*\d\d:\d\d.*\n[\w-]+: ", _TO_TABLE),
    "BibTeX": (rb"(?:%.*\n| *\n)*+@[A-Za-z]+ *\{[^,\n]*, *\n\s*\w+ *=", _TO_TABLE),
    "RIS": (rb"\s*TY  - \w+ *\n[A-Z][A-Z\d]  -", _TO_TABLE),
    "MEDLINE": (rb"\s*PMID- \d+ *\n[A-Z ]{4}- ", _TO_TABLE),
    "vCard or iCalendar": (rb"\s*BEGIN:V(?:CARD|CALENDAR) *\n", _TO_TABLE),
    "XML": (rb"\s*<\?xml [^>]*\?> *\n", _TO_TABLE),
    "indented JSON": (rb'\s*\{ *\n\s*"[^"\n]*" *:', "convert it to JSON Lines with `jq -c .`"),
}
# This spares most files all of those patterns, which take a while to compile.
_MAY_SPAN = re.compile(rb"\s*(?:[@#%<{]|LOCUS|ID  |From |TY  |PMID|BEGIN:)|(?:.*\n){3}[ \d]+V")


def refuse_web_archive(name: str, start: bytes) -> None:
    """Refuse a file whose first bytes are those of WARC. It may hold binary data, so it is not decoded first."""
    if start.startswith(b"WARC/") and re.match(rb"WARC/\d+\.\d+\r?\n[\w-]+:", start):
        remedy = "write the text of each record to JSON Lines, as with the library warcio"
        raise _refusal(name, "WARC", remedy)


def refuse_multiline(text: Text) -> None:
    """Refuse a text whose start shows a format with records of several lines."""
    start = text.first.text
    if re.match(rb"\s*[>;#]", start) and _is_fasta(text):
        raise _refusal(text.name, "FASTA", _SEQUENCES)
    if _MAY_SPAN.match(start):
        for name, (pattern, remedy) in _FORMATS.items():
            if re.match(pattern, start):
                raise _refusal(text.name, name, remedy)
        if start.startswith(b"@") and _has_huge_second_line(text):
            raise _refusal(text.name, "FASTQ", _SEQUENCES)


def _is_fasta(text: Text) -> bool:
    """Whether lines that start with `>` are titles of sequences, rather than quotations among words."""
    lines = [line.strip() for line in text.sample(100) if not line.startswith((";", "#"))]
    if not lines or not re.match(r">.*\w", lines[0]):
        return False
    if plain_suffix(text.name) in _FASTA_SUFFIXES or _has_huge_second_line(text):
        return True
    sequences = [line for line in lines if not line.startswith(">")]
    if 3 * len(sequences) < len(lines):
        return False
    if all(re.fullmatch(r"[ACGTUNacgtun .*-]+", line) for line in sequences):
        return True
    # Amino acids take nearly every letter, so they must be capitals, or run on for longer than words do.
    are_letters = all(re.fullmatch(r"[A-Za-z.*-]+", line) for line in sequences)
    return are_letters and ("".join(sequences).isupper() or max(map(len, sequences)) >= 30)


def _has_huge_second_line(text: Text) -> bool:
    """Whether a short line is followed by one that does not fit in the first chunk, as a chromosome would not."""
    return text.first.lines == 1 and not text.first.is_last and text.first.size() < _SHORT_LINE


def _refusal(name: str, format_name: str, remedy: str) -> InputError:
    return InputError(
        f"{name}: looks like {format_name}, whose records span several lines; {remedy}, "
        "or give --format sets if each line is a record"
    )
