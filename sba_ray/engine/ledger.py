"""Data that several cases share: it is bought once, and each reads it at its own pace."""

from collections.abc import Callable

from sba_ray.engine.collector import Collector
from sba_ray.model.jobs import INITIAL_DATA, Observations, Request
from sba_ray.model.source import times_of, together
from sba_ray.model.streams import stream_key


class Ledger:
    """It stands in for a `Collector`. `keep` records each purchase before any case sees it."""

    def __init__(self, collector: Collector, keep: Callable[[Observations], None]) -> None:
        self._collector, self._keep, self.family = collector, keep, collector.family
        self._first: Observations | None = None

    def add(self, batch: Observations) -> None:
        if self._first is None:
            self._first = self._whole = batch
            return
        whole = self._whole
        self._whole = batch._replace(
            values=together([whole.values, batch.values], self.family, batch.input),
            history=whole.history,
            blanks=(*whole.blanks, *(len(whole.values) + it for it in batch.blanks)),
            times=times_of([(whole.values, whole.times), (batch.values, batch.times)]),
        )

    def run(self, request: Request) -> Observations:
        if request.stage == INITIAL_DATA:
            return self._first or self._bought(request)
        whole, size = self._whole, request.size
        lacking = None if size is None else request.start + size - whole.delivered
        if whole.stage < request.stage if lacking is None else lacking > 0:
            key = stream_key(request.key[0], whole.delivered)  # a stage may buy twice
            self._bought(Request(key, *request[1:3], lacking, whole.delivered, whole.cursor))
        whole, start = self._whole, whole.history + request.start
        end = len(whole.values) if size is None else min(start + size, len(whole.values))
        return whole._replace(
            stage=request.stage,
            values=whole.values[start:end],
            cursor=None,
            exhausted=whole.exhausted and end == len(whole.values),
            history=0,
            blanks=tuple(it - start for it in whole.blanks if start < it <= end),
            times=None if whole.times is None else whole.times[start:end],
        )

    def _bought(self, request: Request) -> Observations:
        self._keep(batch := self._collector.run(request))
        self.add(batch)
        return batch
