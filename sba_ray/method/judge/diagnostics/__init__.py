"""Finds where observations do not look like independent draws from their family.

A finding needs an effect that is both large enough to matter and larger than chance gives. A fit's
chance is simulated by drawing from it, so any family and any sample size work.
"""

import zlib

import numpy as np

from sba_ray.method.inputs.record import Course
from sba_ray.method.judge.diagnostics import arrivals, censored, order, shape, source
from sba_ray.method.judge.diagnostics.chance import FEWEST, LATER, LEVEL, Chance, Finding
from sba_ray.method.judge.diagnostics.changes import UNDATED
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import exact, is_censored
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.empirical import Empirical, Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.families.features import digests
from sba_ray.model.observations import texts

__all__ = ["Finding", "diagnose", "examine"]

_LATER_SHAPE = 0.4
"""In place of `LATER`. The smallest misfits that matter are beyond chance in a large sample."""


def diagnose(family: Family, values: Array) -> list[Finding]:
    """What is wrong with taking `values`, in order of arrival, as independent draws from `family`.

    They must lie in its support.
    """
    if isinstance(family, Resampled):
        values = family.convert(values)
    elif not is_censored(values):
        values = np.asarray(values, float) if family.numeric else texts(values)
    with np.errstate(all="ignore"):
        return examine(family, Course.of(values), LEVEL)[0]


def examine(
    family: Family, course: Course, level: float, later: bool = False, dates: Array = UNDATED
) -> tuple[list[Finding], order.Order | None]:
    """The findings at this level for each test, and what is known of their order, if anything."""
    values = course.values
    if is_censored(values):  # open cases are the latest, so their order would look like a drift
        return source.findings(exact(values)) or censored.findings(family, values), None
    if isinstance(family, Empirical) and len(values) and not np.ptp(digests(values)):
        return [_CONSTANT], None
    found = arrivals.findings(family, values) if isinstance(family, Arrivals) else []
    if len(values) < FEWEST:
        return found, None
    if spoilt := source.findings(values):  # every other finding would only follow from it
        return spoilt, None
    # The same in any units, yet no one unlucky set of trials serves a whole sample size.
    content = digests(values) if values.dtype.kind in "TO" else values.argsort(0, kind="stable")
    chance = Chance(np.random.default_rng(zlib.crc32(content.tobytes())), level)
    in_time, of_shape = (chance._replace(level=level * it**later) for it in (LATER, _LATER_SHAPE))
    seen = order.examine(family, course, in_time, dates)
    return [*found, *shape.findings(family, seen.now.values, of_shape), *seen.findings], seen


_CONSTANT = Finding(
    "constant",
    "All the observations are the same, so the input is simulated as a constant, and "
    "the confidence is held down.",
    "If it can vary, gather data until it has.",
)
