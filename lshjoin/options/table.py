"""Every option, declared once: its name, type, default, commands and help, and how it is stored."""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, Self

from lshjoin.options.choices import (
    CANDIDATES_RECALL,
    DEFAULT_ALPHA,
    DEFAULT_DELTA,
    DEFAULT_GAMMA,
    DEFAULT_RECALL,
    DISTANCES,
    DOUBT,
    EDIT_MEASURES,
    FORMATS,
    KINDS,
    MAX_HASHES,
    MAX_REPETITIONS,
    MEASURES,
    METHODS,
    STRING_MEASURES,
    TESTS,
    WEIGHTED_MEASURES,
    WEIGHTINGS,
)
from lshjoin.options.declaration import Option, declare
from lshjoin.options.fields import FIELDS, Field
from lshjoin.options.value_types import (
    COLUMN,
    COLUMNS,
    ENCODING,
    FLAG,
    INPUT,
    INPUTS,
    OUTPUT,
    RADIUS,
    SHEET,
    SIZE,
    TEXTS,
    THRESHOLD,
    TOKEN_RULE,
    between,
    choice,
    matching,
    share,
    whole,
)
from lshjoin.storage.location import Location

_SEARCHES = "join dedup candidates"
_TASKS = f"{_SEARCHES} sketch prune"
_BUDGETED = f"{_TASKS} index query review"
_COMPARING = f"{_BUDGETED} evaluate"
_READING = f"{_SEARCHES} sketch index query review evaluate info"
_ALL = f"{_COMPARING} info warmup"
_TWO_SIDED = f"{_SEARCHES} sketch review evaluate"
_REFUSED = ""  # The command has the option only to refuse it with a reason, so its help does not list it.
_ON_THE_PAGE = "Show this column too on the review page."
_RECALL = "The least chance that each similar pair is found. Default: {}."

# A measure compares sets, weights of tokens or columns, the coordinates of points, bits, or whole strings.
Expectation = Literal["sets", "weights", "coordinates", "bits", "strings"]

