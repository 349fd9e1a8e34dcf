"""How the choice stands beside its rivals: all of a list, or those that a search has tried."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.question import UNNAMED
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
    estimate,
    figure,
    in_words,
    listed,
    name_of,
    subject,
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
        keep, names = f"keep {' and '.join(limits)}", listed([name_of(summary, i) for i in chosen])
        among = f"Of the {total:,} design{'s' * (total > 1)}, "
        if has_chances(summary):
            among = f"Of the designs that are sure enough to {keep}, "
        elif limits:
            feasible = int((excess(summary) <= 0).sum())
            among += f"{feasible:,} appear{'s' * (feasible == 1)} to {keep}. Of those, "
        aims = " and the ".join(f"{_EXTREME[row['goal']]} {subject(row)}" for row in goals)
        if len(chosen) < wanted:
            return [f"Only {names} appear{'s' * (len(chosen) == 1)} to {keep}."]
        if wanted > 1:
            return [f"They are {names}.", f"{among}they have the {aims}."]
        if len(chosen) > 1:
            both = ", ".join(row["output"] for row in goals[:-1]) + f" and {goals[-1]['output']}"
            return [
                f"They are {names}.",
                f"{among}these are the Pareto set of {both}: no other is better in one goal "
                "without being worse in another.",
            ]
        if len(goals) > 1:
            return [f"{among}it has the {aims}."]
        if not limits:
            return self._lead()
        value = amount(summary, goals[0]["output"], goals[0]["mean"][chosen[0]])
        kept = (estimate(summary, row, chosen[0]) for row in asked(summary) if row["limits"])
        return [f"{among}it has the {aims}, {value}.", *(f"Its {it}." for it in kept)]

    def _lead(self) -> list[str]:
        """The choice need not have the best estimate, if that one is less sure."""
        summary, goal = self.summary, self.summary["outputs"][0]
        best, aim = summary["best_index"], _EXTREME[goal["goal"]]
        means, gaps = (column(summary["designs"], name) for name in ("mean", "gap"))
        first = int(np.argsort(means if goal["goal"] == "min" else -means, kind="stable")[0])
        what = f"estimated {'mean' if goal['output'] == UNNAMED else subject(goal)}"
        mean = amount(summary, goal["output"], means[best])
        if len(means) == 1:
            return [f"It is the only design. Its {what} is {mean}."]
        if abs(means[first] - means[best]) > 0:
            luckier = f"The {aim} estimate, that of {name_of(summary, first)}, is less sure."
            return [f"Its {what} is {mean}.", luckier]
        said = [f"Its {what}, {mean}, is the {aim}."]
        if gaps.min() < 0:
            name = name_of(summary, int(gaps.argmin()))
            said.append(f"Yet with outputs adjusted to the latest fit, {name} looks better.")
        return said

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
        return f" among the {count:,} design{'s' * (count > 1)} tried"

    def threats(self) -> Array:
        gaps, runs = (column(self.summary["designs"], it) for it in ("gap", "replications"))
        return np.lexsort((gaps, -runs)).argsort()

    def reasons(self) -> list[str]:
        summary, rows = self.summary, asked(self.summary)
        digits = 5 if is_simple(summary) else 4
        said = [f"Its {estimate(summary, row, summary['best_index'], digits)}." for row in rows]
        return ["It is the only design tried."] * (len(summary["designs"]) == 1) + said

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
        summary, search, goal = self.summary, self.search, self.summary["outputs"][0]["output"]
        said = [
            f"Its figures come from {search['fresh']:,} fresh replications, run after the search."
            if search["fresh"]
            else "It is not yet confirmed by fresh replications, so its figures may flatter it."
        ]
        if search["modelled"]:
            said.append(
                "Most rivals ran only a few times, so the confidence draws on a fitted surface."
            )
        if summary["confidence"] < UNSURE and not summary["indifference"] and is_simple(summary):
            said.append(
                "Many are all but tied, so go by the expected loss, or give an indifference."
            )
        if search["improving"]:
            gain = amount(summary, goal, search["late_gain"], 2)
            said.append(f"The search was still improving: its last third gained about {gain}.")
        else:
            said.append("The search was no longer clearly improving in its last third.")
        said[-1] += " A design that was not tried may be better."
        sides = [(row["factor"], row["side"]) for row in search["bounds"]]
        if ends := [f"the {side} bound of {name}" for name, side in sides if side != "where"]:
            said.append(
                f"The choice lies on {listed(ends)}, so a wider space may hold a better one."
            )
        if edges := [name for name, side in sides if side == "where"]:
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
