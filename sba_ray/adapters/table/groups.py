"""Gathers the rows that have one label into an observation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, pairwise, repeat

import numpy as np

from sba_ray.adapters.table.observations import Batch, Batches, fault
from sba_ray.adapters.table.options import Column
from sba_ray.model import checks, limits
from sba_ray.model.observations import ragged


def groups(
    batches: Batches, column: Column, is_final: Callable[[], bool], in_order: bool = False
) -> Batches:
    """Whole groups in the order in which they begin, each of which counts as its last row.

    None is whole before the rows end, since a table may be sorted by another column, and the
    last only if that end `is_final()`. If they must be `in_order`, one ends as the next begins.
    """
    waiting: dict[str, list[Batch]] = {}
    passed, latest, held, row = set[str](), "", 0, -1

    def whole(but: str | None) -> Iterator[Batch]:
        nonlocal held, row
        for key in [key for key in waiting if key != but]:
            passed.add(key)
            values = np.concatenate([part.values for part in waiting[key]])
            last = waiting.pop(key)[-1]
            held, row = held - values.size, max(row, last.rows[-1])
            group = ragged([values[:, 0] if values.shape[1] == 1 else values])
            yield Batch(last.place, np.array([row]), group, [], kinds=last.kinds)

    for batch in chain(batches, repeat(None)):
        # After any group has been handed out, time may pass and more rows may come.
        if batch is not None:
            yield replace(batch[:0], values=ragged([]))  # for its remarks
        elif waiting.keys() - {latest}:
            yield from whole(but=latest)
        else:
            yield from whole(but=None) if waiting and is_final() else [None]
        for latest, run in _runs(batch) if batch else ():
            if latest in passed:
                why = "was taken as whole, but has more rows. Sort them so that a group's are "
                why += "together, and give follow=True if they are still being written"
                raise fault(run.place, run.rows[0], [column], f"the group {latest!r} {why}")
            waiting.setdefault(latest, []).append(run)
            held += run.values.size
            checks.within(f"the number of values to group in {run.place}", held, limits.VALUES)
            yield from whole(but=latest) if in_order else ()


def _runs(batch: Batch) -> Iterator[tuple[str, Batch]]:
    """Stretches of rows that have one key."""
    assert batch.keys is not None
    starts = np.flatnonzero(batch.keys[1:] != batch.keys[:-1]) + 1
    edges = [0, *starts.tolist(), len(batch.rows)] if len(batch.rows) else []
    return ((str(batch.keys[start]), batch[start:end]) for start, end in pairwise(edges))
