"""One macro-replication of a study: several procedures, each run whole on the same data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np

from sba_ray.adapters.journal import Record
from sba_ray.adapters.snapshot.files import Files
from sba_ray.adapters.transcript import Transcript
from sba_ray.engine import call_status
from sba_ray.engine.collector import Collector, collectors
from sba_ray.engine.simulator import Simulator
from sba_ray.engine.study_data import SharedData
from sba_ray.method.judge.scoring import SpaceTruth, Truth
from sba_ray.method.procedure import Procedure
from sba_ray.method.selection import Selection
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.problem import Problem

_CHECKPOINTS = 20
_MOST_PRINTED = 100_000

Assignment = tuple[int, list[int]]
"""A macro-replication, and the indices of the procedures to run in it."""


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    truth: Truth | SpaceTruth
    procedures: Sequence[Procedure]
    seed: int
    stages: int
    lookahead: int

    def serving(
        self, files: Files, transcript: Transcript
    ) -> Callable[[Assignment], list[Record] | Exception]:
        """What a worker answers its messages with."""
        simulator = Simulator(self.problem.simulation, files, transcript)
        return partial(self._serve, simulator, collectors(self.problem.inputs))

    def _serve(
        self, simulator: Simulator, sources: dict[str, Collector], assignment: Assignment
    ) -> list[Record] | Exception:
        macro, indices = assignment
        call_status.post("advice", f"To rerun its macro-replication alone, add: --only {macro}")
        data, records = {name: SharedData(source) for name, source in sources.items()}, []
        settings = {"seed": self.seed, "stages": self.stages, "lookahead": self.lookahead}
        for index in indices:
            printed: list[str] = []
            procedure = self.procedures[index]
            selection = Selection(self.problem, procedure=procedure, macro=macro, **settings)
            try:
                with simulator.recording():
                    record = _run(selection, simulator, data, printed)
                if isinstance(self.truth, SpaceTruth):
                    record |= _searched(selection.settled(), self.truth)
                elif not self.problem.question.simple:
                    record |= _scored(selection.settled().history.answers, self.truth)
            except (ProblemError, RunError) as error:
                error.args = (f"macro-replication {macro} of {selection.name}: {error}",)
                return error
            records.append({"type": "macro", "macro": macro, "procedure": selection.name} | record)
            if printed:
                heading = f"=== macro-replication {macro} of {selection.name}\n"
                records.append({"type": "printed", "text": heading + "".join(printed)})
        return records


def checkpoints(stages: int) -> list[int]:
    """The stages at which a study keeps allocations and fits: evenly spaced, and a few early."""
    even = {stages * k // _CHECKPOINTS for k in range(_CHECKPOINTS + 1)}
    return sorted(even | {t for t in (1, 2, 5, 10) if t < stages})


def _run(
    selection: Selection, simulator: Simulator, data: dict[str, SharedData], printed: list[str]
) -> Record:
    marks = checkpoints(selection.horizon)
    noted: list[Record] = []
    room = _MOST_PRINTED
    while selection.planned < selection.horizon:
        plan = selection.ask()
        for request in plan.requests:
            start = selection.position(request.input)[0]
            selection.tell(data[request.input].read(request, start))
        done, error = simulator.run_all(plan.tasks)
        if error:
            raise error
        for outputs in done:
            selection.tell(outputs)
            if outputs.printed and room > 0:
                printed.append(outputs.printed)
                room -= len(outputs.printed)
        if plan.stage == marks[len(noted)]:
            noted.append(_checkpoint(selection.settled()))
    settled = selection.settled()
    settled.require_outputs()
    leaders = _changes(settled.history.column("leader").astype(int))
    return {"leaders": leaders, "checkpoints": noted, "warnings": settled.warnings}


def _changes(values: Array) -> list[list[int]]:
    """A stage and a value, wherever that differs from the last."""
    stages = np.flatnonzero(np.diff(values, prepend=-1))
    return list(np.column_stack([stages, values[stages]]).tolist())


def _searched(selection: Selection, truth: SpaceTruth) -> Record:
    """Each search has designs of its own, so the record lists those that have led."""
    led, leaders = np.unique(selection.history.column("leader").astype(int), return_inverse=True)
    designs = [selection.problem.designs[i] for i in led]
    (correct, losses), chosen = truth.judged(designs), np.ones(len(leaders), bool)
    for stage, selected in selection.history.answers:
        chosen[stage:] = bool(selected)
    return {
        "designs": plain(designs),
        "losses": losses,
        "leaders": _changes(leaders),
        "right": _changes((np.array(correct)[leaders] & chosen).astype(int)),
        "selected": leaders[-1:][chosen[-1:]].tolist(),
    }


def _scored(answers: list[tuple[int, list[int]]], truth: Truth) -> Record:
    """The last answer, and each stage at which the answer became right or wrong."""
    verdicts = ((stage, int(truth.accepts(selected))) for stage, selected in answers)
    changes = [next(run) for _, run in groupby(verdicts, key=itemgetter(1))]
    return {"selected": answers[-1][1], "right": changes}


def _checkpoint(selection: Selection) -> Record:
    inputs, counts = selection.state.inputs, selection.replications.tolist()
    return {
        "stage": selection.stage,
        "replications": [sum(counts)] if selection.search else counts,
        "observations": inputs.counts.astype(int).tolist(),
        "params": [plain(inputs.params(s)) for s in range(len(inputs.names))],
    }
