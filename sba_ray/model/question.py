"""What is asked of the designs: goals, limits on other outputs, and how many to select."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

from sba_ray.model import checks, measures
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError
from sba_ray.model.measures import Measure

UNNAMED = "output"
"""What the one number of a simulator is called."""


@dataclass(frozen=True, repr=False)
class Constraint:
    """A limit on an output's mean, or on a measure.

    Within `tolerance` of it, either verdict counts as right. With `chance`, such as 0.9, it counts
    as kept only by a design that is so sure to keep it.
    """

    limit: float
    tolerance: float = 0.0
    chance: float | None = None
    sign: ClassVar[float]
    """Times the mean less the limit, the room that a design has to spare."""
    words: ClassVar[str]

    def __post_init__(self) -> None:
        name, limit = type(self).__name__, self.limit
        if isinstance(limit, bool) or not isinstance(limit, Real) or not math.isfinite(limit):
            raise ProblemError(f"{name} needs a finite number, not {limit!r:.60}")
        object.__setattr__(self, "limit", float(limit))
        object.__setattr__(self, "tolerance", checks.number(f"{name}'s tolerance", self.tolerance))
        if self.chance is not None:
            object.__setattr__(self, "chance", checks.number(f"{name}'s chance", self.chance))
            if not 0.5 <= self.chance < 1:
                raise ProblemError(
                    f"{name}'s chance must be at least 0.5 and below 1, not {self.chance:g}"
                )

    def __repr__(self) -> str:
        chance = f", chance={self.chance!r}" * (self.chance is not None)
        return f"{type(self).__name__}(limit={self.limit!r}, tolerance={self.tolerance!r}{chance})"


class AtMost(Constraint):
    """The output's mean must be at most `limit`, give or take `tolerance`.

    Examples:
        >>> problem = sba.Problem(
        ...     designs=[1, 2, 3],
        ...     simulate=lambda staff, rep: {"pay": staff, "wait": 6 / staff + rep.rng.random()},
        ...     goal={"pay": "min"},
        ...     constraints={"wait": sba.AtMost(5)},
        ...     simulation_budget=30,
        ... )
        >>> sba.run(problem, stages=3, seed=1, engine="serial").best
        2
    """

    sign, words = -1.0, "at most"


class AtLeast(Constraint):
    """The output's mean must be at least `limit`, give or take `tolerance`."""

    sign, words = 1.0, "at least"


@dataclass(frozen=True)
class Question:
    """With one goal, the best `select` feasible designs. With more, the feasible Pareto set."""

    goals: Mapping[str, str]
    constraints: tuple[tuple[str, Constraint], ...]
    select: int
    indifference: tuple[float, ...]
    """For each goal."""
    named: bool
    """Whether the simulator returns a dict."""
    measures: Mapping[str, Measure] = field(default_factory=dict)

    @classmethod
    def of(
        cls, goal: Any, constraints: Any, select: Any, indifference: Any, made: Any
    ) -> "Question":
        """From a problem's arguments, which it checks. `made` is its measures."""
        goals, named = _goals(goal), isinstance(goal, Mapping)
        limits = _constraints(constraints)
        if limits and not named:
            raise ProblemError(f'with constraints, goal must name an output: {{"cost": "{goal}"}}')
        if checks.whole("select", select, 1) > 1 and len(goals) > 1:
            raise ProblemError(
                "select needs a single goal to rank by. Several goals ask for the Pareto set, "
                "whatever its size"
            )
        amounts = _indifference(indifference, goals)
        return cls(goals, limits, int(select), amounts, named, measures.checked(made))

    @property
    def outputs(self) -> tuple[str, ...]:
        """Those that it turns on, the goals first."""
        return tuple(dict.fromkeys([*self.goals, *(name for name, _ in self.constraints)]))

    @cached_property
    def sources(self) -> tuple[str, ...]:
        """The simulator's own outputs that those are made from."""
        each = (self.measures[it].sources if it in self.measures else [it] for it in self.outputs)
        return tuple(dict.fromkeys(source for sources in each for source in sources))

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The measures that it turns on."""
        return tuple(name for name in self.outputs if name in self.measures)

    @property
    def pareto(self) -> bool:
        return len(self.goals) > 1

    @cached_property
    def simple(self) -> bool:
        """Whether it asks only for the one best design."""
        return not (self.constraints or self.pareto or self.select > 1)

    def sign(self, output: str) -> float:
        """Multiplies an output so that, if it is a goal, larger is better."""
        return -1.0 if self.goals.get(output) == "min" else 1.0


def _goals(goal: Any) -> dict[str, str]:
    goals = goal if isinstance(goal, Mapping) else {UNNAMED: goal}
    sound = (isinstance(k, str) and isinstance(v, str) for k, v in goals.items())
    if not (goals and all(sound) and set(goals.values()) <= {"min", "max"}):
        raise ProblemError(
            f'goal must be "min" or "max", or name outputs as in {{"cost": "min"}}, '
            f"not {goal!r:.60}"
        )
    return {text(name): text(aim) for name, aim in goals.items()}


def _constraints(given: Any) -> tuple[tuple[str, Constraint], ...]:
    if not isinstance(given, Mapping):
        raise ProblemError(f'constraints must be like {{"wait": AtMost(10)}}, not {given!r:.60}')
    found = []
    for name, limits in given.items():
        for limit in limits if isinstance(limits, list | tuple) and limits else [limits]:
            if not (isinstance(name, str) and isinstance(limit, AtMost | AtLeast)):
                raise ProblemError(
                    f"constraints[{name!r}] must be an AtMost or an AtLeast, not {limit!r:.60}"
                )
            found.append((text(name), limit))
    return tuple(found)


def _indifference(given: Any, goals: Mapping[str, str]) -> tuple[float, ...]:
    if not isinstance(given, Mapping):
        return (checks.number("indifference", given),) * len(goals)
    for name in given:
        if name not in goals:
            hint = checks.suggestion(name, goals)
            raise ProblemError(f"indifference names {name!r}, which is not a goal: {hint}")
    return tuple(checks.number(f"indifference[{name!r}]", given.get(name, 0)) for name in goals)