# The formatter would give each argument a line of its own, and this would no longer read as a table.
# fmt: off


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadOptions:
    """The choices that decide which records an input holds. None leaves one to the reader."""

    format: str | None = declare(
        None, "--format", choice(*FORMATS), "Reading", _READING,
        "The input's format: {choices}. Default: by its name and content.", inherited="open")
    kind: str | None = declare(
        None, "--as", choice(*KINDS)._replace(metavar="KIND"), "Reading", _READING,
        "What a record's value is: {choices}. Default: by the first records and the measure.",
        keyword="kind", inherited="open")
    columns: tuple[str, ...] = declare(
        (), "--column", COLUMNS, "Reading", _READING,
        "The column to compare, or a nested field such as meta.title or messages[].content.", inherited="fixed")
    fields: tuple[Field, ...] = declare(
        (), "--field", FIELDS, "What is similar", f"{_COMPARING} info",
        "A column with its own measure, such as name,measure=indel,weight=2; the score is the weighted mean.",
        keyword="fields", inherited="fixed",
        sketch=_REFUSED, prune=_REFUSED, index=_REFUSED, query=_REFUSED)
    id_column: str | None = declare(
        None, "--id-column", COLUMN, "Reading", _READING, "The column that names the records.", inherited="fixed")
    block_by: tuple[str, ...] = declare(
        (), "--block-by", COLUMNS, "Reading", _READING, "Compare only records that agree on this column.",
        inherited="fixed")
    tokens: str | None = declare(
        None, "--tokens", TOKEN_RULE, "Reading", _READING,
        "How text is split: words (default), words:N or chars:N.", for_text=True)
    fold_accents: bool = declare(
        False, "--fold-accents", FLAG, "Reading", _READING, "Compare text without its accents.",
        for_text=True, summary="accents folded")
    keep_symbols: bool = declare(
        False, "--keep-symbols", FLAG, "Reading", _READING, "Compare the symbols and punctuation of text too.",
        for_text=True, summary="symbols kept")
    keep_case: bool = declare(
        False, "--keep-case", FLAG, "Reading", _READING, "Tell upper from lower case in text.",
        for_text=True, summary="case kept")
    undirected: bool = declare(
        False, "--undirected", FLAG, "Reading", _READING, "Add the reverse of each edge.", inherited="fixed")
    packed_bits: bool = declare(
        False, "--packed-bits", FLAG, "Reading", _READING, "Another spelling of --as bits.", inherited="open")
    sheet: str | None = declare(
        None, "--sheet", SHEET, "Reading", _READING,
        "The sheet of a workbook, by name or number. Default: the first visible one with data.", inherited="open")
    missing: tuple[str, ...] = declare(
        (), "--missing", TEXTS, "Reading", _READING, "A value that counts as empty, such as NA.", inherited="fixed")
    encoding: str | None = declare(
        None, "--encoding", ENCODING, "Reading", _READING,
        "The encoding of the text. Default: by the byte-order mark, or else UTF-8.", inherited="open")
    delimiter: str | None = declare(
        None, "--delimiter", matching("CHAR", r'[^"\r\n]|\\t|tab', "one character"), "Reading", _READING,
        "The field separator. Default: by the header.", inherited="open")
    no_quotes: bool = declare(
        False, "--no-quotes", FLAG, "Reading", _READING, "A quote in CSV or TSV is just a character.",
        inherited="fixed")
    skip_rows: int = declare(
        0, "--skip-rows", whole(0, 2**63), "Reading", _READING, "Ignore the first N lines of each file.",
        inherited="fixed")
    no_header: bool = declare(
        False, "--no-header", FLAG, "Reading", _READING, "The first row is data; the columns are named 1, 2, ...",
        inherited="fixed")
    on_error: str = declare(
        "stop", "--on-error", choice("stop", "skip"), "Reading", _READING,
        "Whether to stop at a bad record, or to skip it. Default: stop.", inherited="fixed")
    show: tuple[str, ...] = declare(
        (), "--show", COLUMNS, "Output", "join query",
        "Copy this column of both records to the output; left:NAME or right:NAME copies one side's.",
        index="Keep this column for `query --show`.", review=_ON_THE_PAGE, dedup=_ON_THE_PAGE)
    # No caller gives this. A file of release 0.2.0 hands it down, so that its input is read in the same order of
    # files and as the same kind.
    reads_as_first_release: bool = declare(
        False, "", FLAG, "Reading", "", "", keyword=False, inherited="open")

    # These are not options: a job sets them for its readers.
    legacy_keys: bool = False  # Tokens and blocks get the keys of release 0.2.0, to match an index that it stored.
    expectation: Expectation | None = None  # This is what the measure compares, if the job names one.
    has_left_sheet: bool = False  # `sheet` was given for the left side, so this side need not be a workbook.
    least_mean: float = 0.0  # Records that lack too many fields to reach this score are counted.
    marks_spelling: bool = False  # Each text gets a label that tells whether two are spelled alike.
    marks_lengths: bool = False  # Each text gets a label with its number of characters.
    rolls_keys: bool = False  # Texts get rolling keys, which serve only for a sketch, and are handed on with them.

    @property
    def stated_kind(self) -> str | None:
        """The kind of value that the options state, without any notation of digits."""
        if self.reads_strings:
            return "text"
        return "bits" if self.packed_bits else self.kind and self.kind.partition(":")[0]

    @property
    def reads_strings(self) -> bool:
        """Whether each text is kept as one string of characters, and not split into tokens."""
        return self.expectation == "strings" or self.kind == "string"

    def for_field(self, field: Field) -> Self:
        """The options with which the values of one field are read."""
        expectation: Expectation | None = None
        if field.is_string:
            expectation = "strings"
        elif field.measure:
            expectation = "weights" if field.measure in WEIGHTED_MEASURES and field.weights != "tfidf" else "sets"
        return dataclasses.replace(self, fields=(), tokens=field.tokens, kind=field.kind, expectation=expectation)

    @property
    def stated_digits(self) -> str | None:
        """The notation that `--as bits:NOTATION` states."""
        return (self.kind or "").partition(":")[2] or None

    @property
    def text_flag(self) -> str | None:
        """The flag of the first option that is given and applies only to text."""
        return next((OPTIONS[name].flag for name in TEXT_OPTIONS if getattr(self, name)), None)

    def without_text_options(self) -> Self:
        """These options, with the default for each that applies only to text."""
        defaults = {name: getattr(ReadOptions, name) for name in TEXT_OPTIONS}
        return dataclasses.replace(self, **defaults) if self.text_flag else self

    @property
    def label_names(self) -> list[str]:
        """The names of the id column, the block columns and the shown ones."""
        return [name for name in (self.id_column, *self.block_by, *self.show) if name is not None]

    @property
    def separator(self) -> str | None:
        """The delimiter, with the usual spellings of a tab resolved."""
        return "\t" if self.delimiter in ("\\t", "tab") else self.delimiter


