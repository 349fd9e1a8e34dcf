"""Everything that can make a selection's confidence worth less than its estimates suggest."""

from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.judge import variation
from sba_ray.method.judge.diagnostics.monitor import DataMonitor
from sba_ray.method.judge.diagnostics.source import is_sorted
from sba_ray.method.judge.variation import ConfidenceCap, UndrawnValues, Variation
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import recorded
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem

_ALLOWED_FOR = ("serial correlation", "constant", "bounds", "unchecked")
"""Kinds of finding that leave a guarantee standing."""


class Background(NamedTuple):
    """What is known of a run from outside its results."""

    rows: Mapping[tuple[str, str], Array] = {}
    """For each two inputs that read one table, some of its rows."""
    seems_random: bool = False
    """Whether the simulator's code suggests randomness of its own."""
    asked_anew: int | None = None
    """The stage up to which the outputs were simulated for another question, if any were."""


class Assumptions:
    def __init__(
        self, problem: Problem, first: Results, background: Background, tuning: Tuning
    ) -> None:
        """`first` has the initial observations."""
        self.monitor = DataMonitor(problem.families, problem.published, background.rows)
        self.variation = Variation(problem, background.seems_random)
        self.undrawn, self.asked_anew = UndrawnValues(tuning.rarest), background.asked_anew
        self.orders: dict[int, Array] = {}
        """A shuffle of each history that was sorted, and whose order thus says nothing of time."""
        self._names, self._places, self._tuning = list(problem.inputs), problem.places, tuning
        self._doubts: set[tuple[str, int]] = set()
        values = first.batches(self._names)
        for s, batch in enumerate(first.observations[name] for name in self._names):
            if is_sorted(history := recorded(batch.values[: batch.history])):
                order = self.orders[s] = np.random.default_rng(0).permutation(len(history))
                values[s] = np.concatenate([history[order], batch.values[len(order) :]])
        self.monitor.add(values)

    def add(self, stage: Results, inputs: Inputs) -> list[str]:
        """Take in a stage, once `inputs` has. Returns warnings that cannot wait for the result."""
        self.variation.add(stage)
        self.undrawn.add(stage, inputs)
        self.monitor.add(stage.batches(self._names))
        if not stage.doubts:
            return []
        self._doubts.update(stage.doubts)
        return self._explained()

    def _explained(self) -> list[str]:
        return [variation.explained(doubt, self._names) for doubt in sorted(self._doubts)]

    def ceilings(self, belief: Belief, leader: int) -> list[ConfidenceCap]:
        ranges, usage = belief.ranges, belief.usage
        question, designs = ranges.question, len(usage.counts)
        events = self._tuning.rarest * usage.counts[leader]
        found = self.variation.ceilings(events)
        for g, name in enumerate(question.goals):
            if ranges.flat(g) and not (found or ranges.is_chance(g)):
                reason = (
                    f"output {name!r} has had one value throughout, so a rare event may be still "
                    "to come, and the confidence is held down"
                )
                found += variation.after(events, designs, reason)
        found += variation.undrawn(belief, self._tuning) + _thin_tails(belief, leader)
        for name in question.measured:
            if (lacking := belief.without_denominator(ranges.names.index(name))).any():
                reason = (
                    f"the denominator of {name!r} has been 0 throughout in {lacking.sum():,} of "
                    "the designs, which are judged as if they had that of the others"
                )
                found.append(ConfidenceCap(0.5 if lacking[leader] else 1.0, reason))
        return found + self.undrawn.ceilings(belief.inputs, usage.used, designs)

    def void(self) -> bool:
        """Whether the estimates rest on something false, so that no confidence is worth a stop."""
        return any(kind == "stale" for kind, _ in self._doubts) or self.monitor.spoilt()

    def objection(self, used: Array) -> str | None:
        """What voids the assumptions of a guarantee, given the inputs that are `used`."""
        for doubt in sorted(self._doubts):
            if doubt[0] == "stale":
                return variation.explained(doubt, self._names)
        for name, found in compress(self.monitor.findings().items(), used):
            for kind, message, suggestion in found:
                if kind not in _ALLOWED_FOR:
                    said = f"{message} {suggestion}".strip().removesuffix(".")
                    return f"the data on {name} does not behave as it assumes. {said}"
        return None

    def doubts(self, belief: Belief, leader: int) -> list[str]:
        """What a reader of the verdict should know, beyond the inputs' findings."""
        ranges, reasons = belief.ranges, [it.reason for it in self.ceilings(belief, leader)]
        reasons += [
            f"output {name!r} has had one value throughout, so its intervals allow for a rare "
            "event that breaks its limit. If it is meant to be constant, give deterministic=True"
            for name, _ in ranges.question.constraints
            if ranges.flat(j := ranges.names.index(name)) and not ranges.is_chance(j)
        ]
        reasons += [
            f"input {name!r} has never been drawn or read, so the confidence takes no account of "
            f"it. If the simulator should use it, call rep.draw({name!r})"
            for name in compress(self._names, ~belief.usage.used)
        ]
        reasons += [it.reason for it in _thin_tails(belief, leader, asked=False)]
        for j, name in enumerate(ranges.names):
            never, place = ranges.lowest[j] > ranges.highest[j], self._places.get(name)
            if never or (place and ranges.lowest[j] == ranges.highest[j] == 0):
                said = (
                    f"output {name!r} has been {'undefined' if never else 0} in every replication"
                )
                reasons.append(said + f". Check that {place!r} matches something" * bool(place))
        return list(dict.fromkeys([*self._explained(), *self.variation.warnings(), *reasons]))


def _thin_tails(belief: Belief, leader: int, asked: bool = True) -> list[ConfidenceCap]:
    """For the measures of a tail, `asked` or only reported, that the leader has too few rows for.

    If no replication lay beyond the quantile, the answer is as likely as not to be wrong.
    """
    question, found = belief.ranges.question, []
    for name, measure in question.measures.items():
        if not (isinstance(measure, Tail) and (name in question.measured) == asked):
            continue
        if lacking := belief.shortfall(name, leader):
            count = belief.support(belief.ranges.names.index(name))[leader]
            reason = (
                f"the replications are too few to support the measure {name!r}, so it rests on an "
                f"assumed exponential tail{', and the confidence is held down' * asked}. The "
                f"choice needs {count + lacking:,.0f}, where two in mirrored worlds count as one"
            )
            found.append(ConfidenceCap(1 - (1 - measure.share) ** count / 2, reason))
    return found
