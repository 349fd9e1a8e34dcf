"""A selection's state as plain data, in the user's own sign and units.

These are the fields of summary.json, which docs/formats.md describes.
"""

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


class InputRow(TypedDict):
    input: str
    family: str
    budget: str | None
    observations: int
    spent: float
    params: dict[str, Any]
    uncertainty: float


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
    history: Any
    """A table of numbers, with a row for each stage."""
