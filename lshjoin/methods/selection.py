"""How the planner compares methods: the likeliest first, and none that can no longer win."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from lshjoin.methods.costs import Estimate

_WORTH_A_TRIAL = 0.8  # a method whose floor is nearer the best than this would not repay its trial
_TRIAL_RETURN = 2  # most trials lose, so one must stand to gain this many times its cost
_EXACT_ADVANTAGE = 1.05  # at about the same speed, missing nothing is better


class PlanCandidate(NamedTuple):
    """A method before its trial: a floor for its seconds, and the trial, which yields its variants."""

    floor: float
    trial: Callable[[], Iterator[Estimate]]
    trial_seconds: float = 0.0  # what the trial takes, however small the input


@dataclass
class PlanSelector:
    thorough: bool = False  # estimate in full even the methods that cannot win
    estimates: list[Estimate] = field(default_factory=list)

    @property
    def seconds_to_beat(self) -> float:
        complete = [estimate.seconds for estimate in self.estimates if estimate.complete]
        return math.inf if self.thorough else min(complete, default=math.inf)

    def admit(self, entrants: Iterable[PlanCandidate]) -> None:
        for entrant in sorted(entrants, key=lambda entrant: entrant.floor):
            if entrant.floor + _TRIAL_RETURN * entrant.trial_seconds < _WORTH_A_TRIAL * self.seconds_to_beat:
                for estimate in entrant.trial():
                    self.estimates.append(estimate)  # one by one: each lowers the mark for the next

    def winner(self) -> Estimate | None:
        return min(
            (estimate for estimate in self.estimates if estimate.complete),
            key=lambda estimate: estimate.seconds * (1 if estimate.method.is_exact else _EXACT_ADVANTAGE),
            default=None,
        )
