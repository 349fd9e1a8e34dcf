"""The work that a selection asks for, and the results that it is told."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from sba_ray.model.arrays import Array
from sba_ray.model.families.family import Params

INITIAL_DATA = -1
"""The stage that collects the initial observations. Stage 0 runs the initial replications."""


class Fit(NamedTuple):
    """One input's distribution, as a stage simulates it."""

    typical: Any
    """What `Family.about` takes: an initial observation, or a resampled family's `Basis`. Or else
    the resampled family that is drawn from in place of the input's own."""
    theta: Array
    params: Params


@dataclass(frozen=True, slots=True, eq=False)
class Setting:
    """What the tasks of a stage share."""

    key: tuple[int, int]
    stage: int
    fits: tuple[Fit, ...]
    width: int
    """How many streams the stage uses. Vectorised draws are made for them all together."""
    probe: int = 0
    """+1 or −1 on the two sides of a perturbation of θ, and 0 for ordinary replications."""
    point: tuple[Any, ...] | None = None
    """If given, the value that each input takes, instead of being drawn."""
    designs: Mapping[int, Any] | None = None
    """In a search, the stage's designs by their numbers, as a journal has them."""
    scales: Mapping[str, float] | None = None
    """Factors on what the simulator is given of some inputs."""


class Task(NamedTuple):
    """Replications of one design, on the streams `start` to `start + size − 1` of a stage."""

    setting: Setting
    design: int
    """An index into the problem's designs or, in a search, a key of the setting's."""
    start: int
    size: int
    row: int
    """Where the first output goes among the stage's outputs: its identity within the stage."""

    @property
    def stage(self) -> int:
        return self.setting.stage

    def part(self, offset: int, size: int) -> "Task":
        """Some of these replications. Tasks of a vectorised simulator must be run whole."""
        return Task(self.setting, self.design, self.start + offset, size, self.row + offset)


class Parts(NamedTuple):
    """Tasks that have one setting, and whose rows follow each other."""

    probe: int
    designs: Sequence[int]
    streams: Sequence[int]
    sizes: Sequence[int]
    seconds: Sequence[float]


class Outputs(NamedTuple):
    """The result of a task, or of several that are its `parts`."""

    stage: int
    row: int
    values: Array
    """For each replication a number or, if outputs have `names`, a row of them."""
    scores: Array
    """For each replication, the score summed over its draws: one column per element of θ."""
    draws: Array
    """For each replication, how often it drew each input."""
    read: tuple[int, ...] = ()
    """The inputs whose `rep.params` were looked at."""
    seconds: float = 0.0
    random: bool = False
    """Whether the simulator used `rep.rng` or `rep.seed`."""
    doubts: tuple[tuple[str, int], ...] = ()
    """What running an earlier replication again showed: ("unrepeatable", its design), or ("stale",
    an input whose parameters it no longer read)."""
    printed: str = ""
    """For the log."""
    names: tuple[str, ...] = ()
    """The outputs that the problem names, and then the others in alphabetical order."""
    parts: Parts | None = None
    failure: tuple[int, str] | None = None
    """If the design counts as infeasible: the row that failed, and why. The values are void."""


class Request(NamedTuple):
    """Observations wanted of one input."""

    key: tuple[int, int]
    stage: int
    input: str
    size: int | None
    """The most that may be delivered; None for all that have arrived."""
    start: int
    """How many the source has delivered before."""
    cursor: Any

    def answer(self, values: Any) -> "Observations":
        """The result for observations that you gathered yourself."""
        return Observations(self.stage, self.input, values, self.cursor)


class Observations(NamedTuple):
    """The result of a request."""

    stage: int
    input: str
    values: Any
    cursor: Any = None
    exhausted: bool = False
    notes: tuple[str, ...] = ()
    history: int = 0
    """How many of the values, at the front, are the input's history."""
    seconds: float = 0.0
    blanks: tuple[int, ...] = ()
    """For each empty cell that was skipped, how many of the values come before it."""
    times: Array | None = None
    """If they are dated, what the site's clock showed for each, as `M8[s]`."""

    @property
    def delivered(self) -> int:
        """How many came from the source."""
        return len(self.values) - self.history


class Checked(Observations):
    """Observations that are known to suit their family and their request."""

    __slots__ = ()


Job: TypeAlias = Task | Request
Outcome: TypeAlias = Outputs | Observations


@dataclass(frozen=True, slots=True)
class Plan:
    """One stage's work. Its requests and tasks may all run at the same time."""

    stage: int
    requests: tuple[Request, ...]
    tasks: tuple[Task, ...]

    @property
    def jobs(self) -> tuple[Job, ...]:
        return self.requests + self.tasks
