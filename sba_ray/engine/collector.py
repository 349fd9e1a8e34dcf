"""Answers requests: reads an input's source, waits for late data, and checks what comes."""

import inspect
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from sba_ray.adapters.table import conformed
from sba_ray.engine.user_code import CallDescription, TimedOut, explain, time_limit
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.input import Input
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Request
from sba_ray.model.source import Delivery, Source, times_of, together
from sba_ray.model.streams import Purpose, Stream
from sba_ray.store import migrations

_ALL = 1_000_000
"""The n that a function is given when a stage takes all that has arrived."""
_POLL_SECONDS = 0.1
_EMPTY_INITIAL_CALLS = 3
_MISSING = "missing values (None, NULL, NaN or masked) are skipped"


class Collector:
    """The source of the problem's input number `index`."""

    def __init__(self, index: int, name: str, input: Input) -> None:
        self._index, self._name, self._input = index, name, input
        self.family, self._stream = input.family, Stream()
        self._begun = False
        """Until then, a cursor comes from a journal, which an earlier release may have written."""
        try:
            source: Any = input.source
            self._takes_start = "start" in inspect.signature(source).parameters
        except (TypeError, ValueError):
            self._takes_start = False

    def run(self, request: Request) -> Observations:
        began, input = time.monotonic(), self._input
        self._stream.aim(request.key, Purpose.DATA, request.stage, self._index)
        initial = request.stage == INITIAL_DATA
        published = input.published.n if initial and input.published else 0
        parts = []
        if initial and input.history is not None and not published:
            parts.append(read_history(input, self._name, self._stream.start()))
        history = len(parts[0].values) if parts else 0
        wanted = None if request.size is None else max(request.size - history - published, 0)
        cursor = request.cursor if self._begun else migrations.cursor(input.source, request.cursor)
        delivered, calls, empty = 0, 0, 0
        while input.source is not None and delivered != wanted:
            count = None if wanted is None else wanted - delivered
            try:
                part = self._read(count, request.start + delivered, cursor, calls)
            except RunError:
                if initial or not delivered:
                    raise
                break  # keep what was paid for; the next stage will find out if the fault lasts
            parts.append(part)
            cursor, delivered, calls = part.cursor, delivered + len(part.values), calls + 1
            if part.exhausted or delivered == wanted or (wanted is None and delivered):
                break
            empty = 0 if len(part.values) else empty + 1
            if time.monotonic() - began < input.wait:
                time.sleep(_POLL_SECONDS)
            elif not initial or empty >= _EMPTY_INITIAL_CALLS:
                break
        self._begun = True
        # The initial observations have a further check to pass: that there are enough.
        return (Observations if initial else Checked)(
            request.stage,
            request.input,
            together([part.values for part in parts], input.family, self._name),
            cursor,
            bool(calls) and parts[-1].exhausted,
            tuple(note for part in parts for note in part.notes),
            history,
            time.monotonic() - began,
            _blanks(parts),
            times_of([(part.values, part.times) for part in parts]),
        )

    def _read(self, count: int | None, start: int, cursor: Any, call: int) -> Delivery:
        input, name = self._input, self._name
        source: Any = input.source
        for tries_left in range(input.retries, -1, -1):
            rng = self._stream.start(call)
            try:
                with time_limit(
                    input.timeout, lambda: CallDescription(f"the source of {name!r} failed")
                ):
                    if isinstance(source, Source):
                        return source.read(count, rng, cursor, input.family)
                    # A function's cursor counts its missing values, which it has delivered too.
                    place = {"start": start + (cursor or 0)} if self._takes_start else {}
                    raw = source(count or _ALL, rng, **place)
                    part = conformed([] if raw is None else raw, input.family, name)
                break
            except ProblemError:
                raise
            except (Exception, TimedOut) as error:
                if not tries_left:
                    raise RunError(f"the source of {name!r} failed: {explain(error)}") from error
                time.sleep(_pause(input.retries - tries_left))
        missing = len(part.blanks)
        if count is not None and (got := len(part.values) + missing) > count:
            raise ProblemError(f"input {name!r}: asked for {count} observations, got {got}")
        notes = (f"{_MISSING}, and its source gave some",) * bool(missing)
        return replace(part, cursor=(cursor or 0) + missing or None, notes=notes)


def _blanks(parts: list[Delivery]) -> tuple[int, ...]:
    """Of the parts, once they are joined."""
    starts = accumulate((len(part.values) for part in parts), initial=0)
    return tuple(
        start + it for start, part in zip(starts, parts, strict=False) for it in part.blanks
    )


def read_history(input: Input, name: str, rng: np.random.Generator) -> Delivery:
    if isinstance(input.history, Source):
        return input.history.read(None, rng, None, input.family)
    read = conformed(input.history, input.family, name)
    notes = (f"{_MISSING}: {len(read.blanks):,} in its history",) * bool(read.blanks)
    return replace(read, notes=notes)


def collectors(inputs: Mapping[str, Input]) -> dict[str, Collector]:
    return {name: Collector(s, name, input) for s, (name, input) in enumerate(inputs.items())}


def longest_wait(input: Input) -> float:
    """Seconds within which a request is answered, unless native code hangs."""
    if input.timeout is None:
        return math.inf
    return input.wait + sum(input.timeout + _pause(tried) for tried in range(input.retries + 1))


def _pause(failures: int) -> float:
    return _POLL_SECONDS * 2.0 ** min(failures, 8)
