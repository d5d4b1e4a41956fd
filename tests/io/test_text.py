import random
import re
import unicodedata
from collections import Counter
from pathlib import Path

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


def score(one, other, **options):
    return next(iter(lshjoin.join([one, other], 0.01, **options)["similarity"].to_pylist()), 0)


@pytest.mark.parametrize("rule", ["words", "chars:3"])
@pytest.mark.parametrize(
    ("one", "other"), [("C++ developer", "C# developer"), ("7 + 3", "7 - 3"), ("5 €", "5 £")]
)
def test_symbols_count_if_they_are_kept(one, other, rule):
    assert score(one, other, tokens=rule) == 1 > score(one, other, tokens=rule, keep_symbols=True)
    assert score("🎉🫨", "🎉🫨", tokens=rule, keep_symbols=True) == 1


@pytest.mark.parametrize("alphabet", ["aB7 +.", "aÉ7 +€"])
@pytest.mark.parametrize("rule", ["words:2", "chars:3"])
@pytest.mark.parametrize("keep_case", [False, True])
def test_kept_symbols_match_a_regular_expression(alphabet, rule, keep_case):
    rng = random.Random(0)
    texts = ["".join(rng.choices(alphabet, k=rng.randrange(12))) for _ in range(300)]
    width, words, expected = int(rule[-1]), rule.startswith("words"), []
    for text in texts if keep_case else map(str.casefold, texts):
        units = re.findall(r"\w+|\S", text) if words else " ".join(text.split())
        starts = range(max(len(units) - width + 1, bool(units)))
        expected.append(Counter((" " if words else "").join(units[at : at + width]) for at in starts))
    assert content(texts, tokens=rule, keep_symbols=True, keep_case=keep_case) == content(expected)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Łódź", "Lodz"),
        ("İZMİR", "izmir"),
        ("Société", "Societe"),
        ("Søren Đặng ışık", "soren dang isik"),
        ("Cœur Æon", "coeur aeon"),
        ("Αθήνα ёж", "αθηνα еж"),
    ],
)
def test_accents_are_folded_on_request(one, other):
    assert score(one, other, tokens="chars:3") < 1 == score(one, other, tokens="chars:3", fold_accents=True)


@pytest.mark.parametrize(
    ("one", "other"), [("काम", "कम"), ("мой", "мои"), ("が", "か"), ("한", "하"), ("a≠b", "a=b")]
)
def test_marks_that_spell_words_stay(one, other):
    assert score(one, other, fold_accents=True, keep_symbols=True) < 1


def test_case_is_kept_on_request():
    assert score("Polish É", "polish é", keep_case=True) == 0
    assert score("ŁÉ", "LE", keep_case=True, fold_accents=True) == 1


@pytest.mark.parametrize("options", ["", "--work-dir work", "--right b.txt"])
def test_dedup_at_1_warns_of_texts_that_are_not_the_same(cli, options):
    Path("b.txt").write_text("C++ Straße\n")
    Path("a.txt").write_text("C++ Straße\n c++  STRASSE\n")
    assert "warning" not in cli(f"dedup a.txt --as text -t 1 {options}").err
    Path("a.txt").write_text("C++ Straße\n c++  STRASSE\nC# Straße\n")
    warning = "dropped 1 record whose text differs from the kept one's by more than case and spacing, first at a.txt"
    assert f"{warning}, line 3; give --keep-symbols" in cli(f"dedup a.txt --as text -t 1 {options}").err
    for quiet in ("-t 1 --keep-symbols", "-t 0.9", "-t 1 -m overlap"):
        assert "warning" not in cli(f"dedup a.txt --as text {quiet} {options}").err


def test_an_index_reads_queries_by_its_text_options(cli):
    Path("a.csv").write_text("name\nŁódź C#\n")
    Path("q.txt").write_text("lodz c#\nlodz c++\n")
    cli("index a.csv --fold-accents --keep-symbols -t 1 -o a.index")
    assert cli("query a.index q.txt").rows == [["0", "0", "1.0"]]
    assert "contradicts" in cli("query a.index q.txt --keep-case", status=2).err
