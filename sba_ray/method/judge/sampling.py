"""Draws of the designs' true means from the posterior.

All outputs share the error in θ̂. Their errors from simulation are taken as independent.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.moments import NOBODY
from sba_ray.method.estimate.posterior import Posterior, shapes, skew_all
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.claims import stretches
from sba_ray.method.judge.shrinkage import Errors, Prior
from sba_ray.model.arrays import Array

_PRECISE = 0.01
"""An estimate is hardly moved if simulation leaves it this share of the designs' variance."""


class Truths(NamedTuple):
    """The axes are the draw, the goal or constraint, and the design."""

    goals: Array
    room: Array


class Sampler:
    def __init__(self, answer: Answer) -> None:
        self._answer, posterior = answer, answer.posterior
        self._counted = np.flatnonzero(answer.counted)
        self._errors = [_errors(posterior, j, self._counted) for j in range(len(posterior.means))]
        centre = int(self._counted.searchsorted(answer.leader))
        goals = answer.goals[: None if len(self._counted) > 1 else 0, self._counted]
        self._priors = [
            Prior(means, errors, centre, answer.tuning.aligned)
            for means, errors in zip(goals, self._errors, strict=False)
        ]

    def given(self, designs: Array, goals: Array) -> Posterior:
        """Roughly, the posterior with the prior in it, if these designs have these true goals."""
        posterior = self._answer.posterior
        means, own, loadings = (
            posterior.means.copy(),
            posterior.own.copy(),
            posterior.loadings.copy(),
        )
        for g, prior in enumerate(self._priors):
            means[g, self._counted], left = prior.likeliest()
            own[g, self._counted] *= left[:, None]
            means[g] += (goals[g] - means[g, designs]).mean()  # draws are placed by the leader
            means[g, designs], own[g, designs], loadings[g] = goals[g], 0, 0
        return posterior._replace(
            means=means, own=own, loadings=loadings, skews=np.zeros_like(posterior.skews)
        )

    def draw(self, designs: Array, count: int) -> Truths:
        """Of counted designs, the leader among them. The same call gives the same draws."""
        answer, rng = self._answer, np.random.default_rng(0)
        posterior, rules, live = answer.posterior, answer.rules, self._counted.searchsorted(designs)
        stakes, leader = answer.stakes() + 1e-200, designs == answer.leader
        degrees = 1 / np.average(1 / posterior.degrees[:, :, 1:], 1, stakes).mean(axis=0)
        shifts = _tails(degrees, count, rng).repeat(np.diff(posterior.edges), axis=1)
        shifts *= rng.standard_normal(shifts.shape)
        goals, room = (np.empty((count, len(it), len(live))) for it in (answer.goals, rules.limits))
        for j, (of_inputs, of_hubs, own) in enumerate(self._errors):
            degrees, causes = posterior.degrees[j, :, 0], len(posterior.edges)
            hubs = np.tile(_tails(degrees[posterior.hubs], count, rng), causes)
            hubs *= rng.standard_normal(hubs.shape)
            owns = _tails(degrees[designs], count, rng) * np.sqrt(own[live])
            owns *= rng.standard_normal(owns.shape)
            errors = owns + shifts @ of_inputs[live].T + hubs @ of_hubs[live].T
            means = posterior.means[j, designs]
            for c in np.flatnonzero(rules.outputs == j).tolist():
                bent = skew_all(errors, shapes(posterior, j, NOBODY)[2][designs])
                stretched = errors * stretches(posterior, rules, c, designs)
                values = means + np.where(abs(bent) > abs(stretched), bent, stretched)
                room[:, c] = rules.signs[c] * values - rules.limits[c]
            if j < len(self._priors) and errors.any():
                skews = shapes(posterior, j, answer.leader)[2][designs]
                errors = skew_all(errors - errors[:, leader], skews) + owns[:, leader]
                goals[:, j] = self._priors[j].conditioned(means + errors, [shifts, hubs], live, rng)
            elif j < len(answer.goals):
                goals[:, j] = means
        return Truths(goals, room)


def likeliest(answer: Answer) -> int:
    """The design with the best mean in the first goal, once the prior is counted."""
    posterior, leader, counted = answer.posterior, answer.leader, np.flatnonzero(answer.counted)
    means, loadings = answer.goals[0, counted], posterior.loadings[0, leader]
    if posterior.own[0, leader].sum() + (loadings**2).sum() <= _PRECISE * means.var():
        return leader
    centre, errors = int(counted.searchsorted(leader)), _errors(posterior, 0, counted)
    return int(counted[Prior(means, errors, centre, answer.tuning.aligned).likeliest()[0].argmax()])


def _errors(posterior: Posterior, j: int, designs: Array) -> Errors:
    hubs = posterior.loadings[j, designs].reshape(len(designs), -1)
    return Errors(posterior.input_factors(j, designs), hubs, posterior.own[j, designs].sum(axis=1))


def _tails(degrees: Array, count: int, rng: np.random.Generator) -> Array:
    """Factors that turn normal draws into Student's."""
    degrees = degrees.clip(1, 1e9)
    return np.sqrt(degrees / rng.chisquare(degrees, (count, len(degrees))))
