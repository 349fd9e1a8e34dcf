"""Hands out a table's values in the order of `time=`, one by one or as the totals of periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import Target
from sba_ray.adapters.table.clock import DAY, HOUR, LOCAL
from sba_ray.adapters.table.log.events import Events, Periods, events
from sba_ray.adapters.table.log.steps import is_tabulated, lacking, overlaps
from sba_ray.adapters.table.log.timeline import Axis, Place, Stamps, Timeline
from sba_ray.adapters.table.observations import Batch
from sba_ray.adapters.table.options import PERIODS, Options
from sba_ray.adapters.table.passes import Taken, rounded, values_of
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import bounds, calendar
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.continuous import MultivariateNormal
from sba_ray.model.families.empirical import Empirical
from sba_ray.model.families.family import Family
from sba_ray.model.source import Delivery, accepted, outside_support


class Rows(Stamps):
    """Stamps, and the `batches` that they came in."""

    def __init__(self, reader: Reader | QueryReader, family: Family) -> None:
        super().__init__(reader)
        self.family, self.batches = family, list[Batch]()

    def _forget(self) -> None:
        super()._forget()
        self.batches.clear()
        self.reader.tally.gaps.clear()

    def _stamps_of(self, taken: Taken) -> Array:
        self.batches += taken.batches
        return np.concatenate(
            [self.rows[:0], *(it.stamps for it in taken.batches if it.stamps is not None)]
        )


class Ordered(Axis):
    """With each time, its row's `values` and the `readings` of the site's clock."""

    def __init__(self, rows: Rows, stepped: bool) -> None:
        super().__init__(rows)
        self._rows, self._stepped, self._known = rows, stepped, (-1, -1)

    def update(self) -> None:
        rows, options = self._rows, self._options
        if self._known == (known := (rows.edition, len(rows.rows))):
            return
        # Rows with no value are put in order too, since they keep a table's columns in step.
        gaps, count = rows.reader.tally.gaps, len(rows.rows)
        stamps = np.concatenate([rows.rows, np.reshape([*gaps.values()], (-1, 4))])
        places = [it.place for it in rows.batches] + [place for place, _ in gaps]
        numbers = {place: number for number, place in enumerate(dict.fromkeys(places))}
        sizes = [len(it.rows) for it in rows.batches] + [1] * len(gaps)
        files = np.array([numbers[it] for it in places], int).repeat(sizes)
        try:
            self.events, readings = _placed(stamps, options)
            values = values_of(rows.batches, rows.family, options)
            values = np.ones(count) if options.stamped else values
            if options.period and values.dtype.kind not in "biuf":
                raise ValueError("period= adds up its values, and some are text")
            order = _order(self.events.times, files, stamps[:, 3])
            self.blanks: Array = (order < count).cumsum()[order >= count]
            self._unknown, order = readings[count:], order[order < count]
            if self._stepped if not options.period else is_tabulated(readings[:count], values):
                named = np.array(list(numbers), object)[files]
                order = self._once(order, readings, values, stamps, named)
                self.blanks = self.blanks[:0]
            elif options.period and len(numbers) > 1:
                again = overlaps(readings[order], values[order], files[order])
                order = self._without(again, order, readings)
        except ValueError as error:
            raise ProblemError(f"{rows.reader.origin}: {error}") from None
        self.values: Array = values[order]
        self.times, self.readings = self.events.times[order] + 0.0, readings[order]
        marks = self.times.view(np.uint64) % 4_294_967_291
        if len(order) and (plain := bounds.recorded(self.values)).dtype.kind in "biuf":
            marks *= 1 + rounded(plain.astype(float)).reshape(len(order), -1).sum(axis=1)
        self._sums, self._cut = np.append(np.uint64(0), marks % 4_294_967_291).cumsum(), None
        if options.period:
            self._numbers = np.unique(self.times // PERIODS[options.period])
        self._known = known

    def _without(self, again: Array, order: Array, readings: Array) -> Array:
        if again.any():
            self.events.notes.append(
                f"{again.sum():,} of its rows repeat another's time and values, and count once. "
                f"The first is of {_shown(readings[order[again.argmax()]])}"
            )
        return order[~again]

    def _once(
        self, order: Array, readings: Array, values: Array, stamps: Array, files: Array
    ) -> Array:
        """The rows of that `order` which give each time its one value."""
        import pandas as pd

        table = pd.DataFrame(bounds.recorded(values)[order]).assign(time=readings[order])
        order = self._without(table.duplicated().to_numpy(), order, readings)
        passes = pd.Series(readings[order]).groupby(readings[order]).cumcount().to_numpy()
        later, times = order[passes > 0], readings[order[passes > 0]]
        wrong = (passes[passes > 0] > 1) | ~_come_twice(times, self._options)
        if wrong.any():
            first, second = order[readings[order] == times[wrong.argmax()]][:2]
            apart = files[first] != files[second]
            rows = (f"row {stamps[i, 3]:.0f}" + f" of {files[i]}" * apart for i in (first, second))
            raise ValueError(
                f"{_shown(readings[first])} has different values in {' and '.join(rows)}. Pick one "
                'row for each time with where=, or add them up with period="day" or the like'
            )
        if len(later):
            self.events.notes.append(
                f"{_shown(times[0])} comes twice, as when the clocks go back. Such a time keeps "
                "its first value"
            )
        return order[passes == 0]

    def periods(self, since: float) -> Periods:
        """Without those whose totals lack some of their days or hours."""
        if self._cut is None:
            found, options = super().periods(-np.inf), self._options
            if options.period == "month":  # its peers begin and end on other weekdays
                whole = np.union1d(found.observed, found.partial)
                found = found._replace(observed=whole, partial=whole[:0])
            starts = self.events.readings(found.observed * PERIODS[str(options.period)], options)
            cut, holed = lacking(starts, self.readings, self.values, self._unknown, options)
            holes = found.observed[holed & ~cut]
            observed = found.observed[~(cut | holed)]
            if self._stepped:  # the hour that comes twice gives one value
                observed = observed[np.unique(starts[~(cut | holed)], return_index=True)[1]]
            partial = np.union1d(found.partial, found.observed[cut])
            idle = np.intersect1d(found.idle, observed)
            self._cut = -np.inf, Periods(observed, idle, found.unrecorded, partial, holes)
        return self._cut[1]


def _placed(stamps: Array, options: Options) -> tuple[Events, Array]:
    """The stamps on an axis, and as the site's clock showed them."""
    dated = clock.dated(stamps[:, :2], options.time_format)
    if (dated[:, 1] > LOCAL).any():
        raise ValueError(
            'its times have no date. If that has a column of its own, give both: ["date", "time"]'
        )
    readings = clock.readings(dated, options.tzinfo)
    if not options.period:
        return Events(clock.instants(dated, options.tzinfo)[0], [], [], True), readings
    if options.period == "hour" and not (readings % DAY).any() and np.diff(readings).any():
        raise ValueError('period="hour" needs times of day, as in time=["date", "hour"]')
    gaps = np.diff(np.unique(readings)) / PERIODS[options.period]
    if len(gaps) > 2 and 1.5 < gaps.min() > 0.8 * np.quantile(gaps, 0.75):
        raise ValueError(f"its rows come at steps longer than period={options.period!r}")
    return events(stamps, options), readings


