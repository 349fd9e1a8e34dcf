"""The actor that owns the selection: it asks, dispatches both kinds of work, and tells."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import ray

from sba_ray.adapters.snapshot import Shipment
from sba_ray.engine.backlog import Backlog
from sba_ray.engine.failure import Death
from sba_ray.engine.idleness import Idleness
from sba_ray.engine.precompile import exercise
from sba_ray.engine.ray.calls import PendingCalls
from sba_ray.engine.ray.data_source import SourceQueue
from sba_ray.engine.ray.hiring import Hire
from sba_ray.engine.ray.host import UNTRACED, Host
from sba_ray.engine.ray.pool import Pool
from sba_ray.engine.ray.staffing import Staffing
from sba_ray.engine.session import Progress, Session
from sba_ray.engine.simulator import Reply
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Task
from sba_ray.model.result.summary import Summary

_WAKE_SECONDS = 0.05
_NOTE_SECONDS = 30.0
"""How often the journal is told where the workers' time has gone."""


class Report(NamedTuple):
    """A run goes on until a report has a summary or an error."""

    progress: Progress | None = None
    summary: Summary | None = None
    error: Exception | None = None


class RunSettings(NamedTuple):
    """What a coordinator is given for a run."""

    own: Shipment
    workers: Shipment
    sources: Mapping[str, Any]
    """For each input, its actor and the file that holds its shipment."""
    staffing: Staffing
    hires: list[Hire]
    """Workers that are there already."""


@ray.remote(**UNTRACED)
class Coordinator(Host):
    """All its state follows from the journal, so a new one takes over where a dead one stopped.

    It works only inside `advance`, and therefore falls silent when its driver is killed.
    """

    _session: Session | None = None

    def warm(self) -> None:
        exercise(cases=1)

    def begin(self, settings: RunSettings) -> None:
        self._settings, self._calls, self._last = settings, PendingCalls(), Report()
        self._pool = Pool(settings.workers, settings.staffing, self._calls, settings.hires)
        self._queues: dict[str, SourceQueue] = {}

    def advance(self, seconds: float) -> Report:
        """Work for about this long."""
        if not (self._last.summary or self._last.error):
            try:
                self._last = self._work(self._session or self._open(), time.monotonic() + seconds)
            except (ProblemError, RunError) as error:
                self._last = Report(error=error)
            return self._last
        return Report()

    def close(self, grace: float) -> None:
        """Stop simulating, and wait up to `grace` seconds for data that is already being bought."""
        size = self._pool.size
        self._pool.close()
        if self._session:
            give_up = time.monotonic() + grace
            while any(queue.busy for queue in self._queues.values()) and time.monotonic() < give_up:
                with suppress(ProblemError, RunError):
                    self._calls.wait(_WAKE_SECONDS)
            with suppress(RunError):
                self._session.note(self._idleness.record(size))
            self._session.close()

    def _open(self) -> Session:
        (problem, order), _ = self._load(self._settings.own)
        self._backlog = Backlog(problem.simulation)
        session = Session(problem, order)
        self._session, self._idleness = session, Idleness(session.pacing)
        self._noted = time.monotonic()
        for name, (actor, shipment) in self._settings.sources.items():
            input = problem.inputs[name]
            self._queues[name] = SourceQueue(actor, shipment, input, session, self._calls)
        return session

    def _work(self, session: Session, until: float) -> Report:
        pool, backlog, queues = self._pool, self._backlog, self._queues.values()
        idleness = self._idleness
        while time.monotonic() < until:
            # Where the data holds a run up, to plan ahead would spend sooner and end no sooner.
            hungry = pool.idle > 0 and not backlog and not any(it.requests for it in queues)
            for plan in session.plans(hungry and idleness.outweighs_staleness(*session.span)):
                idleness.planned(plan.stage)
                backlog.add(plan.tasks)
                for request in plan.requests:
                    self._queues[request.input].requests.append(request)
            if session.status != "running":
                return Report(session.progress(), session.finish())
            idleness.add(pool.idle, pool.busy, "planning")
            flowing = pool.idle > 0 and bool(backlog) and session.is_flowing()
            while backlog and pool.idle:
                tasks = backlog.take(pool.idle, pool.size, flowing)
                lost = partial(self._lost, tasks)
                pool.send(tasks, self._simulated, lost, backlog.longest_wait(pool.size))
            for queue in queues:
                queue.tend()
            pool.tend(backlog.appetite())
            idle, busy = pool.idle, pool.busy
            cause = "data" if any(it.requests for it in queues) else "stragglers"
            self._calls.wait(_WAKE_SECONDS)
            idleness.add(idle, busy, cause)
        if time.monotonic() > self._noted + _NOTE_SECONDS:
            self._noted = time.monotonic()
            session.note(idleness.record(pool.size))
        progress = session.progress()
        warnings = progress.warnings + idleness.notes
        return Report(progress._replace(workers=pool.size, warnings=warnings))

    def _lost(self, tasks: list[Task], death: Death) -> None:
        if written_off := self._backlog.lost(tasks, death):
            self._simulated((written_off, None))

    def _simulated(self, reply: Reply) -> None:
        outputs, error = reply
        assert self._session
        self._backlog.timed(outputs)
        self._idleness.simulating += sum(each.seconds for each in outputs)
        self._session.tell_outputs(outputs, error)
