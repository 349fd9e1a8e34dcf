"""A backtest as its folder holds it, finished or not."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sba_ray.front.backtest import verdict
from sba_ray.model.arrays import ignoring_float_errors
from sba_ray.model.calendar import shown
from sba_ray.model.designs import plain
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import UNDER_WAY, Summary, cautions
from sba_ray.model.result.tables import Table
from sba_ray.model.result.wording import figure, name_of, rounded, span
from sba_ray.model.text import printable
from sba_ray.store import journal, locks, summaries
from sba_ray.store.records import Origins, Real

CHOICE, BASELINE = 0, 1
"""The rows of an origin's real replications. Later ones repeat the baseline's with other noise."""
_REPEATS, _REPEATS_EACH = 24, 4
"""How many of those there are in all, and at least at each origin."""
_FIGURES = ("mean", "outcome_low", "outcome_high")
_SEVERAL = "Where several designs were selected, the first of them is the choice."


@dataclass
class Origin:
    place: int
    date: str
    folder: Path
    summary: Summary | None
    """Once its run has finished."""
    has_baseline: bool
    repeats: int
    rows: dict[int, Real] = field(default_factory=dict)

    @property
    def choice(self) -> int | None:
        """The row that has its real outcome."""
        assert self.summary
        if not self.summary["selected"]:
            return None
        baseline = self.summary.get("baseline")
        return BASELINE if baseline and baseline["design"] == self.summary["best_index"] else CHOICE

    def lacks(self) -> list[int]:
        """The rows to run next. A simulator with no noise is not repeated."""
        if not self.summary:
            return [CHOICE]
        noisy = BASELINE in self.rows and self.rows[BASELINE].noisy
        last = BASELINE + self.has_baseline + self.repeats * noisy
        wanted = [*[CHOICE] * (self.choice == CHOICE), *range(BASELINE, last)]
        return [row for row in wanted if row not in self.rows]

    def value(self, row: int | None, name: str, plan: Origins) -> float:
        """One period has a ratio, but no quantile or tail."""
        values = self.rows[row].values if row in self.rows else {}
        if len(sources := plan.sources.get(name, ())) == 2:
            above, below = (np.float64(values.get(it)) for it in sources)
            return float(above / below) if below else math.nan
        return float(np.float64(values.get(name)))


def plan_of(folder: Path) -> Origins | None:
    journal.header(folder, "backtest")
    *_, last = None, *journal.records(folder, Origins)
    return last


def origins_in(folder: Path, plan: Origins) -> list[Origin]:
    has_baseline = "baseline" in journal.header(folder).fingerprint.structure
    seen = [any(each[at] for each in plan.observed.values()) for at in range(len(plan.dates))]
    repeats, found = (
        max(math.ceil(_REPEATS / max(sum(seen), 1)), _REPEATS_EACH),
        dict[str, Origin](),
    )
    for date, observed in zip(plan.dates, seen, strict=True):
        own = folder / "origins" / date.replace(" ", "T").replace(":", "")
        summary = summaries.read(own)
        summary = summary if summary and summary["status"] not in UNDER_WAY else None
        found[date] = Origin(len(found), date, own, summary, has_baseline, repeats * observed)
    for real in journal.records(folder, Real):
        found[real.origin].rows[real.row] = real
    return list(found.values())


class BacktestResult:
    """What was chosen at each origin of the backtest in `folder`, and what came of it.

    With the `problem`, the designs are its own objects, and not as JSON has them.
    """

    table: pd.DataFrame
    """origin, best, output, mean, outcome_low, outcome_high, real, baseline_real, observed. The
    last two are there if the backtest has them."""
    periods: pd.DataFrame
    """origin, end, choice (as text), and the seed of its run."""
    verdict: str
    """A finding on each line."""
    warnings: list[str]
    """The findings that speak against the model or the choices, and the runs' own warnings."""
    status: str
    """It is "finished" or "running", or was "stopped"."""

    @ignoring_float_errors
    def __init__(self, folder: str | Path, problem: Problem | None = None) -> None:
        plan = plan_of(folder := Path(folder)) or Origins(asked=0)
        with journal.intact(folder):
            origins = origins_in(folder, plan)
            done = [it for it in origins if not it.lacks()]
            self._tabulate(done, plan, problem)
        unfinished = "running" if locks.in_use(folder) else "stopped"
        self.status = "finished" if 0 < len(done) == len(origins) else unfinished
        first: Any = done[0].summary if done else {"outputs": []}
        self.title: str | None = first.get("title")
        self.outputs = {row["output"]: row for row in first["outputs"]}
        """Each one's goal, limits and unit, as a run's summary has them."""
        self.findings = verdict.of(self.table, self.periods, self.outputs, plan.sources)
        notes = [f"Only {len(done)} of {len(origins)} origins are done."]
        notes, dates = notes * (self.status != "finished"), defaultdict[str, dict[str, str]](dict)
        for name in plan.observed if done else ():
            self._observe(name, done, plan)
        for it in done:
            said = (note for row in it.rows.values() if row.row <= BASELINE for note in row.notes)
            notes += [f"From {it.date}, {note}." for note in dict.fromkeys(said)]
            run: Any = it.summary
            for warning in run["warnings"] + cautions(run["inputs"], changes=False):
                dates[re.sub(r"(?<!\w)\d[\d,.]*", "", warning)][it.date] = warning
            notes += [_SEVERAL] * (len(run["selected"]) > 1 and _SEVERAL not in notes)
        self.findings += map(verdict.Finding, notes + plan.notes)
        self.verdict = "\n".join(it.text for it in self.findings)
        self.cautions = plan.warnings + [
            f"at {max(on)}{f' and {len(on) - 1} earlier' * (len(on) > 1)}: {on[max(on)]}"
            for on in dates.values()
        ]
        """Warnings that differ only in their figures are given once."""
        self.warnings = [it.text for it in self.findings if it.alarming] + self.cautions

    def _tabulate(self, done: list[Origin], plan: Origins, problem: Problem | None) -> None:
        rows, periods = [], []
        for origin in done:
            run: Any = origin.summary
            chosen, index, best = origin.choice is not None, run["best_index"], run["best"]
            if problem and chosen:
                best = problem.designs.restored([best])[0 if problem.space else index]
            label = name_of(run, index) if chosen else "none is feasible"
            periods.append((origin.date, plan.ends[origin.place], label, run["seed"]))
            for row in run["outputs"]:
                figures = [row[it][index] if chosen else np.nan for it in _FIGURES]
                real = (origin.value(it, row["output"], plan) for it in (origin.choice, BASELINE))
                rows.append((origin.date, best, row["output"], *figures, *real))
        columns = ["origin", "best", "output", *_FIGURES, "real", "baseline_real"]
        table = pd.DataFrame(rows, columns=columns, dtype=object).infer_objects()
        self.table = table.astype(dict.fromkeys(columns[3:], float) | {"origin": "M8[s]"})
        if not any(it.has_baseline for it in done):
            del self.table["baseline_real"]
        self.periods = pd.DataFrame(periods, columns=["origin", "end", "choice", "seed"])
        self.periods = self.periods.astype({"origin": "M8[s]", "end": "M8[s]"})

    def _observe(self, name: str, done: list[Origin], plan: Origins) -> None:
        rows = [plan.observed[name][it.place] for it in done]
        simulated = [
            [it.value(row, name, plan) for row in sorted(it.rows) if row >= BASELINE] for it in done
        ]
        values, finding = verdict.reproduced(
            self.outputs[name], rows, simulated, len(plan.observed)
        )
        self.table.loc[self.table["output"] == name, "observed"] = values
        self.findings.append(finding)

    def as_text(self) -> dict[str, Table]:
        """A table for each output."""
        found, more = {}, {"real": "real", "baseline_real": "baseline", "observed": "observed"}
        for name, rows in self.table.groupby("output", sort=False):
            shown_too = [it for it in more if it in rows and rows[it].notna().any()]
            cells = [
                [
                    shown(np.datetime64(row["origin"])),
                    choice,
                    rounded(row["mean"], *_ends(row)),
                    span(*_ends(row)),
                ]
                + [figure(row[it], 4).replace("undefined", "") for it in shown_too]
                for row, choice in zip(rows.to_dict("records"), self.periods["choice"], strict=True)
            ]
            headers = [
                "origin",
                "choice",
                f"expected {name}",
                "90% range",
                *(more[it] for it in shown_too),
            ]
            found[name] = Table(headers, "<<>>>>>", cells)
        return found

    def sheets(self) -> dict[str, pd.DataFrame]:
        """What `export` writes."""
        said = [it.text for it in self.findings] + [f"Warning: {it}" for it in self.cautions]
        labels = self.periods["choice"].repeat(len(self.outputs)).to_numpy()
        outcomes = self.table.assign(best=labels)
        return {
            "verdict": pd.DataFrame({"verdict": said}),
            "outcomes": outcomes,
            "periods": self.periods,
        }

    def to_dict(self) -> dict[str, Any]:
        """As JSON can hold it. This is what --json prints."""
        said = {"status": self.status, "verdict": self.verdict, "warnings": self.warnings}
        dated = self.table.assign(origin=list(map(shown, self.table["origin"].to_numpy())))
        rows = dated.astype(object).where(dated.notna(), None).to_dict("records")
        return said | {"table": plain(rows)}

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.to_string(index=False)}"

    def _repr_html_(self) -> str:
        said = "".join(f"<p>{escape(printable(it.text))}</p>" for it in self.findings)
        return said + self.table.to_html(index=False)


def _ends(row: dict[str, Any]) -> tuple[float, float]:
    return row["outcome_low"], row["outcome_high"]
