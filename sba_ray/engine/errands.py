"""Several lines of work that share one set of workers, as the origins of a backtest do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from sba_ray.engine.backlog import Backlog
from sba_ray.engine.failure import Death
from sba_ray.engine.simulator import Reply
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Outputs, Task
from sba_ray.model.simulation import Simulation

Rounds: TypeAlias = Iterator[
    tuple[Sequence[Task], Callable[[list[Outputs], Exception | None], None]]
]
"""Tasks, and whom to tell each reply. It is asked for more once all have been answered."""


class Errand:
    def __init__(self, name: str, rounds: Rounds, simulation: Simulation) -> None:
        self._name, self._rounds = name, rounds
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
        return bool(work)

    def take(self, idle: int, workers: int) -> list[Task]:
        self._away += 1
        return self.backlog.take(idle, workers)

    def replied(self, reply: Reply) -> None:
        self._away -= 1
        self.backlog.timed(reply[0])
        with self._named():
            self._tell(*reply)

    def lost(self, tasks: list[Task], death: Death) -> None:
        with self._named():
            written_off = self.backlog.lost(tasks, death)
        self.replied((written_off, None))

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except (ProblemError, RunError) as error:
            error.args = (f"{self._name}{error}",)
            raise


def in_turn(serve: Callable[[list[Task]], Reply], errands: list[Errand]) -> None:
    for errand in errands:
        while errand.advance():
            while errand.backlog:
                errand.replied(serve(errand.take(1, 1)))
