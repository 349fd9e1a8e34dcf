"""A selection's state as plain data, in the user's own sign and units.

These are the fields of summary.json, which docs/internals/formats.md describes.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Final, NotRequired, TypedDict

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.result.designs import DesignRow
from sba_ray.model.result.prospects import ProspectsRow

HISTORY_COLUMNS = ("leader", "mean", "replications", "simulation_spent")
"""A row of the history has these, and then each input's number of observations."""
FIGURES: Final = ("mean", "low", "high", "outcome_low", "outcome_high")
"""What an `OutputRow` has for each design."""
UNDER_WAY: Final = frozenset({"running", "stopped"})
"""The statuses of a run that has not come to its end."""
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)


class LimitRow(TypedDict):
    kind: str
    """Either "at most" or "at least"."""
    limit: float
    tolerance: float
    chance: NotRequired[float]
    """How sure of it a design must be."""


class OutputRow(TypedDict):
    output: str
    goal: str | None
    indifference: float
    limits: list[LimitRow]
    mean: list[float]
    low: list[float]
    high: list[float]
    """For each design. The intervals are at 95%, and include the error in the inputs."""
    outcome_low: list[float]
    outcome_high: list[float]
    """The 90% range of one real outcome, with that error too. A measure has none, and so NaN."""
    missing: NotRequired[list[int]]
    """In how many replications it was undefined, if in any. A mean is over the others."""
    measure: NotRequired[str]
    """If it is one, as it was written. `mean` then holds its estimates."""
    unit: NotRequired[str]


class GainRow(TypedDict):
    """The choice less the baseline, with a 95% interval."""

    output: str
    difference: float
    low: float
    high: float


class BaselineRow(TypedDict):
    design: int
    gains: list[GainRow]


class AlternativeRow(TypedDict):
    """A better design that is not sure enough of a limit's `chance`; or, with none, a safer one."""

    design: int
    input: str | None
    """The cause of most of the uncertainty about the less sure of the two. None is simulation."""
    share: float


class ClaimRow(TypedDict):
    """A comparison that may yet overturn the answer: with a rival, or else with a limit."""

    output: str
    design: int
    rival: int | None
    chance: float


class FindingRow(TypedDict):
    kind: str
    message: str
    suggestion: str


class ForecastRow(TypedDict):
    begins: str | None
    seconds: int | None
    """Of a step. This and `begins` are None if the data has no dates."""
    typical: bool
    """Whether a path begins on any day, and not at `begins`."""
    steps: int | None
    """How many a replication draws."""
    found: list[str]
    """The patterns that the data shows."""
    places: list[int]
    recent: list[list[float]]
    """The latest steps, counted back from `begins`, and the first columns' values there."""
    fan: list[list[list[float]]]
    """For each of those columns and each share in `FAN`, its quantile at the first steps."""


class InputRow(TypedDict):
    input: str
    family: str
    budget: str | None
    observations: int
    published: NotRequired[int]
    """How many of those are known only by a summary."""
    spent: float
    params: dict[str, Any]
    uncertainty: float
    findings: NotRequired[list[FindingRow]]
    """Where its data does not behave as assumed. Absent if it was not checked."""
    drawn: NotRequired[str]
    """How it is drawn and why, if its data has changed that, in words that follow "it is drawn"."""
    forecast: NotRequired[ForecastRow]


class UnmendedRow(TypedDict):
    """An input that is not simulated as its data behaves."""

    input: str
    cause: str
    """One of "source", "published", "procedure", "read" and "stages"."""


class BudgetRow(TypedDict):
    budget: str
    kind: str
    """One of "simulation", "collected" and "arriving"."""
    allowed: float
    spent: float
    confidence_if_doubled: float | None
    loss_if_doubled: float | None
    """None if it has bought nothing, and nothing is due."""


class GuaranteeRow(TypedDict):
    level: float
    met: bool
    stages_needed: int | None
    """A forecast, unless it is met or there is no telling."""
    obstacle: str | None
    """What keeps it back, other than time."""


class BoundRow(TypedDict):
    factor: str
    side: str
    """The choice is on its "lower" or "upper" bound, or "where" refuses a step in it."""


class EffectRow(TypedDict):
    """The surface's change in an output, with a 95% band, as one factor of the choice moves."""

    factor: str
    scale: str
    """One of "linear", "log" and "unordered"."""
    output: str
    values: list[Any]
    chosen: int
    """The place of the choice's own among them."""
    change: list[float]
    low: list[float]
    high: list[float]


class FailureRow(TypedDict):
    design: Any
    label: str
    stage: int
    replication: int
    cause: str


class SearchRow(TypedDict):
    stages: int
    """The last that searched. Any after it confirmed."""
    debuts: list[int]
    """The stage that first ran each design."""
    finalists: list[int]
    fresh: int
    """The replications that confirm the choice, and that its figures come from. 0 if none do."""
    modelled: bool
    """Whether the confidence and the expected loss draw on the surface, as well as replications."""
    improving: bool
    late_gain: float
    """In the goal, by the surface, over the leader of two thirds of the way through."""
    bounds: list[BoundRow]
    effects: list[EffectRow]
    failures: list[FailureRow]


