"""What can be asked of a simulator's outputs, other than their means."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from sba_ray.model import checks
from sba_ray.model.designs import text
from sba_ray.model.errors import ProblemError


@dataclass(frozen=True)
class Tail:
    """A measure of an output's distribution over replications."""

    output: str
    level: float
    beyond: ClassVar[bool]
    """Whether it is the mean beyond the quantile, and not the quantile itself."""

    def __post_init__(self) -> None:
        name = type(self).__name__
        object.__setattr__(self, "output", _output(name, self.output))
        object.__setattr__(self, "level", checks.number(f"{name}'s level", self.level))
        if not 0 < self.level < 1:
            raise ProblemError(f"{name}'s level must be between 0 and 1, not {self.level:g}")

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.output,)

    @property
    def share(self) -> float:
        """Of the replications, those that lie beyond the quantile."""
        return min(self.level, 1 - self.level)


class Quantile(Tail):
    """The value that an output stays below in the share `level` of replications.

    If a replication is a day, `Quantile("wait", 0.95)` is the wait of the one day in twenty.

    Examples:
        >>> problem = sba.Problem(
        ...     designs=[1, 2, 3],
        ...     simulate=lambda staff, rep: {"pay": staff, "wait": rep.rng.exponential(6 / staff)},
        ...     measures={"slow": sba.Quantile("wait", 0.9)},
        ...     goal={"pay": "min"},
        ...     constraints={"slow": sba.AtMost(9)},
        ...     simulation_budget=100,
        ... )
        >>> sba.run(problem, stages=5, seed=1, engine="serial").best
        2
    """

    beyond = False


class TailMean(Tail):
    """An output's mean beyond its quantile: above it, or below it if `level` is under 0.5."""

    beyond = True


@dataclass(frozen=True)
class Ratio:
    """One output's mean over another's, such as the minutes waited for each patient seen.

    Unlike the mean of each replication's own ratio, it gives a busy day its full weight.
    """

    numerator: str
    denominator: str

    def __post_init__(self) -> None:
        for name in ("numerator", "denominator"):
            object.__setattr__(self, name, _output("Ratio", getattr(self, name)))

    @property
    def sources(self) -> tuple[str, ...]:
        return self.numerator, self.denominator


Measure: TypeAlias = Quantile | TailMean | Ratio


def _output(kind: str, name: Any) -> str:
    if not isinstance(name, str):
        raise ProblemError(f"{kind} needs the name of an output, not {name!r:.60}")
    return text(name)


def checked(given: Any) -> dict[str, Measure]:
    if not isinstance(given, Mapping):
        raise ProblemError(
            f'measures must be like {{"slow": Quantile("wait", 0.95)}}, not {given!r:.60}'
        )
    for name, measure in given.items():
        if not (isinstance(name, str) and isinstance(measure, Measure)):
            raise ProblemError(
                f"measures[{name!r}] must be a Quantile, a TailMean or a Ratio, not {measure!r:.60}"
            )
        if nested := [source for source in measure.sources if source in given]:
            raise ProblemError(
                f"measures[{name!r}] is of {nested[0]!r}, which is the name of a measure. It must "
                "be of the simulator's own outputs, and have another name than they do"
            )
    return {text(name): measure for name, measure in given.items()}


def require_sources(measures: Mapping[str, Measure], outputs: Collection[str]) -> None:
    """Refuse measures that do not suit a simulator with these outputs."""
    for name, measure in measures.items():
        if name in outputs:
            raise ProblemError(f"measures[{name!r}] has the name of one of the simulator's outputs")
        for source in (source for source in measure.sources if source not in outputs):
            raise ProblemError(
                f"measures[{name!r}] needs the output {source!r}, which the simulator does not "
                f"return: {checks.suggestion(source, outputs)}"
            )
