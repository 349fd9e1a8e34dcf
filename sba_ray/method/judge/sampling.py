"""Draws of the designs' true means from the posterior.

All outputs share the error in θ̂. Their errors from simulation are taken as independent.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.posterior import Posterior, levels, skewed
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.shrinkage import Errors, Prior
from sba_ray.model.arrays import Array


class Truths(NamedTuple):
    """The axes are the draw, the goal or constraint, and the design."""

    goals: Array
    room: Array


class Sampler:
    def __init__(self, answer: Answer) -> None:
        self._answer, posterior = answer, answer.posterior
        self._counted = np.flatnonzero(answer.counted)
        self._errors = [_errors(posterior, j, self._counted) for j in range(len(posterior.means))]
        centre = int(self._counted.searchsorted(answer.leader).clip(max=len(self._counted) - 1))
        self._centre, goals = (
            centre,
            answer.goals[:, self._counted] if len(self._counted) > 1 else [],
        )
        self._priors = [
            Prior(means, errors, centre, answer.tuning.aligned)
            for means, errors in zip(goals, self._errors, strict=False)
        ]

    def shrunk(self) -> Posterior:
        """The posterior with the goals' prior in it, roughly: their errors remain independent."""
        posterior = self._answer.posterior
        means, own = posterior.means.copy(), posterior.own.copy()
        for g, prior in enumerate(self._priors):
            means[g, self._counted], left = prior.likeliest()
            own[g, self._counted] *= left[:, None]
        return posterior._replace(means=means, own=own)

    def draw(self, designs: Array, count: int) -> Truths:
        """Of these designs, which must be counted. The same call gives the same draws."""
        answer, rng = self._answer, np.random.default_rng(0)
        posterior, rules, live = answer.posterior, answer.rules, self._counted.searchsorted(designs)
        stakes = answer.stakes() + 1e-200
        degrees = 1 / np.average(1 / posterior.degrees[:, :, 1:], 1, stakes).mean(axis=0)
        shifts = _tails(degrees, count, rng).repeat(np.diff(posterior.edges), axis=1)
        shifts *= rng.standard_normal(shifts.shape)
        goals, room = (np.empty((count, len(it), len(live))) for it in (answer.goals, rules.limits))
        for j, (of_inputs, of_hubs, own) in enumerate(self._errors):
            degrees, causes = posterior.degrees[j, :, 0], len(posterior.edges)
            hubs = np.tile(_tails(degrees[posterior.hubs], count, rng), causes)
            hubs *= rng.standard_normal(hubs.shape)
            errors = _tails(degrees[designs], count, rng) * np.sqrt(own[live])
            errors *= rng.standard_normal(errors.shape)
            errors += shifts @ of_inputs[live].T + hubs @ of_hubs[live].T
            means = posterior.means[j, designs]
            if (limited := rules.outputs == j).any():
                values = means + skewed(
                    errors, levels(posterior, j, answer.tuning.most_skew)[2][designs]
                )
                room[:, limited] = (
                    rules.signs[limited, None] * values[:, None] - rules.limits[limited, None]
                )
            if j < len(self._priors) and errors.any():
                errors -= (shifts @ of_inputs[self._centre] + hubs @ of_hubs[self._centre])[:, None]
                goals[:, j] = self._priors[j].conditioned(means + errors, [shifts, hubs], live, rng)
            elif j < len(answer.goals):
                goals[:, j] = means
        return Truths(goals, room)


def _errors(posterior: Posterior, j: int, designs: Array) -> Errors:
    hubs = posterior.loadings[j, designs].reshape(len(designs), -1)
    return Errors(posterior.input_factors(j, designs), hubs, posterior.own[j, designs].sum(axis=1))


def _tails(degrees: Array, count: int, rng: np.random.Generator) -> Array:
    """Factors that turn normal draws into Student's."""
    degrees = degrees.clip(1, 1e9)
    return np.sqrt(degrees / rng.chisquare(degrees, (count, len(degrees))))
