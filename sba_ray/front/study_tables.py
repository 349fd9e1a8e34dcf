"""A study as tidy tables, worked out from its journal."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sba_ray.engine.experiment import checkpoints
from sba_ray.method.judge.scoring import Tally, paired_difference, wilson
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array, ignoring_float_errors
from sba_ray.model.errors import ProblemError
from sba_ray.store import journal
from sba_ray.store.records import Header, Macro, Start


class NoResultsError(ProblemError):
    """A study that is sound, but has finished nothing."""


class StudyTables:
    """The study in `folder`, by default over all the macro-replications that it has finished.

    Intervals are at 95%.
    """

    pcs: pd.DataFrame
    """procedure, stage, pcs, low, high."""
    differences: pd.DataFrame
    """procedure, versus, stage, difference, low, high: in PCS, paired by macro-replication."""
    eoc: pd.DataFrame
    """procedure, stage, eoc, low, high: the expected opportunity cost, given `true_means`."""
    allocations: pd.DataFrame
    """procedure, stage, kind ("design" or "input"), name, mean: replications or observations."""
    choices: pd.DataFrame
    """procedure, macro, best, correct: each macro-replication's final choice, or list of them."""

    @ignoring_float_errors
    def __init__(
        self,
        folder: str | Path,
        procedures: Sequence[str] | None = None,
        macros: Sequence[int] | None = None,
    ) -> None:
        with journal.intact(folder := Path(folder)):
            self._read(folder, procedures, macros)

    def _read(
        self, folder: Path, procedures: Sequence[str] | None, macros: Sequence[int] | None
    ) -> None:
        header = journal.header(folder, "study")
        *_, asked = Start(), *journal.records(folder, Start)
        self.procedures: list[str] = list(procedures or asked.procedures or ())
        self.stages: int = checks.whole("stages", header.stages, most=limits.STUDY_STAGES)
        self.seed: int = header.seed
        self.warnings: list[str] = []
        names = [("design", label) for label in header.fingerprint.labels]
        names += [("input", name) for name in header.fingerprint.families]
        marks, tally = checkpoints(self.stages), Tally(len(self.procedures), self.stages)
        correct = np.array(header.correct or [])
        losses = np.array(header.losses or np.zeros(len(header.designs)))
        amounts, finals = np.zeros((len(self.procedures), len(marks), len(names))), []
        for records in _finished(folder, self.procedures, macros):
            right, costs = [], []
            for p, record in enumerate(records):
                led = self._each_stage(record.leaders)
                right.append(self._each_stage(record.right) > 0 if record.right else correct[led])
                costs.append(np.asarray(record.losses or losses)[led])
                amounts[p] += [[*it.replications, *it.observations] for it in record.checkpoints]
                best = _choice(record, header)
                finals.append((record.procedure, record.macro, best, right[p].item(-1)))
                self.warnings += [it for it in record.warnings if it not in self.warnings][:20]
            tally.add(np.array(right), np.array(costs))
        if not tally.count:
            raise NoResultsError(f"the study in {folder} has no finished macro-replication yet")
        self.reps: int = tally.count
        self.complete: bool = self.reps >= (asked.reps or 0)
        """False if the study stopped, or still runs, short of the reps last asked for."""
        self._score(tally, costed=header.losses is not None)
        self.choices = pd.DataFrame(finals, columns=["procedure", "macro", "best", "correct"])
        cells = [(p, t, *name) for p in self.procedures for t in marks for name in names]
        self.allocations = pd.DataFrame(cells, columns=["procedure", "stage", "kind", "name"])
        self.allocations["mean"] = amounts.ravel() / self.reps

    def _each_stage(self, changes: list[tuple[int, int]]) -> Array:
        since, value = np.array(changes).T
        checks.whole("the stage of a first leader", since.item(0), most=0)
        return np.repeat(value, np.diff(since, append=self.stages + 1))

    def _score(self, tally: Tally, costed: bool) -> None:
        n, names, right = self.reps, self.procedures, tally.both.diagonal().T
        self.pcs = self._by_stage(
            ["procedure", "pcs"],
            [(name, right[p] / n, *wilson(right[p], n)) for p, name in enumerate(names)],
        )
        pairs = []
        for p, q in combinations(range(len(names)), 2):
            interval = paired_difference(right[p], right[q], tally.both[p, q], n)
            pairs.append((names[p], names[q], (right[p] - right[q]) / n, *interval))
        self.differences = self._by_stage(["procedure", "versus", "difference"], pairs)
        loss, reach = tally.loss / n, tally.loss_reach()
        costs = zip(names, loss, (loss - reach).clip(0), loss + reach, strict=True)
        self.eoc = self._by_stage(["procedure", "eoc"], list(costs) if costed else [])

    def _by_stage(self, columns: list[str], curves: list[Any]) -> pd.DataFrame:
        columns = [*columns[:-1], "stage", columns[-1], "low", "high"]
        stages = np.arange(self.stages + 1)
        parts = [dict(zip(columns, (*c[:-3], stages, *c[-3:]), strict=True)) for c in curves]
        tables = [pd.DataFrame(part) for part in parts] or [pd.DataFrame(columns=columns)]
        return pd.concat(tables, ignore_index=True)

    @property
    def final(self) -> pd.DataFrame:
        """Each procedure's PCS, and its opportunity cost if that is known, at the last stage."""
        table = self.pcs[self.pcs["stage"] == self.stages].reset_index(drop=True)
        if len(self.eoc):
            table["eoc"] = self.eoc.loc[self.eoc["stage"] == self.stages, "eoc"].to_numpy()
        return table

    def __repr__(self) -> str:
        return f"{self.reps:,} macro-replications\n{self.final.to_string(index=False)}"

    def _repr_html_(self) -> str:
        return f"<p>{self.reps:,} macro-replications</p>{self.final.to_html(index=False)}"


def _choice(record: Macro, header: Header) -> Any:
    """Of designs that the record lists itself, one is chosen or none."""
    if header.correct:
        return header.designs[record.leaders[-1][1]]
    chosen = [(record.designs or header.designs)[i] for i in record.selected or ()]
    return next(iter(chosen), None) if record.designs else chosen


def _finished(
    folder: Path, procedures: list[str], macros: Sequence[int] | None
) -> Iterator[list[Macro]]:
    """Macro-replications that every procedure has finished, in order, so that sums are exact.

    Only their places in the file are held in memory.
    """
    places: dict[int, dict[str, int]] = defaultdict(dict)
    for place, record in journal.placed(folder, Macro):
        places[record.macro][record.procedure] = place
    for macro in sorted(places) if macros is None else macros:
        if all(name in places[macro] for name in procedures):
            yield [journal.record_at(folder, places[macro][name], Macro) for name in procedures]
