"""A problem's `designs`: a list of them, or those of a space that have been tried.

The two kinds differ here, so that what holds, runs and stores them need not ask which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, ClassVar, Self

from sba_ray.model import limits
from sba_ray.model.designs import find, is_flat, label, listed, plain, plain_designs, same
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Task
from sba_ray.model.space import Design, Space

_GRANTED = 480
"""A pilot is sized as if the budget bought so many more replications, so a few designs get theirs
in full."""


class Candidates(tuple[Any, ...], ABC):
    """The designs that are known so far. To a user this is a plain tuple."""

    space: Space | None = None
    start: Sequence[Any] = ()
    """Those that the user wants tried first."""
    contents: tuple[Any, ...]
    """The user's own values and code, for telling whether they have changed."""
    refused: ClassVar[Mapping[str, str]]
    """The settings of a problem or a run that make no sense here, each with its message."""
    final: ClassVar[Mapping[str, str]] = {}
    """The parts of a fingerprint that `resume --extend` cannot change, each with the reason."""

    @abstractmethod
    def member(self, design: Any, what: str) -> Any:
        """The design as these would hold it. If it cannot be one, `what` names it in the error."""

    @abstractmethod
    def holding(self, designs: Iterable[Any]) -> Self:
        """The same kind, with these as its designs."""

    @abstractmethod
    def first(self, count: int) -> Self:
        """As they were when a run that has since been extended had `count` in its journal."""

    @abstractmethod
    def affordable(self, each: float) -> float:
        """The replications to size a design's pilot by, if the budget could give it `each`."""

    @abstractmethod
    def of(self, task: Task) -> Any:
        """The design that a task runs."""

    @abstractmethod
    def label(self, task: Task, labels: Sequence[str]) -> str:
        """That design as text. The `labels` are those of the known ones."""

    @abstractmethod
    def recorded(self) -> Sequence[Any]:
        """As plain data, those that every run has: what a journal's header lists."""

    @abstractmethod
    def restored(self, written: Sequence[Any]) -> Sequence[Any]:
        """The user's own objects for all of a run's designs, as its summary has written them."""

    @abstractmethod
    def structure(self, labels: Sequence[str], baseline: Any) -> dict[str, Any]:
        """Their part of a fingerprint's structure."""

    @abstractmethod
    def tallied(self, replications: list[int]) -> list[int]:
        """Each design's replications, merged as far as it takes to compare one run with another."""

    def naming(self, names: Any, labels: Sequence[str]) -> Any:
        """A problem's `names`, without the user's code if the `labels` can stand in for that."""
        return names

    def place(self, design: Any) -> int | None:
        return next((at for at, each in enumerate(self) if same(design, each)), None)


class Listed(Candidates):
    """All are known from the start, and more can be added at the end."""

    refused: ClassVar = {
        "on_failure": 'on_failure="infeasible" needs a Space. Take such a design off a list',
        "function for true_means": "true_means must list one number for each of the designs. "
        "A function is for a Space",
    }

    def __init__(self, designs: tuple[Any, ...]) -> None:
        self.contents = designs

    def __reduce__(self) -> tuple[Any, ...]:
        return Listed, (self.contents,)

    def place(self, design: Any) -> int | None:
        return find(design, self)

    def member(self, design: Any, what: str) -> Any:
        if self.place(design) is None:
            raise ProblemError(
                f"{what} is {design!r:.80}, which is not one of the designs. Add it to them"
            )
        return design

    def holding(self, designs: Iterable[Any]) -> Self:
        return type(self)(tuple(designs))

    def first(self, count: int) -> Self:
        return self if count == len(self) else self.holding(self[:count])

    def affordable(self, each: float) -> float:
        return each + _GRANTED / len(self)

    def of(self, task: Task) -> Any:
        return self[task.design]

    def label(self, task: Task, labels: Sequence[str]) -> str:
        return labels[task.design]

    def naming(self, names: Any, labels: Sequence[str]) -> Any:
        return labels if callable(names) else names

    def recorded(self) -> Sequence[Any]:
        return plain_designs(self.contents)

    def restored(self, written: Sequence[Any]) -> Sequence[Any]:
        return self

    def structure(self, labels: Sequence[str], baseline: Any) -> dict[str, Any]:
        at = None if baseline is None else self.place(baseline)
        return {"designs": list(labels)} | ({} if at is None else {"baseline": labels[at]})

    def tallied(self, replications: list[int]) -> list[int]:
        return replications


