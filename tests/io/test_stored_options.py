"""An index stores every option that decides how records are read, and reads its queries by them."""

from pathlib import Path

import pytest

from lshjoin.options.spec import JobSpec
from lshjoin.options.table import OPTIONS, READ_OPTIONS, TEXT_OPTIONS
from lshjoin.storage.location import locate
from lshjoin.stores.index.saved import SavedIndex

READING = [
    name for name, option in OPTIONS.items() if option.section == "Reading" and "index" in option.about
]
# The flags that apply to CSV. A new one is among them without being listed.
FLAGS = [name for name in READING if OPTIONS[name].value.syntax == "flag" and name != "undirected"]


def test_every_reading_option_is_stored():
    assert set(READING) <= set(READ_OPTIONS) & set(JobSpec.of().to_store())


@pytest.mark.parametrize("name", FLAGS)
def test_queries_are_read_with_the_flags_of_their_index(cli, name):
    Path("a.csv").write_text("text\nff00\n")
    cli(f"index a.csv -t 1 -o a.index {OPTIONS[name].flag}")
    assert getattr(SavedIndex.open(locate(Path("a.index"))).spec_for(["a.csv"], JobSpec.of()), name) is True


@pytest.mark.parametrize("name", [name for name in FLAGS if name in TEXT_OPTIONS])
def test_a_text_flag_is_summarised_and_cannot_be_added_later(cli, name):
    option = OPTIONS[name]
    Path("a.csv").write_text("text\nred\n")
    assert f"as words, {option.summary}" in cli(f"join a.csv -t 1 {option.flag}").err
    cli("index a.csv -t 1 -o a.index")
    message = cli(f"query a.index a.csv {option.flag}", status=2).err
    assert f"{option.flag} contradicts a.index, which was made without it" in message
