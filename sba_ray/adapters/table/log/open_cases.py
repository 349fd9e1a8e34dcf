"""Gives each case that has no end its age when the log ends."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.cells import OPEN, CellError
from sba_ray.adapters.table.columns import Moments
from sba_ray.adapters.table.log.memory import Stamps
from sba_ray.adapters.table.options import Options
from sba_ray.adapters.table.query_reader import QueryReader
from sba_ray.adapters.table.reader import Reader
from sba_ray.model import bounds
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.family import Family
from sba_ray.model.source import Delivery


class OpenCases:
    """Reads durations. `opened` makes a reader of the same table."""

    def __init__(self, opened: Callable[[Options], Reader | QueryReader], options: Options) -> None:
        self._reader = opened(options)
        self.origin, self.options = self._reader.origin, options
        stamped = replace(options, duration=False, as_of=None, censored={}, interarrival=True)
        self._columns = [Stamps(opened(replace(stamped, columns=(it,)))) for it in options.columns]
        self._as_of = None
        if options.as_of is not None:
            try:
                self._as_of = Moments(options, ".", 0)([options.as_of])
            except CellError as error:
                raise ProblemError(f"Table: as_of must be a timestamp: {error.reason}") from None

    def read(self, count: int | None, cursor: Any, family: Family) -> Delivery:
        delivery = self._reader.read(count, cursor, family)
        values = delivery.values
        if not (bounds.is_censored(values) and (unended := values["bound"] == OPEN).any()):
            return delivery
        if (stamps := self._as_of) is None:
            for column in self._columns:
                column.update()
            stamps = np.concatenate([column.rows[:, :2] for column in self._columns])
        instants = clock.instants(stamps, self.options.tzinfo)[0]
        ages = (instants.max() - values["value"][unended]) / self.options.microseconds
        if (ages < 0).any():
            raise ProblemError(f"{self.origin} has an open case that began after as_of=")
        values["value"][unended], values["bound"][unended] = ages, bounds.ABOVE
        reading, kind = stamps[instants.argmax()]
        end = f", {clock.shown(reading)}" * bool(kind <= clock.LOCAL)
        said = (
            f"{self.origin}: cases with no end are read as still open at the log's last time{end}. "
            "If it was exported at another time, give as_of="
        )
        return replace(delivery, notes=delivery.notes + (said,) * (self._as_of is None))