class Summary(TypedDict):
    version: NotRequired[int]
    status: NotRequired[str]
    """This and the version are added by a run, and not by a bare `Selection`."""
    best: Any
    best_index: int
    """If no design is feasible, `best` is None and this is the nearest miss."""
    selected: list[int]
    outputs: list[OutputRow]
    named: bool
    """Whether the designs' labels are the problem's `names`."""
    select: NotRequired[int]
    claims: NotRequired[list[ClaimRow]]
    """These two are there unless the question is only which one design is best."""
    confidence: float
    chances: NotRequired[list[float]]
    """Each design's chance of being in the true answer. Absent if that was not worked out."""
    expected_loss: float | None
    """None with several goals, or no choice."""
    feasible_chances: NotRequired[list[float]]
    alternative: NotRequired[AlternativeRow]
    """These two need constraints."""
    unmended: NotRequired[list[UnmendedRow]]
    """If there are any, `confidence` is at most that of a guess, and the verdict gives none."""
    baseline: NotRequired[BaselineRow]
    title: NotRequired[str]
    search: NotRequired[SearchRow]
    """If the designs were a space."""
    guarantee: NotRequired[GuaranteeRow]
    """If one was asked for."""
    shortlist: list[int]
    """At the level of the guarantee, or else 0.95."""
    stages: int
    seed: int
    lookahead: NotRequired[Any]
    """A `Selection` adds it."""
    procedure: str
    goal: str
    indifference: float
    designs: Sequence[DesignRow]
    inputs: list[InputRow]
    simulation_uncertainty: float
    budgets: list[BudgetRow]
    prospects: NotRequired[ProspectsRow]
    """What the value of more data is worked out from. Earlier formats lack it."""
    purse: NotRequired[float]
    worth: NotRequired[float]
    units: NotRequired[dict[str, str]]
    scales: NotRequired[dict[str, float]]
    """These four are the problem's."""
    sureness: NotRequired[list[list[Any]]]
    """Some of the stages, each with its confidence and its expected loss."""
    next_observations: dict[str, int]
    warnings: list[str]
    doubts: list[str]
    """The warnings about the simulator and the evidence that bear on the confidence."""
    history: Any
    """A table of numbers, with a row for each stage."""


def is_simple(summary: Summary) -> bool:
    """Whether the question was only which one design is best."""
    return "claims" not in summary


def asked(summary: Summary) -> list[OutputRow]:
    """The outputs that the question turns on."""
    return [row for row in summary["outputs"] if row["goal"] or row["limits"]]


def has_chances(summary: Summary) -> bool:
    """Whether any limit counts as kept only when that is sure enough."""
    return any("chance" in limit for row in summary["outputs"] for limit in row["limits"])


def has_margins(summary: Summary) -> bool:
    return any(
        row["indifference"] or any(limit["tolerance"] for limit in row["limits"])
        for row in asked(summary)
    )


def is_exact(row: OutputRow) -> bool:
    return np.array_equal(row["low"], row["high"])


def broken(summary: Summary, design: int) -> list[tuple[OutputRow, LimitRow]]:
    """The limits that a design's estimates are beyond."""
    return [
        (row, limit)
        for row in summary["outputs"]
        for limit in row["limits"]
        if (row["mean"][design] - limit["limit"]) * (1 if limit["kind"] == "at most" else -1) > 0
    ]


def excess(summary: Summary, surely: bool = False) -> Array:
    """The most by which each design's estimates or, if `surely`, its whole intervals are beyond a
    limit, as a fraction of that limit. One with no value counts as beyond it."""
    worst = np.zeros(len(summary["designs"]))
    for row in summary["outputs"]:
        for limit in row["limits"]:
            sign = 1 if limit["kind"] == "at most" else -1
            judged = (row["low"] if sign > 0 else row["high"]) if surely else row["mean"]
            beyond = sign * (np.asarray(judged, float) - limit["limit"])
            beyond = np.where(np.isnan(row["mean"]), 1, beyond / (abs(limit["limit"]) or 1))
            worst = np.fmax(worst, beyond)
    return worst


def cautions(inputs: Iterable[Mapping[str, Any]], changes: bool = True) -> list[str]:
    """What the inputs' data has shown, as warnings. Advice that findings share is given once."""
    lines = []
    for row in inputs:
        lines += (
            [f"input {row['input']!r} is drawn {row['drawn']}"]
            if changes and "drawn" in row
            else []
        )
        given = set()
        for finding in row.get("findings", ()):
            advice = "" if finding["suggestion"] in given else finding["suggestion"]
            lines.append(f"input {row['input']!r}: {finding['message']} {advice}".strip())
            given.add(advice)
    return lines
