"""Whether a published summary suits its family, and the observations that were added to it."""

import numpy as np

from sba_ray.method.judge.diagnostics.chance import FEWEST, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import is_censored
from sba_ray.model.families.family import Family
from sba_ray.model.published import Published

_VARIANCE_RATIO = 1.25
_SCORE = 3.3
"""Standard errors, which chance exceeds once in a thousand times."""


def findings(family: Family, published: Published, values: Array) -> list[Finding]:
    found, theta = [], family.matching(published.mean, published.sd)
    variance = float(np.ravel(family.covariance(theta))[0]) if len(theta) == 1 else 0.0
    if published.sd and variance:
        ratio = published.sd**2 / variance
        if abs(np.log(ratio)) > max(np.log(_VARIANCE_RATIO), _SCORE * (4 / published.n) ** 0.5):
            found.append(
                Finding(
                    "fit",
                    f"The published deviation is {published.sd:.4g}, but {family.name} with that "
                    f"mean has {variance**0.5:.4g}, and is simulated so.",
                    "Name a family with two parameters, such as sba.Gamma() or, for counts that "
                    "vary more, sba.NegativeBinomial().",
                )
            )
    if len(values) >= FEWEST and not is_censored(values):
        spread = max(published.sd**2 if published.sd else variance, float(values.var(ddof=1)))
        error = (spread / published.n + spread / len(values)) ** 0.5
        if abs(values.mean() - published.mean) > _SCORE * error:
            found.append(
                Finding(
                    "drift",
                    f"Its {len(values):,} observations have a mean of {values.mean():.4g}, unlike "
                    f"the published {published.mean:.4g}, and the fit lies between the two.",
                    "If they are of the place that you decide for, leave out history=.",
                )
            )
    return found
