"""The distinct values of a survey stay few, and do not depend on how a column is cut."""

import pyarrow as pa
import pytest

from lshjoin.data import survey
from lshjoin.data.survey import DistinctValues, Survey


def surveyed(texts, step):
    total = Survey()
    for start in range(0, len(texts), step):
        part = pa.array(texts[start : start + step], pa.large_string())
        total += Survey(values={"zip": DistinctValues.of(part)})
        assert len(total.values["zip"].parts) <= 65  # More would make each further addition slower.
    return total


@pytest.mark.parametrize("step", [1, 7, 300])
def test_a_sample_has_the_same_values_in_any_order_and_both_spellings_of_each(monkeypatch, tmp_path, step):
    monkeypatch.setattr(survey, "_MAX_VALUES", 100)
    texts = [form.format(number) for form in ("{}", "0{}.0") for number in range(1, 500)]
    surveyed(texts[::-1], step).save(tmp_path / "survey")
    (found,), is_sample = Survey.load(tmp_path / "survey").values["zip"]
    (whole,), _ = surveyed(texts, len(texts)).values["zip"].compacted()
    assert is_sample and 100 <= len(found) < 110 and sorted(found.to_pylist()) == sorted(whole.to_pylist())
    assert 2 * len(set(map(float, found.to_pylist()))) == len(found)
