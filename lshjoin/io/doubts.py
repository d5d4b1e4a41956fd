"""Judging the surveys of a job's whole input. Each finding here would otherwise be a wrong answer, given in silence."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

import pyarrow as pa

from lshjoin.data.survey import FILLED, LACKING, ONE_TOKEN, OUT_OF_REACH, PLACEHOLDER, Survey, Topic, ranks
from lshjoin.errors import InputError
from lshjoin.io.schema import InputSchema
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import counted

_NUMBER = r"^\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?\s*$"
_PLAIN_NUMBER = r"^(0|-?[1-9][0-9]*|-?(0|[1-9][0-9]*)\.[0-9]*[1-9])$"
_SIGNIFICANT = re.compile(r"[1-9][0-9]*(\.[0-9]*[1-9])?")
_REFUSED_SHARE, _DOUBTED_SHARE = 0.9, 0.5  # of the records that are one token, under Hamming distance
_MIN_SAMPLED_BLOCKS = 100  # Fewer blocks of a sample prove nothing by having no partner.
_MAX_LISTED, _MAX_SHAPED = 6, 4096


def judge_surveys(schemas: Sequence[InputSchema], context: Context) -> None:
    """Warn of what the sides' surveys have shown, or refuse the input. Each side must have been read to its end."""
    both, options = sum((schema.survey for schema in schemas), Survey()), schemas[0].options
    index = schemas[0].other  # This is None unless the records are compared with an index.
    doubts = [
        *(() if index else _single_tokens(both.counts, schemas[0])),
        *_placeholders(both.counts),
        *_out_of_reach(both.counts, options),
        *_two_spellings(both, options),
        *(_disjoint_blocks(schemas[0].survey, schemas[1].survey, options) if len(schemas) == 2 else ()),
    ]
    shapes = [_number_shapes(both, key) for key in _block_keys(options)]
    schemas[0].number_shapes = list(map(sorted, shapes))
    if index:
        doubts += _other_shapes(shapes, index.number_shapes, options)
    for doubt in doubts:
        context.warn(doubt)


def _single_tokens(counts: Counter[Topic], schema: InputSchema) -> Iterator[str]:
    """Under Hamming distance, two records of one token each are 0 or 2 apart, however alike the tokens are."""
    single, filled = counts[ONE_TOKEN,], counts[FILLED,]
    if filled < 2 or single <= _DOUBTED_SHARE * filled:
        return
    usual = schema.reading.kind if schema.reading else "tokens"
    message = (
        f"{schema.first_source}: {single:,} of {filled:,} records are one token each, and hamming puts any two of "
        f"those 0 or 2 apart; give --as string to compare their characters, --as bits for hashes, or else --as {usual}"
    )
    if single >= _REFUSED_SHARE * filled:
        raise InputError(message)
    yield message


def _about(counts: Counter[Topic], subject: str) -> list[tuple[Topic, int]]:
    """The survey's counts on one subject, largest first. Each comes with the rest of its topic, such as a column."""
    found = [(topic[1:], count) for topic, count in counts.items() if topic[0] == subject]
    return sorted(found, key=lambda entry: (-entry[1], entry[0]))


def _placeholders(counts: Counter[Topic]) -> Iterator[str]:
    """Warn of values such as "N/A", which match each other although they probably mean "missing"."""
    found = _about(counts, PLACEHOLDER)
    totals = sum((Counter({text: count}) for (_, text), count in found), Counter[str]())
    # A placeholder that occurs once agrees with no other.
    listed = [
        f"{text!r} {counted(count, 'time')} in `{column}`"
        for (column, text), count in found
        if totals[text] > 1
    ]
    if listed:
        commonest = totals.most_common(1)[0][0]
        more = f", and {len(listed) - _MAX_LISTED:,} more" * (len(listed) > _MAX_LISTED)
        example = commonest if commonest.isalpha() else f"'{commonest}'"
        yield (
            f"values that may stand for missing ones are compared like any others: {', '.join(listed[:_MAX_LISTED])}"
            f"{more}; give --missing {example} and so on to count them as empty, or --missing '' if they are real"
        )


def _out_of_reach(counts: Counter[Topic], options: ReadOptions) -> Iterator[str]:
    """Warn of records that have too many empty fields ever to reach the threshold."""
    if found := _about(counts, OUT_OF_REACH):
        highest = max(float(score) for (score,), _ in found)
        (column,), _ = _about(counts, LACKING)[0]
        yield (
            f"{counted(sum(count for _, count in found), 'record')} cannot reach -t {options.least_mean:.12g} even "
            f"with an exact copy, since an empty field scores 0 and leaves them {highest:.3g} at most; "
            f"lower -t, or give a lower `weight` to the field `{column}`, which is the one most often empty"
        )


