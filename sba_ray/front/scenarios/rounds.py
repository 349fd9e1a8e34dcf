"""Takes the cases through each stage in turn: who simulates how much, and whose data is whose."""

from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from sba_ray.adapters.table import dates_of, resampled_apart
from sba_ray.engine import recording
from sba_ray.engine.collector import collectors
from sba_ray.engine.errands import Errand, rounds_of, session_of
from sba_ray.engine.ledger import Ledger
from sba_ray.engine.session import Order, Session
from sba_ray.front.crew import Crew
from sba_ray.front.progress import Bar
from sba_ray.method import sharing
from sba_ray.model import jobs
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.problem import Problem
from sba_ray.store import journal
from sba_ray.store.records import Failed, Header, Observations, Round


class Case(NamedTuple):
    name: str
    problem: Problem
    folder: Path
    header: Header
    seems_random: bool


class Rounds:
    """Each stage's allowances are journalled first, so a resume shares it out as before."""

    def __init__(
        self, cases: list[Case], order: Order, log: journal.Writer, stack: ExitStack
    ) -> None:
        self._cases, self._order, self._log = cases, order, log
        self._rounds = {it.stage: it.allowances for it in journal.records(order.folder, Round)}
        self._sources, self._failed = self._shared_sources(), dict[str, str]()
        self._sessions: dict[int, Session] = {}
        for at, case in enumerate(cases):
            try:
                self._sessions[at] = self._opened(case, stack)
            except (ProblemError, RunError) as error:
                self._fail(at, error)

    def _opened(self, case: Case, stack: ExitStack) -> Session:
        inputs = case.problem.inputs
        own: Any = {"dates": dates_of(inputs), "notes": tuple(resampled_apart(inputs))}
        order = replace(self._order, folder=case.folder, seems_random=case.seems_random, **own)
        return stack.enter_context(session_of(case.problem, order, case.header))

    def _shared_sources(self) -> list[dict[str, Any]]:
        """Cases with the very same source of an input, as `scaled` ones have, buy it once."""
        found: list[dict[str, Any]] = [collectors(it.problem.inputs) for it in self._cases]
        users, ledgers = defaultdict[Any, list[int]](list), dict[str, Ledger]()
        for at, (_, problem, *_) in enumerate(self._cases):
            for (name, it), size in zip(
                problem.inputs.items(), problem.first_observations, strict=True
            ):
                if it.source is not None:
                    users[name, id(it.source), id(it.history), repr(it.family), size].append(at)
        for (name, *_), sharers in ((key, it) for key, it in users.items() if len(it) > 1):
            label = f"{sharers[0]}:{name}"
            ledgers[label] = Ledger(found[sharers[0]][name], partial(self._keep, label))
            for at in sharers:
                found[at][name] = ledgers[label]
        for record in journal.records(self._order.folder, Observations):
            if ledger := ledgers.get(record.input):
                ledger.add(
                    recording.as_batch(record, record.input.partition(":")[2], ledger.family)
                )
        return found

    def _keep(self, label: str, batch: jobs.Observations) -> None:
        self._log.append([structs.replace(recording.of_observations(batch, None), input=label)])

    def _fail(self, at: int, error: Exception) -> None:
        self._sessions.pop(at, None)
        if (name := self._cases[at].name) not in self._failed:
            self._failed[name] = str(error)
            self._log.append([Failed(name, str(error))])

    def carry_out(self, work: Crew, bar: Bar) -> dict[str, str]:
        """Returns why each case failed, if any did."""
        confidences = dict[int, float]()
        while sessions := self._sessions:
            stage = min(it.span[0] for it in sessions.values()) + 1
            due = [at for at, it in sessions.items() if it.span[0] < stage]
            for at, allowance in zip(due, self._allowances(stage, due), strict=True):
                sessions[at].allowances = {stage: allowance}
            work([self._errand(at) for at in due])
            for at in [at for at in due if at in sessions and sessions[at].status != "running"]:
                try:
                    confidences[at] = sessions.pop(at).finish()["confidence"]
                except (ProblemError, RunError) as error:
                    self._fail(at, error)
            for at, session in sessions.items():
                confidences[at] = (session.progress().sureness or (0, 0.0))[1]
            unsure = sum(it < 0.95 for it in confidences.values())
            bar.update(max(stage, 0), f"{unsure} of {len(self._cases)} cases under 95% confidence")
        return self._failed

    def _errand(self, at: int) -> Errand:
        rounds = rounds_of(self._sessions[at], self._sources[at])
        return Errand("", rounds, self._cases[at].problem.simulation, at, partial(self._fail, at))

    def _allowances(self, stage: int, due: list[int]) -> list[float | None]:
        """None leaves a case its own budget."""
        if stage not in self._rounds and 0 < stage <= self._order.asked.stages:
            weights = _weights([it.problem for it in self._cases])
            needs = {at: it for at in due if (it := self._sessions[at].need(weights[at]))}
            given = sharing.allowances([*needs.values()], self._order.asked.stages - stage + 1)
            by_case = dict(zip(needs, given, strict=True))
            self._rounds[stage] = list(map(by_case.get, range(len(self._cases))))
            self._log.append([Round(stage, self._rounds[stage])])
        return [self._rounds[stage][at] if stage in self._rounds else None for at in due]


def _weights(problems: list[Problem]) -> list[float]:
    """What a unit of each one's goal counts for, or 0 if they cannot be set against each other."""
    if all(it.worth for it in problems):
        return [it.worth or 0 for it in problems]
    goals = {(goal := it.question.outputs[0], dict(it.units).get(goal)) for it in problems}  # type: ignore[arg-type]
    return [float(len(goals) == 1)] * len(problems)
