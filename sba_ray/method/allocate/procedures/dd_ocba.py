"""An adaptation of Wang and Zhou's Data-Driven OCBA, for inputs made discrete."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from sba_ray.method.allocate.balancing import balance, classic_rates, from_inputs
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.estimate.averages import Averages
from sba_ray.method.estimate.posterior import InputErrors, Posterior
from sba_ray.method.inputs.model import freedom, input_variances
from sba_ray.method.plan import Allocation
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.model import checks
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.bounds import is_censored
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.input import amount
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.problem import Problem

_MOST_PAIRS = 100_000
_INITIAL = 2
"""Replications of each pair before any is favoured: the fewest that give a variance."""


@dataclass
class DdOcba(Procedure):
    """Simulates (design, support point) pairs, and weights them by the observed frequencies.

    The pairs' initial replications come out of the pilot's allowance and then the stage budgets.
    """

    only_best, mending = True, False
    extensible = False
    points: int = 8
    """The number of support points of each input."""
    spacing: float | None = None
    """The distance between them. By default they span the initial observations."""
    lowest: float | None = None
    """The first of them. By default, the least initial observation, rounded down to the spacing."""

    def check(self, problem: Problem) -> None:
        checks.whole("dd-ocba's points", self.points, 2)
        if self.spacing is not None:
            checks.number("dd-ocba's spacing", self.spacing, positive=True)
        if not isinstance(self.lowest, int | float | None):
            raise ProblemError(f"dd-ocba's lowest must be a number, not {self.lowest!r}")
        pairs = len(problem.designs) * self.points ** len(problem.inputs)
        if pairs > _MOST_PAIRS:
            raise ProblemError(
                f"dd-ocba would need {pairs:,} pairs ({len(problem.designs)} designs × "
                f"{self.points} points for each of {len(problem.inputs)} inputs), which is too "
                f"many: the limit is {_MOST_PAIRS:,}. Use fewer points, or another procedure"
            )
        for name, input in problem.inputs.items():
            family = input.family
            if family.vector or not family.numeric or isinstance(family, Resampled):
                raise ProblemError(
                    f"dd-ocba cannot put {name!r}, which is {family.name}, on a grid"
                )

    def learn(self, state: State, stage: Results) -> None:
        batches = stage.batches(state.inputs.names)
        if state.problem.published or any(map(is_censored, batches)):
            raise ProblemError("dd-ocba needs the observations themselves, not bounds or a summary")
        if stage.number == INITIAL_DATA:
            self._begin(state, [batch for batch in batches if batch is not None])
        for s, batch in enumerate(batches):
            if batch is not None:
                nearest = self._nearest(s, batch)
                self._seen[s] += np.bincount(nearest, minlength=self.points)
        self._frequencies = self._seen / self._seen.sum(axis=1, keepdims=True)
        self._chances = reduce(np.multiply.outer, self._frequencies, np.ones(1)).ravel()
        if stage.read:
            raise ProblemError("dd-ocba needs a simulator that uses rep.draw, not rep.params")
        if stage.size:
            pairs = stage._replace(owners=read_only(self._pairs_of(stage.allocation)))
            self._pairs: Averages = self._pairs.including(
                pairs, state.problem.sign, np.zeros(0, np.int64)
            )

    def _pairs_of(self, allocation: Allocation) -> Array:
        """That of each replication."""
        pairs = np.arange(len(allocation.replications)).repeat(allocation.replications)
        for s, points in enumerate(() if allocation.points is None else allocation.points.T):
            pairs = pairs * self.points + self._nearest(s, points)
        return pairs

    def _planned(self, state: State) -> Array:
        """Each pair's replications, pending ones included."""
        counts = self._pairs.counts.copy()
        for planned in state.budgets.pending:
            counts += np.bincount(self._pairs_of(planned.allocation), minlength=len(counts))
        return counts.reshape(self._shape)

    def _begin(self, state: State, initial: list[Array]) -> None:
        designs, self._grid = len(state.replications), np.zeros((len(initial), self.points))
        for s, values in enumerate(initial):
            low, spacing = values.min(), self.spacing
            if self.lowest is not None:
                low = self.lowest
            elif spacing is not None:
                low = np.floor(low / spacing) * spacing
            spacing = spacing or (values.max() - low) / (self.points - 1)
            self._grid[s] = low + (spacing if spacing > 0 else 1) * np.arange(self.points)
        cells = np.indices((self.points,) * len(initial))
        cells = cells.reshape(len(initial), self.points ** len(initial))
        self._support = np.take_along_axis(self._grid, cells, axis=1).T
        self._edges = read_only(self.points * np.arange(len(initial) + 1))
        self._seen = np.zeros(self._grid.shape)
        pairs = designs * len(self._support)
        self._pairs = Averages.empty(pairs, 0)
        self._shape = designs, len(self._support)
        affordable = state.problem.initial_replications * designs + _affordable(state)
        if not state.problem.timed and _INITIAL * pairs > affordable:
            raise ProblemError(
                f"dd-ocba has too many pairs: {pairs:,} of them need "
                f"{_INITIAL * pairs:,} initial replications, and {state.horizon} "
                f"stages pay for about {affordable:,.0f}. Use fewer points, or more stages"
            )

    def _nearest(self, s: int, values: Array) -> Array:
        return np.searchsorted((self._grid[s, 1:] + self._grid[s, :-1]) / 2, values)

    def _weights(self) -> Array:
        """The chance of each pair, among those of its design that have been simulated."""
        weights = (self._chances + 1e-12) * (self._pairs.counts.reshape(self._shape) > 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def _deviations(self) -> Array:
        """pⱼσᵢⱼ, to which a design's replications at each point should be proportional."""
        return self._weights() * np.sqrt(self._pairs.variances.reshape(self._shape))

    def means(self, state: State) -> Array:
        return (self._weights() * self._pairs.means.reshape(self._shape)).sum(axis=1)

    def _noise(self, counts: Array) -> tuple[Array, Array]:
        """Each design as if it were one alternative: its variance and its effective count."""
        deviations = self._deviations()
        variances = deviations.sum(axis=1) ** 2
        errors = (deviations**2 / np.maximum(counts, 1)).sum(axis=1)
        return variances, np.divide(variances, errors, out=counts.sum(axis=1), where=errors > 0)

    def _sensitivities(self, state: State, leader: int) -> tuple[Array, Array]:
        """The slopes of the gaps to the leader, and the covariance of one observation."""
        means, designs, inputs = self.means(state), self._shape[0], len(self._grid)
        # The parameters are the frequencies. A gap's slope in one is its mean at that point.
        pair_means = self._pairs.means.reshape(self._shape)
        simulated = self._pairs.counts.reshape(self._shape) > 0
        pair_means = np.where(simulated, pair_means, means[:, None])
        weighted = (pair_means[leader] - pair_means) * self._chances
        weighted = weighted.reshape(designs, *(self.points,) * inputs)
        edges = self._edges
        slopes, covariance = np.zeros((designs, edges[-1])), np.zeros((edges[-1], edges[-1]))
        for s, p in enumerate(self._frequencies):
            block = slice(edges[s], edges[s + 1])
            others = tuple(axis + 1 for axis in range(inputs) if axis != s)
            slopes[:, block] = weighted.sum(axis=others) / np.maximum(p, 1e-300)
            covariance[block, block] = np.diag(p) - np.outer(p, p)
        return slopes, covariance

    def posterior(self, state: State) -> Posterior:
        """One that has the gaps' errors, and in which the leader's mean is exact."""
        leader, inputs = self.choose(state), state.inputs
        variances, counts = self._noise(self._pairs.counts.reshape(self._shape))
        slopes, covariance = self._sensitivities(state, leader)
        # The frequencies are taken to be as persistent as the family's own statistic.
        inflation = inputs.inflation(np.eye(len(inputs.theta)), self.tuning).max(axis=0, initial=1)
        rivals, simulated = np.arange(len(counts)) != leader, np.arange(len(inflation) + 1) == 0
        errors, causes = variances / counts, np.outer(rivals, simulated)
        degrees = np.tile(np.append(0, freedom(inputs.counts, inflation)), (len(counts), 1))
        degrees[:, 0] = (counts - 1).clip(1, 1e9)
        return Posterior.of(
            self.means(state)[None],
            InputErrors(covariance / inputs.counts.repeat(self.points), inputs.counts, self._edges),
            controls=np.array([leader]),
            slopes=-slopes * np.sqrt(inflation).repeat(self.points),
            own=causes * errors[:, None],
            loadings=causes[..., None] * np.sqrt(errors[leader]),
            degrees=degrees,
            counts=counts[leader],
        )

    def replications(self, state: State) -> Array:
        if (planned := self._planned(state)).min() < _INITIAL:
            return super().replications(state)
        leader, means, costs = state.leader, self.means(state), state.simulation.costs
        effects = input_variances(*self._sensitivities(state, leader), self._edges)
        variances, counts = self._noise(planned)
        fixed = from_inputs(effects, state.data.held)
        rates = classic_rates(means[leader] - means, variances, fixed, costs, leader)
        return balance(rates, counts, costs, leader, state.simulation.left)

    def arranged(self, state: State, allocation: Allocation) -> Allocation:
        counts, replications = self._planned(state), allocation.replications
        starting = counts.min() < _INITIAL
        deviations = 0 * counts if state.stage == 0 else self._deviations()
        chosen = []
        for design in np.repeat(np.arange(len(replications)), replications).tolist():
            planned = counts[design]
            if starting and planned.min() < _INITIAL:  # the likeliest points first
                point = (self._chances - 2 * planned).argmax()
            else:
                point = ((deviations[design] + 1e-300) / planned).argmax()
            planned[point] += 1
            chosen.append(point)
        return allocation._replace(points=self._support[chosen])


def _affordable(state: State) -> float:
    """How many replications the whole horizon pays for, if they are spread evenly."""
    budget, stages = state.problem.per_stage, range(1, state.horizon + 1)
    total = sum(amount("simulation_budget", budget, stage) for stage in stages)
    return total / state.simulation.costs.mean()
