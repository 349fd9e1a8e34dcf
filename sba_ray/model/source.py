"""Where observations come from, and the check that they suit their family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sba_ray.model import bounds
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family
from sba_ray.model.observations import joined, texts


@dataclass(frozen=True)
class Delivery:
    """What one read of a `Source` gave."""

    values: Array
    cursor: Any = None
    """Where the next read starts: anything that JSON can hold. It is kept in the journal."""
    exhausted: bool = False
    """True if waiting would bring nothing more."""
    notes: tuple[str, ...] = ()
    """Warnings for the user."""
    blanks: tuple[int, ...] = ()
    """For each empty cell that was skipped, how many of the values come before it. They keep the
    columns of one table in step."""
    times: Array | None = None
    """If they are dated, what the site's clock showed for each, as `M8[s]`."""


class Source(ABC):
    """A source that has a position, such as a file. Plain functions need none of this.

    The position travels in a cursor rather than in the object, so a source that is restarted or
    resumed neither skips nor repeats an observation.
    """

    @abstractmethod
    def read(
        self, count: int | None, rng: np.random.Generator, cursor: Any, family: Family
    ) -> Delivery:
        """Up to `count` observations (all there are if None) from `cursor` (None at first).

        It never waits for data. A value that `family` does not accept is a ProblemError that
        says where the value stands.
        """

    @abstractmethod
    def identity(self) -> str:
        """What is read, in words that stay the same while the data grows or the folder moves."""

    @property
    def random(self) -> bool:
        """Whether reads draw at random from a fixed pool, which a first read of all returns."""
        return False

    @property
    def grouped(self) -> bool:
        """Whether each observation is a group of rows."""
        return False


def accepted(family: Family, values: Array) -> Array:
    """Whether the family takes each observation. That a value is above 0 says nothing amiss."""
    if not bounds.is_censored(values):
        return family.accepts(values)
    if not (family.takes_bounds and family.numeric):
        return values["bound"] == bounds.EXACT
    begun = (values["bound"] == bounds.ABOVE) & (values["value"] == 0)
    return begun | family.accepts(bounds.recorded(values))


def outside_support(family: Family, value: Any) -> str:
    """The clause that explains why an observation was refused."""
    if isinstance(value, np.void):
        value = value["value"]
        if not (family.takes_bounds and family.numeric):
            return (
                f"{value:g} is only a bound, and {family!r} cannot be fitted to censored data. "
                "Use Empirical(), or Exponential, Gamma, LogNormal, Weibull, Normal or Beta"
            )
    if isinstance(family, Resampled) and np.ndim(value):  # name the cell that is to blame
        cells = np.array(value, object).reshape(-1, 1)
        refused = (cell for cell in cells if not family.accepts(np.array([cell.tolist()]))[0])
        value = next(refused, [value])[0]
    shown = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return f"{shown!r} is outside the support of {family!r}, which takes {family.support}"


def as_observations(raw: Any, family: Family, name: str) -> Array:
    """`raw` as an array with one observation a row, all within the family's support."""
    try:
        values = converted(raw, family)
    except ValueError as error:
        raise ProblemError(f"input {name!r}: {error}") from None
    if len(values) and not (taken := accepted(family, values)).all():
        raise ProblemError(f"input {name!r}: {outside_support(family, values[taken.argmin()])}")
    return values


def converted(raw: Any, family: Family) -> Array:
    """`raw` in the form that the family takes, or a ValueError."""
    if bounds.is_censored(raw):
        return raw if raw["bound"].any() else converted(bounds.recorded(raw), family)
    try:
        if not hasattr(raw, "__len__"):
            raw = list(raw)
        if not isinstance(family, Resampled):
            # NumPy would make plain numbers of these.
            if np.ma.is_masked(raw) or (np.asarray(raw).dtype.kind in "mM" and len(raw)):
                raise ValueError("it has masked values, durations or dates, which a Table can read")
            values = np.asarray(raw, float) if family.numeric else texts(raw)
    except (TypeError, ValueError) as error:
        kind = "numbers" if family.numeric else "strings"
        raise ValueError(f"expected a sequence of {kind}, not {raw!r:.80} ({error})") from None
    if isinstance(family, Resampled):
        return family.convert(raw)
    if values.ndim and not len(values):
        return values
    if values.ndim == 2 and values.shape[1] == 1 and not family.vector:
        values = values[:, 0]
    if values.ndim != 1 + family.vector:
        raise ValueError(
            f"{family!r} needs an array of shape "
            f"{'(n, d)' if family.vector else '(n,)'}, not {values.shape}"
        )
    return values


def times_of(parts: Sequence[tuple[Array, Array | None]]) -> Array | None:
    """Of batches of values and their times, once joined. NaT where only others are dated."""
    if all(times is None for _, times in parts):
        return None
    each = [np.full(len(it), "NaT", "M8[s]") if times is None else times for it, times in parts]
    return np.concatenate(each)


def together(parts: Sequence[Array], family: Family, name: str) -> Array:
    """Batches of one input as one, if their observations are all of a kind."""
    if len(parts) == 1:
        return parts[0]
    widths = list(dict.fromkeys(part.shape[1] for part in parts if family.vector and len(part)))
    try:
        if len(widths) > 1:
            raise ValueError(
                f"observations had {widths[0]} columns at first, and now have {widths[1]}"
            )
        return joined(parts)
    except ValueError as error:
        raise ProblemError(f"input {name!r}: {error}") from None
