"""Counts the rows of a table that are used, and why the others are not."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import takewhile
from typing import TypedDict

from sba_ray.adapters.table.cells import FILTERED, Blocks, Target, UnreadableError
from sba_ray.adapters.table.observations import Columns, FilterTally, observations
from sba_ray.adapters.table.options import Options
from sba_ray.model.errors import ProblemError


class Account(TypedDict):
    used: int
    skipped: dict[str, int]
    """How many rows, for each reason."""
    whole: bool
    """False if the count stopped before the table did."""


def account(files: Iterable[Blocks], options: Options, target: Target, most: int) -> Account:
    """Of the first `most` rows that are used, or a few more."""
    used, tally = 0, FilterTally()
    skipped: Counter[str] = Counter()

    def counted(whole: bool) -> Account:
        return Account(
            used=used, skipped=dict(skipped + Counter({FILTERED: tally.skipped})), whole=whole
        )

    for blocks in files:
        batches = observations(blocks, options, partial(Columns, options, target, tally))
        try:
            for batch in takewhile(bool, batches):
                assert batch
                used += len(batch.rows)
                reasons = (remark.partition(". ")[0] for _, remark in batch.remarks)
                skipped.update(reason for reason in reasons if reason.startswith("skipped"))
                if used >= most:
                    return counted(whole=False)
        except (ProblemError, UnreadableError):  # a read that gets this far says why
            return counted(whole=False)
    return counted(whole=True)