@dataclass(frozen=True, kw_only=True, eq=False)
class Strategy:
    """How the pairs are to be found."""

    recall: float = declare(
        DEFAULT_RECALL, "--recall", share("R"), "How to search", "join dedup index", _RECALL.format(DEFAULT_RECALL),
        candidates=_RECALL.format(CANDIDATES_RECALL), query=_RECALL.format("the index's"))
    guarantee: str | None = declare(
        None, "--guarantee", choice("pair", "average"), "How to search", "join dedup",
        "With pair, --recall is the chance of finding each pair. With average, it is the share of the pairs "
        "that are found, or of the duplicates that dedup drops, with 99% confidence. Default: pair.")
    method: str = declare(
        "auto", "--method", choice(*METHODS), "How to search", "join dedup",
        "The search method: {choices}. Default: auto, which takes the quickest.",
        candidates="The search method: lsh (the default), allpairs, cpsjoin, chosen-path, filters or folding.",
        index="The search method: auto (the default), allpairs, lsh or filters.")
    tradeoff: float | None = declare(
        None, "--tradeoff", between(-1, 1, "X"), "How to search", "index",
        "Use --method filters, tuned from -1 (the smallest index) to 1 (the fastest query).")
    bands: int | None = declare(
        None, "--bands", whole(1, MAX_HASHES, "B"), "How to search", _SEARCHES,
        "Fix the bands of lsh; their recall is printed.")
    rows: int | None = declare(
        None, "--rows", whole(1, 256, "K"), "How to search", _SEARCHES, "Fix the hashes in each band.")
    repetitions: int | None = declare(
        None, "--repetitions", whole(1, MAX_REPETITIONS), "How to search", _SEARCHES,
        "Fix the trees of cpsjoin or chosen-path.")
    hashing: str | None = declare(
        None, "--hashing", choice("pooled", "independent"), "How to search", "candidates",
        "Whether the bands' hashes are pooled or independent. Default: the cheaper, or independent for --bands.")
    test: str | None = declare(
        None, "--test", choice(*TESTS), "How to search", "join dedup prune",
        "The sequential test: {choices}. Default: calibrated.")
    seed: int = declare(
        0, "--seed", whole(0, 2**64 - 1), "How to search", _COMPARING,
        "The same seed gives the same rows. Default: 0.", review="Another seed gives another sample. Default: 0.",
        inherited="open")

    @property
    def is_average(self) -> bool:
        """Whether the recall is promised for all pairs together, and not for each."""
        return self.guarantee == "average" or self.method == "cells"

    def for_each_pair(self) -> "Strategy":
        """Return a strategy whose guarantee for each pair implies this one's guarantee.

        By Markov's inequality, the missed share is over 100 times its mean with a chance of at most 1%.
        """
        if not self.is_average:
            return self
        method = "auto" if self.method == "cells" else self.method
        return dataclasses.replace(self, guarantee="pair", method=method, recall=1 - (1 - self.recall) * DOUBT)

    @property
    def forced_method(self) -> str | None:
        """The method that these options insist on, if any."""
        if self.bands:
            return "lsh"
        if self.tradeoff is not None:
            return "filters"
        return None if self.method == "auto" else self.method


