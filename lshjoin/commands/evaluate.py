"""Judging a file of pairs, by exact search or by known pairs."""

from collections.abc import Sequence
from typing import Any

from lshjoin.data.model import MAX_RECORDS
from lshjoin.errors import OptionError
from lshjoin.evaluation.recall import judge_by_search
from lshjoin.evaluation.truth import judge_by_truth
from lshjoin.io.read import Source
from lshjoin.options.choices import check_range
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.opening import load


def evaluate_pairs(
    source: Any, left: Sequence[Source], right: Sequence[Source], settings: Settings, context: Context
) -> dict[str, Any]:
    check_range("--sample", settings.get("sample"), 1, MAX_RECORDS)
    if settings.get("truth") is None and not left:
        raise OptionError(
            "give --input, to compare with exact search, or --truth, to compare with known pairs"
        )
    pairs = PairFile(source, context)
    header = pairs.header
    report = {
        "file": pairs.name,
        "kind": header and header.kind,
        "guaranteed_recall": header and header.guaranteed_recall,
    }
    if settings.get("truth") is not None:
        is_self_join = len(header.fingerprint) == 1 if header else bool(left) and not right
        measure = settings.get("measure", header and header.options.get("measure"))
        return report | judge_by_truth(
            pairs,
            PairFile(settings.get("truth"), context),
            is_self_join and measure != "containment",
            context,
        )
    settings = settings.replace(top_k=settings.get("top_k", header and header.options.get("top_k")))
    settings = pairs.hand_down(settings)
    prepared = load(left, right, settings, context, pairs=pairs)
    facts = {
        "measure": prepared.measure.name,
        **prepared.measure.bound(),
    }
    return (
        report
        | facts
        | judge_by_search(
            pairs, prepared, settings.get("top_k"), settings.get("sample"), settings.get("seed", 0), context
        )
    )
