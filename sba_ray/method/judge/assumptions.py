"""Everything that can make a selection's confidence worth less than its estimates suggest."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.judge import variation
from sba_ray.method.judge.diagnostics.monitor import DataMonitor
from sba_ray.method.judge.diagnostics.source import is_sorted
from sba_ray.method.judge.variation import ConfidenceCap, UndrawnValues, Variation
from sba_ray.method.stage import Stage
from sba_ray.model import designs as each_design
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import recorded
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem

_NAMED = 5
_ALLOWED_FOR = ("serial correlation", "constant", "bounds", "unchecked")
"""Kinds of finding that leave a guarantee standing."""


class Assumptions:
    def __init__(self, problem: Problem, rarest: float) -> None:
        families, designs, outputs = problem.families, problem.designs, problem.question.sources
        self.monitor = DataMonitor(families, problem.published)
        self.variation = Variation(len(designs), problem.deterministic, len(outputs))
        self.undrawn = UndrawnValues(rarest)
        self.orders: dict[int, Array] = {}
        """A shuffle of each history that was sorted, and whose order thus says nothing of time."""
        self._names, self.twins = list(families), each_design.twins(designs)
        self._places = problem.places
        self._doubts: set[tuple[str, int]] = set()

    def add(self, stage: Stage) -> list[str]:
        """Take in a finished stage. Returns warnings that cannot wait for the result."""
        batches = [stage.observations.get(name) for name in self._names]
        values = [batch and batch.values for batch in batches]
        if stage.number == INITIAL_DATA:
            for s, batch in enumerate(batches):
                if batch and is_sorted(history := recorded(batch.values[: batch.history])):
                    order = self.orders[s] = np.random.default_rng(0).permutation(len(history))
                    values[s] = np.concatenate([history[order], batch.values[len(order) :]])
        else:
            self.variation.add(stage)
        self.monitor.add(values)
        if not stage.doubts:
            return []
        self._doubts |= stage.doubts
        return self._explained()

    def _explained(self) -> list[str]:
        return [variation.explained(doubt, self._names) for doubt in sorted(self._doubts)]

    def twin_warnings(self, labels: Sequence[str]) -> list[str]:
        return [
            f"these designs are equal, and count as one: {', '.join(labels[i] for i in group[:9])}"
            for group in self.twins[:_NAMED]
        ]

    def ceilings(self, evidence: Evidence, leader: int) -> list[ConfidenceCap]:
        question, ranges, designs = evidence.question, evidence.ranges, len(evidence.counts)
        events = evidence.tuning.rarest * evidence.counts[leader]
        found = self.variation.ceilings(events)
        for g, name in enumerate(question.goals):
            if ranges.flat(g) and not (found or (not question.simple and ranges.is_chance(g))):
                reason = (
                    f"output {name!r} has had one value throughout, so a rare event may be still "
                    "to come, and the confidence is held down"
                )
                found += variation.after(events, designs, reason)
        found += variation.undrawn(evidence, self._names) + _thin_tails(evidence, leader)
        for name in question.measured:
            if (lacking := evidence.without_denominator(ranges.names.index(name))).any():
                reason = (
                    f"the denominator of {name!r} has been 0 throughout in {lacking.sum():,} of "
                    "the designs, which are judged as if they had that of the others"
                )
                found.append(ConfidenceCap(0.5 if lacking[leader] else 1.0, reason))
        return found + self.undrawn.ceilings(evidence.inputs, evidence.used, designs)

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

    def doubts(self, evidence: Evidence, leader: int) -> list[str]:
        """What a reader of the verdict should know, beyond the inputs' findings."""
        ranges, reasons = evidence.ranges, [it.reason for it in self.ceilings(evidence, leader)]
        reasons += [
            f"output {name!r} has had one value throughout, so its intervals allow for a rare "
            "event that breaks its limit. If it is meant to be constant, give deterministic=True"
            for name, _ in evidence.question.constraints
            if ranges.flat(j := ranges.names.index(name)) and not ranges.is_chance(j)
        ]
        reasons += [
            f"input {name!r} has never been drawn or read, so the confidence takes no account of "
            f"it. If the simulator should use it, call rep.draw({name!r})"
            for name in compress(self._names, ~evidence.used)
        ]
        reasons += [it.reason for it in _thin_tails(evidence, leader, asked=False)]
        for j, name in enumerate(ranges.names):
            never, place = ranges.lowest[j] > ranges.highest[j], self._places.get(name)
            if never or (place and ranges.lowest[j] == ranges.highest[j] == 0):
                said = (
                    f"output {name!r} has been {'undefined' if never else 0} in every replication"
                )
                reasons.append(said + f". Check that {place!r} matches something" * bool(place))
        return list(dict.fromkeys([*self._explained(), *self.variation.warnings(), *reasons]))


def _thin_tails(evidence: Evidence, leader: int, asked: bool = True) -> list[ConfidenceCap]:
    """For the measures of a tail, `asked` or only reported, that the leader has too few rows for.

    If no replication lay beyond the quantile, the answer is as likely as not to be wrong.
    """
    question, found = evidence.question, []
    for name, measure in question.measures.items():
        if not (isinstance(measure, Tail) and (name in question.measured) == asked):
            continue
        if lacking := evidence.shortfall(name, leader):
            count = evidence.support(evidence.ranges.names.index(name))[leader]
            reason = (
                f"the replications are too few to support the measure {name!r}, so it rests on an "
                f"assumed exponential tail{', and the confidence is held down' * asked}. The "
                f"choice needs {count + lacking:,.0f}, where two in mirrored worlds count as one"
            )
            found.append(ConfidenceCap(1 - (1 - measure.share) ** count / 2, reason))
    return found
