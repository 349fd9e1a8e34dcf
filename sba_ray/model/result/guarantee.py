"""What is guaranteed and what is not, in words."""

import numpy as np

from sba_ray.model.result.designs import column
from sba_ray.model.result.summary import LimitRow, Summary, is_simple, outputs, selected
from sba_ray.model.result.wording import about, figure, listed, name_of


def sentences(summary: Summary) -> list[str]:
    """None unless a guarantee was asked for."""
    if not (asked := summary.get("guarantee")):
        return []
    level = f"{100 * asked['level']:.6g}%"
    if asked["met"]:
        said = [f"Guaranteed at {level}, whatever the true means are: {_promise(summary)}."]
        said.append(_assumed(summary))
    elif asked["obstacle"]:
        how = "out of reach" if summary.get("status") == "unreachable" else "held back"
        said = [f"The {level} guarantee is {how}: {asked['obstacle']}."]
    else:
        said = [f"The {level} guarantee has not been reached."]
        if needed := asked["stages_needed"]:
            said.append(f"It may take about {about(needed)} more stage{'s' * (needed > 1)}.")
    designs, shortlist = summary["designs"], summary["shortlist"]
    if len(selected(summary)) < len(shortlist) < len(designs):
        nearest = np.take(shortlist, column(designs, "gap")[shortlist].argsort(kind="stable")[:9])
        names = listed([name_of(summary, i) for i in nearest], len(shortlist))
        what = "very best is" if is_simple(summary) else "true answer is"
        said.append(f"At that level the {what} on a shortlist of {len(shortlist):,}: {names}.")
    return said


def _assumed(summary: Summary) -> str:
    assumed = "that no large, rare event has gone unseen"
    if rows := summary["inputs"]:
        named = any(not row["family"].startswith(("Empirical", "Arrivals")) for row in rows)
        assumed = f"that the data is typical{', that its families fit,' * named} and {assumed}"
    return f"The guarantee is asymptotic. It assumes {assumed}."


def _promise(summary: Summary) -> str:
    amount = summary["indifference"]
    if is_simple(summary):
        return f"it is within {figure(amount)} of the best" if amount else "it is the best"
    limits = [limit for row in outputs(summary) for limit in row["limits"]]
    if not selected(summary):
        return "no design keeps the limits" + " by more than their tolerance" * _lenient(limits)
    beaten = f"no {'feasible ' * bool(limits)}design that is left out is better"
    beaten += f" by more than {figure(amount)}" * bool(amount)
    kept = f"the limits are kept{' within their tolerance' * _lenient(limits)}, and "
    return kept * bool(limits) + beaten


def _lenient(limits: list[LimitRow]) -> bool:
    return any(limit["tolerance"] for limit in limits)
