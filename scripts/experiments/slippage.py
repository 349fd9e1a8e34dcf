"""The hardest problems for a guarantee: one design leads all others by just over the amount.

Also Kim and Nelson's procedure (2001), which is the yardstick where the inputs are known.
"""

from typing import NamedTuple

import numpy as np

import sba_ray as sba

AMOUNT, LEAD, PILOT = 0.2, 0.21, 10


class Case(NamedTuple):
    designs: int
    noise: str
    """normal, skewed or unequal; or the doubt is from data, or from an empirical input."""
    common: float = 0.0
    """The correlation that common random numbers bring."""
    step: float = 0.0
    """If given, each rival is this much further behind than the one before."""

    @property
    def known(self):
        return self.noise not in ("data", "empirical")

    def means(self, seed):
        ranks = (np.arange(self.designs) - seed) % self.designs
        return LEAD * (ranks == 0) - self.step * (ranks - 1).clip(0)

    def outputs(self, means, rng, count):
        """A row for each replication, with every design's output."""
        shape = count, self.designs + 1
        draws = rng.exponential(1, shape) - 1 if self.noise == "skewed" else rng.normal(0, 1, shape)
        noise = self.common**0.5 * draws[:, -1:] + (1 - self.common) ** 0.5 * draws[:, :-1]
        return means + noise * (
            np.geomspace(0.5, 2, self.designs) if self.noise == "unequal" else 1
        )

    def problem(self, seed):
        means = self.means(seed)
        settings = {"simulation_budget": max(10, 2 * self.designs), "stages": 5000}
        settings |= self._known(means) if self.known else self._unknown(means)
        return sba.Problem(
            designs=range(self.designs),
            goal="max",
            vectorized=True,
            indifference=AMOUNT,
            initial_replications=PILOT,
            true_means=means,
            **settings,
        )

    def _known(self, means):
        drawn = {}

        def simulate(i, rep):  # the designs of a stage share their streams, and so one table
            if drawn.get("seed") != rep.seed or len(drawn["table"]) < rep.count:
                rng = np.random.default_rng(rep.seed)
                drawn.update(seed=rep.seed, table=self.outputs(means, rng, rep.count))
            return drawn["table"][: rep.count, i]

        return {"simulate": simulate}

    def _unknown(self, means):
        """Each design leans its own way on two inputs, and has no noise but theirs."""
        angles = 2 * np.pi * np.arange(self.designs) / self.designs + 0.3
        if self.noise == "data":
            family, source = sba.Normal(), lambda n, rng: rng.normal(1, 1, n)
        else:
            family, source = sba.Empirical(), lambda n, rng: rng.exponential(1, n)

        def simulate(i, rep):
            first, second = rep.draw("first") - 1, rep.draw("second") - 1
            return means[i] + np.cos(angles[i]) * first + np.sin(angles[i]) * second

        inputs = {name: sba.Input(family, source, budget="data") for name in ("first", "second")}
        return {"simulate": simulate, "inputs": inputs, "budgets": {"data": 30}}

    def kim_nelson(self, seed, level=0.95):
        """Whether it is right, and its replications."""
        means, rng = self.means(seed), np.random.default_rng([seed, 1])
        first = self.outputs(means, rng, PILOT)
        h2 = (PILOT - 1) * ((2 * (1 - level) / (self.designs - 1)) ** (-2 / (PILOT - 1)) - 1)
        reach = h2 * (first[:, :, None] - first[:, None]).var(axis=0, ddof=1) / (2 * AMOUNT)
        sums, alive, rounds, spent = first.sum(axis=0), np.arange(self.designs), PILOT, first.size
        while True:
            allowed = (reach[np.ix_(alive, alive)] - AMOUNT * rounds / 2).clip(0)
            alive = alive[(sums[alive, None] >= sums[alive] - allowed).all(axis=1)]
            if len(alive) == 1:
                return bool(means[alive[0]] > 0), spent
            sums += self.outputs(means, rng, 1)[0]
            rounds, spent = rounds + 1, spent + len(alive)
