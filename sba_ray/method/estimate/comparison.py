"""The posterior as gaps to a leader: the form in which a procedure may give its own estimates."""

from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import record
from sba_ray.method.estimate.inputs import freedom, input_variances
from sba_ray.method.estimate.moments import NOBODY
from sba_ray.method.estimate.posterior import Posterior, contrasts
from sba_ray.model.arrays import Array

GAPS = record(
    "gap",  # δᵢ
    "variance",  # of the gap, from simulation
    "own_noise",  # the part of one replication's variance that the leader does not share
    "loading",  # one replication's deviation along the leader's noise
    "degrees",  # of freedom
    "alone",  # one replication's variance without pairing
)


class Comparison(NamedTuple):
    """Gaps to the leader at the current θ̂, where larger is better, and how well they are known."""

    leader: int
    mean: float
    """The leader's."""
    effective: float
    """The leader's effective number of replications."""
    table: Array
    """Floats: for each design, the fields of GAPS. `rows` has them by name."""
    slopes: Array
    """The gradient of each gap in θ."""
    vagueness: Array
    """For each design and input, what g(i, s) gains because the gradient is itself estimated, and
    because a resampled input's features miss a part of its effect. The name is a released one."""
    covariance: Array
    """Of one observation's statistic."""
    edges: Array
    """Input s owns the elements `edges[s]:edges[s + 1]` of θ."""
    inflation: Array | float = 1.0
    """For each design and input, what correlation in time and an unseen tail multiply both by."""

    @classmethod
    def of(cls, posterior: Posterior, leader: int) -> "Comparison":
        """Of the first output."""
        means, noise, counts = posterior.means[0], posterior.noise[0], posterior.observations
        causes, degrees = contrasts(posterior, 0, leader)
        rows, loadings = np.zeros(len(means), GAPS), posterior.loadings[0, :, 0]
        rows["gap"], rows["variance"], rows["degrees"] = (
            means[leader] - means,
            causes[:, 0],
            degrees,
        )
        rows["alone"], rows["own_noise"] = noise.T
        # The part of each gap's error that lies along the error in the leader's mean.
        variance = posterior.own[0, leader, 0] + loadings[leader] @ loadings[leader]
        if variance > 0:
            along = (variance - loadings @ loadings[leader]) / np.sqrt(variance)
            rows["loading"] = along * np.sqrt(posterior.counts[0, leader])
        rows["loading"][leader] = rows["own_noise"][leader] = 0
        slopes, edges = posterior.slopes[0, leader] - posterior.slopes[0], posterior.edges
        covariance = posterior.covariance * counts.repeat(np.diff(edges))
        rest = (causes[:, 1:] * counts - input_variances(slopes, covariance, edges)).clip(0)
        known = as_table(rows), slopes, rest, covariance, edges
        return cls(leader, means[leader], posterior.counts[0, leader], *known)

    def posterior(self, observations: Array) -> Posterior:
        """One that has these gaps and errors, and in which the leader's mean is exact."""
        rows, sizes = self.rows, np.diff(self.edges)
        inflation = np.broadcast_to(self.inflation, self.vagueness.shape)
        tree = np.array([self.leader]), np.full(len(rows), NOBODY)
        covariance = self.covariance / observations.repeat(sizes)
        posterior = Posterior.empty(1, covariance, observations.copy(), self.edges, *tree)
        deviations = np.sqrt(rows["variance"])
        loadings = (rows["loading"] / np.sqrt(self.effective)).clip(-deviations, deviations)
        posterior.means[0], posterior.loadings[0, :, 0, 0] = self.mean - self.gaps, loadings
        posterior.slopes[0] = -self.slopes * np.sqrt(inflation).repeat(sizes, axis=1)
        own = [(rows["variance"] - loadings**2).clip(0), self.vagueness * inflation / observations]
        degrees = [rows["degrees"].clip(1, 1e9), freedom(observations, inflation)]
        posterior.own[0], posterior.degrees[0] = np.column_stack(own), np.column_stack(degrees)
        posterior.degrees[0, self.leader, 0] = max(self.effective - 1, 1)
        posterior.noise[0], posterior.counts[0] = rows["own_noise"][:, None], self.effective
        return posterior

    def effects(self) -> Array:
        """The variance that each input puts into each gap, times its number of observations."""
        plain = input_variances(self.slopes, self.covariance, self.edges)
        return (plain + self.vagueness) * self.inflation

    @property
    def gaps(self) -> Array:
        return self.table[:, 0]

    @property
    def rows(self) -> Array:
        return np.frombuffer(np.ascontiguousarray(self.table), GAPS)  # quicker than `view`


def as_table(rows: Array) -> Array:
    """Records of the type GAPS, as `Comparison.table` holds them."""
    return np.frombuffer(rows).reshape(len(rows), -1)