class Tried(Candidates):
    """Those of a space that have outputs or, at first, any one. Each run finds its own, so they
    travel in its plans and tasks."""

    space: Space
    refused: ClassVar = {
        use: f"a Space takes no {use}. {instead}"
        for use, instead in {
            "several goals": "Keep one, and make the others constraints",
            "select": "Its best few designs are as a rule all but the same",
            "list of simulation_cost": 'Give one number, or "seconds"',
            "list of names": "Give a function of a design",
            "list of true_means": "Give a function of a design",
            "list for best": "Give one design",
        }.items()
    } | {
        "guarantee": "guarantee does not cover a Space: no replications can vouch for designs that "
        "were not tried. Search first, and then ask for it on a list of the designs that matter"
    }
    final: ClassVar = dict.fromkeys(
        ["designs", "start", "goal", "constraints", "measures"],
        "A search keeps its space and its question. Begin another, with start=[the choice so far]",
    )

    def __new__(cls, designs: Iterable[Design], space: Space) -> Self:
        self = super().__new__(cls, designs)
        self.space, self.start, self.contents = space, space.start, space.contents
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tried, (tuple(self), self.space)

    def member(self, design: Any, what: str) -> Design:
        return self.space.member(design, what)

    def holding(self, designs: Iterable[Design]) -> Self:
        return type(self)(designs, self.space)

    def first(self, count: int) -> Self:
        return self

    def affordable(self, each: float) -> float:
        return 0.0  # there is no end to the designs that share the budget

    def of(self, task: Task) -> Design:
        assert task.setting.designs
        return self.space.restored(task.setting.designs[task.design])

    def label(self, task: Task, labels: Sequence[str]) -> str:
        return label(self.of(task))

    def recorded(self) -> Sequence[Any]:
        return []

    def restored(self, written: Sequence[Design]) -> Sequence[Design]:
        return list(map(self.space.restored, written))

    def structure(self, labels: Sequence[str], baseline: Any) -> dict[str, Any]:
        found = {"designs": [repr(self.space)], "start": plain(self.start)}
        return found | ({"baseline": label(baseline)} if baseline else {})

    def tallied(self, replications: list[int]) -> list[int]:
        return [sum(replications)]


def candidates(given: Any) -> Candidates:
    """From whatever a problem is given as its `designs`."""
    if isinstance(given, Space):
        return Tried(given.designs(given.examples[:1]), given)
    return given if isinstance(given, Candidates) else Listed(_as_tuple(given))


def _as_tuple(given: Any) -> tuple[Any, ...]:
    """The designs that a problem is given, if they are within the limits."""
    if is_flat(designs := listed("designs", given)):
        return designs
    level: Iterable[Any] = [designs]
    for _ in range(limits.NESTING + 1):
        if not (level := {id(part): part for each in level for part in _nested(each)}.values()):
            return designs
    raise ProblemError(
        f"designs has one that holds itself, or is nested past the limit of {limits.NESTING}"
    )


def _nested(value: Any) -> list[Any]:
    """The parts of a value that have parts themselves."""
    if isinstance(value, Mapping):
        value = value.values()
    elif not isinstance(value, list | tuple):
        value = [getattr(value, each.name, None) for each in fields(value)]
    return [part for part in value if _has_parts(part.__class__)]


@cache
def _has_parts(kind: type) -> bool:
    return issubclass(kind, Mapping | list | tuple) or is_dataclass(kind)
