"""A selection's state as plain data, in the user's own sign and units.

These are the fields of summary.json, which docs/formats.md describes.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict

from sba_ray.model.question import UNNAMED

HISTORY_COLUMNS = ("leader", "mean", "replications", "simulation_spent")
"""A row of the history has these, and then each input's number of observations."""


class DesignRow(TypedDict):
    design: Any
    label: str
    mean: float
    replications: int
    gap: float
    low: float
    high: float
    contender: bool


class LimitRow(TypedDict):
    kind: str
    """Either "at most" or "at least"."""
    limit: float
    tolerance: float


class OutputRow(TypedDict):
    output: str
    goal: str | None
    indifference: float
    limits: list[LimitRow]
    mean: list[float]
    low: list[float]
    high: list[float]
    """For each design. The intervals are at 95%, and include the error in the inputs."""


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


class InputRow(TypedDict):
    input: str
    family: str
    budget: str | None
    observations: int
    spent: float
    params: dict[str, Any]
    uncertainty: float
    findings: NotRequired[list[FindingRow]]
    """Where its data does not behave as assumed. A stored run may lack this."""


class BudgetRow(TypedDict):
    budget: str
    kind: str
    """One of "simulation", "collected" and "arriving"."""
    allowed: float
    spent: float
    confidence_if_doubled: float


class Summary(TypedDict):
    version: NotRequired[int]
    status: NotRequired[str]
    """This and the version are added by a run, and not by a bare `Selection`."""
    best: Any
    best_index: int
    """If no design is feasible, `best` is None and this is the nearest miss."""
    selected: NotRequired[list[int]]
    outputs: NotRequired[list[OutputRow]]
    """A stored run may lack these two."""
    named: NotRequired[bool]
    """Whether the designs' labels are the problem's `names`."""
    select: NotRequired[int]
    claims: NotRequired[list[ClaimRow]]
    """These two are there unless the question is only which one design is best."""
    confidence: float
    stages: int
    seed: int
    procedure: str
    goal: str
    indifference: float
    designs: list[DesignRow]
    inputs: list[InputRow]
    simulation_uncertainty: float
    budgets: list[BudgetRow]
    next_observations: dict[str, int]
    warnings: list[str]
    doubts: NotRequired[list[str]]
    """The warnings about the simulator and the evidence that bear on the confidence."""
    history: Any
    """A table of numbers, with a row for each stage."""


def selected(summary: Summary) -> list[int]:
    return summary.get("selected", [summary["best_index"]])


def is_simple(summary: Summary) -> bool:
    """Whether the question was only which one design is best."""
    return "claims" not in summary


def outputs(summary: Summary) -> list[OutputRow]:
    """A run of format version 1 has no intervals for its means."""
    if "outputs" in summary:
        return summary["outputs"]
    means = [row["mean"] for row in summary["designs"]]
    unknown = [math.nan] * len(means)
    asked: Any = {"goal": summary["goal"], "indifference": summary["indifference"], "limits": []}
    return [{"output": UNNAMED, "mean": means, "low": unknown, "high": unknown} | asked]


def broken(summary: Summary, design: int, surely: bool = False) -> list[tuple[OutputRow, LimitRow]]:
    """The limits that a design's estimates are beyond or, if `surely`, its whole intervals."""
    return [
        (row, limit)
        for row in summary.get("outputs", ())
        for limit in row["limits"]
        if (
            (row["low"] if surely else row["mean"])[design] > limit["limit"]
            if limit["kind"] == "at most"
            else (row["high"] if surely else row["mean"])[design] < limit["limit"]
        )
    ]


def cautions(inputs: Iterable[Mapping[str, Any]]) -> list[str]:
    """The inputs' findings as warnings. Advice that several findings share is given once."""
    lines = []
    for row in inputs:
        given = set()
        for finding in row.get("findings", ()):
            advice = "" if finding["suggestion"] in given else finding["suggestion"]
            lines.append(f"input {row['input']!r}: {finding['message']} {advice}".strip())
            given.add(advice)
    return lines
