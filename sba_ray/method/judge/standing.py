"""The choice at one stage. The answer that it makes is worked out when it is first asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.posterior import Posterior
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.rules import Rules
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError


class Choice(NamedTuple):
    """What a procedure or a search makes of the estimates. The belief says what is left out."""

    design: int | None = None
    means: Array | None = None
    """Of the first goal."""
    posterior: Posterior | None = None


class Contest(NamedTuple):
    """How designs are compared, and which of them take part."""

    rules: Rules
    tuning: Tuning
    twins: Sequence[list[int]] = ()
    """Groups of designs that are equal, and count as one."""
    excluded: Sequence[int] = ()

    def answer(self, posterior: Posterior, design: int | None = None) -> Answer:
        """What a posterior answers, or else what it says of this `design` as the choice."""
        counted = np.ones(len(posterior.parents), bool)
        for group in self.twins:
            counted[group] = False
            counted[design if design in group else group[0]] = True
        for place in self.excluded:
            counted[place] = False
        return Answer(posterior, self.rules, counted, self.tuning, design)


class Standing:
    def __init__(self, evidence: Evidence | None, contest: Contest, choice: Choice) -> None:
        self._evidence, self._contest, self._choice = evidence, contest, choice
        self._answer: Answer | None = None

    @property
    def contest(self) -> Contest:
        return self._contest

    @property
    def belief(self) -> Belief:
        if self._evidence is None:
            raise ProblemError("there are no estimates until the initial replications are told")
        return self._evidence.belief

    @property
    def read(self) -> Array | None:
        """Whether the simulator reads each input's parameters, if it has read any."""
        return self._evidence.read if self._evidence else None

    @property
    def answer(self) -> Answer:
        if self._answer is None:
            design, _, posterior = self._choice
            self._answer = self._contest.answer(posterior or self.belief.posterior, design)
        return self._answer

    @property
    def selected(self) -> list[int]:
        design = self._choice.design
        return self.answer.selected.tolist() if design is None else [design]

    @property
    def leader(self) -> int:
        design = self._choice.design
        return self.answer.leader if design is None else design

    @property
    def means(self) -> Array:
        means = self._choice.means
        return self.belief.posterior.means[0] if means is None else means
