"""A summary in plain words, the same in the terminal, a notebook and the report."""

from typing import NamedTuple

import numpy as np

from sba_ray.model.result import advice, notes
from sba_ray.model.result.rivals import rivals
from sba_ray.model.result.summary import Summary, broken, has_chances, has_margins, is_simple
from sba_ray.model.result.wording import (
    amount,
    bound,
    estimate,
    figure,
    is_negligible,
    listed,
    name_of,
    percent,
)

_SURE = 0.975
"""A chance from which its failing is not what a reader need hear first."""
_REMEDIES = {
    "source": "Its source must be mended first",
    "published": "A published summary has no observations to draw from instead",
    "procedure": "This procedure draws as it was published; the default follows the data",
    "read": "The simulator reads its parameters; let it use rep.draw, which follows the data",
    "stages": "With more stages, the run will begin again and follow the data",
}


class Verdict(NamedTuple):
    """The choice, and a line for each of a manager's questions. One with no answer is empty."""

    choice: str
    gain: str
    sureness: str
    risk: str
    next_step: str


def of(summary: Summary) -> Verdict:
    choice, gain = _choice(summary), _gain(summary)
    if rows := summary.get("unmended"):
        names = listed([row["input"] for row in rows])
        unsure = (
            f"No confidence can be given, since the data on {names} is not as it was simulated."
        )
        return Verdict(choice, gain, unsure, "", f"{_REMEDIES[rows[0]['cause']]}.")
    next_step = rivals(summary).next_step() or notes.for_the_guarantee(summary)
    sureness = notes.guaranteed(summary) or _sureness(summary)
    return Verdict(choice, gain, sureness, _risk(summary), next_step or advice.next_step(summary))


def sentences(summary: Summary) -> list[str]:
    """The verdict's lines, and then the notes."""
    return [*filter(None, of(summary)), *notes.of(summary).values()]


def _choice(summary: Summary) -> str:
    count, wanted = len(summary["selected"]), summary.get("select", 1)
    if not count and has_chances(summary) and not broken(summary, summary["best_index"]):
        return "No design is sure enough to keep the limits."
    if not count:
        tried = rivals(summary).tried
        return f"No design{tried and ' that was'}{tried} is feasible."
    names = listed([name_of(summary, i) for i in summary["selected"][:9]], count)
    if count < wanted:
        return f"Only {count:,} of the {wanted:,} designs asked for can be chosen: {names}."
    if count > 1:
        return f"Choose {'among ' * (count > wanted)}these {count:,} designs: {names}."
    return f"Choose {names}."


def _gain(summary: Summary) -> str:
    best, baseline, goal = summary["best_index"], summary.get("baseline"), summary["outputs"][0]
    if not summary["selected"]:
        misses = [
            f"its {estimate(summary, row, best)}, and must be {bound(limit)}"
            for row, limit in broken(summary, best)
        ]
        return f"The nearest miss is {name_of(summary, best)}: {misses[0]}." if misses else ""
    if baseline and baseline["design"] == best:
        return "That is the baseline, so there is nothing to change."
    if baseline:
        whose = f"for {name_of(summary, best)}, " * (len(summary["selected"]) > 1)
        change = notes.change(summary, baseline["gains"][0])
        return f"Against the baseline ({name_of(summary, baseline['design'])}), {whose}{change}."
    if len(summary["selected"]) > 1:
        return rivals(summary).reasons()[-1]
    return f"Its {estimate(summary, goal, best)}{rivals(summary).lead()}."


def _sureness(summary: Summary) -> str:
    margin, among = summary["indifference"], rivals(summary).among
    if is_simple(summary):
        claim = f"that it is {f'within {figure(margin)} of ' * bool(margin)}the best{among}"
    else:
        single = len(summary["selected"]) == 1 and "feasible_chances" in summary
        claim = (
            f"that it is the best{among} to keep the limits" if single else "in the whole answer"
        )
        claim += ", within the margins allowed" * has_margins(summary)
    if is_simple(summary) and len(summary["designs"]) == 1:
        return ""
    said = f"Confidence {claim}: {percent(summary['confidence'])} (an estimate)."
    if not (loss := summary["expected_loss"]) or is_negligible(summary):
        return said
    return f"{said} The expected loss is {amount(summary, summary['outputs'][0]['output'], loss)}."


def _risk(summary: Summary) -> str:
    """The gravest: to the confidence itself, then of breaking a limit, then of a better design."""
    if suspects := [row["input"] for row in summary["inputs"] if row.get("findings")]:
        return caution(suspects)
    if doubts := summary["doubts"]:
        return f"Caution: {doubts[0].split('. ')[0].split(', and the confidence')[0]}."
    best, single = summary["best_index"], len(summary["selected"]) == 1
    keeping = summary["feasible_chances"][best] if "feasible_chances" in summary else 1.0
    if single and keeping < _SURE:
        said = f"It has a chance of {percent(1 - keeping)} to break a limit."
        if has_chances(summary) or not (other := summary.get("alternative")):
            return said
        return f"{said} The safe fallback is {name_of(summary, other['design'])}."
    return rivals(summary).risk() or (_mistake(summary) if single else "") or notes.outcome(summary)


def _mistake(summary: Summary) -> str:
    chances, best = (
        np.array(summary.get("chances", [1.0] * len(summary["designs"]))),
        summary["best_index"],
    )
    if not (loss := summary["expected_loss"]) or chances[best] >= _SURE or is_negligible(summary):
        return ""
    price = amount(summary, summary["outputs"][0]["output"], loss / (1 - chances[best]))
    chances[best] = 0
    if "search" in summary or not chances.any():
        return f"If another is better, the mistake would cost about {price}."
    rival, chance = name_of(summary, int(chances.argmax())), percent(chances.max())
    return f"The likeliest to be better is {rival} ({chance}). A mistake would cost about {price}."


def caution(suspects: list[str]) -> str:
    """What stands beside the decision if these inputs have findings."""
    return (
        f"Treat the confidence with caution: the data on {listed(suspects)} "
        "does not behave as the model assumes."
    )
