"""What a choice gains, what a mistake would cost and what safety costs, in the user's units."""

from sba_ray.model.question import UNNAMED
from sba_ray.model.result.summary import GainRow, Summary, has_chances, outputs, selected
from sba_ray.model.result.wording import amount, figure, name_of, percent

_MOST_GAINS = 4
_NEGLIGIBLE = 0.999
"""From this confidence on, a mistake is not worth a sentence."""


def gains(summary: Summary) -> list[str]:
    """Against the baseline, in the first few outputs."""
    if not (baseline := summary.get("baseline")) or not selected(summary):
        return []
    if baseline["design"] == summary["best_index"]:
        return ["That is the baseline, so there is nothing to change."]
    changes = [_change(summary, row) for row in baseline["gains"][:_MOST_GAINS]]
    whose = f", for {name_of(summary, summary['best_index'])}" * (len(selected(summary)) > 1)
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


def loss(summary: Summary) -> list[str]:
    expected = summary.get("expected_loss")
    if not expected or (summary["confidence"] >= _NEGLIGIBLE and not summary["indifference"]):
        return []
    goal, chances = outputs(summary)[0]["output"], summary["chances"]
    said = f"The expected loss is {amount(summary, goal, expected, 2)}"
    wrong = 1 - chances[summary["best_index"]]
    if len(selected(summary)) > 1 or wrong < 1 - _NEGLIGIBLE:
        return [f"{said}."]
    return [f"{said}: a mistake would cost about {amount(summary, goal, expected / wrong, 2)}."]


def safety(summary: Summary) -> list[str]:
    """The design that might do for less or, if the choice is near a limit, the one that is safe."""
    if not (other := summary.get("alternative")):
        return []
    design, goal, chances = other["design"], outputs(summary)[0], summary["feasible_chances"]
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
    saving = f", and would be better in {goal['output']} by {price}" * bool(selected(summary))
    return [f"The design {name} might do{saving}, but is only {chance} sure. {settle}"]