def _order(times: Array, files: Array, rows: Array) -> Array:
    """Rows of one time stay as they stand, or in reverse if their file is newest first."""
    order = np.lexsort((rows, files))
    steps, within = np.diff(times[order]), np.diff(files[order]) == 0
    trends = np.bincount(files[order][1:], np.sign(steps) * within, files.max(initial=0) + 1)
    return np.lexsort((np.where(trends[files] < 0, -rows, rows), files, times))


def _come_twice(readings: Array, options: Options) -> Array:
    """Whether the clocks went back just then. With no zone: early on a Sunday of autumn, in
    either hemisphere."""
    if options.tzinfo:
        stamps = np.column_stack([readings, np.full(len(readings), LOCAL)])
        return np.asarray(np.less(*clock.instants(stamps, options.tzinfo)))
    months = clock.to_seconds(readings).astype("M8[M]").astype(int) % 12 + 1
    hours = (readings - 3 * DAY) % (7 * DAY) // HOUR
    return np.isin(months, (3, 4, 9, 10, 11)) & np.isin(hours, (1, 2, 3))


def _shown(reading: float) -> str:
    return calendar.shown(clock.to_seconds(np.array([reading]))[0])


class Dated(Timeline):
    _axis: Ordered

    def __init__(self, reader: Reader | QueryReader) -> None:
        super().__init__(reader)
        self._family: Family | None = None

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        if family != self._family:
            # It is the totals that must suit the family, and not the rows: those may be refunds.
            typed = Target.of(family).numeric is None and not self.options.stamped
            plain = Empirical() if typed else MultivariateNormal()
            rows = Rows(self._stamps.reader, plain if self.options.period else family)
            self._family, self._stamps, self._axis = family, rows, Ordered(rows, family.stepped)
        return super().read(count, cursor, family)

    def _take(
        self, place: Place, passed: int, count: int | None, family: Family, said: list[str]
    ) -> Delivery:
        if self.options.period:
            return super()._take(place, passed, count, family, said)
        axis = self._axis
        end = passed + len(values := axis.values[passed:][:count].copy())
        if len(values):
            place.until = axis.times[end - 1].item()
            place.ties = int(end - axis.times.searchsorted(place.until))
        whole = count is None and not (passed or self.options.follow)
        blanks = axis.blanks[(axis.blanks >= passed) & (axis.blanks < end + whole)] - passed
        taken = Delivery(values, times=clock.to_seconds(axis.readings[passed:end]))
        return replace(taken, blanks=tuple(blanks.tolist())) if self.options.single else taken

    def _of_periods(self, numbers: Array, starts: Array, ends: Array, family: Family) -> Array:
        rows, width = self._axis.values, 1 if self.options.stamped else len(self.options.columns)
        totals = np.array([rows[a:b].sum(axis=0) for a, b in zip(starts, ends, strict=True)])
        totals = totals.reshape(-1, *[width] * (width > 1 or family.vector))
        if len(totals) and not (taken := accepted(family, totals)).all():
            name = str(self.options.period)
            at = self._axis.events.shown(numbers[taken.argmin()] * PERIODS[name], self.options)
            reason = outside_support(family, totals[taken.argmin()])
            raise ProblemError(f"{self.origin}, the total of the {name} from {at}: {reason}")
        return totals
