"""Quantiles of outputs that take some values again and again, such as a shortage of 0 or a count.

Such an *atom* may be the quantile itself. A smooth estimate then lies beside it, and even the
exact one has no room to spare at a limit, however sure it is to keep that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.measures import Tail
from sba_ray.model.question import Constraint

_REPEATS = 3
"""Two outputs may be equal because they are a mirrored pair."""


def among(outputs: Array, limits: Sequence[Constraint]) -> Array:
    """In rising order. No output falls exactly on a limit by chance."""
    values, counts = np.unique(outputs, return_counts=True)
    return np.asarray(values[(counts >= _REPEATS) | np.isin(values, [it.limit for it in limits])])


def moved(outputs: Array, moves: Array, atoms: Array) -> Array:
    """Less their moves, except that an atom only ever moves to the nearest atom."""
    if not len(atoms):
        return outputs - moves
    nearest = atoms[((atoms[1:] + atoms[:-1]) / 2).searchsorted(outputs - moves)]
    return np.where(np.isin(outputs, atoms), nearest, outputs - moves)


def exact(measure: Tail, outputs: Array, atoms: Array, count: float, sure: float) -> float:
    """The atom that is the measure with a chance above `sure`, or else NaN."""
    from scipy.special import betainc

    level, ordered = measure.level, np.sort(outputs)
    if measure.beyond:  # its whole tail must be the atom
        atoms = atoms[atoms == ordered[-1 if level >= 0.5 else 0]]
    shares = np.array([ordered.searchsorted(atoms, it) for it in ("left", "right")]) / len(ordered)
    below, up_to = betainc(level * (count + 1), (1 - level) * (count + 1), shares)
    return float(next(iter(atoms[up_to - below > sure]), np.nan))


class Breaches(NamedTuple):
    """A quantile keeps a limit just if few enough outputs break it. These pseudo-values have a
    mean that keeps it just then, and which goes on falling while the quantile stays on an atom."""

    limit: Constraint
    allowed: float
    """The share of the outputs that may break it."""
    scale: float
    """One over their density at the limit, as an exponential tail would have it."""
    atoms: Array

    @classmethod
    def of(
        cls, measure: Tail, limit: Constraint, outputs: Array, atoms: Array, everyone: Array
    ) -> "Breaches | None":
        """None unless an atom is the last value to keep the limit. A design that has never broken
        it takes its scale from `everyone`'s outputs."""
        excess = limit.sign * (limit.limit - outputs)
        last = excess[excess <= 0].max(initial=-np.inf)
        if excess.max() < 0 or last not in limit.sign * (limit.limit - atoms):
            return None
        allowed = measure.level if limit.sign > 0 else 1 - measure.level
        excess = excess if excess.max() > 0 else limit.sign * (limit.limit - everyone)
        beyond = excess[excess > 0]
        scale = beyond.mean() / max(len(beyond) / len(excess), allowed) if len(beyond) else 1.0
        return cls(limit, allowed, scale, atoms)

    def __call__(self, values: Array, moves: Array) -> Array:
        at, limit = moved(values[0], moves[0], self.atoms), self.limit
        room = self.scale * (self.allowed - (limit.sign * (at - limit.limit) < 0))
        return np.asarray(limit.limit + limit.sign * room + (values[0] - at))
