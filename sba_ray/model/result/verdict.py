"""A summary in plain words, the same in the terminal, a notebook and the report."""

from itertools import chain
from typing import NamedTuple

from sba_ray.model.calendar import step_name
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.rivals import UNSURE, nearest_first, rivals
from sba_ray.model.result.summary import (
    BudgetRow,
    GainRow,
    LimitRow,
    Summary,
    asked,
    broken,
    has_chances,
    is_exact,
    is_simple,
)
from sba_ray.model.result.wording import (
    about,
    amount,
    bound,
    estimate,
    figure,
    listed,
    name_of,
    percent,
    span,
)

_MOST_GAINS = 4
_SETTLED, _NEGLIGIBLE = 0.99, 0.999
"""From these confidences on, advice and then the cost of a mistake are not worth a sentence."""
_WORTHWHILE = 0.005
"""The least gain in confidence that is worth recommending."""
_MOST_CHANGES = 3
_REMEDIES = {
    "source": "Its source must be mended first",
    "published": "A published summary has no observations to draw from instead",
    "procedure": "This procedure draws as it was published; the default follows the data",
    "read": "The simulator reads its parameters; let it use rep.draw, which follows the data",
    "stages": "With more stages, the run will begin again and follow the data",
}


class Verdict(NamedTuple):
    """Each part is a list of sentences."""

    headline: list[str]
    reasons: list[str]
    sureness: list[str]
    remarks: list[str]
    advice: list[str]


def of(summary: Summary) -> Verdict:
    """The decision, why, how sure it is, who else is in the running, and what would help most."""
    others = rivals(summary)
    reasons = others.reasons() if summary["selected"] else _nearest_miss(summary)
    reasons = _guarantee(summary) + reasons + _outcome(summary) + _gains(summary)
    if "unmended" in summary:
        return Verdict([_headline(summary)], reasons, _unsure(summary), _changes(summary), [])
    sureness = _confidence(summary) + _loss(summary) + _safety(summary) + others.doubts()
    return Verdict(
        [_headline(summary)],
        reasons + _keeping(summary),
        sureness + _margins(summary),
        _periods(summary) + others.remarks() + _changes(summary),
        [_advice(summary)] if summary["confidence"] < _SETTLED else [],
    )


def sentences(summary: Summary) -> list[str]:
    return list(chain.from_iterable(of(summary)))


def _headline(summary: Summary) -> str:
    count, wanted = len(summary["selected"]), summary.get("select", 1)
    if not count and has_chances(summary) and not broken(summary, summary["best_index"]):
        return "No design is sure enough to keep the limits."
    if not count:
        tried = rivals(summary).tried
        return f"No design{tried and ' that was'}{tried} is feasible."
    if count < wanted:
        return f"Only {count:,} of the {wanted:,} designs asked for can be chosen."
    if count > 1:
        return f"Choose {'among ' * (count > wanted)}these {count:,} designs."
    return f"Choose {name_of(summary, summary['best_index'])}."


def _nearest_miss(summary: Summary) -> list[str]:
    nearest = summary["best_index"]
    misses = "; ".join(
        f"its {estimate(summary, row, nearest)}, and must be {bound(limit)}"
        for row, limit in broken(summary, nearest)
    )
    return [f"The nearest miss is {name_of(summary, nearest)}: {misses}."] if misses else []


def _outcome(summary: Summary) -> list[str]:
    """Of a single choice, in the first output of the question that varies."""
    best = summary["best_index"]
    for row in (
        asked(summary) if len(summary["selected"]) == 1 and "unmended" not in summary else ()
    ):
        if ends := span(row["outcome_low"][best], row["outcome_high"][best]):
            name = f" of {row['output']}" * (row["output"] != UNNAMED)
            ends = f"{ends} {row.get('unit', '')}".rstrip()
            return [f"Nine times in ten, one real outcome{name} should be from {ends}."]
    return []


def _periods(summary: Summary) -> list[str]:
    """Those that dated forecasts are drawn for."""
    found = []
    for row in (it["forecast"] for it in summary["inputs"] if "forecast" in it):
        if row["seconds"] and row["steps"] and not row["typical"]:
            steps = f"{row['steps']:,} {step_name(row['seconds'])}{'s' * (row['steps'] > 1)}"
            found.append(f"the {steps} from {row['begins']}")
    return [f"This is for {listed([*dict.fromkeys(found)])}."] if found else []


