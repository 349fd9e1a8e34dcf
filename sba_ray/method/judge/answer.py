"""The answer that a posterior gives to a question, and the claims on which it rests."""

import numpy as np

from sba_ray.method.estimate.posterior import NOBODY, Posterior, Shrinkage
from sba_ray.method.judge import weakest
from sba_ray.method.judge.claims import CLAIM, Claims, measure
from sba_ray.method.judge.rules import Rules, chosen
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, read_only


class Answer:
    def __init__(
        self,
        posterior: Posterior,
        rules: Rules,
        counted: Array,
        tuning: Tuning,
        leader: int | None = None,
    ) -> None:
        """Only the `counted` designs take part. A `leader` is a procedure's own choice."""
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
        rows = np.zeros(len(self.counted), CLAIM)
        rows["row"], rows["worse"], rows["side"] = constraint, NOBODY, 1
        rows["better"] = np.arange(len(rows))
        extents = self.posterior.extents
        unstretched = extents * (extents == (0, 1)).all(axis=1, keepdims=True)
        rows = measure(rows, self.posterior.changed(extents=unstretched), rules).rows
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

    def shrinkage(self) -> Shrinkage:
        """The prior that the designs which take part share."""
        goals, counted = len(self.goals), np.flatnonzero(self.counted)
        return self.posterior.shrinkage(goals, counted, self.leader, self.tuning.aligned)

    @property
    def claims(self) -> Claims:
        """Those of each design that are most likely to fail."""
        if self._claims is None:
            self._claims = weakest.find(self.posterior, self.selected, self.counted, self.rules)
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
