"""The review page: a result's scores, its groups, and a sample of its pairs."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lshjoin.data.pairs import ScoredPairs
from lshjoin.io.files import Source, is_path
from lshjoin.options.spec import JobSpec
from lshjoin.reviewing.comparisons import compare
from lshjoin.reviewing.dedup_groups import Groups
from lshjoin.reviewing.rendering import write_page
from lshjoin.reviewing.score_sample import ScoreSample, Span
from lshjoin.runtime.context import Report
from lshjoin.runtime.messages import counted
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStore
from lshjoin.stores.input import with_sided_names

_SLACK = 1e-6  # A score may be this far under its threshold, through rounding.
_MAX_LINEAR_RATIO = 50  # Above this ratio of the tallest bar to the median one, the scale is logarithmic.


class _Bar(NamedTuple):
    span: Span
    left: int  # This many pairs would remain with a threshold at the span's low end.
    height: float  # in percent


class Review:
    """Looks at a result's pairs as they pass, and then writes its page."""

    def __init__(self, store: InputStore, spec: JobSpec) -> None:
        """The sources of the store must be readable again. `spec` names the columns to show."""
        self._store = store
        self._spec = with_sided_names(spec, store.input.sides[0], store.executor.context)
        self._sample = ScoreSample(spec.seed)
        self.groups: Groups | None = None

    @property
    def pairs(self) -> int:
        """The number of pairs or links so far."""
        return self._sample.pairs + self._sample.unscored

    def add(self, pairs: ScoredPairs) -> None:
        """Take in pairs of the store's records."""
        self._sample.add(pairs)

    def add_links(self, links: ScoredPairs) -> None:
        """Take in what `dedup` has found: dropped records, each with the one that is kept for it."""
        self.groups = self.groups or Groups(self._store.stats.records)
        self.groups.add(links)
        self._sample.add(links)

    def sampled(self) -> ScoredPairs:
        """The pairs that the page shows for the ranges of scores."""
        return ScoredPairs.concatenate(band.sample for band in self._sample.bands())

    def write(self, path: Location, score_column: str | None = None, warning: str | None = None) -> None:
        """Write the page. Pass `score_column` if the scores come from a file, and not from the store's measure."""
        stats, bands, groups = self._store.stats, self._sample.bands(), self.groups
        largest, sizes = groups.largest() if groups else (ScoredPairs.with_capacity(0), [])
        samples = [band.sample.part(band.sample.scores.argsort(kind="stable")) for band in bands]
        shown = iter(compare(ScoredPairs.concatenate([*samples, largest]), self._store, self._spec))
        score = score_column or stats.measure.score_column
        write_page(
            path,
            "review.html",
            title=" against ".join(map(_name, self._store.input.sides)),
            compared=", against ".join(dict.fromkeys(filter(None, stats.compared))),
            stats=stats,
            measure=None if score_column else {"name": stats.measure.name, **self._kept_bound()},
            warning=warning,
            score=score,
            sign=-1 if score == "distance" else 1,
            pairs=self.pairs,
            unscored=self._sample.unscored,
            **self._histogram(),
            bands=[(band, list(itertools.islice(shown, len(band.sample.left)))) for band in bands],
            is_dedup=groups is not None,
            size_classes=groups.size_classes() if groups else [],
            largest=list(zip(sizes, shown, strict=True)),
        )

    def _kept_bound(self) -> Report:
        """The job's threshold or radius, if every score keeps to it. The links of a chain may not."""
        bound = self._store.stats.measure.reported_bound()
        least = (bound["threshold"] or 0) if (radius := bound.get("radius")) is None else -radius
        return bound if self._sample.lowest >= least - _SLACK else {}

    def _histogram(self) -> dict[str, object]:
        spans = self._sample.bars()
        counts = sorted(span.pairs for span in spans if span.pairs) or [1]
        is_logarithmic = counts[-1] > _MAX_LINEAR_RATIO * counts[len(counts) // 2]
        scale = math.log1p if is_logarithmic else float
        lefts = list(itertools.accumulate(span.pairs for span in spans[::-1]))[::-1]
        bars = [
            _Bar(span, left, 100 * scale(span.pairs) / scale(counts[-1]))
            for span, left in zip(spans, lefts, strict=True)
        ]
        return {"bars": bars, "is_logarithmic": is_logarithmic, "tallest": counts[-1]}


def _name(sources: Sequence[Source]) -> str:
    first = Path(str(sources[0])).name if is_path(sources[0]) else "the data"
    return first + f" and {counted(len(sources) - 1, 'other file')}" * (len(sources) > 1)