def _changes(summary: Summary) -> list[str]:
    changed = [row for row in summary["inputs"] if "drawn" in row]
    said = [f"The input {row['input']} is drawn {row['drawn']}." for row in changed[:_MOST_CHANGES]]
    rest = [row["input"] for row in changed[_MOST_CHANGES:]]
    return said + [f"The data has also changed the draws of {listed(rest)}."] * bool(rest)


def _unsure(summary: Summary) -> list[str]:
    rows = summary["unmended"]
    names = listed([row["input"] for row in rows])
    return [
        f"No confidence can be given, since the data on {names} is not as it was simulated.",
        *(f"{_REMEDIES[cause]}." for cause in dict.fromkeys(row["cause"] for row in rows)),
    ]


def _keeping(summary: Summary) -> list[str]:
    """How sure a single choice is of limits that have a `chance`."""
    if not (has_chances(summary) and len(summary["selected"]) == 1):
        return []
    sure = percent(summary["feasible_chances"][summary["best_index"]])
    return [f"It is {sure} sure to keep the limits."]


def _confidence(summary: Summary) -> list[str]:
    margin, among = summary["indifference"], rivals(summary).among
    if not is_simple(summary):
        best = "that it is also the best that truly keeps them"
        claim = (best if _keeping(summary) else "in the whole answer") + among
        claim += ", within the margins allowed" * _has_margins(summary)
    elif len(summary["designs"]) > 1:
        claim = f"that it is {f'within {figure(margin)} of ' * bool(margin)}the best{among}"
    else:
        return []
    return [f"Confidence {claim}: {percent(summary['confidence'])} (an estimate, not a guarantee)."]


def _has_margins(summary: Summary) -> bool:
    return any(row["indifference"] or _lenient(row["limits"]) for row in asked(summary))


def _margins(summary: Summary) -> list[str]:
    """Where an answer of several claims is less sure, or surer, than a reader would expect."""
    if is_simple(summary):
        return []
    said = []
    if summary["confidence"] < UNSURE and not (_has_margins(summary) or _keeping(summary)):
        said.append("If near ties do not matter, indifference and tolerance can say so.")
    if exact := [row["output"] for row in asked(summary) if is_exact(row)]:
        said.append(f"Taken as exact, since it never varied within a design: {listed(exact)}.")
    return said


def _gains(summary: Summary) -> list[str]:
    """Against the baseline, in the first few outputs."""
    if not (baseline := summary.get("baseline")) or not summary["selected"]:
        return []
    if baseline["design"] == summary["best_index"]:
        return ["That is the baseline, so there is nothing to change."]
    changes = [_change(summary, row) for row in baseline["gains"][:_MOST_GAINS]]
    whose = f", for {name_of(summary, summary['best_index'])}" * (len(summary["selected"]) > 1)
    name = name_of(summary, baseline["design"])
    return [f"Against the baseline ({name}){whose}: {'; '.join(changes)}."]


def _change(summary: Summary, row: GainRow) -> str:
    name, change = row["output"], row["difference"]
    subject = "the mean" if name == UNNAMED else name
    if not (change or row["low"] < row["high"]) or change != change:
        return f"{subject} is {'the same' if change == change else 'undefined'}"
    low, high = sorted(it if change >= 0 else -it for it in (row["low"], row["high"]))
    interval = f" (95% interval {figure(low, 3)} to {figure(high, 3)})" * (low < high)
    size = amount(summary, name, abs(change), 3 if interval else 5)
    return f"{subject} is {'higher' if change >= 0 else 'lower'} by {size}{interval}"


def _loss(summary: Summary) -> list[str]:
    expected = summary["expected_loss"]
    if not expected or (summary["confidence"] >= _NEGLIGIBLE and not summary["indifference"]):
        return []
    goal, chances = summary["outputs"][0]["output"], summary["chances"]
    said = f"The expected loss is {amount(summary, goal, expected, 2)}"
    wrong = 1 - chances[summary["best_index"]]
    if len(summary["selected"]) > 1 or wrong < 1 - _NEGLIGIBLE:
        return [f"{said}."]
    return [f"{said}: a mistake would cost about {amount(summary, goal, expected / wrong, 2)}."]


