"""Generated daily series whose future law is known, given the state that they have ended in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

KINDS = ("steady", "trend", "step", "walk", "returning", "season")
NOISES = ("poisson", "overdispersed", "lognormal", "normal", "sparse")


@dataclass(frozen=True)
class Law:
    """A level that moves in one of the `KINDS` of way, times weekdays, with one of the `NOISES`."""

    kind: str
    noise: str
    days: int
    mean: float
    spread: float
    weekdays: np.ndarray
    size: float
    rate: float
    seed: int

    @classmethod
    def of(cls, seed, kind=None, noise=None, days=None, weekly=None):
        rng = np.random.default_rng([35, seed])
        kind, noise = kind or str(rng.choice(KINDS)), noise or str(rng.choice(NOISES))
        lengths = (365, 800, 1100) if kind == "season" else (42, 90, 180, 365, 800)
        mean = rng.uniform(0.3, 1) if noise == "sparse" else np.exp(rng.uniform(2, 5.5))
        amplitude = rng.choice([0, 0.1, 0.3]) if weekly is None else weekly
        weekdays = np.exp(amplitude * rng.standard_normal(7))
        drawn = rng.uniform(0.1, 0.45), weekdays / weekdays.mean(), rng.normal(), rng.random()
        return cls(kind, noise, days or int(rng.choice(lengths)), mean, *drawn, seed)

    def _logs(self, days, last, shocks):
        """The level's logarithm on these days. The first axis of `shocks` is the day."""
        if self.kind in ("walk", "returning"):
            keep = 1 if self.kind == "walk" else 0.6 + 0.38 * self.rate
            size = 0.005 + 0.025 * self.rate if keep == 1 else 0.2 * (1 - keep**2) ** 0.5
            return np.array([last := keep * last + size * it for it in shocks])
        share = days / self.days
        logs = {
            "steady": 0 * share,
            "trend": 0.35 * self.size * share,
            "step": 0.35 * self.size * (share > 0.15 + 0.75 * self.rate),
            "season": 0.25 * self.size * np.sin(2 * np.pi * (days / 365.25 + self.rate)),
        }
        return logs[self.kind][:, None] + 0 * shocks

    def _values(self, days, logs, rng):
        means, spread = self.mean * np.exp(logs) * self.weekdays[days % 7, None], self.spread
        normals = rng.standard_normal(means.shape)
        if self.noise == "lognormal":
            return means * np.exp(spread * normals - spread**2 / 2)
        if self.noise == "normal":
            return means + self.mean * spread / 2 * normals
        shape = {"poisson": 1e9, "overdispersed": spread**-2, "sparse": 0.3}[self.noise]
        return rng.poisson(means * rng.gamma(shape, 1 / shape, means.shape))

    def _past(self):
        rng, days = np.random.default_rng([36, self.seed]), np.arange(self.days)
        logs = self._logs(days, 0.0, rng.standard_normal((self.days, 1)))
        return self._values(days, logs, rng)[:, 0], logs[-1, 0]

    def history(self):
        return pd.Series(self._past()[0], pd.date_range("2023-01-02", periods=self.days))

    def futures(self, count, steps):
        """A row for each path."""
        rng, days = np.random.default_rng([37, self.seed]), self.days + np.arange(steps)
        logs = self._logs(days, self._past()[1], rng.standard_normal((steps, count)))
        return self._values(days, logs, rng).T
