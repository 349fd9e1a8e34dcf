"""What the values that each output has taken say about those that it can take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.method.compiled import compiled
from sba_ray.method.estimate.posterior import NOBODY, Posterior, contrasts
from sba_ray.model.arrays import Array
from sba_ray.model.problem import Problem
from sba_ray.model.question import Question

_ROUNDING = 1e-13
"""Of a value: what a sum of some hundreds of terms may be off by."""


class Range(NamedTuple):
    """What one output's posterior takes from that."""

    extent: tuple[float, float]
    event: float
    """The size of one yet unseen: 1 for a chance, or else enough to break a limit."""
    limits: list[float]
    """Signed, as its rows are."""


class Ranges(NamedTuple):
    question: Question
    names: tuple[str, ...]
    exact: bool
    """Whether an output that never varies is meant not to."""
    rarest: float
    lowest: Array
    highest: Array
    binary: Array
    """1 if it has been only 0 or 1, and else 0."""

    @classmethod
    def empty(cls, problem: Problem, names: tuple[str, ...], rarest: float) -> "Ranges":
        lowest, highest, binary = np.outer([np.inf, -np.inf, 1], np.ones(len(names)))
        return cls(problem.question, names, problem.deterministic, rarest, lowest, highest, binary)

    def including(self, table: Array) -> "Ranges":
        if (wider := _stretched(table, self.lowest, self.highest, self.binary)) is None:
            return self
        return self._replace(lowest=wider[0], highest=wider[1], binary=wider[2])

    def of(self, j: int) -> Range:
        limits, lowest, event = self.limits(j), self.lowest.item(j), 0.0
        if not self.exact and self.is_chance(j):
            event = 1.0
        elif self.flat(j):
            event = min((abs(limit - lowest) / self.rarest for limit in limits), default=0.0)
        signed = [self.question.sign(self.names[j]) * limit for limit in limits]
        return Range((lowest, self.highest.item(j)), event, signed)

    def flat(self, j: int) -> bool:
        """Whether a named output has had one value throughout, which may hide a rare event.

        One that differs between designs but never within one is taken for a price list, unless
        it is 0 or 1.
        """
        return self.question.named and not self.exact and self.lowest[j] == self.highest[j]

    def is_chance(self, j: int) -> bool:
        """Whether a named output has been only 0 or 1, and no limit says that it can be more."""
        named = self.question.named
        return named and self.binary[j] > 0 and all(0 <= it <= 1 for it in self.limits(j))

    def limits(self, j: int) -> list[float]:
        return [it.limit for name, it in self.question.constraints if name == self.names[j]]


@compiled
def _stretched(table: Array, lowest: Array, highest: Array, binary: Array) -> Array | None:
    """Those three as rows, if the table's defined values change them."""
    found, changed = np.empty((3, len(lowest))), False
    for j in range(len(lowest)):
        least, most, coded = lowest[j], highest[j], binary[j]
        for value in table[:, j]:
            if value == value:
                least, most = min(least, value), max(most, value)
                coded *= value == 0 or value == 1
        found[0, j], found[1, j], found[2, j] = least, most, coded
        changed |= (least, most, coded) != (lowest[j], highest[j], binary[j])
    return found if changed else None


def snapped(means: Array, limits: Sequence[float]) -> Array:
    """Those that differ only by rounding, from a limit or from each other, are made equal."""
    reach, order = _reach(means), np.argsort(means, kind="stable")
    apart = np.append(True, np.diff(means[order]) > reach[order][1:])
    found = np.empty(len(means))
    found[order] = means[order][np.maximum.accumulate(np.arange(len(means)) * apart)]
    for limit in limits:
        found[abs(found - limit) <= reach] = limit
    return found


def without_rounding(posterior: Posterior, limits: Sequence[float]) -> Posterior:
    """Of one output, so that its last bits decide no limit, and no tie between exact means."""
    if _noisy(posterior.means, posterior.noise):  # as is usual
        return posterior
    means = posterior.means[0].copy()
    exact = contrasts(posterior, 0, NOBODY)[0].sum(axis=1) <= _reach(means) ** 2
    if not exact.any():
        return posterior
    means[exact] = snapped(means[exact], limits)
    errors = {name: getattr(posterior, name).copy() for name in ("slopes", "own", "loadings")}
    for each in errors.values():
        each[0, exact] = 0
    return posterior.changed(means=means[None], **errors)


def _reach(means: Array) -> Array:
    """A value near 0 is what is left of larger ones, so it has the rounding of a typical one."""
    return _ROUNDING * np.maximum(abs(means), np.sort(abs(means))[(len(means) - 1) // 2])


@compiled
def _noisy(means: Array, noise: Array) -> bool:
    return bool(noise[0, :, 0].min() > (_ROUNDING * np.abs(means).max()) ** 2)
