"""The ways in which steps are alike by their place in the week and the year."""

from typing import NamedTuple

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.calendar import DAY, WEEK, YEAR, Calendar, weekdays

SEASON = "the year's season"


class Cycle(NamedTuple):
    """Places count from the first step that is drawn."""

    length: int
    day: int
    year: float
    """In steps. The last is 0 if steps have no dates, or are too long for a season."""
    groupings: dict[str, Array]
    """By the name of a pattern, the group of each place in the cycle. The coarsest is first."""

    @classmethod
    def of(cls, calendar: Calendar) -> "Cycle":
        day, week, year = calendar.steps(DAY), calendar.steps(WEEK), YEAR / calendar.seconds
        places = np.arange(week)
        hours, days = places % day, weekdays(calendar.times(places))
        groupings = {"weekdays": days} if week > 1 else {}
        if day > 1:
            groupings = {"hours": hours, **groupings, "weekends' hours": (days > 4) * day + hours}
            groupings["weekdays' hours"] = places
        return cls(week, day, year * (year > 2), groupings)

    @classmethod
    def undated(cls, length: int) -> "Cycle":
        return cls(length, 1, 0, {f"a cycle of {length}": np.arange(length)} if length > 1 else {})

    def lacking(self, steps: int) -> list[str]:
        """The patterns that do not come round twice in so many steps."""
        lengths = {"hours": self.day, "weekdays": self.length, SEASON: 0.995 * self.year}
        return [it for it in (*self.groupings, SEASON) if steps < 2 * lengths.get(it, 0)]
