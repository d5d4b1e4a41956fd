"""The quick ways through text give what the plain ones do."""

import json
import random
import unicodedata

import numpy as np
import pyarrow as pa
import pytest

from lshjoin.data.keys import string_buffers
from lshjoin.data.model import SourceLocations
from lshjoin.io.character_table import normalised
from lshjoin.io.formats.json_strings import lift_strings
from lshjoin.io.normalise import normaliser_for
from lshjoin.io.tokenise import tokenise
from lshjoin.options.table import ReadOptions

CHARACTERS = [
    chr(code) for code in range(0x20000) if unicodedata.category(chr(code)) not in ("Cn", "Cs", "Co")
]
# These compose, reorder, vanish or grow.
AWKWARD = [
    *(char for char in CHARACTERS if unicodedata.category(char) in ("Mn", "Mc", "Cf")),
    *"aeoAEсеиιΑΣςßẞİŉǰ가각\u1100\u1161\u11a8かカｶﾞ…½ﬁﷺ́कड़େ \n" * 30,
    *"\u0300\u0301\u0308\u0316\u0323\u0345\u093c\u094d\u3099\u0b3e\u200d" * 40,
]


@pytest.mark.parametrize("settings", [{}, {"keep_case": True}, {"fold_accents": True}, {"legacy_keys": True}])
def test_the_table_gives_the_normal_form_of_whole_lines(settings):
    rng, options = random.Random(str(settings)), ReadOptions(**settings)
    texts = [
        "".join(rng.choices(rng.choice([AWKWARD, AWKWARD, CHARACTERS]), k=rng.randrange(6)))
        for _ in range(20_000)
    ]
    (text, starts, ends, first), _ = normalised(*string_buffers(pa.array(texts)), options)
    normalise = normaliser_for(options).normalise
    for original, start, end in zip(texts, starts, ends, strict=True):
        assert text[start:end].tobytes() == (
            original.encode() if start < first else normalise(original.encode())
        ), ascii(original)
        assert (start < first) == original.isascii()


@pytest.mark.parametrize("settings", [{}, {"keep_case": True}, {"keep_symbols": True}])
@pytest.mark.parametrize("rule", ["words:1", "words:3", "chars:4"])
def test_rolling_keys_are_equal_just_where_tokens_are(rule, settings):
    rng = random.Random(rule)
    words = [
        "a",
        "A",
        "7",
        "07",
        "ab",
        "x" * 8,
        "x" * 9,
        "x" * 16,
        "x" * 17,
        "X" * 17,
        "x" * 70,
        "x" * 69 + "y",
    ]
    words = [words, [*words, "é", "É", "я", "п", "中"]]
    texts = [
        "".join(
            word + rng.choice([" ", " ", ", ", "_", "@[`{/:"])
            for word in rng.choices(rng.choice(words), k=rng.randrange(9))
        ).removesuffix(rng.choice(["", " "]))
        for _ in range(250)
    ]

    def overlaps(rolls_keys):
        options = ReadOptions(tokens=rule, rolls_keys=rolls_keys, **settings)
        batch = tokenise(pa.array(texts), options, SourceLocations("texts", "row", range(len(texts))))
        sets = [set(keys.tolist()) for keys in np.split(batch.keys, batch.offsets[1:-1])]
        return [[len(one & other) for other in sets] for one in sets]

    assert overlaps(True) == overlaps(False)


def lifted(lines):
    text = "".join(line + "\n" for line in lines).encode()
    return text, lift_strings(np.frombuffer(text + b"\n" * 64, np.uint8), len(lines), "text")


def test_lifted_strings_are_those_that_a_parser_reads():
    rng = random.Random(0)

    def string():
        return "".join(
            rng.choices(
                ['"', "\\", "\n", "\x01", "/", "é", "中", "😀", "text", '"text":', "{", "]", "x" * 31],
                k=rng.randrange(8),
            )
        )

    def value():
        return rng.choice([string(), "text", 1.5, None, [string(), {"text": string()}], {"text": string()}])

    rows = [
        dict(
            rng.sample(
                [("text", rng.choice([string(), None])), ("texts", value()), (string() + "k", value())],
                rng.randrange(4),
            )
        )
        for _ in range(2000)
    ]
    text, (rest, (values, bounds, literals)) = lifted(
        [
            json.dumps(
                row, ensure_ascii=rng.random() < 0.5, separators=rng.choice([(",", ":"), (" ,\t", " : ")])
            )
            for row in rows
        ]
    )
    for number, (row, line) in enumerate(zip(rows, rest.tobytes().splitlines(), strict=True)):
        expected = row.get("text") or ""
        assert json.loads(line) == (row | {"text": ""} if expected else row)
        assert values[bounds[number] : bounds[number + 1]].tobytes() == expected.encode()
        assert json.loads(b'"%s"' % text[slice(*literals[number])]) == expected


@pytest.mark.parametrize(
    "literal",
    [
        '"\\x"',
        '"\\u12"',
        '"\\u12g4"',
        '"\\ud800"',
        '"\\ud800\\u0041"',
        '"\\udc00"',
        '"a\tb"',
        '"open',
        '"a\\',
        '"a", "text": "b"',
    ],
)
def test_an_unsound_string_is_left_to_the_parser(literal):
    assert lifted(['{"text": "a"}', f'{{"text": {literal}}}'])[1] is None