@dataclass(frozen=True, kw_only=True, eq=False)
class JobOptions(ReadOptions, Strategy):
    """All options: those above, and those that the commands read themselves."""

    threshold: Fraction | None = declare(
        None, "-t --threshold", THRESHOLD, "What is similar", _COMPARING,
        "The least similarity, above 0 and at most 1.", review="Leave out the pairs that are less similar.",
        inherited="open")
    radius: Fraction | None = declare(
        None, "--radius", RADIUS, "What is similar", _COMPARING,
        "The greatest distance, such as a number of edits or of bits.",
        review="Leave out the pairs that are farther apart.", inherited="open")
    measure: str | None = declare(
        None, "-m --measure", choice(*MEASURES), "What is similar", _COMPARING,
        f"A similarity for -t: {', '.join(name for name in MEASURES if name not in DISTANCES)}. "
        f"Or a distance for --radius: {', '.join((*DISTANCES, *EDIT_MEASURES))}. "
        "Default: cosine for weighted input or tfidf, and otherwise jaccard.", inherited="fixed")
    power: float | None = declare(
        None, "--power", between(0.001, 2, "P"), "What is similar", _COMPARING,
        "For minkowski: the power of each difference, up to 2.", inherited="fixed")
    bandwidth: float | None = declare(
        None, "--bandwidth", between(1e-90, 1e90, "S"), "What is similar", _COMPARING,
        "For gaussian and laplacian: the distance over which the similarity falls.", inherited="fixed")
    weights: str = declare(
        "raw", "--weights", choice(*WEIGHTINGS), "What is similar", _COMPARING,
        "The tokens' weights: {choices}. Default: raw, the file's values or the tokens' counts.", inherited="fixed")
    right: tuple[Location, ...] = declare(
        (), "--right", INPUTS, "What is similar", _TWO_SIDED,
        "The other side, in place of INPUT itself.", prune="The right side's sketch, if it is a file of its own.",
        decides_tasks=False)
    right_columns: tuple[str, ...] = declare(
        (), "--right-column", COLUMNS, "Reading", _TWO_SIDED, "The right side's --column, if it differs.",
        inherited="fixed")
    right_id_column: str | None = declare(
        None, "--right-id-column", COLUMN, "Reading", _TWO_SIDED, "The right side's --id-column, if it differs.",
        inherited="fixed")
    right_block_by: tuple[str, ...] = declare(
        (), "--right-block-by", COLUMNS, "Reading", _TWO_SIDED, "The right side's --block-by, if it differs.",
        inherited="fixed")
    right_sheet: str | None = declare(
        None, "--right-sheet", SHEET, "Reading", _TWO_SIDED, "The right side's --sheet, if it differs.",
        inherited="open")
    right_show: tuple[str, ...] = declare(
        (), "--right-show", COLUMNS, "Output", "join dedup review",
        "The right side's name for each column of --show. The output uses the left side's name for both.")
    top_k: int | None = declare(
        None, "--top-k", whole(1, 100_000, "K"), "What is similar", "join query evaluate",
        "Report each left record's K best partners; -t is then optional.",
        evaluate="The pairs are meant to be each left record's K best.")
    one_to_one: bool = declare(
        False, "--one-to-one", FLAG, "What is similar", "join query evaluate",
        "Keep each record in at most one pair, the best pairs first.",
        evaluate="The pairs are meant to be those of `join --one-to-one`.", decides_tasks=False)
    exact: bool = declare(
        False, "--exact", FLAG, "How to search", f"{_SEARCHES} index query", "Miss no pair; the same as --recall 1.")
    pairs: object = declare(
        None, "--pairs", INPUT, "How to search", "join dedup", "Verify the pairs in FILE instead of searching.",
        decides_tasks=False)
    alpha: float = declare(
        DEFAULT_ALPHA, "--alpha", share("A", below=0.5), "How to search", "prune",
        f"The chance of pruning a true pair. Default: {DEFAULT_ALPHA}.")

    linkage: str = declare(
        "greedy", "--linkage", choice("greedy", "components"), "Options", "dedup",
        "With greedy, a record is dropped only if an earlier kept one is similar. With components, one record "
        "is kept of each connected group. Default: greedy.")
    keep: str = declare(
        "first", "--keep",
        matching("RULE", r"(?s)first|longest|(max|min):.+", "first, longest, max:COLUMN or min:COLUMN"),
        "Options", "dedup",
        "Which records get the first chance to be kept: first (the default), longest, max:COLUMN or min:COLUMN.")
    add: bool = declare(
        False, "--add", FLAG, "Options", "index", "Append INPUT, with the options that the index has stored.",
        keyword=False)
    remove: object = declare(
        None, "--remove", INPUT, "Options", "index", "Forget the records whose ids FILE lists, one a line.",
        keyword=False)
    compact: bool = declare(
        False, "--compact", FLAG, "Options", "index", "Write the index anew, with nothing of the removed records.",
        keyword=False)
    hashes: int | None = declare(
        None, "--hashes", whole(1, MAX_HASHES), "Options", "sketch",
        "The hashes for each record, rounded up to a multiple of 64. Default: 512, or 2048 for cosine and Hamming.")
    sketch: Location | None = declare(
        None, "--sketch", INPUT, "Options", "prune", "The sketch of the records.", required_by="prune",
        decides_tasks=False)
    input: tuple[Location, ...] = declare(
        (), "--input", INPUTS, "Options", "evaluate", "The records, to compare with exact search.",
        review="The records that RESULT was made from.", required_by="review", keyword=False)
    truth: object = declare(
        None, "--truth", INPUT, "Options", "evaluate", "Known pairs to compare with instead: two columns of ids.")
    sample: int | None = declare(
        None, "--sample", whole(1, 2**31 - 1), "Options", "evaluate",
        "Search for N sampled records. Default: for all, where that is cheap.")
    min_recall: float | None = declare(
        None, "--min-recall", share("R"), "Options", "evaluate", "Exit with status 3 if the recall is lower.",
        keyword=False)

    output: Location | None = declare(
        None, "-o --output", OUTPUT, "Output", "join candidates prune query",
        ".parquet, .csv, .tsv or .jsonl. Default: TSV on standard output.",
        dedup="The kept records, in the input's format; DIR/ gets a file for each input. "
        "Default: standard output, unless --clusters or --dropped is given.",
        index="The index.", sketch="The sketch, a .parquet file.", evaluate="Write the findings as JSON.",
        review="The page, an .html file.", required_by="index sketch review", keyword=False, decides_tasks=False)
    clusters: Location | None = declare(
        None, "--clusters", OUTPUT, "Output", "dedup", "Each record's id, and that of the record kept for it.",
        keyword=False, decides_tasks=False)
    dropped: Location | None = declare(
        None, "--dropped", OUTPUT, "Output", "dedup", "Each dropped record's id, the one kept for it, and their score.")
    review: Location | None = declare(
        None, "--review", OUTPUT, "Output", "join dedup", "Also write a page on which to look at the result.",
        decides_tasks=False)
    html: Location | None = declare(
        None, "--html", OUTPUT, "Output", "evaluate", "Write the findings as one page with plots.", keyword=False)
    sort: bool = declare(
        False, "--sort", FLAG, "Output", "join query", "Order the rows by left, then right record.",
        decides_tasks=False)
    explain: bool = declare(
        False, "--explain", FLAG, "Output", "join", "Print the plan and the pairs to expect, without joining.",
        keyword=False)
    estimate: bool = declare(
        False, "--estimate", FLAG, "Output", "prune", "Add the column `estimate`, from the sketches alone.")
    delta: float = declare(
        DEFAULT_DELTA, "--delta", share("D", below=0.5), "Output", "prune",
        f"An estimate's error. Default: {DEFAULT_DELTA}, or what the sketch allows.")
    gamma: float = declare(
        DEFAULT_GAMMA, "--gamma", share("G", below=0.5), "Output", "prune",
        f"The chance of a larger error. Default: {DEFAULT_GAMMA}.")
    json: bool = declare(False, "--json", FLAG, "Output", "info", "Print JSON.")
    report: Location | None = declare(
        None, "--report", OUTPUT, "Output", _BUDGETED, "Write the run's counts and times as JSON.", keyword=False,
        decides_tasks=False)

    memory: int | None = declare(
        None, "--memory", SIZE, "Running", _BUDGETED,
        "A budget for the whole process, such as 2G. Default: most of what there is.")
    work_dir: Location | None = declare(
        None, "--work-dir", OUTPUT._replace(metavar="DIR"), "Running", _TASKS,
        "Keep finished tasks here; the same command then resumes.", decides_tasks=False)
    scheduler: str | None = declare(
        None, "--scheduler", matching("ADDRESS", ".*", "an address"), "Running", _TASKS,
        "Run the tasks on this Dask cluster.", decides_tasks=False)
    threads: int | None = declare(
        None, "--threads", whole(1, 1024), "Running", _ALL,
        "The number of threads. Default: the cores that this process may use.", decides_tasks=False)
    quiet: bool = declare(
        False, "-q --quiet", FLAG, "Running", _ALL, "Print only errors and warnings.", keyword=False,
        decides_tasks=False)
    progress: bool = declare(
        False, "", FLAG, "Running", _ALL, "Print progress and notices to standard error.", keyword="progress",
        decides_tasks=False)

    writes_folder: bool = False  # This is not an option: `output` ends in a slash, or names a folder.
    sided_names: frozenset[str] = frozenset()  # These names in `show` mean a column of one side, as in left:NAME.

    @property
    def reads_strings(self) -> bool:
        return self.measure in STRING_MEASURES or super().reads_strings

# fmt: on

OPTIONS: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(JobOptions) if field.metadata
}
READ_OPTIONS = tuple(field.name for field in dataclasses.fields(ReadOptions) if field.metadata)
TEXT_OPTIONS = tuple(name for name in READ_OPTIONS if OPTIONS[name].for_text)


def keywords_of(command: str) -> dict[str, str]:
    """The Python keywords of the function that does a command's job, each with the name of its option."""
    # Every function takes `show`, so that one set of keywords can serve all that read the same table.
    return {
        option.keyword: name
        for name, option in OPTIONS.items()
        if option.keyword and (command in option.about or name == "show")
    }
