"""What the trials suggest of designs that have not been tried. It steers, and confirms nothing."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple, Self, cast

import numpy as np

from sba_ray.method.estimate.evidence import Evidence
from sba_ray.method.judge.rules import Rules
from sba_ray.method.search import moves
from sba_ray.method.search.kernel import Trials
from sba_ray.method.search.process import Process
from sba_ray.method.search.trials import Layout, shifts
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.model.arrays import Array, Function
from sba_ray.model.space import Space

OUT = 1e9
"""What breaking a limit takes off a merit, which is more than any goal makes up for."""


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - which has a BLAS of its own, to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded(function: Function) -> Function:
    """Threads change the rounding, and a search would then differ from one engine to another."""

    @wraps(function)
    def limited(*arguments: Any, **named: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **named)

    return cast(Function, limited)


class Known(NamedTuple):
    """What a surface is fitted to."""

    evidence: Evidence
    layout: Layout
    points: Array
    """Of the evidence's designs."""
    leader: int
    alive: Array
    """The designs that have never failed."""
    failures: Array
    """The points at which the simulator failed."""


class Surface:
    """A process for the goal, one for the room within each limit, and one for not failing."""

    def __init__(
        self, space: Space, known: Known, tuning: SearchTuning, before: "Surface | None"
    ) -> None:
        evidence, layout, points, leader, alive, failures = known
        self.space, self.centre, self.rules = space, points[leader], Rules.of(evidence.question)
        self._factors = np.arange(len(space.sizes)).repeat(
            np.where(space.ordered, 1, space.sizes).astype(int)
        )
        units = before.region.reach if before else 1.0
        far = moves.distances(space, points, self.centre, units)
        near = np.lexsort((-layout.means, far[layout.designs]))[: tuning.remembered]
        self.designs = np.unique(layout.designs[near])
        """Those that it has been fitted to."""
        self.whole = len(near) == len(layout.designs)
        rows, inputs = evidence.rows, evidence.inputs
        outputs = rows.values[:, : len(evidence.question.outputs)]
        outputs = outputs - evidence.posterior.means[:, leader]  # or the squares lose digits
        values, errors = layout.of(outputs), layout.errors(outputs)
        apart, self._variances = shifts(rows, inputs)
        contrasts, apart = layout.contrasts[near], layout.of(apart)
        # A line in θ holds less well for trials at a fit that has since moved many standard errors.
        drifts = apart[layout.means[near]] ** 2 @ np.eye(len(inputs.names))[inputs.owner]
        drifts = (drifts * inputs.counts / self._variances.clip(1e-300)).max(axis=1, initial=0)
        nearest = near[~contrasts][: max(len(near) // 5, 5)]
        common = (
            contrasts,
            layout.batches[near],
            layout.counts[near] / (1 + (drifts / tuning.stale**2) ** 2),
            apart[near],
            inputs.owner,
            self._factors,
            self.columns(self.centre[None])[0],
        )
        columns, earlier = self.columns(points[layout.designs[near]]), iter(before or ())

        def fitted(j: int, sign: float, offset: float, both_ways: bool) -> Process:
            levels = sign * values[layout.means[near], j] + offset
            gaps = np.abs(levels) if both_ways else (-levels).clip(0)
            given = np.where(contrasts, sign * values[near, j], levels)
            noise = float(np.sqrt(errors[nearest, j].mean()))
            trials = Trials(columns, given, gaps, *common, noise)
            return Process(trials, len(inputs.names), next(earlier, None), tuning)

        rules, levels = self.rules, evidence.posterior.means[:, leader]
        self.goal = fitted(0, 1.0, 0.0, both_ways=False)
        self.limits = [
            fitted(j, sign, sign * levels[j] - limit, both_ways=True)
            for j, sign, limit in zip(rules.outputs, rules.signs, rules.limits, strict=True)
        ]
        if len(failures):
            trials = self._survivals(points, failures, units, tuning.remembered)
            self.limits.append(Process(trials, 0, next(earlier, None), tuning))
        extents = np.abs(points[self.designs] - self.centre).max(axis=0).clip(0.01, 1)
        lengths = self.goal.lengths / np.exp(np.log(self.goal.lengths).mean())
        sizes = lengths * (1.0 if self.whole else np.exp(np.log(extents).mean()))
        least = 1 / (space.sizes - 1).clip(1)
        reach = np.where(space.ordered, sizes.clip(least, 1).clip(1e-3), 1.0)
        rivals = np.union1d(np.intersect1d(self.designs, alive), [leader])
        self.leader = int(rivals[self.merit(tuning.loyalty)(points[rivals]).argmax()])
        self.centre = points[self.leader]
        self.region: moves.Region = moves.Region.around(space, self.centre, reach, tuning.approach)

    def __iter__(self) -> Any:
        return iter([self.goal, *self.limits])

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _survivals(self, points: Array, failures: Array, units: Any, most: int) -> Trials:
        """1 where the simulator has run, and −1 where it has failed."""
        every = np.vstack([failures, points])
        _, firsts = np.unique(every, axis=0, return_index=True)
        far = moves.distances(self.space, every[firsts], self.centre, units)
        near = firsts[np.argsort(far, kind="stable")[:most]]
        values, nothing = np.where(near < len(failures), -1.0, 1.0), np.zeros(len(near))
        centre = self.columns(self.centre[None])[0]
        alone = nothing > 0, near, nothing + 1, np.zeros((len(near), 0)), np.zeros(0, int)
        return Trials(
            self.columns(every[near]), values, nothing, *alone, self._factors, centre, 0.0
        )

    def columns(self, points: Array) -> Array:
        """As a process takes them. An unordered factor has a column for each option."""
        factors = self._factors
        options = np.arange(len(factors)) - factors.searchsorted(factors)
        points = points[:, factors]
        return np.where(self.space.ordered[factors], points, (points == options) * 0.5)

    def merit(
        self, wary: float, safety: float = 0.0, margins: Array | None = None
    ) -> Callable[[Array], Array]:
        """Ranks points by their gain on the leader, less `wary` standard errors. Those that lack
        `safety` standard errors and their `margins` of room come last, the nearest miss first."""
        base = self.columns(self.centre[None])
        spare = np.zeros(len(self.limits)) if margins is None else margins

        def merit(points: Array) -> Array:
            columns, lacking = self.columns(points), np.zeros(len(points))
            for limit, margin in zip(self.limits, spare, strict=True):
                room, errors = limit.marginals(columns)
                lacking += (safety * errors + margin - room).clip(0)
            gains, errors = self.goal.marginals(columns, base)
            return np.where(lacking > 0, -OUT * (1 + lacking), gains - wary * errors)

        return merit

    def gains(self, points: Array, base: Array) -> tuple[Array, Array]:
        """In the goal, over the point `base`, and their standard errors."""
        return self.goal.marginals(self.columns(points), self.columns(base[None]))

    def level_variances(self, limit: int) -> Array:
        """What each input would put into the room within a limit, if it had one observation."""
        return np.asarray(np.exp(self.limits[limit].sizes.levels) * self._variances)

    def data_weights(self, observations: Array) -> Array:
        """A row for PAE: how much each input's error, with one observation, moves the best design.

        It does so by tilting the goal, and not by raising or lowering it everywhere. A limit that
        binds is moved by its level, which costs more: in proportion to the error, not its square.
        """

        def shares(weights: Array) -> Array:
            return np.asarray(weights / ((weights / observations).sum() or 1))

        weights = shares(np.exp(self.goal.sizes.tilts) * self._variances)
        for c, limit in enumerate(self.limits[: len(self.rules.limits)]):
            (room,), (error,) = limit.marginals(self.columns(self.centre[None]))
            variance = error**2 + (self.level_variances(c) / observations).sum()
            binding = np.exp(-(room.clip(0) ** 2) / (8 * variance + 1e-300))
            weights += 10 * binding * shares(self.level_variances(c))
        return weights[None]