def _block_keys(options: ReadOptions) -> list[str]:
    """The keys under which a survey has the values of each block column."""
    return [f"block {number}" for number in range(len(options.block_by))]


def _numbers(survey: Survey, key: str) -> pa.Array:
    """The texts under a survey's `key` that spell numbers."""
    import pyarrow.compute as pc

    values = survey.values.get(key)
    texts = values.compacted().parts[0] if values else pa.array([], pa.large_string())
    return texts.filter(pc.match_substring_regex(texts, _NUMBER))


def _plain(number: str) -> str:
    """The one plain spelling of a number, such as 1427 for 01427.0."""
    text = f"{Decimal(number.strip()):f}"
    text = text.rstrip("0").removesuffix(".") if "." in text else text
    return "0" if text == "-0" else text


def _two_spellings(survey: Survey, options: ReadOptions) -> Iterator[str]:
    """Warn if a block column, or a field that must be equal, spells one number in two ways, such as 7 and 7.0."""
    if not survey.values:
        return
    import pyarrow.compute as pc

    subjects = [f"--block-by `{name}`" for name in options.block_by]
    subjects += [f"the field `{field.column}`" for field in options.fields]
    keys = [*_block_keys(options), *(f"field {number}" for number in range(len(options.fields)))]
    for key, subject in zip(keys, subjects, strict=True):
        numbers = _numbers(survey, key)
        is_plain = pc.match_substring_regex(numbers, _PLAIN_NUMBER)
        others = sorted(numbers.filter(pc.invert(is_plain)).to_pylist())
        spellings = {text: text for text in numbers.filter(is_plain).to_pylist()} if others else {}
        for text in others:
            if (first := spellings.setdefault(_plain(text), text)) != text:
                yield (
                    f"{subject} has both {text!r} and {first!r}, which do not agree, since texts are compared as "
                    "they are typed; if they are the same number, write them alike"
                )
                break


def _disjoint_blocks(left: Survey, right: Survey, options: ReadOptions) -> Iterator[str]:
    """Warn if the two sides have no value of `--block-by` in common."""
    key = "block 0" if len(options.block_by) == 1 else "blocks"
    if key not in left.values or key not in right.values:
        return
    import pyarrow.compute as pc

    sides = [survey.values[key].compacted() for survey in (left, right)]
    lefts, rights = (side.parts[0] for side in sides)
    if not (len(lefts) and len(rights)) or pc.is_in(lefts, rights).true_count:
        return
    # A sample holds every value up to its highest rank, and says nothing of the others.
    limits = [ranks(side.parts[0]).max() for side in sides if side.is_sample]
    if limits and min((ranks(texts) <= min(limits)).sum() for texts in (lefts, rights)) < _MIN_SAMPLED_BLOCKS:
        return
    yield (
        f"the sides share {'next to no' if limits else 'no'} value of --block-by, so their records are not compared: "
        f"the left has {pc.min(lefts).as_py()!r} and the right {pc.min(rights).as_py()!r}, for example; "
        "write them alike, or choose another column"
    )


def _number_shapes(survey: Survey, key: str) -> dict[str, str]:
    """How a column's numbers are spelled, each way with an example. The shape of 01427.0 is 09999.0."""
    return {
        _SIGNIFICANT.sub(lambda digits: re.sub("[0-9]", "9", digits[0]), text): text
        for text in _numbers(survey, key)[:_MAX_SHAPED].to_pylist()
    }


def _other_shapes(
    shapes: Sequence[dict[str, str]], stored: Sequence[Sequence[str]], options: ReadOptions
) -> Iterator[str]:
    """Warn if a block column spells numbers differently from the index.

    An index stores only the shapes of those numbers, since it must be able to forget a record's values.
    """
    for name, examples, stored_shapes in zip(options.block_by, shapes, stored, strict=False):
        by_number = {_plain(shape): shape for shape in stored_shapes}
        for shape in sorted(examples.keys() - stored_shapes):
            if other := by_number.get(_plain(shape)):
                yield (
                    f"--block-by `{name}` has {examples[shape]!r}, but the index spells such numbers in the form "
                    f"{other!r}, so they do not agree; if they are the same numbers, write them alike"
                )
                break
