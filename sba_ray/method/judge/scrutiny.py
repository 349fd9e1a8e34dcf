"""Everything that can make a selection's confidence worth less than its estimates suggest."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from sba_ray.method.estimate.panel import Panel
from sba_ray.method.judge import variation
from sba_ray.method.judge.diagnostics.source import is_sorted
from sba_ray.method.judge.diagnostics.watch import Watch
from sba_ray.method.judge.variation import Ceiling, Untried, Variation
from sba_ray.method.procedure import State
from sba_ray.method.stage import Stage
from sba_ray.model import designs as each_design
from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Family
from sba_ray.model.jobs import INITIAL_DATA

_NAMED = 5
_ALLOWED_FOR = ("serial correlation", "constant", "unchecked")
"""Kinds of finding that leave a guarantee standing."""


class Scrutiny:
    def __init__(
        self,
        designs: Sequence[Any],
        families: Mapping[str, Family],
        deterministic: bool,
        outputs: int,
    ) -> None:
        self.watch = Watch(families)
        self.variation = Variation(len(designs), deterministic, outputs)
        self.untried = Untried()
        self.orders: dict[int, Array] = {}
        """A shuffle of each history that was sorted, and whose order thus says nothing of time."""
        self._names, self.twins = list(families), each_design.twins(designs)
        self._doubts: set[tuple[str, int]] = set()

    def add(self, stage: Stage) -> list[str]:
        """Take in a finished stage. Returns warnings that cannot wait for the result."""
        batches = [stage.observations.get(name) for name in self._names]
        values = [batch and batch.values for batch in batches]
        if stage.number == INITIAL_DATA:
            for s, batch in enumerate(batches):
                if batch and is_sorted(history := batch.values[: batch.history]):
                    order = self.orders[s] = np.random.default_rng(0).permutation(len(history))
                    values[s] = np.concatenate([history[order], batch.values[len(order) :]])
        else:
            self.variation.add(stage)
        self.watch.add(values)
        if not stage.doubts:
            return []
        self._doubts |= stage.doubts
        return self._explained()

    def _explained(self) -> list[str]:
        return [variation.explained(doubt, self._names) for doubt in sorted(self._doubts)]

    def twins_of(self, design: int) -> list[int]:
        return next((group for group in self.twins if design in group), [])

    @property
    def copies(self) -> list[int]:
        """The designs that repeat an earlier one."""
        return [design for group in self.twins for design in group[1:]]

    def twin_warnings(self, labels: Sequence[str]) -> list[str]:
        return [
            f"these designs are equal, and count as one: {', '.join(labels[i] for i in group[:9])}"
            for group in self.twins[:_NAMED]
        ]

    def ceilings(self, state: State, panel: Panel) -> list[Ceiling]:
        inputs, designs = state.inputs, len(state.replications)
        found = self.variation.ceilings(state.averages.counts[state.leader])
        for g, name in enumerate(state.problem.question.goals):
            if panel.flat(g) and not (found or (state.answer and panel.is_chance(g))):
                reason = (
                    f"output {name!r} has had one value throughout, so a rare event may be still "
                    "to come, and the confidence is held down"
                )
                found += variation.after(state.averages.counts[state.leader], designs, reason)
        return found + self.untried.ceilings(inputs, state.evidence.used, designs)

    def void(self) -> bool:
        """Whether the estimates rest on something false, so that no confidence is worth a stop."""
        return any(kind == "stale" for kind, _ in self._doubts) or self.watch.spoilt()

    def objection(self, used: Array) -> str | None:
        """What voids the assumptions of a guarantee, given the inputs that are `used`."""
        for doubt in sorted(self._doubts):
            if doubt[0] == "stale":
                return variation.explained(doubt, self._names)
        for name, found in compress(self.watch.findings().items(), used):
            for kind, message, suggestion in found:
                if kind not in _ALLOWED_FOR:
                    said = f"{message} {suggestion}".strip().removesuffix(".")
                    return f"the data on {name} does not behave as it assumes. {said}"
        return None

    def doubts(self, state: State, panel: Panel) -> list[str]:
        """What a reader of the verdict should know, beyond the inputs' findings."""
        reasons = [ceiling.reason for ceiling in self.ceilings(state, panel)]
        reasons += [
            f"output {name!r} has had one value throughout, so its intervals allow for a rare "
            "event that breaks its limit. If it is meant to be constant, give deterministic=True"
            for name, _ in state.problem.question.constraints
            if panel.flat(j := panel.names.index(name)) and not panel.is_chance(j)
        ]
        return list(dict.fromkeys([*self._explained(), *self.variation.warnings(), *reasons]))
