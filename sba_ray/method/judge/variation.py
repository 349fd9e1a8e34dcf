"""No variation seen is not the same as no variation: what that leaves of the confidence.

If outputs or observations have never differed, nothing shows how large a difference would be. The
confidence is then no more than the chance that a rare event would have shown itself by now.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.problem import Problem

FIXED = (
    "every replication of a design gave the same output, and none used rep.draw, rep.rng or "
    "rep.seed. If the simulator has a fixed seed, seed it from rep.seed. If it is meant to be "
    "deterministic, give the problem deterministic=True"
)
_WORTH_SAYING = 0.999
_FEW_DRAWS = 20
"""Fewer may show little of an ordinary variance by chance."""
_TRIALS = 5.0
"""How often a design should have drawn an input's rare values before their effect is known."""


class ConfidenceCap(NamedTuple):
    """The most that the confidence can be, and why."""

    confidence: float
    reason: str


def after(events: float, designs: int, reason: str) -> list[ConfidenceCap]:
    """If so many of the rarest events were due, none came, and that still limits anything."""
    confidence = 1 - (1 - 1 / designs) * math.exp(-events)
    return [ConfidenceCap(confidence, reason)] if confidence < _WORTH_SAYING else []


def undrawn(belief: Belief, tuning: Tuning) -> list[ConfidenceCap]:
    """For each input with rare values that are in its data, and that no design has drawn."""
    _, counts, draws, read = belief.usage
    scatter = (belief.coverage.scatter * (draws > 0)).max(axis=0)
    drawn = (counts[:, None] * draws).max(axis=0)
    missed = scatter < (tuning.least_scatter * (drawn / _FEW_DRAWS).clip(max=1)) ** 2
    reason = (
        "input {!r} has rare values that no replication has drawn yet, and the confidence is held "
        "down until one has"
    )
    return [
        ConfidenceCap(1 - tuning.undrawn_risk, reason.format(belief.inputs.names[s]))
        for s in np.flatnonzero(missed & ~read)
    ]


def explained(doubt: tuple[str, int], inputs: Sequence[str]) -> str:
    """One of `Outputs.doubts`, as a warning."""
    kind, at = doubt
    if kind == "stale":
        return (
            f"the simulator read rep.params[{inputs[at]!r}] at first, and no longer reads it, so "
            "it keeps an outdated fit. Read the parameters in every replication"
        )
    return (
        "the simulator gave different outputs for the same seed. Either state is left from an "
        "earlier replication, as in a global, a class attribute or rep.context, and the designs' "
        "outputs are mixed; or it has randomness that is not from rep.draw, rep.rng or rep.seed, "
        "and runs cannot be repeated"
    )


class Variation:
    """Whether any design's output has yet differed from one replication to another."""

    def __init__(self, problem: Problem, expected: bool) -> None:
        """`expected` says that the simulator seems to have randomness of its own."""
        self._expected, self._settled, self._random = expected, problem.deterministic, False
        self._firsts = np.full((len(problem.designs), len(problem.question.sources)), np.nan)
        """Only the outputs that the question needs count."""

    def add(self, stage: Results) -> None:
        if self._settled or not (
            size := stage.size if stage.read and not stage.random else stage.counted
        ):
            return
        shape = len(stage.allocation.replications), self._firsts.shape[1]
        owners, values = stage.owners[:size], stage.table[:size, : shape[1]]
        if self._firsts.shape != shape:  # designs have been added
            self._firsts = np.full(shape, np.nan)
        if stage.read:  # outputs then follow the fit, so only a stage's own can be compared
            self._firsts[:] = np.nan
        unseen = np.isnan(self._firsts[owners, 0])
        self._firsts[owners[unseen]] = values[unseen]
        self._settled = bool((values != self._firsts[owners]).any())
        self._random |= stage.random or bool(stage.draws.any())

    def ceilings(self, events: float) -> list[ConfidenceCap]:
        """If so many of the rarest events were due in the leader's replications."""
        if self._settled or not self._random:
            return []
        reason = (
            "no design's output has varied yet, so a rare event may be still to come, and the "
            "confidence is held down. If the simulator has a fixed seed, remove it. If it is meant "
            "to be deterministic, give the problem deterministic=True"
        )
        return after(events, len(self._firsts), reason)

    def warnings(self) -> list[str]:
        return [FIXED] if self._expected and not (self._settled or self._random) else []


class UndrawnValues:
    """The inputs that have shown one value only, or whose others the simulator has yet to meet."""

    def __init__(self, rarest: float) -> None:
        self._rarest = rarest
        self._alike: dict[int, float] = {}
        """For each, how many observations there were when it was last seen unvaried."""
        self._trials: dict[int, float] = {}

    def add(self, stage: Results, inputs: Inputs) -> None:
        """Take in a stage, once `inputs` has."""
        for s, alike in list(self._alike.items()):
            if len(stage.owners) and stage.inputs and stage.inputs.counts[s] > alike:
                draws = stage.draws[:, s].sum() / len(stage.allocation.replications)
                self._trials[s] += draws * inputs.tallies.unusual[s] / inputs.counts[s]
                if self._trials[s] >= _TRIALS or s in stage.read:
                    del self._alike[s]
        if stage.number == INITIAL_DATA or self._alike:
            for s in np.flatnonzero(inputs.unvaried()).tolist():
                self._alike[s], self._trials[s] = inputs.counts[s], 0.0

    def starved(self, closed: Array, level: float) -> bool:
        """Whether an input that is `closed` has too few observations ever to allow this level."""
        most = -math.log(1 - level) / self._rarest
        return any(closed[s] and not self._trials[s] and n < most for s, n in self._alike.items())

    def ceilings(self, inputs: Inputs, used: Array, designs: int) -> list[ConfidenceCap]:
        found = []
        for s, alike in self._alike.items():
            why = (
                "has only just varied, and the simulator has seldom met its new values"
                if inputs.tallies.unusual[s]
                else "has not varied yet, so a rare value may be still to come"
            )
            reason = f"input {inputs.names[s]!r} {why}, and the confidence is held down"
            found += after(self._rarest * alike, designs, reason) if used[s] else []
        return found
