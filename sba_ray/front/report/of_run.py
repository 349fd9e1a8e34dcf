"""What the page about a run says."""

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from sba_ray.adapters import journal
from sba_ray.front import plots, run_contents
from sba_ray.front.plots import activity, courses, fits, grid
from sba_ray.front.report.markup import svg
from sba_ray.front.run_contents import Observed
from sba_ray.model.result import tables, verdict
from sba_ray.model.result.designs import column
from sba_ray.model.result.ranking import ranked
from sba_ray.model.result.result import Result
from sba_ray.model.result.search import sentences as search_words
from sba_ray.model.result.summary import cautions, is_exact, is_simple, outputs
from sba_ray.model.result.wording import amount, in_words, name_of

_MOST_PLOTTED_INPUTS = 12
_MOST_PLOTTED_BUDGETS = 5
_MOST_PLOTTED_COLUMNS = 6
_MOST_PLOTTED_OUTPUTS = 6
_MOST_EFFECTS = 24
_MOST_ROWS, _MOST_COLUMNS = 2012, 12


class Card(NamedTuple):
    """One input's part of the page."""

    observed: Observed
    plots: list[Markup]


def gather(folder: Path) -> dict[str, Any]:
    run = run_contents.read(folder)
    unfinished = "running" if journal.in_use(folder) else "stopped"
    title = run.result.summary.get("title") if run.result else None
    return {
        **({"title": title} if title else {}),
        "titled": bool(title),
        "status": run.result.status if run.result else unfinished,
        "stages": run.stages,
        "decision": _decision(run.result) if run.result else None,
        "cards": _cards(list(run.inputs.values())),
        "activity": run.activity,
        "timeline": svg(activity.draw(run.activity)) if run.activity.elapsed else None,
    }


def _decision(result: Result) -> dict[str, Any]:
    summary = result.summary
    headline, *reasons = verdict.sentences(summary)
    advice, of_search = verdict.advice(summary), search_words(summary)
    found = cautions(summary["inputs"])  # these stand beside each input's plot
    sharers = Counter(row["budget"] for row in summary["inputs"] if row["budget"] is not None)
    shared = [budget for budget, count in sharers.items() if count > 1][:_MOST_PLOTTED_BUDGETS]
    standings, named, simple = (
        list(ranked(summary, _MOST_ROWS).items()),
        outputs(summary),
        is_simple(summary),
    )
    single = summary.get("select", 1) == 1 and sum(bool(row["goal"]) for row in named) == 1
    single &= not result.search
    uncertain = len(summary["designs"]) > 1 and result.uncertainty["share"].any()
    return {
        **summary,
        "headline": headline,
        "paragraphs": _paragraphs([it for it in reasons if it not in (advice, *of_search)])
        + [" ".join(of_search)] * bool(of_search),
        "advice": advice if advice in reasons else None,
        "warnings": [line for line in result.warnings if line not in found],
        "designs": [
            {**summary["designs"][i], "label": name_of(summary, i), "standing": it, "index": i}
            for i, it in standings
        ],
        "gains": tables.of_gains(summary),
        "loss": amount(summary, named[0]["output"], loss, 2)
        if (loss := summary.get("expected_loss"))
        else None,
        "total": len(summary["designs"]),
        "contending": int(column(summary["designs"], "contender").sum()),
        "simulated": int(column(summary["designs"], "replications").sum()),
        "gaps": svg(plots.gaps(result)) if simple else None,
        "leader": svg(plots.leader(result)) if single else None,
        "figures": _figures(result),
        "search": _search(result),
        "table": None
        if simple and len(named) == 1
        else tables.of_outputs(summary, standings, _MOST_COLUMNS),
        "uncertainty": svg(plots.uncertainty(result)) if uncertain and summary["inputs"] else None,
        "replications": svg(plots.spending(result)),
        "spending": {budget: svg(plots.spending(result, budget=budget)) for budget in shared},
    }


def _search(result: Result) -> dict[str, Any] | None:
    if not (search := result.search):
        return None
    goal = outputs(result.summary)[0]["output"]
    moving = (row for row in search["effects"] if len(row["values"]) > 1)
    rows = sorted(moving, key=lambda row: (row["output"] != goal, -np.ptp(row["change"])))
    return {
        "progress": svg(plots.progress(result)),
        "effects": [
            (svg(plots.effect(result, row["factor"], row["output"])), row["factor"], row["output"])
            for row in rows[:_MOST_EFFECTS]
        ],
        "failures": [
            {**row, "label": in_words(row["design"], row["label"])} for row in search["failures"]
        ],
    }


def _paragraphs(sentences: list[str]) -> list[str]:
    """What the choice is and gains; and then how sure that is."""
    at = next((i for i, it in enumerate(sentences) if it.startswith("Confidence")), 0)
    return [" ".join(part) for part in (sentences[:at], sentences[at:]) if part]


def _figures(result: Result) -> list[tuple[Markup, str, str]]:
    """The plots of named outputs and of factors, each with its title and caption."""
    summary, found = result.summary, []
    named = outputs(summary)[:_MOST_PLOTTED_OUTPUTS]
    asked = [row for row in named if row["goal"] or row["limits"]]
    if len(asked) > 1:
        caption = (
            "Each point is a design. Lines are 95% intervals. Any numbers are as in the table."
        )
        for row in asked[1:3]:
            title = f"How does {asked[0]['output']} trade against {row['output']}?"
            found.append((plots.front(result, y=row["output"]), title, caption))
    for row in (row for row in named[is_simple(summary) :] if not is_exact(row)):
        name, title = row["output"], f"How do they compare on {row['output']}?"
        caption = "Lines are 95% intervals, which count the error in the inputs."
        if row["limits"]:
            title, caption = f"Is {name} within its limit?", f"{caption} Shading is beyond a limit."
        elif row["goal"]:
            caption += (
                " Designs share much of their error, so lines may overlap where the order is clear."
            )
        found.append((plots.output(result, name), title, caption))
    if not result.search and len(factors := grid.levels_of(summary)) > 1:
        caption = "The estimated mean of each design."
        if len(factors) > 2:
            caption = "Each cell has its best design over the other factors, by the first goal."
        for row in asked[:2]:
            title = f"How do the factors move {row['output']}?"
            found.append((plots.heat_map(result, row["output"]), title, caption))
    return [(svg(figure), title, caption) for figure, title, caption in found]


def _cards(inputs: list[Observed]) -> list[Card]:
    """Inputs with findings come first, so that they are among those plotted."""
    return [
        Card(observed, _fits(observed) if at < _MOST_PLOTTED_INPUTS else [])
        for at, observed in enumerate(sorted(inputs, key=lambda each: not each.findings))
    ]


def _fits(observed: Observed) -> list[Markup]:
    """One plot, or one for each two columns of a vector."""
    if not observed.count:
        return []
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
