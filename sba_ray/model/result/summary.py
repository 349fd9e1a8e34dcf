"""A selection's state as plain data, in the user's own sign and units.

These are the fields of summary.json, which docs/formats.md describes.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict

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
