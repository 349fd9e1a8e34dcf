"""What is assumed where observations are only bounds, and whether a named family suits them."""

import numpy as np

from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.judge.diagnostics.chance import FEWEST, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import exact
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.kaplan_meier import KaplanMeier

_MATTERS = 0.05
"""Both as a distance between distribution functions, and as the weight of an unseen tail."""
_KOLMOGOROV = 1.3
"""Over √n, about the distance that a right family's own fit exceeds once in a thousand times."""


def findings(family: Family, values: Array) -> list[Finding]:
    estimate, seen = KaplanMeier.of(values), exact(values)
    if isinstance(family, Resampled):
        return _completions(estimate, values["value"])
    if len(seen) < FEWEST:
        return []
    # Near its ends the estimate rests on few observations. Its steps forgive rounding.
    low, high = np.quantile(seen, [0.05, 0.9])
    within = (low <= estimate.values) & (estimate.values <= high)
    fitted = family.law(Fitter({"": family}, [values]).inputs.params(0)).cdf(
        estimate.values[within]
    )
    upto = estimate.cumulative[within]
    distance = np.maximum(fitted - upto, upto - estimate.weights[within] - fitted).max(initial=0)
    if distance < max(_MATTERS, _KOLMOGOROV / len(seen) ** 0.5):
        return []
    return [
        Finding(
            "fit",
            f"{family.name} fits poorly: it is up to {100 * distance:.0f} percentage points from "
            "the Kaplan–Meier estimate.",
            "Use sba.Empirical(), which draws from that estimate.",
        )
    ]


def _completions(estimate: KaplanMeier, recorded: Array) -> list[Finding]:
    found = []
    if estimate.above:
        large = estimate.above >= _MATTERS
        found.append(
            Finding(
                "unseen tail" if large else "bounds",
                f"{100 * estimate.above:.2g}% of the Kaplan–Meier estimate lies beyond the last "
                f"event, and is only known to be above the bound {recorded.max():.6g}. It is drawn "
                "from an exponential tail, at the rate of the last events.",
                "If those values matter, follow cases for longer, or name a family." * large,
            )
        )
    if estimate.below:
        how = "evenly between 0 and that" if recorded.min() >= 0 else "as that bound"
        found.append(
            Finding(
                "bounds",
                f"{100 * estimate.below:.2g}% of the values are only known to be below the bound "
                f"{recorded.min():.6g}. They are drawn {how}.",
                "",
            )
        )
    return found
