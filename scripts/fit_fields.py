"""Choose the weights of a config's fields and its threshold from known matches, and score them on other records.

The left records at even places choose, and those at odd places score. Every record is in at most one pair.
"""

import csv
import itertools
import tomllib
from pathlib import Path
from typing import Any

import click
import numpy as np
import pyarrow as pa

import lshjoin

_PARTNERS = 20  # The choice is made among so many of each record's best partners under equal weights.
_CONTENDERS = 3  # Only so many of those can win in the matching, to keep it quick.
_WEIGHTS = (1, 2, 0.5, 3, 0.25, 5, 0.1)  # Of two that do equally well, the earlier is taken.
_ROUNDS = 3
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

Pair = tuple[str, str]


def _pairs(table: pa.Table) -> list[Pair]:
    return [
        (str(left), str(right))
        for left, right in zip(table[0].to_pylist(), table[1].to_pylist(), strict=True)
    ]


class _Chooser:
    """The best F1 that some weights can give on the choosing half."""

    def __init__(self, near: pa.Table, fields: int, known: set[Pair], choosing: set[str]) -> None:
        pairs = _pairs(near)
        self._scores = np.column_stack([column.to_numpy() for column in near.columns[3 : 3 + fields]])
        self._left, self._right = (
            np.unique(side, return_inverse=True)[1] for side in zip(*pairs, strict=True)
        )
        self._counts = np.array([left in choosing for left, _ in pairs])
        self._is_known = np.array([pair in known for pair in pairs])
        self._wanted = sum(left in choosing for left, _ in known)

    def best(self, weights: list[float]) -> tuple[float, float]:
        """The F1, and its threshold."""
        means = self._scores @ weights / sum(weights)
        order = np.lexsort((-means, self._left))
        order = order[
            np.arange(len(order)) - np.searchsorted(self._left[order], self._left[order]) < _CONTENDERS
        ]
        order, lefts, rights, kept = order[np.argsort(-means[order], kind="stable")], set(), set(), []
        for pair, left, right in zip(
            order.tolist(), self._left[order].tolist(), self._right[order].tolist(), strict=True
        ):
            if left not in lefts and right not in rights:
                lefts.add(left)
                rights.add(right)
                kept += [pair] * bool(self._counts[pair])
        f1 = 2 * np.cumsum(self._is_known[kept]) / (np.arange(1, len(kept) + 1) + self._wanted)
        return float(f1.max()), np.floor(100 * means[kept[f1.argmax()]]) / 100


@click.command(help=__doc__)
@click.argument("config", type=_FILE)
@click.argument("left", type=_FILE)
@click.argument("right", type=_FILE)
@click.argument("truth", type=_FILE)
def main(config: Path, left: Path, right: Path, truth: Path) -> None:
    settings = tomllib.loads(config.read_text())
    fields: list[dict[str, Any]] = settings["field"]
    options: dict[str, Any] = {
        "id_column": settings["id-column"],
        "fold_accents": settings.get("fold-accents"),
    }
    lines = truth.read_text().splitlines()
    known = {(row[0], row[1]) for row in csv.reader(lines[1:], csv.Sniffer().sniff(lines[0], ",;|\t"))}

    def join(weights: list[float], threshold: float | None, **goal: Any) -> pa.Table:
        weighted = [field | {"weight": weight} for field, weight in zip(fields, weights, strict=True)]
        return lshjoin.join(left, threshold, right=right, fields=weighted, **options, **goal)

    weights = [1.0] * len(fields)
    near = join(weights, None, top_k=_PARTNERS)
    names = list(dict.fromkeys(left for left, _ in _pairs(near)))
    chooser = _Chooser(near, len(fields), known, choosing := set(names[::2]))
    for _, field in itertools.product(range(_ROUNDS), range(len(fields))):
        trials = ([*weights[:field], weight, *weights[field + 1 :]] for weight in _WEIGHTS)
        weights = max(weights, *trials, key=lambda trial: chooser.best(trial)[0])
    threshold = float(chooser.best(weights)[1])
    click.echo(f"threshold {threshold:g}, weights {', '.join(f'{weight:g}' for weight in weights)}")
    found = set(_pairs(join(weights, threshold, one_to_one=True)))
    for half, chooses in (("choosing", True), ("other", False)):
        ours, true = (
            {pair for pair in pairs if (pair[0] in choosing) == chooses} for pairs in (found, known)
        )
        click.echo(f"F1 on the {half} half: {2 * len(ours & true) / (len(ours) + len(true)):.4f}")


if __name__ == "__main__":
    main()
