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
    """A method that has yet to be tried: a lower bound on its seconds, and a trial that estimates its variants."""

    floor: float
    trial: Callable[[], Iterator[Estimate]]
    trial_seconds: float = 0.0  # what the trial takes, however small the input


@dataclass
class PlanSelector:
    """Collects the estimates of the methods that are worth a trial, and picks the quickest."""

    thorough: bool = False  # estimate in full even the methods that cannot win
    estimates: list[Estimate] = field(default_factory=list)

    @property
    def seconds_to_beat(self) -> float:
        """The time of the quickest complete estimate so far. It is infinite if there is none, or if `thorough`."""
        complete = [estimate.seconds for estimate in self.estimates if estimate.complete]
        return math.inf if self.thorough else min(complete, default=math.inf)

    def admit(self, candidates: Iterable[PlanCandidate]) -> None:
        """Run the trial of each candidate that may still win by enough to repay it, lowest floor first."""
        for candidate in sorted(candidates, key=lambda candidate: candidate.floor):
            hurdle = candidate.floor + _TRIAL_RETURN * candidate.trial_seconds
            if hurdle < _WORTH_A_TRIAL * self.seconds_to_beat:
                for estimate in candidate.trial():
                    # The running trial reads `seconds_to_beat`, so each estimate must count at once.
                    self.estimates.append(estimate)

    def shortlist(self, estimates: Iterable[Estimate]) -> Iterator[Estimate]:
        """The quickest of one method's variants, or its three quickest if `thorough`."""
        return iter(sorted(estimates, key=lambda estimate: estimate.seconds)[: 3 if self.thorough else 1])

    def winner(self) -> Estimate | None:
        """The quickest complete estimate, or None if there is none. An exact method wins a near tie."""
        return min(
            (estimate for estimate in self.estimates if estimate.complete),
            key=lambda estimate: estimate.seconds * (1 if estimate.method.is_exact else _EXACT_ADVANTAGE),
            default=None,
        )
