"""Warns when observations do not look like independent draws from their family.

A finding needs an effect that is both large enough to matter and larger than chance gives. Chance
is simulated, by shuffling the data or drawing from its fit, so any family and any sample size work.
"""

import zlib

import numpy as np

from sba_ray.method.judge.diagnostics import arrivals, censored, order, shape, source
from sba_ray.method.judge.diagnostics.chance import FEWEST, Chance, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import exact, is_censored
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Empirical, Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.features import digests
from sba_ray.model.observations import texts

__all__ = ["Finding", "diagnose"]


def diagnose(
    family: Family, values: Array, *, places: Array | None = None, among: int = 1
) -> list[Finding]:
    """What is wrong with taking `values`, in order of arrival, as independent draws from `family`.

    Args:
        values: They must lie in the family's support.
        places: Where each stands among all the observations, and then the number of those, if
            these are only some.
        among: How many inputs are being checked. They share one allowance for false alarms.
    """
    if is_censored(values):  # open cases are the latest, so their order would look like a drift
        return source.findings(exact(values)) or censored.findings(family, values)
    if isinstance(family, Resampled):
        values = family.convert(values)
    else:
        values = np.asarray(values, float) if family.numeric else texts(values)
    if isinstance(family, Empirical) and len(values) and not np.ptp(digests(values)):
        return [_CONSTANT]
    found = arrivals.findings(family, values) if isinstance(family, Arrivals) else []
    if len(values) < FEWEST:
        return found
    if spoilt := source.findings(values):  # every other finding would only follow from it
        return spoilt
    # Repeatable, yet no one unlucky set of trials raises the false alarms of a whole sample size.
    content = digests(values) if values.dtype.kind in "TO" else values
    chance = Chance(np.random.default_rng(zlib.crc32(content.tobytes())), among)
    places = np.arange(len(values) + 1) if places is None else places
    with np.errstate(all="ignore"):
        return [
            *found,
            *shape.findings(family, values, chance),
            *order.findings(family, values, places, chance),
        ]


_CONSTANT = Finding(
    "constant",
    "All the observations are the same, so the input is simulated as a constant, and "
    "the confidence is held down.",
    "If it can vary, gather data until it has.",
)
