"""What the trials suggest of designs that have not been tried. It steers, and is a prior."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from sba_ray.method.search import moves
from sba_ray.method.search.process import Process
from sba_ray.method.search.trials import MOST_TURNED, AllTrials, columns, factors_of_columns
from sba_ray.model.arrays import Array

_STRAYS = 2
OUT = 1e9
"""What breaking a limit takes off a merit, which is more than any goal makes up for."""


class Surface:
    """Near the leader: a process for the goal, one for the room within each limit, and one for not
    failing. Their scale is that of what is left to gain, so another has an overview of the goal.
    """

    def __init__(
        self,
        trials: AllTrials,
        alive: Array,
        failures: Array,
        before: "Surface | None",
        sizes: Sequence[Sequence[float]],
    ) -> None:
        """The `alive` designs have never failed, and `failures` has the points that have.

        `sizes` may have those of an earlier fit to the very same trials.
        """
        space, points, inputs = trials.space, trials.points, trials.inputs
        rules, tuning, known = trials.rules, trials.tuning, iter(sizes)
        self.space, self.rules, self.tuning, self.variances = space, rules, tuning, trials.variances
        self.centre, self.scale = points[trials.leader], trials.scale
        if before and (before.scale.stretches != self.scale.stretches).any():
            before = None
        scattered = trials.scattered()
        wide, last = trials.of_output(scattered, 0), before.overview if before else None
        self.overview: Process = Process(wide, inputs, last, tuning.for_overview(), next(known, ()))
        self.scattered = points[designs := trials.layout.designs[scattered]]
        best = designs[np.argsort(-self.overview.marginals(self.columns(self.scattered))[0])[:5]]
        units, earlier = before.region.reach if before else 1.0, iter(before or ())
        near = trials.nearest(units, best)
        self.designs = np.unique(trials.layout.designs[near])
        """Those that it knows at first hand."""
        outputs = [(0,), *zip(rules.outputs, rules.signs, rules.limits, strict=True)]
        given = [(trials.of_output(near, *output), inputs) for output in outputs]
        given += [(trials.of_running(failures, units), 0)] if len(failures) else []
        self.goal, *self.limits = (
            Process(these, count, next(earlier, None), tuning, next(known, ()))
            for these, count in given
        )
        own = trials.layout.designs[near[~trials.layout.contrasts[near]]]
        self.strays = points[:0]
        """The best by their own trials, if designs differ in ways that no surface can follow."""
        if self.goal.straying > 0:
            lasting = np.where(np.isin(own, alive), self.goal.lasting(), -np.inf)
            self.strays = points[own[np.argsort(-lasting)[:_STRAYS]]]
        rivals = np.union1d(np.intersect1d(self.designs, alive), [trials.leader])
        self.leader = int(rivals[self.merit(tuning.loyalty)(points[rivals]).argmax()])
        self.centre, extent = points[self.leader], 1.0
        if len(trials.layout.designs) > tuning.remembered:
            seen = self.scale.bent(points[trials.layout.designs[near[: tuning.remembered]]])
            extent = _geometric_mean(
                np.abs(seen - self.scale.bent(self.centre)).max(axis=0).clip(0.01, 1)
            )
        lengths = extent * self.goal.lengths / _geometric_mean(self.goal.lengths)
        least = (1 / (space.sizes - 1).clip(1)).clip(1e-3)
        reach = np.where(space.ordered, lengths.clip(least, 1), 1.0)
        self.region: moves.Region = moves.Region.around(
            space, self.centre, reach, tuning.approach, self.scale
        )

    def __iter__(self) -> Iterator[Process]:
        return iter([self.goal, *self.limits])

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def sizes(self) -> list[list[float]]:
        """All that was fitted."""
        return [process.sizes.packed().tolist() for process in (self.overview, *self)]

    def of_output(self, j: int) -> tuple[Process, float]:
        """The process of one of the question's outputs, and the sign that it has there."""
        c = list(self.rules.outputs).index(j) if j else None
        return (self.goal, 1.0) if c is None else (self.limits[c], self.rules.signs[c])

    def columns(self, points: Array) -> Array:
        return columns(self.space, self.scale.bent(points))

    @property
    def slant(self) -> Array:
        """Turns steps that are alike in all directions into ones that follow the goal's valleys."""
        firsts = factors_of_columns(self.space).searchsorted(range(len(self.centre)))
        ordered = self.space.ordered
        if len(factors_of_columns(self.space)) > MOST_TURNED:
            return np.eye(len(firsts))
        among = np.linalg.inv(self.goal.turn)[np.ix_(firsts, firsts)]
        return np.where(np.outer(ordered, ordered), among, np.eye(len(firsts)))

    def merit(
        self, wary: float, safety: float = 0.0, margins: Array | None = None
    ) -> Callable[[Array], Array]:
        """Ranks points by their gain on the leader, less `wary` standard errors. Those that lack
        `safety` standard errors of room, or their `margins`, come last, the nearest miss first."""
        base = self.columns(self.centre[None])
        spare = np.zeros(len(self.limits)) if margins is None else margins

        def merit(points: Array) -> Array:
            at, lacking = self.columns(points), np.zeros(len(points))
            for limit, margin in zip(self.limits, spare, strict=True):
                room, errors = limit.marginals(at)
                lacking += (np.maximum(safety * errors, margin) - room).clip(0)
            gains, errors = self.goal.marginals(at, base)
            return np.where(lacking > 0, -OUT * (1 + lacking), gains - wary * errors)

        return merit

    def gains(self, points: Array, base: Array) -> tuple[Array, Array]:
        """In the goal, over the point `base`, and their standard errors."""
        return self.goal.marginals(self.columns(points), self.columns(base[None]))

    def level_variances(self, limit: int) -> Array:
        """What each input would put into the room within a limit, if it had one observation."""
        return np.asarray(np.exp(self.limits[limit].sizes.levels) * self.variances)

    def data_weights(self, observations: Array) -> Array:
        """A row for PAE: how much each input's error, with one observation, moves the best design.

        It does so by tilting the goal, and not by raising or lowering it everywhere. A limit that
        binds is moved by its level, which costs more: in proportion to the error, not its square.
        """

        def shares(weights: Array) -> Array:
            return np.asarray(weights / ((weights / observations).sum() or 1))

        weights = shares(np.exp(self.goal.sizes.tilts) * self.variances)
        for c, limit in enumerate(self.limits[: len(self.rules.limits)]):
            (room,), (error,) = limit.marginals(self.columns(self.centre[None]))
            variance = error**2 + (self.level_variances(c) / observations).sum()
            binding = np.exp(-(room.clip(0) ** 2) / (8 * variance + 1e-300))
            weights += 10 * binding * shares(self.level_variances(c))
        return weights[None]


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))
