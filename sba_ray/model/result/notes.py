"""What there is to say of a result beyond its verdict, by topic."""

from sba_ray.model.calendar import step_name
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.rivals import UNSURE, nearest_first, rivals
from sba_ray.model.result.summary import (
    GainRow,
    Summary,
    asked,
    has_chances,
    has_margins,
    is_exact,
    is_simple,
)
from sba_ray.model.result.wording import (
    amount,
    figure,
    interval,
    listed,
    name_of,
    percent,
    roughly,
    rounded,
    span,
    unit_of,
)

_MOST_CHANGES = 3


def of(summary: Summary) -> dict[str, str]:
    others, sound = rivals(summary), "unmended" not in summary
    found = {
        "period": _periods(summary),
        "inputs": _changes(summary),
        "guarantee": _guarantee(summary),
        "choice": others.reasons() * (len(summary["selected"]) == 1 and not is_simple(summary)),
        "limits": _safety(summary) * sound,
        "rivals": (others.doubts() + _margins(summary)) * sound,
        "search": others.remarks(),
    }
    return {topic: " ".join(said) for topic, said in found.items() if said}


def outcome(summary: Summary) -> str:
    """Of a single choice, in the first output of the question that varies."""
    best = summary["best_index"]
    for row in asked(summary) * (len(summary["selected"]) == 1):
        if ends := span(row["outcome_low"][best], row["outcome_high"][best]):
            name = f" of {row['output']}" * (row["output"] != UNNAMED)
            ends += unit_of(summary, row["output"])
            return f"Nine times in ten, one real outcome{name} should be from {ends}."
    return ""


def change(summary: Summary, row: GainRow) -> str:
    name, by = row["output"], row["difference"]
    subject = "the mean" if name == UNNAMED else name
    if not (by or row["low"] < row["high"]) or by != by:
        return f"{subject} is {'the same' if by == by else 'undefined'}"
    low, high = sorted(it if by >= 0 else -it for it in (row["low"], row["high"]))
    size = rounded(abs(by), low, high) + unit_of(summary, name)
    return f"{subject} is {'higher' if by >= 0 else 'lower'} by {size}{interval(low, high)}"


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
    said = [f"The input {it} is scaled by {by:g}." for it, by in summary.get("scales", {}).items()]
    said += [f"The input {it['input']} is drawn {it['drawn']}." for it in changed[:_MOST_CHANGES]]
    rest = [row["input"] for row in changed[_MOST_CHANGES:]]
    return said + [f"The data has also changed the draws of {listed(rest)}."] * bool(rest)


def _margins(summary: Summary) -> list[str]:
    """Where an answer of several claims is less sure, or surer, than a reader would expect."""
    if is_simple(summary):
        return []
    said = []
    if summary["confidence"] < UNSURE and not (has_margins(summary) or has_chances(summary)):
        said.append("If near ties do not matter, indifference and tolerance can say so.")
    if exact := [row["output"] for row in asked(summary) if is_exact(row)]:
        said.append(f"Taken as exact, since it never varied within a design: {listed(exact)}.")
    return said


def _safety(summary: Summary) -> list[str]:
    """The design that might do for less or, if the choice is near a limit, the one that is safe."""
    best, goal = summary["best_index"], summary["outputs"][0]
    chances, said = summary.get("feasible_chances", []), list[str]()
    if has_chances(summary) and len(summary["selected"]) == 1:
        said.append(f"The choice is {percent(chances[best])} sure to keep the limits.")
    if not (other := summary.get("alternative")):
        return said
    name, chance = name_of(summary, other["design"]), percent(chances[other["design"]])
    apart = abs(goal["mean"][other["design"]] - goal["mean"][best])
    price = amount(summary, goal["output"], apart, 4 if is_exact(goal) else 2)
    price = f"in {goal['output']} by {price}"
    if not has_chances(summary):
        return [f"The safe fallback is {name} ({chance} sure), which is worse {price}."]
    saving = f", and would be better {price}" * bool(summary["selected"])
    return [*said, f"The design {name} might do{saving}, but is only {chance} sure."]


def _level(summary: Summary) -> str:
    return f"{100 * summary['guarantee']['level']:.6g}%"


def guaranteed(summary: Summary) -> str:
    """Empty unless a guarantee has been met."""
    if not ("guarantee" in summary and summary["guarantee"]["met"]):
        return ""
    return f"Guaranteed at {_level(summary)}, whatever the true means are: {_promise(summary)}."


def for_the_guarantee(summary: Summary) -> str:
    """The next step, if one was asked for and has not been met."""
    if not (terms := summary.get("guarantee")) or terms["met"]:
        return ""
    if terms["obstacle"]:
        how = "out of reach" if summary.get("status") == "unreachable" else "held back"
        return f"The {_level(summary)} guarantee is {how}: {terms['obstacle'].split('. ')[0]}."
    said = f"The {_level(summary)} guarantee has not been reached."
    if needed := terms["stages_needed"]:
        said += f" It may take about {roughly(needed)} more stage{'s' * (needed > 1)}."
    return said


def _guarantee(summary: Summary) -> list[str]:
    if not (terms := summary.get("guarantee")):
        return []
    rest, shortlist = (terms["obstacle"] or "").partition(". ")[2], summary["shortlist"]
    said = [_assumed(summary)] if terms["met"] else [f"{rest}."] * bool(rest)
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
    lenient = any(limit["tolerance"] for limit in limits)
    if not summary["selected"]:
        return "no design keeps the limits" + " by more than their tolerance" * lenient
    beaten = f"no {'feasible ' * bool(limits)}design that is left out is better"
    beaten += f" by more than {figure(margin)}" * bool(margin)
    kept = f"the limits are kept{' within their tolerance' * lenient}, and "
    return kept * bool(limits) + beaten
