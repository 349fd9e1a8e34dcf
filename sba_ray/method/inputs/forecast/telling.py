"""What a result says and shows of a forecast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sba_ray.method.inputs.forecast.forecasting import Forecasting
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import DAY, Calendar, shown, weekdays
from sba_ray.model.result.summary import FAN, ForecastRow
from sba_ray.model.result.wording import figure, listed

_WEEKDAYS = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
_COLUMNS, _STEPS, _PATHS = 6, 400, 400
"""The most that a fan has."""
_GAPS = 0.1
"""From this share of missing steps on, they may be zeros that were not written down."""


def row(forecasting: Forecasting, s: int) -> ForecastRow:
    family, timed = forecasting.family, forecasting.timed[s]
    part, calendar = next(it for it in family.columns if it.input == s), timed.calendar
    steps = min(max(forecasting.horizon, forecasting.cycle.length), _STEPS)
    paths = replace(family.forecast, dated=True).paths(steps, _PATHS)[0][..., part.columns]
    fan = np.quantile(paths.reshape(steps, _PATHS, -1)[..., :_COLUMNS], FAN, axis=1)
    recent = timed.places > timed.places[-1] - min(max(3 * steps, 60), _STEPS)
    return ForecastRow(
        begins=shown(calendar.origin) if calendar else None,
        seconds=calendar.seconds if calendar else None,
        typical=not family.forecast.dated,
        steps=forecasting.steps or None,
        found=list(dict.fromkeys(name for it in forecasting.columns[s] for name in it.found)),
        places=timed.places[recent].tolist(),
        recent=timed.table[recent, :_COLUMNS].T.tolist(),
        fan=fan.transpose(2, 0, 1).tolist(),
    )


def ways(forecasting: Forecasting, s: int) -> Iterator[str]:
    """What follows "it is drawn", for each thing that the user may not expect."""
    (places, _, later, calendar), columns = forecasting.timed[s], forecasting.columns[s]
    unit, cleaned = calendar.name if calendar else "step", [it.cleaned for it in columns]
    closed = np.all([it.closed for it in cleaned], axis=0)
    span = np.arange(places[0], places[-1] + 1)

    def counted(count: int) -> str:
        return f"{count:,} {unit}{'s' * (count != 1)}"

    def some(at: Array) -> str:
        first = shown(calendar.times(at)[0]) if calendar else f"row {at[0] - places[0] + 1:,}"
        return f"{counted(len(at))} ({'the first ' * (len(at) > 1)}{first})"

    if not forecasting.family.forecast.dated:
        level = figure(columns[0].present()[0], 3)
        yield f"at its present level of {level} arrivals, since its traffic changes with time"
    elif closed.any():
        yield f"as 0 {_when(closed, calendar)}, which it takes for closed"
    if (lacking := forecasting.cycle.lacking(len(span))) and forecasting.family.forecast.dated:
        yield f"without {' or '.join(lacking)}, which {counted(len(span))} cannot show"
    if len(slips := np.unique(np.concatenate([it.slips for it in cleaned]))):
        yield f"without {some(slips)} far beyond all others, which as_given=True would keep"
    if len(closures := np.unique(np.concatenate([it.closures for it in cleaned]))):
        yield f"without {some(closures)} of zeros, which it takes for a closure"
    if len(missing := np.setdiff1d(span[~closed[span % len(closed)]], places)) > _GAPS * len(span):
        yield f"as if {some(missing)} with no row were unknown, and not 0"
    if later:
        yield f"without the {counted(later)} of data from begins on"


def _when(closed: Array, calendar: Calendar | None) -> str:
    if not calendar:
        return f"at {closed.sum()} of every {len(closed)} steps"
    if calendar.seconds != DAY:
        return f"for {closed.sum():,} of a week's {len(closed):,} {calendar.name}s"
    days = sorted(weekdays(calendar.times(np.flatnonzero(closed))))
    return f"on {listed([_WEEKDAYS[it] for it in days])}"
