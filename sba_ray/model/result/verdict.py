"""A summary in plain words, the same in the terminal, a notebook and the report."""

from sba_ray.model.question import UNNAMED
from sba_ray.model.result import answer, decision, guarantee, search
from sba_ray.model.result.designs import column
from sba_ray.model.result.ranking import OPEN, ranked
from sba_ray.model.result.summary import BudgetRow, Summary, is_simple, outputs
from sba_ray.model.result.wording import amount, estimated, figure, listed, name_of, percent

_TOGETHER, _EACH = 0.9, 0.975
"""Confidences below and above which the intervals would seem to say otherwise."""
_NAMED = 9
_WORTHWHILE = 0.005
"""The least gain in confidence that is worth recommending."""


def sentences(summary: Summary) -> list[str]:
    """The decision, how sure it is, who else is in the running, and what would help most."""
    said = _of_the_best(summary) if is_simple(summary) else answer.sentences(summary)
    said[1:1] = guarantee.sentences(summary)
    said += search.sentences(summary)
    return [*said, advice(summary)] if summary["confidence"] < 0.99 else said


def _of_the_best(summary: Summary) -> list[str]:
    designs, best = summary["designs"], summary["best_index"]
    goal, margin = outputs(summary)[0], summary["indifference"]
    mean = amount(summary, goal["output"], designs[best]["mean"])
    aim = "lowest" if summary["goal"] == "min" else "highest"
    said = [f"Choose {name_of(summary, best)}."]
    what = f"estimated {'mean' if goal['output'] == UNNAMED else answer.subject(goal)}"
    if len(designs) == 1:
        return [
            *said,
            f"It is the only design{' tried' * ('search' in summary)}. Its {what} is {mean}.",
        ]
    claim = f"within {figure(margin)} of the best" if margin else "the best"
    sure = f"Confidence that it is {claim}{search.among(summary)}: "
    sure += f"{estimated(summary['confidence'])}."
    if "search" in summary:  # whose many rivals have lucky estimates, and are not worth naming
        said.append(f"Its {answer.estimate(summary, goal, best, 5)}.")
        return [*said, *decision.gains(summary), sure, *decision.loss(summary)]
    means = column(designs, "mean")
    first = int(means.argmin() if summary["goal"] == "min" else means.argmax())
    leads = means[first] == means[best]
    stands = f"Its {what}, {mean}, is the {aim}." if leads else f"Its {what} is {mean}."
    said.append(" ".join([stands, *decision.gains(summary), sure]))
    if not leads:
        said.append(f"The {aim} estimate, that of {name_of(summary, first)}, is less sure.")
    elif designs[ahead := int(column(designs, "gap").argmin())]["gap"] < 0:
        name = name_of(summary, ahead)
        said.append(f"Yet with outputs adjusted to the latest fit, {name} looks better.")
    said += decision.loss(summary)
    rivals = int(column(designs, "contender").sum()) - designs[best]["contender"]
    names = [name_of(summary, i) for i, it in ranked(summary, _NAMED).items() if it == OPEN]
    confidence = summary["confidence"]
    if not rivals:
        together = " But together they leave room for doubt." * (confidence < _TOGETHER)
        said.append(f"Every rival is ruled out.{together}")
    else:
        said.append(f"Not yet ruled out: {listed(names, rivals)}.")
        if confidence >= _EACH and margin:
            said.append(f"They may be better, but hardly by more than {figure(margin)}.")
        elif confidence >= _EACH:
            said.append(
                "The confidence draws on all the designs together. "
                "An interval goes by one rival alone."
            )
    return said


def caution(suspects: list[str]) -> str:
    """What stands beside the decision if these inputs have findings."""
    return (
        f"Treat the confidence with caution: the data on {listed(suspects)} "
        "does not behave as the model assumes."
    )


def advice(summary: Summary) -> str:
    """Whether to buy more data or more simulation."""
    budget = max(summary["budgets"], key=lambda row: row["confidence_if_doubled"])
    now, after = percent(summary["confidence"]), percent(budget["confidence_if_doubled"])
    if budget["confidence_if_doubled"] >= summary["confidence"] + _WORTHWHILE and after != now:
        said = (
            f"Doubling {_budget(budget)} would help most, raising the confidence to about {after}."
        )
        return said + _worth(summary)
    causes = [(row["uncertainty"], f"the data on {row['input']}") for row in summary["inputs"]]
    share, cause = max([(summary["simulation_uncertainty"], "simulation noise"), *causes])
    return f"The largest part of the uncertainty, {share:.0%}, comes from {cause}."


def _budget(row: BudgetRow) -> str:
    return {
        "simulation": "the simulation budget",
        "collected": f"the budget for {row['budget']}",
        "arriving": f"the data that arrives for {row['budget']}",
    }[row["kind"]]


def _worth(summary: Summary) -> str:
    """What doubling each budget takes off the expected loss, to set against its price."""
    if not (loss := summary.get("expected_loss")):
        return ""
    goal = outputs(summary)[0]["output"]
    worths = [
        (loss - (row.get("loss_if_doubled") or 0), _budget(row)) for row in summary["budgets"]
    ]
    each = (f"{amount(summary, goal, worth, 2)} for {it}" for worth, it in sorted(worths)[::-1][:3])
    return f" Doubling would lower the expected loss by about {'; '.join(each)}."
