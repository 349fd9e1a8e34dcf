"""Polynomials in the designs' factors, in which a smooth function of them is written."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.designs import plain_designs

KNOTS = np.array([-0.35, -0.22, -0.13, -0.06, -0.02, 0, 0.02, 0.06, 0.13, 0.22, 0.35])
"""How far from a design a corner may be, where a factor runs from −1 to 1."""
_MOST_TERMS, _HIGHEST_DEGREE, _MOST_BENT = 64, 32, 2
_MOST_DESIGNS, _MOST_CELLS = 100_000, 2_000_000
_MOST_OPTIONS = 12
"""A text with more values than this is a name, and no factor."""


class Basis(NamedTuple):
    """Its terms come in rising order, and the first is the constant."""

    values: Array
    """For each design and term."""
    orders: Array
    """The product, over the factors, of one more than the term's degree in each."""
    places: Array
    """For each design, and each of the first factors that have enough levels for a corner."""
    chains: Sequence[Array]
    """For each factor, the designs in an order in which that one changes fastest."""

    @classmethod
    def constant(cls, count: int) -> "Basis":
        return cls(np.ones((count, 1)), np.ones(1), np.zeros((count, 0)), [np.arange(count)])

    @classmethod
    @ignoring_float_errors
    def of(cls, designs: Sequence[Any]) -> "Basis":
        """Of numbers, or of dicts or tuples of numbers and options. Others get the constant."""
        count = len(designs)
        values, orders, places, listed = cls.constant(count)
        most, keys = min(_MOST_CELLS // count, _MOST_TERMS, count // 2 + 4), []
        columns = _factors(plain_designs(designs)) if count <= _MOST_DESIGNS else []
        for levels, terms, degrees in filter(None, map(_terms, columns)):
            products = np.outer(orders, degrees + 1).ravel()
            kept = np.argsort(products, kind="stable")
            if len(kept) > most:  # terms of one order stay or go together
                kept = kept[products[kept] < products[kept[most]]]
            old, new = np.divmod(kept, len(degrees))
            values, orders = values[:, old] * terms[:, new], products[kept]
            if degrees[-1] + 1 >= len(KNOTS) and places.shape[1] < _MOST_BENT:
                places = np.column_stack([places, terms[:, 1]])
            keys.append(levels)
        chains = [np.lexsort(keys[k:] + keys[:k]) for k in range(min(len(keys), _MOST_OPTIONS))]
        return cls(values, orders, places, chains or listed)

    def corners(self, design: int) -> Array:
        """More terms: for each factor of `places`, the distance to each knot about this design."""
        apart = self.places - self.places[design]
        return np.asarray(abs(apart[..., None] - KNOTS).reshape(len(apart), -1))


def _factors(values: Sequence[Any]) -> list[Sequence[Any]]:
    """A column for each part that all of these plain values have."""
    if all(type(it) is dict for it in values):
        keys: Any = [key for key in values[0] if all(key in it for it in values)]
    elif all(type(it) is list for it in values):
        keys = range(min(map(len, values)))
    else:
        return [values]
    return [each for key in keys for each in _factors([it[key] for it in values])]


def _terms(column: Sequence[Any]) -> tuple[Array, Array, Array] | None:
    """Each design's level; Chebyshev's polynomials, or an indicator of each option; and degrees."""
    numeric = all(type(it) in (int, float) for it in column)
    keys = np.array(column, float) if numeric else np.array(list(map(str, column)))
    levels, at = np.unique(keys, return_inverse=True)
    if numeric and len(levels) > 1:
        # Levels such as 1, 2, 4, 8 were meant on a log scale.
        scales = [levels / 2, np.log(levels)] if levels[0] > 0 else [levels / 2]
        places = min(((it - it[0]) / np.ptp(it) for it in scales), key=lambda it: np.diff(it).std())
        degree = min(len(levels) - 1, _HIGHEST_DEGREE)
        terms = np.polynomial.chebyshev.chebvander(2 * places[at] - 1, degree)
        return at, terms, np.arange(degree + 1)
    if not 1 < len(levels) <= min(_MOST_OPTIONS, len(column) / 2):
        return None
    terms = np.insert(np.eye(len(levels))[at] - 1 / len(levels), 0, 1, axis=1)
    return at, terms, np.arange(len(levels) + 1).clip(max=1)