def _safety(summary: Summary) -> list[str]:
    """The design that might do for less or, if the choice is near a limit, the one that is safe."""
    if not (other := summary.get("alternative")):
        return []
    design, goal, chances = other["design"], summary["outputs"][0], summary["feasible_chances"]
    name, chance = name_of(summary, design), percent(chances[design])
    apart = abs(goal["mean"][design] - goal["mean"][summary["best_index"]])
    price = amount(summary, goal["output"], apart, 4)
    cause = "simulation" if other["input"] is None else f"data on {other['input']}"
    settle = (
        f"More {cause} would do most to settle it, with {other['share']:.0%} of the uncertainty."
    )
    if not has_chances(summary):
        return [
            f"It is only {percent(chances[summary['best_index']])} sure to keep the limits. The "
            f"safe fallback is {name} ({chance} sure), which is worse in {goal['output']} by "
            f"{price}. {settle}"
        ]
    saving = f", and would be better in {goal['output']} by {price}" * bool(summary["selected"])
    return [f"The design {name} might do{saving}, but is only {chance} sure. {settle}"]


def _guarantee(summary: Summary) -> list[str]:
    """None unless a guarantee was asked for."""
    if not (terms := summary.get("guarantee")):
        return []
    level = f"{100 * terms['level']:.6g}%"
    if terms["met"]:
        said = [f"Guaranteed at {level}, whatever the true means are: {_promise(summary)}."]
        said.append(_assumed(summary))
    elif terms["obstacle"]:
        how = "out of reach" if summary.get("status") == "unreachable" else "held back"
        said = [f"The {level} guarantee is {how}: {terms['obstacle']}."]
    else:
        said = [f"The {level} guarantee has not been reached."]
        if needed := terms["stages_needed"]:
            said.append(f"It may take about {about(needed)} more stage{'s' * (needed > 1)}.")
    shortlist = summary["shortlist"]
    if len(summary["selected"]) < len(shortlist) < len(summary["designs"]):
        what = "very best is" if is_simple(summary) else "true answer is"
        names = nearest_first(summary, shortlist)
        said.append(f"At that level the {what} on a shortlist of {len(shortlist):,}: {names}.")
    return said


def _assumed(summary: Summary) -> str:
    assumed = "that no large, rare event has gone unseen"
    if rows := summary["inputs"]:
        families = (row["family"] for row in rows if "drawn" not in row)
        named = any(not it.startswith(("Empirical", "Arrivals")) for it in families)
        assumed = f"that the data is typical{', that its families fit,' * named} and {assumed}"
    return f"The guarantee is asymptotic. It assumes {assumed}."


def _promise(summary: Summary) -> str:
    margin = summary["indifference"]
    if is_simple(summary):
        return f"it is within {figure(margin)} of the best" if margin else "it is the best"
    limits = [limit for row in summary["outputs"] for limit in row["limits"]]
    if not summary["selected"]:
        return "no design keeps the limits" + " by more than their tolerance" * _lenient(limits)
    beaten = f"no {'feasible ' * bool(limits)}design that is left out is better"
    beaten += f" by more than {figure(margin)}" * bool(margin)
    kept = f"the limits are kept{' within their tolerance' * _lenient(limits)}, and "
    return kept * bool(limits) + beaten


def _lenient(limits: list[LimitRow]) -> bool:
    return any(limit["tolerance"] for limit in limits)


def caution(suspects: list[str]) -> str:
    """What stands beside the decision if these inputs have findings."""
    return (
        f"Treat the confidence with caution: the data on {listed(suspects)} "
        "does not behave as the model assumes."
    )


def _advice(summary: Summary) -> str:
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
    if not (loss := summary["expected_loss"]):
        return ""
    goal = summary["outputs"][0]["output"]
    worths = [(loss - (row["loss_if_doubled"] or 0), _budget(row)) for row in summary["budgets"]]
    each = (f"{amount(summary, goal, worth, 2)} for {it}" for worth, it in sorted(worths)[::-1][:3])
    return f" Doubling would lower the expected loss by about {'; '.join(each)}."
