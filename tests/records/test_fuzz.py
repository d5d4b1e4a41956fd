import os
import random

import numpy as np
import pytest

from lshjoin.errors import LshjoinError
from tests.records.test_formats import SAMPLES, read


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_input_gives_sound_records_or_a_clean_error(tmp_path, name):
    rng = random.Random(0)
    for _ in range(int(os.environ.get("LSHJOIN_FUZZ_ROUNDS", "100"))):
        data = bytearray(SAMPLES[name].encode())
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randrange(3)] = rng.choices(b' \n\r\t"{[,:#-.e09\xe9', k=rng.randrange(4))
        (tmp_path / name).write_bytes(data)
        try:
            records = read(tmp_path / name, on_error=rng.choice(["stop", "skip"]))
        except LshjoinError:
            continue
        assert records.offsets[-1] == len(records.tokens)
        assert all(len(set(row)) == len(row) for row in np.split(records.tokens, records.offsets[1:]))
