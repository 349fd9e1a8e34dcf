"""An uncertain input, and the budgets that its observations and the replications are paid from."""

from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

from sba_ray.model import checks
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.published import Published
from sba_ray.model.source import Source

Budget: TypeAlias = float | Callable[[int], float]
"""An amount per stage: a number, or a function of the stage, which counts from 1."""
PURSE = "purse"
"""The `budget` of an input that is bought out of the problem's purse."""


def amount(name: str, budget: Budget, stage: int) -> float:
    """What `budget` gives in one stage."""
    if not callable(budget):
        return budget
    try:
        value = budget(stage)
    except Exception as error:
        raise ProblemError(f"{name} failed at stage {stage}: {error!r}") from error
    return checks.number(f"{name} at stage {stage}", value)


def check_budget(name: str, budget: Any, *, positive: bool = False) -> None:
    if not callable(budget):
        checks.number(name, budget, positive=positive)


def check_patience(prefix: str, timeout: Any, retries: Any) -> None:
    if timeout is not None:
        checks.number(f"{prefix}timeout", timeout, positive=True)
    checks.whole(f"{prefix}retries", retries)


@dataclass(frozen=True, eq=False)
class Input:
    """An input's family of distributions, and where its observations come from.

    Give `budget` if observations are collected on request, or `batch` if they arrive by
    themselves. An input with `history` and no source never gets more data.

    Examples:
        Bought at 5 each, out of the problem's budget named "survey":

        >>> survey = lambda n, rng: rng.poisson(7, n)
        >>> bought = sba.Input(sba.Poisson(), survey, budget="survey", cost=5)

        Arriving by itself, 20 a stage, after three that are in hand:

        >>> source = lambda n, rng: rng.exponential(2, n)
        >>> arriving = sba.Input(sba.Empirical(), source, batch=20, history=[0.4, 3.1, 1.7])
    """

    family: Family
    source: Callable[..., Any] | Source | None = None
    """A `Table`, or a function `(n, rng)` that returns up to n observations. If the function has
    a parameter `start`, it is told there how many it has delivered so far."""
    _: KW_ONLY
    budget: str | None = None
    """A name in the problem's `budgets`, or "purse"."""
    cost: float = 1.0
    """Of one observation, out of `budget` (the paper's cₛ)."""
    batch: Budget | Literal["all"] | None = None
    """Observations per stage, or "all" for whatever has arrived."""
    history: Any = None
    """Observations already in hand, as a sequence, a `Table` or `Published`. They cost nothing."""
    wait: float = 0.0
    """Seconds for which a stage keeps asking a source that has delivered too few."""
    timeout: float | None = None
    """Seconds after which one call of the source counts as failed."""
    retries: int = 2
    as_given: bool = False
    """Draw independently from the family's fit to all the data, whatever that data shows."""

    def __post_init__(self) -> None:
        if isinstance(self.budget, str):
            object.__setattr__(self, "budget", text(self.budget))

    @property
    def published(self) -> Published | None:
        """Its history, if that is known only by a summary."""
        return self.history if isinstance(self.history, Published) else None

    def check(self, name: str, budgets: Collection[str]) -> None:
        where = f"inputs[{name!r}]"
        if not isinstance(self.family, Family):
            hint = "; did you forget the ()?" if isinstance(self.family, type) else ""
            raise ProblemError(
                f"{where}.family must be a family such as Poisson(), not {self.family!r}{hint}"
            )
        if self.published:
            self.published.check(self.family, where)
        checks.number(f"{where}.cost", self.cost, positive=True)
        if not isinstance(self.as_given, bool):
            raise ProblemError(f"{where}.as_given must be True or False, not {self.as_given!r:.40}")
        checks.number(f"{where}.wait", self.wait)
        check_patience(f"{where}.", self.timeout, self.retries)
        if self.source is None:
            if self.history is None or self.budget is not None or self.batch is not None:
                raise ProblemError(f"{where} needs a source, unless it has only history")
        elif not (callable(self.source) or isinstance(self.source, Source)):
            raise ProblemError(
                f"{where}.source must be a function (n, rng) or a Table, not {self.source!r:.60}"
            )
        elif (self.budget is None) == (self.batch is None):
            raise ProblemError(
                f"{where} needs exactly one of budget (collected on request) "
                "and batch (arrives by itself)"
            )
        elif self.budget is None:
            if self.batch != "all":
                check_budget(f"{where}.batch", self.batch)
        elif self.budget == PURSE and PURSE not in budgets:
            raise ProblemError(f'{where}.budget is "purse", so the problem needs purse=')
        elif not isinstance(self.budget, str) or self.budget not in budgets:
            raise ProblemError(
                f"{where}.budget is {self.budget!r}, which is not a name in budgets: "
                + checks.suggestion(self.budget, budgets)
            )
