"""How the choice stands beside its rivals: all of a list, or those that a search has tried."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import (
    SearchRow,
    Summary,
    asked,
    excess,
    has_chances,
    is_simple,
)
from sba_ray.model.result.wording import (
    amount,
    bound,
    figure,
    in_words,
    listed,
    name_of,
    rounded,
    subject,
    unit_of,
)

CHOSEN, NEAREST, OPEN = "chosen", "nearest miss", "not ruled out"
BEATEN, INFEASIBLE = "ruled out", "infeasible"

UNSURE = 0.5
"""A confidence below this may be due to near ties."""
_TOGETHER, _EACH = 0.9, 0.975
"""Confidences below and above which the intervals would seem to say otherwise."""
_MOST_LIMITS, _MOST_NAMED = 3, 9
_EXTREME: dict[str | None, str] = {"min": "lowest", "max": "highest"}


@dataclass(frozen=True)
class AllListed:
    """Every design has been run, so the choice is ranked among them and its rivals are named."""

    summary: Summary
    tried = among = ""
    """These qualify the word "design", and a claim to be the best."""
    rest = ", further behind"
    """What can be said of those that a table of gaps has no room for."""

    @property
    def search(self) -> SearchRow:
        raise ProblemError("this plot needs a run whose designs were a Space")

    def threats(self) -> Array:
        """The lower, the more a rival that is not ruled out deserves to be shown."""
        return column(self.summary["designs"], "gap")

    def reasons(self) -> list[str]:
        """Why the chosen designs are the answer."""
        summary, total = self.summary, len(self.summary["designs"])
        chosen, wanted = summary["selected"], summary.get("select", 1)
        goals = [row for row in summary["outputs"] if row["goal"]]
        limits = [f"{row['output']} {bound(it)}" for row in asked(summary) for it in row["limits"]]
        keep, among = (
            f"keep {' and '.join(limits)}",
            f"Of the {total:,} design{'s' * (total > 1)}, ",
        )
        if has_chances(summary):
            among = f"Of the designs that are sure enough to {keep}, "
        elif limits:
            feasible = int((excess(summary) <= 0).sum())
            among += f"{feasible:,} appear{'s' * (feasible == 1)} to {keep}. Of those, "
        aims = " and the ".join(f"{_EXTREME[row['goal']]} {subject(row)}" for row in goals)
        if len(chosen) < wanted:
            return [f"No other appears to {keep}."]
        if len(chosen) > wanted:
            both = ", ".join(row["output"] for row in goals[:-1]) + f" and {goals[-1]['output']}"
            return [f"They are the Pareto set of {both}: no other is better in every one."]
        return [f"{among}{'they have' if wanted > 1 else 'it has'} the {aims}."]

    def lead(self) -> str:
        """On the next best that appears feasible, as the end of a sentence."""
        summary, goal = self.summary, self.summary["outputs"][0]
        gaps = np.where(excess(summary) > 0, np.inf, column(summary["designs"], "gap"))
        gaps[summary["best_index"]] = np.inf
        if not gaps[rival := int(gaps.argmin())] < np.inf:
            return ""
        row, name = summary["designs"][rival], name_of(summary, rival)
        size = rounded(row["gap"], row["low"], row["high"])
        if row["gap"] <= 0 or not size.strip("0."):
            return f", about level with {name}"
        size += unit_of(summary, goal["output"])
        way = "lower" if goal["goal"] == "min" else "higher"
        return f", which is {size} {way} than with {name}"

    def risk(self) -> str:
        """What only this kind of designs has to fear."""
        return ""

    def next_step(self) -> str:
        return ""

    def doubts(self) -> list[str]:
        """What may yet overturn the answer."""
        return self._contenders() if is_simple(self.summary) else self._claims()

    def _contenders(self) -> list[str]:
        summary, designs = self.summary, self.summary["designs"]
        confidence, margin = summary["confidence"], summary["indifference"]
        contending = np.flatnonzero(column(designs, "contender"))
        if not len(contending := contending[contending != summary["best_index"]]):
            together = " But together they leave room for doubt." * (confidence < _TOGETHER)
            return [f"Every rival is ruled out.{together}"] * (len(designs) > 1)
        said = [f"Not yet ruled out: {nearest_first(summary, contending)}."]
        if confidence >= _EACH and margin:
            said.append(f"They may be better, but hardly by more than {figure(margin)}.")
        elif confidence >= _EACH:
            said.append(
                "The confidence draws on all the designs together. "
                "An interval goes by one rival alone."
            )
        return said

    def _claims(self) -> list[str]:
        """The limits that are in doubt, and the closest of the comparisons between designs."""
        summary, other = self.summary, self.summary.get("alternative")
        named = other["design"] if other and has_chances(summary) else None
        limits: dict[str, dict[str, None]] = defaultdict(dict)
        for claim in summary["claims"]:
            if claim["rival"] is None and claim["design"] != named:
                limits[claim["output"]][name_of(summary, claim["design"])] = None
        said = [
            f"Too near the limit on {name} to tell: {listed(list(labels))}."
            for name, labels in islice(limits.items(), _MOST_LIMITS)
        ]
        for claim in summary["claims"]:
            if claim["rival"] is not None:
                pair = " against ".join(
                    name_of(summary, i) for i in (claim["design"], claim["rival"])
                )
                return [*said, f"The closest call is {pair}, on {claim['output']}."]
        return said

    def remarks(self) -> list[str]:
        """On designs that the confidence does not cover."""
        return []


@dataclass(frozen=True)
class ThoseTried:
    """Most have run only a few times, and the nearest are merely the luckiest of many. So none is
    named, and what counts is how far the search has come."""

    summary: Summary
    search: SearchRow
    tried, rest = " tried", ""

    @property
    def among(self) -> str:
        count = len(self.summary["designs"])
        return f" of the {count:,} tried"

    def threats(self) -> Array:
        gaps, runs = (column(self.summary["designs"], it) for it in ("gap", "replications"))
        return np.lexsort((gaps, -runs)).argsort()

    def reasons(self) -> list[str]:
        return []

    def lead(self) -> str:
        return ""

    def risk(self) -> str:
        if not self.summary["selected"]:
            return ""
        if not self.search["fresh"]:
            return "It is not yet confirmed by fresh replications, so its figures may flatter it."
        if ends := self._ends():
            return f"The choice lies on {listed(ends)}, so a wider space may hold a better one."
        if self.search["improving"]:
            goal = self.summary["outputs"][0]["output"]
            gain = amount(self.summary, goal, self.search["late_gain"])
            return f"The search was still improving: its last third gained about {gain}."
        return ""

    def next_step(self) -> str:
        """Designs that were not tried come first, if they promise more than the expected loss."""
        search, summary = self.search, self.summary
        promising = search["improving"] and search["late_gain"] > (summary["expected_loss"] or 0)
        if not summary["selected"] or summary.get("status") == "sufficient":
            return ""
        if not search["fresh"] or promising:
            return f"Next, run more stages, to {'search on' if search['fresh'] else 'confirm it'}."
        return ""

    def _ends(self) -> list[str]:
        rows = (row for row in self.search["bounds"] if row["side"] != "where")
        return [f"the {row['side']} bound of {row['factor']}" for row in rows]

    def doubts(self) -> list[str]:
        return []

    def remarks(self) -> list[str]:
        said = self._of_the_choice() if self.summary["selected"] else []
        if failures := self.search["failures"]:
            names = [in_words(row["design"], row["label"]) for row in failures]
            said.append(
                f"The simulator failed on {len(names):,} design{'s' * (len(names) > 1)}, taken as "
                f"infeasible: {listed(names[:1], len(names))}. "
                f"The first cause: {failures[0]['cause']}."
            )
        return said

    def _of_the_choice(self) -> list[str]:
        summary, search, said = self.summary, self.search, list[str]()
        if search["fresh"]:
            said.append(f"Its figures come from {search['fresh']:,} fresh replications.")
        if search["modelled"]:
            said.append("Most rivals ran only a few times, so the confidence draws on a surface.")
        if summary["confidence"] < UNSURE and not summary["indifference"] and is_simple(summary):
            said.append("Many are all but tied, so go by the expected loss.")
        how = "still" if search["improving"] else "no longer clearly"
        said.append(f"It was {how} improving. A design that was not tried may be better.")
        if ends := self._ends():
            said.append(f"The choice lies on {listed(ends)}.")
        if edges := [row["factor"] for row in search["bounds"] if row["side"] == "where"]:
            said.append(f"It lies on the edge of what where allows, in {listed(edges)}.")
        return said


def rivals(summary: Summary) -> AllListed | ThoseTried:
    return ThoseTried(summary, summary["search"]) if "search" in summary else AllListed(summary)


def nearest_first(summary: Summary, designs: Any) -> str:
    """These designs by name, as far as there is room."""
    gaps = column(summary["designs"], "gap")[designs]
    nearest = np.take(designs, gaps.argsort(kind="stable")[:_MOST_NAMED])
    return listed([name_of(summary, i) for i in nearest], len(designs))


def ranked(summary: Summary, most: int | None = None) -> dict[int, str]:
    """The standings of the first designs: the chosen, then those not ruled out, nearest first."""
    first = dict.fromkeys(summary["selected"], CHOSEN) or {summary["best_index"]: NEAREST}
    gaps, contending = (column(summary["designs"], name) for name in ("gap", "contender"))
    infeasible, rest = excess(summary, surely=True) > 0, np.ones(len(gaps), bool)
    rest[list(first)] = False

    def by(key: Array, among: Array, standing: str) -> list[tuple[int, str]]:
        places = np.flatnonzero(rest & among)
        return [(i, standing) for i in places[key[places].argsort(kind="stable")[:most]].tolist()]

    # Of those that are out, the least behind in the goal take turns with the least beyond a limit.
    behind = by(gaps, ~contending & ~infeasible, BEATEN)
    out = zip_longest(behind, by(excess(summary), ~contending & infeasible, INFEASIBLE))
    threats = by(rivals(summary).threats(), contending, OPEN)
    return dict(islice(chain(first.items(), threats, filter(None, chain.from_iterable(out))), most))
