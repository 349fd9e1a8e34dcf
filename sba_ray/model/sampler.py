"""An input as a distribution object, which is what many simulation libraries expect."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from sba_ray.model.families.family import Size

_LONGEST_LULL = 10_000
"""After so many empty periods in a row, nothing more is expected to arrive."""


class Sampler:
    """What `rep.sampler` returns. It serves only the replication that made it."""

    def __init__(self, draw: Callable[[Size], Any]) -> None:
        self._draw = draw

    def sample(self, size: Size = None, *, t: Any = None, ind: Any = None) -> Any:
        """As `rep.draw`. Ciw passes the time and the customer, which are ignored."""
        return self._draw(size)

    __call__ = sample

    def _sample(self, t: Any = None, ind: Any = None) -> Any:
        """What Ciw calls for an arrival."""
        return self._draw(None)

    def __deepcopy__(self, memo: Any) -> Self:
        """Libraries copy what they are handed. A copy would repeat draws."""
        return self


def of_gaps(draw_period: Callable[[], Any], length: float) -> Sampler:
    """The times between arrivals, from the start of a first period and on through later ones."""

    def gaps() -> Iterator[float]:
        since, empty = 0.0, 0
        while empty < _LONGEST_LULL:
            times = draw_period()
            yield from np.diff(times, prepend=-since).tolist()
            since, empty = (length - times[-1], 0) if len(times) else (since + length, empty + 1)

    stream = gaps()

    def draw(size: Size) -> Any:
        if size is None:
            return next(stream, math.inf)
        return np.reshape([next(stream, math.inf) for _ in range(int(np.prod(size)))], size)

    return Sampler(draw)
