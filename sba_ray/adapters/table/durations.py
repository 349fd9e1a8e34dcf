"""The time from a start to an end, in a row of two timestamps."""

import numpy as np

from sba_ray.adapters.table import clock
from sba_ray.adapters.table.columns import CellError
from sba_ray.adapters.table.options import Options
from sba_ray.model.arrays import Array


def durations(starts: Array, ends: Array, options: Options) -> tuple[Array, Array, Array]:
    """For each row its length, whether it is open, and whether it may be an hour out.

    An open case has the instant of its start in place of a length, since the end of the log is
    not known yet, and moves as the log grows.
    """
    (began, began_late), (ended, ended_late) = (
        clock.instants(it, options.tzinfo) for it in (starts, ends)
    )
    is_open = np.isnan(ended) & ~np.isnan(began)
    kinds = [np.maximum(it[:, 1], clock.LOCAL - (options.zone is None)) for it in (starts, ends)]
    if (unlike := np.abs(kinds[0] - kinds[1]) > 0).any():
        reason = "its start and its end are not of one kind. If only one has an offset, give zone="
        raise CellError(int(unlike.argmax()), reason)
    crossed = ended < began
    lengths = np.where(crossed, ended_late, ended) - began
    if (backwards := lengths < 0).any():
        reason = "it ends before it starts. Correct it, or leave it out with where="
        if options.zone is None:
            reason += "; if the clocks went back just then, give zone="
        raise CellError(int(backwards.argmax()), reason)
    doubtful = ((began_late > began) | (ended_late > ended)) & ~crossed
    return np.where(is_open, began, lengths / options.microseconds), is_open, doubtful
