"""The part of a posterior that the value of data turns on, small enough to keep in a summary."""

from typing import Any

import numpy as np

from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.bending import Bends
from sba_ray.model.arrays import Array, root, single_threaded

_CELLS, _FEWEST, _MOST = 96, 8, 48
"""It has about so many designs times goals and limits, and between so many designs."""
_MOST_LIMITS, _FACTORS = 12, 6
_STRETCHES = 0.7, 2.0
_REMOTE = 1e-5
"""A claim's weight, beside the riskiest, below which its designs are left out."""


class Foresight:
    """Of the choice, and of the designs whose `chances` of being in the answer are most open."""

    def __init__(self, answer: Answer, chances: Array, bends: Bends) -> None:
        claims, goals = answer.claims.rows, len(answer.goals)
        risks = answer.weights() * (claims["worse"] == NOBODY)
        risks = np.bincount(claims["row"].astype(int), risks, len(answer.rules.limits))
        self._limits = np.argsort(-risks[: len(answer.rules.limits)], kind="stable")[:_MOST_LIMITS]
        room = int(np.clip(_CELLS // (goals + len(self._limits)), _FEWEST, _MOST))
        weights = (chances * (1 - chances) + _REMOTE * answer.design_weights()) * answer.counted
        weights[answer.leader] = np.inf
        designs = np.argsort(-weights, kind="stable")[:room]
        self._answer, self._designs = answer, designs[weights[designs] > _REMOTE**2]
        self._select = answer.rules.select
        if goals == 1:
            self._select -= len(np.setdiff1d(answer.selected, self._designs))
        self._part = self._select / answer.rules.select
        """A loss is for each design that is selected, and some are beyond doubt."""
        self._means = self._rows(answer.posterior.means[:, self._designs])
        self._means[goals:] -= answer.rules.limits[self._limits, None]
        self._bends, self._stretches = bends.bends[self._designs] / self._part, self._stretched()
        bent = np.flatnonzero(self._bends)  # which takes the place of the skew
        self._stretches[bent] = bends.scales[self._designs[bent]]

    def _stretched(self) -> Array:
        """Factors on normal errors that give each lead and room its real chance of changing sign,
        with Student's tails and the skew."""
        from scipy.special import ndtri, stdtr

        answer, designs, rules = self._answer, self._designs, self._answer.rules
        rules = rules._replace(indifference=0 * rules.indifference, tolerance=0 * rules.tolerance)
        exact = answer.judged_by(answer.posterior, rules)
        found = [exact.ahead(designs[0], designs, g) for g in range(len(answer.goals))]
        found += [exact.against_limit(c, designs, 1) for c in self._limits]
        rows = np.concatenate([it.rows for it in found])
        scores = -ndtri(stdtr(rows["degrees"].clip(max=1e9), -abs(rows["score"]).clip(1e-3, 8)))
        plain = abs(self._means.ravel()) / np.sqrt(rows["variance"] + 1e-300)
        plain[: len(answer.goals) * len(designs)] /= self._part
        return np.where(abs(rows["score"]) < 8, plain.clip(1e-3) / scores, 1).clip(*_STRETCHES)

    def question(self) -> dict[str, Any]:
        """The fields of a `ProspectsRow`, but for its causes."""
        from scipy.special import ndtri

        rules, limits = self._answer.rules, self._limits
        return {
            "means": self._means.tolist(),
            "bends": self._bends.tolist(),
            "goals": len(rules.indifference),
            "select": self._select,
            "margins": np.append(self._part * rules.indifference, rules.tolerance[limits]).tolist(),
            "safety": ndtri(np.where(rules.chances > 0, rules.chances, 0.5))[limits].tolist(),
        }

    @single_threaded
    def errors(self, cause: int) -> dict[str, Any]:
        """The `degrees`, `factors` and `own` of a `CauseRow`."""
        degrees = self._answer.posterior.degrees[:, self._designs, cause]
        found = {"degrees": float(degrees.min().clip(1, 1e9))}
        table = self._rows(_factors(self._answer, self._designs, cause)).reshape(
            self._means.size, -1
        )
        table *= self._stretches[:, None]
        if not table.any():
            return found | {"factors": [], "own": []}
        scale = np.hypot(np.linalg.norm(table, axis=1), self._means.ravel())  # for the close ones
        _, sizes, axes = np.linalg.svd(table / (scale + (scale == 0))[:, None], False)
        factors = table @ axes[sizes > 1e-4 * sizes[0]][:_FACTORS].T
        factors *= np.sign(np.cos(np.arange(len(factors))) @ factors)  # whatever the solver chose
        left = ((table**2).sum(axis=1) - (factors**2).sum(axis=1)).clip(0)
        return found | {"factors": factors.T.tolist(), "own": np.sqrt(left).tolist()}

    def _rows(self, outputs: Array) -> Array:
        """From outputs and designs to leads on the choice, and to each limit's signed output."""
        rules, goals = self._answer.rules, outputs[: len(self._answer.goals)]
        limited = (outputs[rules.outputs].T * rules.signs).T[self._limits]
        return np.concatenate([self._part * (goals - goals[:, :1]), limited])


def _factors(answer: Answer, designs: Array, cause: int) -> Array:
    """The axes are the output, the design and a standard error. Outputs share only θ̂'s."""
    posterior = answer.posterior
    block = slice(*posterior.edges[cause - 1 : cause + 1]) if cause else slice(0)
    shared = posterior.slopes[:, designs, block]
    if shared.size:
        shared = shared @ root(posterior.covariance[block, block])
    own = np.sqrt(posterior.own[:, designs, cause])[..., None] * np.eye(len(designs))
    apart = np.dstack([posterior.loadings[:, designs, cause], own])
    if cause:  # the unresolved part has a margin for safety, and a value is to be unbiased
        missed = posterior.missed[:, designs, cause, None]
        apart *= np.sqrt(missed + (1 - missed) / answer.tuning.slope_margin)
    return np.dstack([shared, *(apart * it[:, None, None] for it in np.eye(len(apart)))])
