"""Warns when observations do not look like independent draws from their family.

A finding needs an effect that is both large enough to matter and larger than chance gives. Chance
is simulated, by shuffling the data or drawing from its fit, so any family and any sample size work.
"""

import zlib

import numpy as np

from sba_ray.method.judge.diagnostics import order, shape, source
from sba_ray.method.judge.diagnostics.chance import FEWEST, Chance, Finding
from sba_ray.model.arrays import Array
from sba_ray.model.families.empirical import Empirical, Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.features import digests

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
    if isinstance(family, Resampled):
        values = family.convert(values)
    else:
        values = np.asarray(values, dtype=float if family.numeric else str)
    if isinstance(family, Empirical) and len(values) and not np.ptp(digests(values)):
        return [_CONSTANT]
    if len(values) < FEWEST:
        return []
    if spoilt := source.findings(values):  # every other finding would only follow from it
        return spoilt
    # Repeatable, yet no one unlucky set of trials raises the false alarms of a whole sample size.
    content = digests(values) if values.dtype == object else values
    chance = Chance(np.random.default_rng(zlib.crc32(content.tobytes())), among)
    places = np.arange(len(values) + 1) if places is None else places
    with np.errstate(all="ignore"):
        return [
            *shape.findings(family, values, chance),
            *order.findings(family, values, places, chance),
        ]


_CONSTANT = Finding(
    "constant",
    "All the observations are the same, so the input is simulated as a constant, and "
    "the confidence is held down.",
    "If it can vary, gather data until it has.",
)
