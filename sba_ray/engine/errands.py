"""Several lines of work that share one set of workers, as scenarios and a backtest's origins do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeAlias

from sba_ray.engine.backlog import Backlog
from sba_ray.engine.failure import Death
from sba_ray.engine.session import Order, Session
from sba_ray.engine.simulator import Reply
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.problem import Problem
from sba_ray.model.simulation import Simulation
from sba_ray.store import journal, locks
from sba_ray.store.records import Header
from sba_ray.store.standing import has_results

Rounds: TypeAlias = Iterator[
    tuple[Sequence[Task], Callable[[list[Outputs], Exception | None], None]]
]
"""Tasks, and whom to tell each reply. It is asked for more once all have been answered."""
_ENDED: Rounds = iter(())


@contextmanager
def session_of(problem: Problem, order: Order, header: Header) -> Iterator[Session]:
    """It holds the order's folder, where it goes on with the run or begins one with `header`."""
    with locks.claimed(order.folder):
        if not has_results(order.folder):
            journal.create(order.folder, header)
        journal.append(order.folder, [order.asked])
        with closing(Session(problem, order)) as session:
            yield session


def rounds_of(session: Session, sources: Mapping[str, Any]) -> Rounds:
    """As far as the session will plan. Its data is collected here, by each source's `run`."""
    while plans := session.plans():
        for request in (request for plan in plans for request in plan.requests):
            session.tell_observations(sources[request.input].run(session.positioned(request)))
        yield [task for plan in plans for task in plan.tasks], session.tell_outputs


class Errand:
    """Its messages name any `case`. Given `failed`, an error goes there, and ends it alone."""

    def __init__(
        self,
        name: str,
        rounds: Rounds,
        simulation: Simulation,
        case: int | None = None,
        failed: Callable[[Exception], None] | None = None,
    ) -> None:
        self._name, self._rounds, self._simulation = name, rounds, simulation
        self._case, self._failed = case, failed
        self.backlog, self._away = Backlog(simulation), 0

    @property
    def ready(self) -> bool:
        """Whether its round is over."""
        return not (self.backlog or self._away)

    def advance(self) -> bool:
        """Begin the next round, if there is one."""
        with self._named():
            if work := next(self._rounds, None):
                tasks, self._tell = work
                self.backlog.add(tasks)
                return True
        return False

    def take(self, idle: int, workers: int) -> tuple[list[Task], Any]:
        """Some tasks, and the message that asks for them."""
        self._away += 1
        tasks = self.backlog.take(idle, workers)
        return tasks, tasks if self._case is None else (self._case, tasks)

    def replied(self, reply: Reply) -> None:
        self._away -= 1
        with self._named():
            if self._rounds is not _ENDED:
                self.backlog.timed(reply[0])
            self._tell(*reply)

    def lost(self, tasks: list[Task], death: Death) -> None:
        written_off = []
        with self._named():
            if self._rounds is not _ENDED:
                written_off = self.backlog.lost(tasks, death)
        self.replied((written_off, None))

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except (ProblemError, RunError) as error:
            error.args = (f"{self._name}{error}",)
            if not self._failed:
                raise
            self._rounds, self.backlog = _ENDED, Backlog(self._simulation)
            self._failed(error)


def in_turn(serve: Callable[[Any], Reply], errands: list[Errand]) -> None:
    for errand in errands:
        while errand.advance():
            while errand.backlog:
                errand.replied(serve(errand.take(1, 1)[1]))
