"""The answer that a posterior gives to a question, and the choice that stands at one stage."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.estimate.pooling import Pooled
from sba_ray.method.estimate.posterior import NOBODY, Posterior, Shrinkage
from sba_ray.method.judge.claims import CLAIM, Claims, data_weights, measure, weakest
from sba_ray.method.judge.rules import Rules, chosen
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.errors import ProblemError


class Answer:
    def __init__(
        self,
        posterior: Posterior,
        rules: Rules,
        counted: Array,
        tuning: Tuning,
        leader: int | None = None,
        pooled: Pooled | None = None,
    ) -> None:
        """Only the `counted` designs take part. A `leader` is a procedure's own choice."""
        self.flat, self.pooled = posterior, pooled
        """The posterior by each design's own replications, and what the designs' prior adds."""
        posterior = pooled.posterior if pooled else posterior
        self.posterior, self.rules, self.counted, self.tuning = posterior, rules, counted, tuning
        read_only(counted)
        self.goals = posterior.means[: len(rules.indifference)]
        if leader is None:
            selected = chosen(self.goals, self.room, counted & self.safe, rules.select)
        else:
            selected = np.array([leader])
        self.selected = read_only(selected)
        self._claims: Claims | None = None

    @property
    def room(self) -> Array:
        """What each design has to spare of each constraint."""
        rules = self.rules
        return rules.signs[:, None] * self.posterior.means[rules.outputs] - rules.limits[:, None]

    def keeping(self, constraint: int) -> Array:
        """Each design's chance of keeping a limit, with no tolerance.

        It goes by the skewed error that the intervals have. A claim's stretch, on top of that,
        would buy more safety than was asked for, except where outputs are 0 or 1.
        """
        from scipy.special import stdtr

        rules = self.rules._replace(tolerance=0 * self.rules.tolerance)
        extents = self.posterior.extents
        unstretched = extents * (extents == (0, 1)).all(axis=1, keepdims=True)
        exact = self.judged_by(self.posterior.changed(extents=unstretched), rules)
        rows = exact.against_limit(constraint, np.arange(len(self.counted)), 1).rows
        return np.asarray(stdtr(rows["degrees"].clip(max=1e9), rows["score"]))

    @property
    def safe(self) -> Array:
        """The designs that are as sure as was asked of each limit."""
        found, chances = np.ones(len(self.counted), bool), self.rules.chances
        for c in np.flatnonzero(chances).tolist():
            found &= self.keeping(c) >= chances[c]
        return found

    @property
    def feasible(self) -> Array:
        """The designs that could be selected."""
        return np.asarray(self.counted & self.safe & (self.room >= 0).all(axis=0))

    @property
    def leader(self) -> int:
        """The first design selected or, if none is feasible, the nearest miss."""
        if len(self.selected):
            return int(self.selected[0])
        limits, room = np.abs(self.rules.limits), self.room
        scale = np.where(limits > 0, limits, np.abs(room).mean(axis=1) + 1e-300)
        return int(np.where(self.counted, (room / scale[:, None]).min(axis=0), -np.inf).argmax())

    def judged_by(self, posterior: Posterior, rules: Rules) -> "Answer":
        """The same selection, with the claims that these give it, and no prior beside them."""
        other = copy.copy(self)
        other.posterior, other.rules, other.pooled, other._claims = posterior, rules, None, None
        other.goals = posterior.means[: len(self.goals)]
        return other

    def alone(self) -> "Answer":
        """The same selection, judged with no prior."""
        return self.judged_by(self.flat, self.rules) if self.pooled else self

    def shrinkage(self) -> Shrinkage:
        """The prior that the designs which take part share."""
        goals, counted = len(self.goals), np.flatnonzero(self.counted)
        return self.flat.shrinkage(goals, counted, self.leader, self.tuning.aligned)

    @property
    def claims(self) -> Claims:
        """Those of each design that are most likely to fail."""
        if self._claims is None:
            self._claims = weakest(self.posterior, self.selected, self.counted, self.rules)
        return self._claims

    def ahead(self, better: int, worse: Array, goal: int = 0) -> Claims:
        """The claims that one design is at least as good as each of these."""
        return self._measured(goal, better, worse, 0, len(worse))

    def against_limit(self, constraint: int, designs: Array, side: int) -> Claims:
        """The claims that these keep a limit or, if `side` is −1, break it."""
        return self._measured(constraint, designs, NOBODY, side, len(designs))

    def _measured(
        self, row: int, better: Array | int, worse: Array | int, side: int, size: int
    ) -> Claims:
        rows = np.zeros(size, CLAIM)
        rows["row"], rows["better"], rows["worse"], rows["side"] = row, better, worse, side
        return measure(rows, self.posterior, self.rules)

    def weights(self) -> Array:
        """Each claim's risk, roughly, over the greatest."""
        rows = self.claims.rows
        logs = rows["log_no_other"].clip(-1e300) - rows["score"].clip(0, 1e100) ** 2 / 2
        return np.exp(logs - logs.max(initial=-1e300))

    def design_weights(self) -> Array:
        """For each design, the weights of the claims that it is part of."""
        ends, weights = self.claims.designs[:, :2].ravel() + 1, self.weights().repeat(2)
        return np.bincount(ends, weights, len(self.counted) + 1)[1:]


class Choice(NamedTuple):
    """What a procedure or a search makes of the estimates. The belief says what is left out."""

    design: int | None = None
    means: Array | None = None
    """Of the first goal."""
    posterior: Posterior | None = None
    data_weights: Array | None = None
    pooled: Pooled | None = None


class Contest(NamedTuple):
    """How designs are compared, and which of them take part."""

    rules: Rules
    tuning: Tuning
    twins: Sequence[list[int]] = ()
    """Groups of designs that are equal, and count as one."""
    excluded: Sequence[int] = ()

    def answer(
        self, posterior: Posterior, design: int | None = None, pooled: Pooled | None = None
    ) -> Answer:
        """What a posterior answers, or else what it says of this `design` as the choice."""
        counted = np.ones(len(posterior.parents), bool)
        for group in self.twins:
            counted[group] = False
            counted[design if design in group else group[0]] = True
        for place in self.excluded:
            counted[place] = False
        return Answer(posterior, self.rules, counted, self.tuning, design, pooled)


class Standing:
    def __init__(self, evidence: Evidence | None, contest: Contest, choice: Choice) -> None:
        self._evidence, self._contest, self._choice = evidence, contest, choice
        self._answer: Answer | None = None

    def with_answer(self, answer: Answer) -> "Standing":
        """The same evidence, with an answer from another posterior."""
        choice = self._choice._replace(design=None, means=answer.goals[0])
        found = Standing(self._evidence, self._contest, choice)
        found._answer = answer
        return found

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
            design, _, posterior, _, pooled = self._choice
            self._answer = self._contest.answer(posterior or self.belief.posterior, design, pooled)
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
        return (self.pooled or self.belief).posterior.means[0] if means is None else means

    @property
    def pooled(self) -> Pooled | None:
        return self._choice.pooled

    def pooling(self, pooled: Pooled | None) -> "Standing":
        return Standing(self._evidence, self._contest, Choice(pooled=pooled))

    @property
    def data_weights(self) -> Array:
        """Rows for PAE: the risk to the answer from each input, if it had one observation."""
        if self._evidence is None:
            return np.zeros((0, 0))
        inputs, found = self.belief.inputs, self._choice.data_weights
        if found is None:
            found = data_weights(
                self.answer.claims, inputs.received, self._contest.tuning.unresolved_share
            )
        return inputs.spread(found)
