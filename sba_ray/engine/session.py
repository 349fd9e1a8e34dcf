"""A selection, its journal and the rules for stopping: what both engines drive."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sba_ray.adapters import transcript
from sba_ray.engine import recording
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.judge.assumptions import Background
from sba_ray.method.lookahead import AUTO
from sba_ray.method.selection import Selection
from sba_ray.method.sharing import Need
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.jobs import Fit, Observations, Outputs, Plan, Request
from sba_ray.model.problem import Problem
from sba_ray.model.result.summary import Summary
from sba_ray.model.result.wording import in_words
from sba_ray.store import journal, records, summaries

_SUMMARY_SECONDS = 3.0
_SUMMARY_SHARE = 0.01
"""Of the time, the most that goes on keeping the summary fresh."""
_EACH_DESIGN = 2e-5
"""About how many seconds a summary takes for each, until one has been timed."""


@dataclass(frozen=True)
class Order:
    """A run to carry on with: where its journal is, and when to stop."""

    folder: Path
    procedure: Procedure
    asked: records.Start
    """As the journal has it. Stages that are planned beyond its `stages` stay unfinished."""
    deadline: float | None = None
    """As `time.time()` gives it."""
    kept: bool = True
    """False if the journal only serves to recover from faults, and goes when the run succeeds."""
    dates: Mapping[str, Array] = field(default_factory=dict)
    """Of the rows of each input whose table has them."""
    seems_random: bool = False
    """Whether the simulator's code suggests randomness of its own."""
    gave_up: int = 0
    """The stage at which the guarantee was found out of reach. Going on means trying another."""
    earliest: int = 0
    """The first stage at which it may stop early, since the outputs before predate some data."""
    notes: tuple[str, ...] = ()
    """Warnings for its result."""

    @property
    def has_target(self) -> bool:
        """Whether it may stop before its last stage for being sure enough."""
        return bool(self.asked.guarantee or self.asked.confidence or self.asked.loss)


class Progress(NamedTuple):
    stage: int
    leader: str | None
    warnings: list[str]
    workers: int = 1
    needed: int | None = None
    """About how many more stages the guarantee will take."""
    sureness: tuple[int, float, float | None] | None = None
    """The latest stage whose confidence and expected loss have been worked out, and those."""


