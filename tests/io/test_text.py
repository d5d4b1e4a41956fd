import random
import re
import unicodedata
from collections import Counter

import pytest

import lshjoin
from tests.reading import content


@pytest.mark.parametrize(
    "alphabet", [["a", "B", "0", "7", " ", ",", "_"], ["a", "É", "7", " ", ",", "中", "कि"]]
)
@pytest.mark.parametrize("rule", ["words:1", "words:3", "chars:3"])
def test_tokens_match_a_regular_expression(rule, alphabet, tmp_path):
    rng = random.Random(0)
    texts = ["".join(rng.choices(alphabet, k=rng.randrange(12))) for _ in range(300)]
    width, words, expected = int(rule[-1]), rule.startswith("words"), []
    for text in map(str.casefold, texts):
        units = re.findall("中|[^ ,_中]+", text) if words else re.sub("[ ,_]+", " ", text).strip()
        starts = range(max(len(units) - width + 1, bool(units)))
        expected.append(Counter((" " if words else "").join(units[at : at + width]) for at in starts))
    assert (
        content(texts, tokens=rule)
        == content(tmp_path / "a.txt", "\n".join(texts) + "\n", tokens=rule)
        == content(expected)
    )


def pairs(texts, rule):
    return [tuple(row.values()) for row in lshjoin.join(texts, 0.01, tokens=rule, exact=True).to_pylist()]


def test_a_text_shorter_than_the_shingle_is_one_token():
    assert pairs(["cat", "dog", "cat"], "words:5") == [(0, 2, 1.0)]


def test_unrelated_texts_in_other_scripts_share_nothing():
    assert (
        pairs(
            ["ذهب الولد إلى المدرسة", "السماء صافية هذا اليوم", "किताब मेज़ पर रखी", "बारिश कल रात हुई"], "words"
        )
        == []
    )
    assert content(["किताब मेज़"]) == content([["किताब", unicodedata.normalize("NFKC", "मेज़")]])


def test_normal_forms_and_case_do_not_matter():
    text = "Größe des Cafés ﬁn"
    assert pairs(
        [unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text.upper())], "chars:3"
    ) == [(0, 1, 1.0)]


def test_chinese_character_shingles():
    assert pairs(["今天我们一起去公园散步", "今天我们一起去公园看花"], "chars:3") == [(0, 1, 7 / 11)]
