"""Scenarios as their folder holds them, finished or not."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from sba_ray.front.scenarios.regrets import Regrets
from sba_ray.model import checks
from sba_ray.model.designs import plain
from sba_ray.model.errors import RunError
from sba_ray.model.problem import Problem
from sba_ray.model.result import verdict
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result, as_html
from sba_ray.model.result.summary import FIGURES, UNDER_WAY
from sba_ray.model.result.tables import Table
from sba_ray.model.result.wording import (
    is_negligible,
    listed,
    mean_of,
    name_of,
    percent,
    roughly,
    unit_of,
)
from sba_ray.model.text import printable
from sba_ray.store import journal, locks, summaries
from sba_ray.store.records import Failed, Start

CASES = "cases"
_FIGURES = ["mean", "low", "high", "confidence", "expected_loss", "replications", "stages"]


def folder_of(folder: Path, names: list[str], name: str) -> Path:
    letters = re.sub(r"[^A-Za-z0-9]+", "-", name)[:40].strip("-")
    return folder / CASES / f"{names.index(name) + 1}-{letters}".rstrip("-")


class ScenariosResult(Mapping[str, Result]):
    """Each case's `Result` by its name, and how the designs fare across the cases.

    With the `problems`, the designs are their own objects, and not as JSON has them.
    """

    def __init__(self, folder: str | Path, problems: Mapping[str, Problem] = {}) -> None:
        header = journal.header(folder := Path(folder), "scenarios")
        self.seed, self._results = header.seed, dict[str, Result]()
        self.folders = {name: folder_of(folder, header.designs, name) for name in header.designs}
        """Each case's run, for `report`, `export` or `break_even`."""
        self.failures: dict[str, str] = {}
        """Why each case failed, if any did."""
        with journal.intact(folder):
            for record in journal.records(folder, Start, Failed):
                more = {record.case: record.cause} if isinstance(record, Failed) else None
                self.failures = self.failures | more if more else {}
            for name, own in self.folders.items():
                if summary := summaries.read(own):
                    designs = column(summary["designs"], "design")
                    designs = problems[name].designs.restored(designs) if problems else None
                    self._results[name] = Result(summary, designs)
        ends = {it.status for it in self._results.values()}
        done = len(self._results) == len(self.folders) and not ends & UNDER_WAY
        unfinished = "running" if locks.in_use(folder) else "stopped"
        self.status = "finished" if done and not self.failures else unfinished
        """It is "finished" or "running", or was "stopped" in some case."""
        said: dict[str, list[str]] = {}
        for name, result in self._results.items():
            for warning in result.warnings:
                said.setdefault(warning, []).append(repr(name))
        self.warnings = [f"case {name!r} failed: {why}" for name, why in self.failures.items()]
        self.warnings += [f"in {listed(names)}: {warning}" for warning, names in said.items()]

    def __getitem__(self, name: str) -> Result:
        if name not in self.folders:
            raise KeyError(f"there is no case {name!r}; {checks.suggestion(name, self.folders)}")
        if name not in self._results:
            raise RunError(f"case {name!r} has no result: {self.failures.get(name, 'not yet')}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        """The cases that have a result."""
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __contains__(self, name: object) -> bool:
        return name in self._results

    @cached_property
    def choices(self) -> pd.DataFrame:
        """For each case: its `best` design, that one's goal, how sure it is, and its `status`."""
        rows = []
        for name in self.folders:
            row: dict[str, Any] = {"case": name, "best": None, "status": "stopped"}
            if result := self._results.get(name):
                goal, at = result.summary["outputs"][0], result.summary["best_index"]
                found = [
                    goal[it][at] if result.selected else None for it in ("mean", "low", "high")
                ]
                runs = column(result.summary["designs"], "replications").sum()
                found += [result.confidence, result.expected_loss, runs, result.stages]
                row |= dict(
                    zip(_FIGURES, found, strict=True), best=result.best, status=result.status
                )
            rows.append(row | ({"status": "failed"} if name in self.failures else {}))
        table = pd.DataFrame(rows, columns=["case", "best", *_FIGURES, "status"], dtype=object)
        kinds = dict.fromkeys(_FIGURES, float) | dict.fromkeys(_FIGURES[-2:], "Int64")
        return table.astype(kinds)

    @cached_property
    def regrets(self) -> Regrets | None:
        """None unless all cases have a result, and share their designs and their goal."""
        whole = len(self) == len(self.folders)
        return Regrets.of({name: it.summary for name, it in self.items()}) if whole else None

    @cached_property
    def regret(self) -> pd.DataFrame:
        """Each `design`'s `loss` in each `case` against that case's choice, with a 95% interval.

        It is infinite where the design breaks a limit. It has no rows if there are no `regrets`.
        """
        figures = self.regrets.figures.transpose(1, 2, 0) if self.regrets else ()
        rows = [
            (name, design, *each)
            for (name, result), table in zip(self.items(), figures, strict=False)
            for design, each in zip(result.designs["design"], table, strict=True)
        ]
        return pd.DataFrame(rows, columns=["case", "design", "loss", "low", "high"])

    @property
    def robust(self) -> Any:
        """The design whose worst loss is least. None if there is no `regret`, or if every design
        breaks a limit in some case."""
        at = self.regrets.robust if self.regrets else None
        return None if at is None else self.regret["design"].tolist()[at]

    @cached_property
    def verdict(self) -> list[str]:
        """The decision across the cases, and at most four lines more."""
        if not self._results:
            return ["No case has a choice yet."]
        said = self._across()
        name, least = min(self._results.items(), key=lambda it: it[1].confidence)
        if lacking := [it for it in self.folders if it in self.failures or it not in self._results]:
            said.append(f"These cases are unfinished: {listed(lacking)}.")
        elif suspect := [
            name for name, it in self.items() if it.summary["doubts"] or "unmended" in it.summary
        ]:
            said.append(f"Read the warnings before relying on {listed(suspect)}.")
        words = verdict.of(least.summary)
        return [*said, f"The least sure case is {name}. {words.sureness}", words.next_step]

    def _across(self) -> list[str]:
        choices = {verdict.of(it.summary).choice for it in self._results.values()}
        if len(choices) == 1 and len(self) == len(self.folders):
            return [f"{choices.pop().removesuffix('.')} in every case."]
        own = ["Each case has a choice of its own, as the table shows."]
        return self.regrets.sentences() if self.regrets else own

    def as_text(self) -> dict[str, Table]:
        rows = [
            [name, *(_cells(self[name]) if name in self else [""] * 5), it * (it != "finished")]
            for name, it in zip(self.folders, self.choices["status"], strict=True)
        ]
        headers = ["case", "choice", "mean", "confidence", "expected loss", "replications", ""]
        found = {"The choice in each case": Table(headers, "<<>>>><", rows)}
        return found | ({"What each design loses": self.regrets.table()} if self.regrets else {})

    def sheets(self) -> dict[str, pd.DataFrame]:
        """What `export` writes."""
        said = [*self.verdict, *(f"Warning: {it}" for it in self.warnings)]
        choices = self.choices.astype(object).where(self.choices.notna(), None)
        choices["best"] = [_cells(self[it])[0] if it in self else None for it in self.folders]
        found = {"verdict": pd.DataFrame({"verdict": said}), "choices": choices}
        if self.regrets:
            names = list(map(self.regrets.name, range(len(self.regret) // len(self))))
            found["regret"] = self.regret.assign(design=names * len(self))
        rows = [
            (name, name_of(it.summary, i), row["output"], *(row[each][i] for each in FIGURES))
            for name, it in self.items()
            for i in range(len(it.summary["designs"]))
            for row in it.summary["outputs"]
        ]
        return found | {
            "outputs": pd.DataFrame(rows, columns=["case", "design", "output", *FIGURES])
        }

    def to_dict(self) -> dict[str, Any]:
        """As JSON can hold it. This is what --json prints."""
        said = {"status": self.status, "verdict": self.verdict, "robust": plain(self.robust)}
        cases = {name: it.to_dict() for name, it in self.items()}
        return said | {"warnings": self.warnings, "failures": self.failures, "cases": cases}

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.verdict))

    def _repr_html_(self) -> str:
        return as_html(self.verdict, self.warnings, self.as_text().values())


def _cells(result: Result) -> list[str]:
    summary, loss = result.summary, result.expected_loss
    goal, chosen = summary["outputs"][0], summary["selected"]
    mean = mean_of(goal, summary["best_index"]) + unit_of(summary, goal["output"])
    return [
        listed([name_of(summary, i) for i in chosen[:9]], len(chosen)) or "none is feasible",
        mean * bool(chosen),
        "none" if "unmended" in summary else percent(result.confidence),
        "" if loss is None else roughly(loss * (not is_negligible(summary))),
        f"{column(summary['designs'], 'replications').sum():,}",
    ]
