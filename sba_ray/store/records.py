"""The lines of a journal, as today's format has them. A field that is None is not written.

docs/internals/formats.md says what each field means.
"""

from collections.abc import Sequence
from time import time as now
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from msgspec import Meta, Struct, field

from sba_ray.adapters.snapshot.fingerprint import Fingerprint
from sba_ray.model import bounds, limits
from sba_ray.model.arrays import Array
from sba_ray.model.forms import Form
from sba_ray.model.observations import tidy

VERSION = 9
Count: TypeAlias = Annotated[int, Meta(ge=0, le=limits.COUNT)]
Rows: TypeAlias = Annotated[int, Meta(ge=0, le=2 * limits.REPLICATIONS)]
Stage: TypeAlias = Annotated[int, Meta(ge=-2, le=limits.COUNT)]
Lookahead: TypeAlias = Count | Annotated[list[Count], Meta(min_length=1)] | Literal["auto"]
Row: TypeAlias = tuple[Any, int, int | None]
"""A value, its bound and its time."""


class Header(Struct, frozen=True, kw_only=True):
    kind: Literal["run", "study", "backtest", "scenarios"] = field(name="sba-ray")
    version: int = VERSION
    seed: Annotated[int, Meta(ge=0)]
    stages: Count
    lookahead: Lookahead
    procedure: str | None = None
    procedure_file: str | None = None
    problem: str | None = None
    designs: list[Any]
    fingerprint: Fingerprint
    correct: list[bool] | None = None
    losses: list[float] | None = None
    truth: Any = None
    case: str | None = None


class Record(Struct, frozen=True, tag=str.lower):
    """Any line after the header. Its `type` is the name of its class."""


class Start(Record, frozen=True, kw_only=True):
    version: int = VERSION
    stages: Count = 0
    confidence: float | None = None
    guarantee: float | None = None
    loss: float | None = None
    asked_anew: Stage | None = None
    lookahead: Lookahead | None = None
    engine: str | None = None
    accepted: bool | None = None
    problem: str | None = None
    designs: list[Any] | None = None
    fingerprint: Fingerprint | None = None
    extended: list[str] | None = None
    procedures: list[str] | None = None
    reps: Count | None = None
    time: float = field(default_factory=now)


class Plan(Record, frozen=True, kw_only=True):
    stage: Stage
    lookahead: Count | None = None
    observations: list[int]
    among: Annotated[int, Meta(ge=0, le=limits.DESIGNS)] | None = None
    running: list[Count] | None = None
    replications: list[Rows]
    probes: list[Rows] | None = None
    points: np.ndarray | None = None
    stride: float | None = None
    worlds: Annotated[list[list[bool]], Meta(min_length=1)] | None = None
    designs: list[Any] | None = None
    finalists: list[Count] | None = None
    unpaired: bool | None = None
    memo: dict[str, Any] | None = None
    forms: tuple[Form, ...] | None = None
    unbalanced: bool | None = None
    allowance: Annotated[float, Meta(ge=0)] | None = None
    sureness: tuple[Stage, float, float | None] | None = None
    time: float = field(default_factory=now)


class Data(Record, frozen=True, kw_only=True):
    """What the two kinds of record that hold observations share."""

    stage: Stage
    input: str
    values: list[Any]
    bounds: list[int] | None = None
    blanks: tuple[Count, ...] | None = None
    times: list[Annotated[int, Meta(gt=-(2**62), lt=2**62)] | None] | None = None
    time: float = field(default_factory=now)

    @property
    def dates(self) -> Array | None:
        return (
            None if self.times is None else np.array(self.times, "M8[s]").reshape(len(self.values))
        )

    @property
    def array(self) -> Array:
        values = tidy(self.values)
        return values if self.bounds is None else bounds.records(values, np.array(self.bounds))

    @property
    def rows(self) -> list[Row]:
        count = len(self.values)
        fields = self.values, self.bounds or [0] * count, self.times or [None] * count
        return list(zip(*fields, strict=True))


class Observations(Data, frozen=True, kw_only=True):
    cursor: Any = None
    cursor_changes: dict[str, Any] | None = None
    exhausted: bool = False
    notes: tuple[str, ...] = ()
    history: Count = 0
    seconds: float = 0.0


class History(Data, frozen=True):
    """Rows that were added to an input's `history` after the run had read it."""


class Outputs(Record, frozen=True, kw_only=True):
    stage: Stage
    row: Rows
    design: Count | Sequence[Count]
    stream: int | Sequence[int]
    size: Sequence[Rows] | None = None
    probe: int
    values: np.ndarray
    scores: np.ndarray | None = None
    draws: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    read: tuple[Count, ...]
    random: bool
    doubts: tuple[tuple[str, int], ...] | None = None
    outdated: bool | None = None
    """Set by a migration, where running it again today would prove nothing."""
    seconds: float
    time: float

    @property
    def table(self) -> Array:
        """The values, with a column for each output."""
        return self.values.reshape(len(self.values), -1)


class Failure(Record, frozen=True):
    stage: Stage
    row: Rows
    size: Rows
    replication: Rows
    cause: str
    seconds: float
    time: float


class Workers(Record, frozen=True):
    count: Count
    seconds: dict[str, float]


class End(Record, frozen=True):
    status: str
    stage: Stage
    time: float = field(default_factory=now)


class Checkpoint(Struct, frozen=True):
    stage: Stage
    replications: Sequence[float]
    observations: list[Count]
    params: list[Any]


class Macro(Record, frozen=True):
    macro: Count
    procedure: str
    leaders: list[tuple[Stage, Count]]
    checkpoints: list[Checkpoint]
    warnings: list[str]
    right: list[tuple[Stage, int]] | None = None
    selected: list[Count] | None = None
    designs: list[Any] | None = None
    losses: list[float] | None = None


class Origins(Record, frozen=True, kw_only=True):
    asked: int | list[str]
    dates: list[str] = []
    ends: list[str] = []
    until: dict[str, str] = {}
    draws: dict[str, float] = {}
    outputs: list[str] = []
    sources: dict[str, tuple[str, ...]] = {}
    observed: dict[str, list[list[float]]] = {}
    notes: list[str] = []
    warnings: list[str] = []


class Real(Record, frozen=True, kw_only=True):
    origin: str
    row: Count
    values: dict[str, float | None] = {}
    noisy: bool = False
    notes: list[str] = []


class Round(Record, frozen=True):
    stage: Stage
    allowances: list[float | None]


class Failed(Record, frozen=True):
    case: str
    cause: str


_OF_A_RUN = Start, Plan, Observations, History, Outputs, Failure, Workers, End
KINDS: dict[Any, type[Record]] = {
    kind.__struct_config__.tag: kind for kind in (*_OF_A_RUN, Macro, Origins, Real, Round, Failed)
}
