"""Scores the choices of a study's macro-replications against the known truth."""

from collections.abc import Sequence

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.designs import same
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem

Z = 1.959963984540054
"""The normal quantile of a 95% interval."""


def truth(problem: Problem) -> tuple[list[bool], list[float] | None]:
    """Whether each design counts as a correct choice, and what choosing it costs, if known."""
    named = [same(problem.best, design) for design in problem.designs]
    if problem.true_means is None:
        if problem.best is None:
            raise ProblemError(
                "a study needs the right answer: give the problem best or true_means"
            )
        return named, None
    means = problem.sign * np.asarray(problem.true_means, float)
    losses = means.max() - means
    correct = losses <= problem.indifference + 1e-12 * np.ptp(means)
    if problem.best is not None and not correct[named].any():
        raise ProblemError(f"best is {problem.best!r}, but true_means favours another design")
    return correct.tolist(), losses.tolist()


def wilson(successes: Array, trials: int) -> tuple[Array, Array]:
    """Wilson's 95% interval for a proportion."""
    centre = (successes + Z * Z / 2) / (trials + Z * Z)
    reach = Z * np.sqrt(successes * (1 - successes / trials) + Z * Z / 4) / (trials + Z * Z)
    share = successes / trials
    return np.clip(centre - reach, 0, share), np.clip(centre + reach, share, 1)


def paired_difference(first: Array, second: Array, both: Array, trials: int) -> tuple[Array, Array]:
    """Newcombe's 95% interval for a difference of paired proportions, from counts of successes."""
    p, q = first / trials, second / trials
    (p_low, p_high), (q_low, q_high) = wilson(first, trials), wilson(second, trials)
    excess = both / trials - p * q
    excess = np.where(excess > 0, np.maximum(excess - 0.5 / trials, 0), excess)
    scale = np.sqrt(p * (1 - p) * q * (1 - q))
    correlation = np.divide(excess, scale, out=np.zeros(len(p)), where=scale > 0)

    def reach(a: Array, b: Array) -> Array:
        return np.sqrt((a * a + b * b - 2 * correlation * a * b).clip(0))

    return p - q - reach(p - p_low, q_high - q), p - q + reach(p_high - p, q - q_low)


class Tally:
    """Sums over macro-replications, by procedure and stage."""

    def __init__(
        self, procedures: int, stages: int, correct: Sequence[bool], losses: Sequence[float] | None
    ) -> None:
        self._correct = np.array(correct)
        self._losses = np.zeros(len(correct)) if losses is None else np.array(losses)
        self.count = 0
        self.both = np.zeros((procedures, procedures, stages + 1))
        """How often two procedures were both right. The diagonal has each one's successes."""
        self.loss = np.zeros((procedures, stages + 1))
        self._squares = np.zeros((procedures, stages + 1))

    def add(self, leaders: Array) -> None:
        """One macro-replication: each procedure's leader at each stage."""
        right, loss = self._correct[leaders], self._losses[leaders]
        self.count += 1
        self.both += right[:, None] & right
        self.loss += loss
        self._squares += loss * loss

    def loss_reach(self) -> Array:
        """Half the width of a 95% interval for the mean loss."""
        spread = (self._squares - self.loss**2 / self.count).clip(0) / max(self.count - 1, 1)
        return Z * np.sqrt(spread / self.count)
