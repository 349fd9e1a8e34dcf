"""Designs that are given by ranges of their factors, and are to be searched."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.designs import Named, plain, text
from sba_ray.model.errors import ProblemError
from sba_ray.model.factors import Between, Options, arguments, factor_from, is_factor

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
        start: Iterable[Any] | Between = (),
        **factors: Between | Iterable[Any],
    ) -> None:
        where, factors = arguments("Space", where, factors)
        self.where = where
        self.factors = {text(name): factor_from(name, given) for name, given in factors.items()}
        if is_factor(start) and not self._takes(start):
            self.factors, start = {"start": factor_from("start", start)} | self.factors, ()
        checks.within("the number of factors", len(self.factors), limits.FACTORS)
        start = [start] if isinstance(start, Mapping) else start
        if isinstance(start, str) or not np.iterable(start) or is_factor(start):
            raise ProblemError(
                f"Space: start must be a list of designs, each a dict, not {start!r:.60}. If it is "
                "meant as a factor, give that another name"
            )
        self._options = {name: it for name, it in self.factors.items() if isinstance(it, Options)}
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
        return self.named(found)

    def restored(self, written: Design) -> Design:
        """A member that has been made `plain`, with its options as they were given."""
        found = {
            name: it.values(np.array([it.coordinate(written[name])]))[0]
            for name, it in self._options.items()
        }
        return self.named(written | found)

    def named(self, design: Design) -> Design:
        """One that can be written down, even if some options print alike."""
        names = {
            name: it.written[it.coordinate(design[name]) or 0]
            for name, it in self._options.items()
            if it.namesakes and name in design
        }
        if not names:
            return design
        found = Named(design)
        found.written = plain(design | names)
        return found

    @property
    def contents(self) -> tuple[Any, ...]:
        """All that the user gave, for telling whether it has changed."""
        options = [it.options for it in self._options.values()]
        return repr(self), self.start, options, self.where

    def designs(self, points: Array) -> list[Design]:
        """A point has a coordinate for each factor."""
        columns = (it.values(points[:, j]) for j, it in enumerate(self.factors.values()))
        rows = zip(*columns, strict=True)
        return [self.named(dict(zip(self.factors, row, strict=True))) for row in rows]

    def points(self, designs: Sequence[Design]) -> Array:
        known = (each.written if isinstance(each, Named) else each for each in designs)
        rows = [[it.coordinate(each[name]) for name, it in self.factors.items()] for each in known]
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

    def _takes(self, given: Any) -> bool:
        """Whether a list could be of the factors' values: a design that lacks its names."""
        return not isinstance(given, Between | range) and all(
            any(it.coordinate(value) is not None for it in self.factors.values()) for value in given
        )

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
