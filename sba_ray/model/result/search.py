"""What the verdict says of a search: what its confidence covers, and where to look further."""

from sba_ray.model.result.summary import Summary, is_simple, outputs, selected
from sba_ray.model.result.wording import amount, in_words, listed

_UNSURE = 0.5


def among(summary: Summary) -> str:
    """What follows a claim to be the best."""
    count = len(summary["designs"])
    return f" among the {count:,} design{'s' * (count > 1)} tried" * ("search" in summary)


def sentences(summary: Summary) -> list[str]:
    if not (search := summary.get("search")):
        return []
    said = _of_the_choice(summary) if selected(summary) else []
    if failures := search["failures"]:
        names = [in_words(row["design"], row["label"]) for row in failures]
        said.append(
            f"The simulator failed on {len(names):,} design{'s' * (len(names) > 1)}, taken as "
            f"infeasible: {listed(names[:1], len(names))}. The first cause: {failures[0]['cause']}."
        )
    return said


def _of_the_choice(summary: Summary) -> list[str]:
    search, goal = summary["search"], outputs(summary)[0]["output"]
    said = [
        f"Its figures come from {search['fresh']:,} fresh replications, run after the search."
        if search["fresh"]
        else "It is not yet confirmed by fresh replications, so its figures may flatter it."
    ]
    if search["modelled"]:
        said.append(
            "Most rivals ran only a few times, so the confidence draws on a fitted surface."
        )
    if summary["confidence"] < _UNSURE and not summary["indifference"] and is_simple(summary):
        said.append("Many are all but tied, so go by the expected loss, or give an indifference.")
    if search["improving"]:
        gain = amount(summary, goal, search["late_gain"], 2)
        said.append(f"The search was still improving: its last third gained about {gain}.")
    else:
        said.append("The search was no longer clearly improving in its last third.")
    said[-1] += " A design that was not tried may be better."
    sides = [(row["factor"], row["side"]) for row in search["bounds"]]
    if ends := [f"the {side} bound of {name}" for name, side in sides if side != "where"]:
        said.append(f"The choice lies on {listed(ends)}, so a wider space may hold a better one.")
    if edges := [name for name, side in sides if side == "where"]:
        said.append(f"It lies on the edge of what where allows, in {listed(edges)}.")
    return said
