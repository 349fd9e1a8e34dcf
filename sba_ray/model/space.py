"""Designs that are given by ranges of their factors, and are to be searched."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError
from sba_ray.model.factors import Between, Options, factor_from

Design: TypeAlias = dict[str, Any]

_LOOKS, _ROUND, _FEWEST, _EXAMPLES = 50_000, 2_000, 10, 200
"""`where` is shown up to so many designs, in rounds, and must pass the fewest of them."""


class Space:
    """All the designs that some factors can make, as a problem's `designs`. Each is a dict.

    A factor is a `Between`, a `range` of whole numbers, or a list of options in no order.

    Args:
        where: Keeps the designs for which it is true.
        start: Designs to try first, such as today's.

    Examples:
        >>> space = sba.Space(staff=range(1, 60), stock=sba.Between(0, 500), rule=["old", "short"])
        >>> def cost(design, rep):
        ...     off = abs(design["staff"] - 20) + abs(design["stock"] - 120) / 10
        ...     return off + 5 * (design["rule"] == "old") + rep.rng.normal()
        >>> problem = sba.Problem(designs=space, simulate=cost, goal="min", simulation_budget=20)
        >>> sba.run(problem, stages=10, seed=1, engine="serial").best["rule"]
        'short'
    """

    def __init__(
        self,
        *,
        where: Callable[[Design], Any] | None = None,
        start: Iterable[Mapping[str, Any]] = (),
        **factors: Between | range | Sequence[Any],
    ) -> None:
        if not factors:
            raise ProblemError(
                "the Space is empty. It needs factors, as in "
                "Space(nurses=range(2, 30), threshold=Between(0, 1))"
            )
        checks.within("the number of factors", len(factors), limits.FACTORS)
        if not (where is None or callable(where)):
            raise ProblemError(f"Space: where must be a function of a design, not {where!r:.60}")
        start = [start] if isinstance(start, Mapping) else start
        if isinstance(start, str) or not np.iterable(start):
            raise ProblemError(f"Space: start must be a list of designs, not {start!r:.60}")
        self.factors = {text(name): factor_from(name, given) for name, given in factors.items()}
        self.where = where
        self.ordered = np.array([each.ordered for each in self.factors.values()])
        self.sizes = np.array([each.size for each in self.factors.values()], float)
        self.start = tuple(self.member(design, "a design in start") for design in start)
        self.examples = self._examples()
        """Points that pass `where`, for when few do."""

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{name}={it!r}' for name, it in self.factors.items())})"

    def member(self, design: Any, what: str) -> Design:
        """The design in the space's own order and types. `what` names it, if it is no member."""
        if not isinstance(design, Mapping) or design.keys() != self.factors.keys():
            raise ProblemError(
                f"{what} must be a dict of the factors {', '.join(self.factors)}, "
                f"not {design!r:.100}"
            )
        found = {}
        for name, factor in self.factors.items():
            if (at := factor.coordinate(value := design[name])) is None:
                raise ProblemError(f"{what} has {name} {value!r:.40}, outside {factor!r:.80}")
            exact = isinstance(factor, Between)
            found[name] = float(value) if exact else factor.values(np.array([at]))[0]
        if not self._passes(found):
            raise ProblemError(f"{what} does not pass where: {found!r:.200}")
        return found

    def restored(self, written: Design) -> Design:
        """A member that has been made `plain`, with its options as they were given."""
        options = {name: it for name, it in self.factors.items() if isinstance(it, Options)}
        return written | {name: it.restored(written[name]) for name, it in options.items()}

    @property
    def contents(self) -> tuple[Any, ...]:
        """All that the user gave, for telling whether it has changed."""
        options = [it.options for it in self.factors.values() if isinstance(it, Options)]
        return repr(self), self.start, options, self.where

    def designs(self, points: Array) -> list[Design]:
        """A point has a coordinate for each factor."""
        columns = (it.values(points[:, j]) for j, it in enumerate(self.factors.values()))
        return [dict(zip(self.factors, row, strict=True)) for row in zip(*columns, strict=True)]

    def points(self, designs: Sequence[Design]) -> Array:
        rows = [
            [it.coordinate(each[name]) for name, it in self.factors.items()] for each in designs
        ]
        return np.array(rows, float).reshape(len(designs), len(self.factors))

    def snapped(self, points: Array) -> Array:
        """Within the bounds, and on the nearest whole numbers."""
        steps = np.where(self.ordered, self.sizes - 1, 1)
        points = points.clip(0, np.where(self.ordered, steps > 0, self.sizes - 1))
        whole = np.isfinite(steps) & (steps > 0)
        points[:, whole] = np.rint(points[:, whole] * steps[whole]) / steps[whole]
        return points

    def stretched(self, units: Array) -> Array:
        """Points that are as even in the space as these are in the unit cube."""
        sizes = np.where(np.isfinite(self.sizes), self.sizes, 1)
        places = np.floor(units * sizes) / np.where(self.ordered, (sizes - 1).clip(1), 1)
        return np.where(np.isfinite(self.sizes), places, units)

    def admitted(self, points: Array) -> Array:
        """Which of these pass `where`."""
        if self.where is None:
            return np.ones(len(points), bool)
        return np.array(list(map(self._passes, self.designs(points))), bool)

    def _passes(self, design: Design) -> bool:
        try:
            return self.where is None or bool(self.where(dict(design)))
        except Exception as error:
            raise ProblemError(f"where failed on {design!r:.200}: {error!r}") from error

    def _examples(self) -> Array:
        rng, found, looks = np.random.default_rng(0), np.zeros((0, len(self.factors))), 0
        while len(found) < _EXAMPLES and looks < _LOOKS:
            points = self.stretched(rng.random((_ROUND, len(self.factors))))
            found, looks = np.vstack([found, points[self.admitted(points)]]), looks + _ROUND
        if len(found) < _FEWEST:
            raise ProblemError(
                f"Space: where passes {len(found) or 'none'} of {looks:,} designs drawn at random, "
                "which is too few to search. Narrow the bounds. If factors must add up to a "
                "total, leave one of them out, and work it out in the simulator"
            )
        return found[:_EXAMPLES]
