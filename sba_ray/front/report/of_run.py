"""What the page about a run says."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from sba_ray.front import plots, run_contents
from sba_ray.front.plots import activity, courses, fans, fits, grid
from sba_ray.front.report.markup import svg
from sba_ray.front.run_contents import Observed
from sba_ray.model.question import UNNAMED
from sba_ray.model.result import advice, tables, verdict
from sba_ray.model.result.designs import column
from sba_ray.model.result.result import Result
from sba_ray.model.result.rivals import ranked, rivals
from sba_ray.model.result.summary import asked, cautions, is_exact, is_simple
from sba_ray.model.result.wording import amount, in_words, is_negligible
from sba_ray.store import locks

_MOST_PLOTTED_INPUTS = 12
_MOST_PLOTTED_BUDGETS = 5
_MOST_PLOTTED_COLUMNS = 6
_MOST_PLOTTED_OUTPUTS = 6
_MOST_EFFECTS, _MOST_CURVES = 24, 4
_MOST_ROWS, _MOST_COLUMNS = 2012, 12
_USES = {
    "simulating": "simulating",
    "stragglers": "waiting for a stage's last replications",
    "data": "waiting for data",
    "planning": "waiting for plans and messages",
}


class Card(NamedTuple):
    """One input's part of the page."""

    observed: Observed
    plots: list[Markup]


def gather(folder: Path) -> dict[str, Any]:
    run = run_contents.read(folder)
    unfinished = "running" if locks.in_use(folder) else "stopped"
    return {
        "title": run.result.summary.get("title") if run.result else None,
        "status": run.result.status if run.result else unfinished,
        "stages": run.stages,
        "decision": _decision(run.result) if run.result else None,
        "cards": _cards(list(run.inputs.values())),
        "activity": run.activity,
        "uses": _uses(run.activity.uses),
        "timeline": svg(activity.draw(run.activity)) if run.activity.elapsed else None,
    }


def _uses(seconds: Mapping[str, float]) -> list[tuple[str, str]]:
    """Each share of the workers' time, and what it went on."""
    spent = {meaning: max(seconds.get(use, 0.0), 0.0) for use, meaning in _USES.items()}
    total = sum(spent.values())
    return [(f"{it / total:.0%}", meaning) for meaning, it in spent.items() if total]


def _decision(result: Result) -> dict[str, Any]:
    summary = result.summary
    found = cautions(summary["inputs"])  # these stand beside each input's plot
    sharers = Counter(row["budget"] for row in summary["inputs"] if row["budget"] is not None)
    shared = [budget for budget, count in sharers.items() if count > 1][:_MOST_PLOTTED_BUDGETS]
    standings = list(ranked(summary, _MOST_ROWS).items())
    named, simple = summary["outputs"], is_simple(summary)
    uncertain = len(summary["designs"]) > 1 and result.uncertainty["share"].any()
    return {
        **summary,
        "verdict": list(filter(None, verdict.of(summary))),
        "notes": tables.of_notes(summary),
        "budgets": tables.of_budgets(summary),
        "worths": (worths := tables.of_values(summary)),
        "curves": _curves(result) if worths.rows else [],
        "tried": rivals(summary).tried,
        "warnings": [line for line in result.warnings if line not in found],
        "designs": tables.of_gaps(summary, standings) if simple else None,
        "choice": tables.of_choice(summary),
        "gains": tables.of_gains(summary),
        "loss": amount(summary, named[0]["output"], loss, 2)
        if (loss := summary["expected_loss"]) and not is_negligible(summary)
        else None,
        "total": len(summary["designs"]),
        "contending": int(column(summary["designs"], "contender").sum()),
        "simulated": int(column(summary["designs"], "replications").sum()),
        "gaps": svg(plots.gaps(result)) if simple else None,
        "figures": _figures(result),
        **(_of_a_search if result.search else _of_a_list)(result),
        "table": None
        if simple and len(named) == 1
        else tables.of_outputs(summary, standings, _MOST_COLUMNS),
        "uncertainty": svg(plots.uncertainty(result)) if uncertain and summary["inputs"] else None,
        "replications": svg(plots.spending(result)),
        "spending": {budget: svg(plots.spending(result, budget=budget)) for budget in shared},
    }