class Session:
    """Starts from wherever the journal ends, and records everything that it is told."""

    def __init__(self, problem: Problem, order: Order) -> None:
        self._order, self._sound, self._last = order, True, order.asked.stages
        background = Background(order.dates, order.seems_random, order.asked.asked_anew)
        aims = {"guarantee": order.asked.guarantee, "background": background}
        self._selection, steps = recording.replay(order.folder, problem, order.procedure, **aims)
        self._held: list[Outputs] = []
        self._money = bool(problem.purse or problem.worth)
        self.allowances: Mapping[int, float | None] | None = None
        """If it shares a simulation budget: the stages that it may plan, and what each may take."""
        self._journal = journal.Writer(order.folder, durable=order.kept)
        try:
            self._rerun = recording.Rerun(steps, problem.vectorized, self._selection)
            with journal.intact(order.folder):
                self._selection.catch_up()
        except BaseException:
            self._journal.close()
            raise
        self._began, self._planned_at = time.time(), list[float]()
        self._unsent = self._selection.outstanding()
        self._rerun_due = self._rerun.task is not None
        self._ending_at: tuple[int, str | None] = (0, None)
        self._held_back = False
        """Whether only the data's findings kept the run from its end."""
        self._needed: int | None = None
        self._summary_due = time.monotonic() + len(problem.designs) * _EACH_DESIGN / _SUMMARY_SHARE
        self.status = "running"

    @property
    def pacing(self) -> bool:
        """Whether it sets its own look-ahead."""
        return self._selection.lookahead == AUTO

    @property
    def span(self) -> tuple[int, int]:
        """The last stage that has finished, and the last that has been planned."""
        return self._selection.finished, self._selection.planned

    def is_flowing(self) -> bool:
        """Whether it has planned ahead for hungry workers, and could do so again."""
        selection = self._selection
        ahead = (
            self.pacing and selection.finished + 1 < selection.planned < self._order.asked.stages
        )
        return ahead and selection.ready and self._may_look_ahead()

    def _may_look_ahead(self) -> bool:
        """What is under way at an early stop is wasted, so that is never most of the run."""
        selection = self._selection
        thrifty = (
            not (self._order.has_target or self._money) or selection.planned <= 2 * selection.stage
        )
        return thrifty and selection.sees_enough(self._last)

    def plans(self, hungry: bool = False) -> list[Plan]:
        """Work that has become possible. Once there will be no more, `status` says why.

        If it is `pacing`, it plans a stage ahead only for workers that are `hungry`.
        """
        selection, order, asked = self._selection, self._order, self._order.asked
        plans, self._unsent = self._unsent, []
        while self.status == "running":
            idle = selection.finished == selection.planned
            if selection.finished >= asked.stages:
                met = asked.guarantee and selection.settled().judgement().assurance().met
                self.status = "guaranteed" if met else "finished"
            elif order.deadline is not None and time.time() >= order.deadline:
                self.status = "deadline"
            elif (
                selection.planned >= asked.stages
                or not selection.ready
                or (self.pacing and not (idle or (hungry and self._may_look_ahead())))
                or ((ending := self._ending()) and not idle)
            ):
                break
            elif ending and (ending := self._end_of(selection.settled())):
                self.status = ending
            elif self.allowances is not None and selection.planned + 1 not in self.allowances:
                break
            else:
                self._hurry()
                allowance = (self.allowances or {}).get(selection.planned + 1)
                with self._changing():
                    plan = selection.ask(last=self._last, look=self._held_back, allowance=allowance)
                plans.append(plan)
                self._journal.append([recording.of_plan(selection)])
                hungry = False
        if self._rerun_due and (task := self._rerun.task):
            plans, self._rerun_due = [Plan(task.stage, (), (task,)), *plans], False
        return plans if self.status == "running" else []

    def _hurry(self) -> None:
        """A search that a deadline will cut short gives the last of its time to confirming."""
        selection, deadline = self._selection, self._order.deadline
        if not (deadline and selection.planned > 0):
            return
        self._planned_at = [*self._planned_at[-1:], now := time.time()]
        share = selection.procedure.search_tuning.confirming * (deadline - self._began)
        stages = 2 + selection.planned - selection.stage
        if deadline - now < max(share, stages * (now - self._planned_at[0])):
            self._last = min(self._last, selection.planned + 1)

    def _ending(self) -> str | None:
        """The status to end with, going by what the next plan would be based on."""
        if (stage := self._selection.stage) > self._ending_at[0]:
            self._ending_at = stage, self._early_end(self._selection)
        return self._ending_at[1] or self._spent(self._selection)

    def _end_of(self, selection: Selection) -> str | None:
        return self._early_end(selection) or self._spent(selection)

    def _spent(self, selection: Selection) -> str | None:
        return selection.ending(self._last) if selection.stage >= self._order.earliest else None

    def need(self, weight: float) -> Need | None:
        """For the next stage. None if it keeps its own budget, as a search and a purse do."""
        selection, problem = self._selection, self._selection.problem
        if problem.space or problem.purse or problem.timed or self._ending():
            return None
        budgets = selection.state.budgets.opened(selection.stage + 1)
        due = np.append(0, budgets.data.due) * (self._last - selection.stage)
        return Need(selection.prospects(), budgets.simulation.latest, due, weight)

    def _early_end(self, selection: Selection) -> str | None:
        order, asked = self._order, self._order.asked
        if (
            not order.has_target
            or selection.stage < order.earliest
            or selection.blank
            or not selection.complete
        ):
            return None
        judgement = selection.judgement()
        if asked.guarantee:
            met, _, final = judgement.assurance(asked.stages)
            self._held_back = judgement.held_back
            hopeless = final and selection.stage > order.gave_up
            hopeless = hopeless and not (self._held_back and selection.would_mend())
            return "guaranteed" if met else "unreachable" if hopeless else None
        sure = not asked.confidence or judgement.is_sure(asked.confidence)
        safe = sure and (not asked.loss or judgement.risks_only(asked.loss))
        self._held_back = judgement.held_back
        return "confident" if safe else None

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The inputs, as a next stage would draw them."""
        return self._selection.state.inputs.fits

    def positioned(self, request: Request) -> Request:
        """With look-ahead, a request is planned before the source's place in its data is known."""
        start, cursor = self._selection.position(request.input)
        return request._replace(start=start, cursor=cursor)

    def tell_observations(self, batch: Observations) -> None:
        self._selection.check(batch)  # what cannot be replayed must not be recorded
        before = self._selection.position(batch.input)[1]
        self._journal.append([recording.of_observations(batch, before)])
        with self._changing():
            self._selection.tell(batch)

    def tell_outputs(self, outputs: list[Outputs], error: Exception | None = None) -> None:
        """Record a worker's reply, and then raise the `error` that cut it short."""
        if printed := "".join(each.printed for each in outputs) + getattr(error, "printed", ""):
            transcript.log(self._order.folder, printed)
        if at := next((i + 1 for i, each in enumerate(outputs) if self._rerun.is_reply(each)), 0):
            self._rerun.judge(outputs[at - 1])
            self._rerun_due = True
            outputs = outputs[: at - 1] + outputs[at:]
        self._held += outputs
        if self._rerun.task is None:  # or two models might be mixed
            outputs, self._held = self._held, []
            self._journal.append(recording.of_outputs(outputs))
            with self._changing():
                self._selection.tell(outputs)
        if error:
            raise error

    def note(self, workers: records.Workers) -> None:
        self._journal.append([workers])

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """An exception, Ctrl-C among them, leaves the selection unfit to be summarised."""
        sound, self._sound = self._sound, False
        yield
        self._selection.catch_up()
        self._sound = sound

    def progress(self) -> Progress:
        """Where the run stands. Asking also keeps the files up to date for anyone watching."""
        selection, began = self._selection, time.monotonic()
        if selection.blank:
            return Progress(selection.finished, None, selection.warnings)
        if self.status == "running" and began >= self._summary_due:
            if self._order.kept:
                self._summarise()
            if self._order.asked.guarantee:
                self._needed = selection.judgement().stages_needed()
            spent = time.monotonic() - began
            self._summary_due = began + max(_SUMMARY_SECONDS, spent / _SUMMARY_SHARE)
        state = selection.state
        leader = in_words(state.problem.designs[state.leader], state.problem.labels[state.leader])
        if (count := len(state.standing.selected)) != 1:
            leader = f"{leader:.40} and {count - 1:,} more" if count else "none is feasible"
        told = selection.finished, leader, selection.warnings
        return Progress(*told, needed=self._needed, sureness=[None, *selection.sureness][-1])

    def finish(self) -> Summary:
        """The summary of a run that has ended by its own rules."""
        if self._selection.finished < 0:
            self.status = "running"
            raise RunError("the deadline came before the initial replications were done")
        return self._summarise()

    def close(self) -> None:
        stopped = self.status == "running"
        self.status = "stopped" if stopped else self.status
        try:
            if self._sound:
                self._journal.append([records.End(self.status, self._selection.finished)])
                if stopped and self._selection.finished >= 0:
                    self._summarise()
        except (RunError, ProblemError):
            pass  # these are conveniences, and must not hide why the run stopped
        finally:
            self._journal.close()

    def _summarise(self) -> Summary:
        order, selection = self._order, self._selection
        summary = selection.result(max(order.asked.stages, selection.finished)).summary
        summary = {"version": records.VERSION, "status": self.status, **summary}
        summary["warnings"] = [*order.notes, *summary["warnings"]]
        if order.kept or self.status == "stopped":
            summaries.write(order.folder, summary)
        return summary
