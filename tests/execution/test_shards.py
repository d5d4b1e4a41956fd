import numpy as np
import pytest

from lshjoin.data.batch import Batch
from lshjoin.data.keys import number_keys
from lshjoin.data.model import SourceLocations
from lshjoin.storage.location import locate
from lshjoin.stores.shards import Shard, write_keys


@pytest.mark.parametrize(("distinct", "has_tokens"), [(20, True), (10**9, False)])
def test_keys_come_back_in_either_form(tmp_path, distinct, has_tokens):
    keys = number_keys(np.random.default_rng(0).integers(distinct, size=3000))
    batches = [
        Batch(np.arange(1001), part, None, SourceLocations("a", "row", ())) for part in np.split(keys, 3)
    ]
    assert write_keys(tmp_path, batches) == has_tokens
    shard = Shard(locate(tmp_path), 0, 0, 3000, 3000, "a", "row", has_tokens=has_tokens)
    assert shard.keys().tolist() == keys.tolist()
    assert shard.keys(np.array([5, 2990]), np.array([8, 3000])).tolist() == [*keys[5:8], *keys[2990:]]