def _curves(result: Result) -> list[tuple[Markup, str]]:
    """For the sources whose certain knowledge would save most."""
    found = sorted(advice.worths(result.summary), key=lambda it: -it.exactly)[:_MOST_CURVES]
    names = [it.source for it in found if it.exactly > (result.expected_loss or 0) / 50]
    known = advice.sources(result.summary)
    return [(svg(plots.value(result, it)), it) for it in names if known.count(it) == 1]


def _of_a_list(result: Result) -> dict[str, Any]:
    """Its designs are there from the start, and may fill a grid."""
    summary, maps = result.summary, []
    if len(factors := grid.levels_of(summary)) > 1:
        caption = "The estimated mean of each design."
        if len(factors) > 2:
            caption = "Each cell has its best design over the other factors, by the first goal."
        for name in (row["output"] for row in asked(summary)[:2]):
            title = f"How do the factors move {name}?"
            maps.append((svg(plots.heat_map(result, name)), title, caption))
    single = summary.get("select", 1) == sum(bool(row["goal"]) for row in summary["outputs"]) == 1
    return {
        "sections": [],
        "claim": "choice" if is_simple(summary) else "whole answer",
        "leader": svg(plots.leader(result)) if single else None,
        "maps": maps,
    }


def _of_a_search(result: Result) -> dict[str, Any]:
    search, goal = result.summary["search"], result.summary["outputs"][0]["output"]
    moving = (row for row in search["effects"] if len(row["values"]) > 1)
    rows = sorted(moving, key=lambda row: (row["output"] != goal, -np.ptp(row["change"])))
    return {
        "sections": ["search.html"],
        "claim": "choice, among the designs tried",
        "leader": None,
        "maps": [],
        "progress": svg(plots.progress(result)),
        "effects": [
            (svg(plots.effect(result, row["factor"], row["output"])), row["factor"], row["output"])
            for row in rows[:_MOST_EFFECTS]
        ],
        "failures": [
            {**row, "label": in_words(row["design"], row["label"])} for row in search["failures"]
        ],
    }


def _figures(result: Result) -> list[tuple[Markup, str, str]]:
    """The plots of outputs, each with its title and caption."""
    summary, found = result.summary, []
    named = summary["outputs"][:_MOST_PLOTTED_OUTPUTS]
    caption = "Each point is a design. Lines are 95% intervals. Any numbers are as in the table."
    for row in asked(summary)[1:3]:
        title = f"How does {named[0]['output']} trade against {row['output']}?"
        found.append((plots.front(result, y=row["output"]), title, caption))
    for row in (row for row in named if not is_exact(row)):
        name, title = row["output"], f"How do they compare on {row['output']}?"
        title = "What may one outcome be?" if name == UNNAMED else title
        bands = " of the mean, and bands are 90% ranges of one outcome" * ("measure" not in row)
        caption = f"Lines are 95% intervals{bands}. They count the error in the inputs."
        if row["limits"]:
            title, caption = f"Is {name} within its limit?", f"{caption} Shading is beyond a limit."
        elif row["goal"]:
            caption += (
                " Designs share much of their error, so lines may overlap where the order is clear."
            )
        found.append((plots.output(result, name), title, caption))
    return [(svg(figure), title, caption) for figure, title, caption in found]


def _cards(inputs: list[Observed]) -> list[Card]:
    """Inputs with findings come first, so that they are among those plotted."""
    return [
        Card(observed, _fits(observed) if at < _MOST_PLOTTED_INPUTS else [])
        for at, observed in enumerate(
            sorted(inputs, key=lambda each: not (each.findings or each.drawn))
        )
    ]


def _fits(observed: Observed) -> list[Markup]:
    """One plot, or one for each two columns of a vector."""
    if not observed.count:
        return []
    if row := observed.forecast:
        figures = [fans.draw(observed.name, row, column=at) for at in range(len(row["fan"]))]
        return list(map(svg, figures))
    if courses.suits(observed):
        return [svg(figure) for figure in courses.figures(observed)]
    if observed.values.ndim == 2 and observed.values.dtype.kind in "UTO":
        columns = range(min(observed.values.shape[1], _MOST_PLOTTED_COLUMNS))
        return [svg(fits.draw(fits.column(observed, at))) for at in columns]
    width = min(observed.values[0].size, _MOST_PLOTTED_COLUMNS)
    if width == 1:
        return [svg(fits.draw(observed))]
    firsts = (min(first, width - 2) for first in range(0, width, 2))
    return [svg(fits.draw(observed, columns=(first, first + 1))) for first in firsts]
