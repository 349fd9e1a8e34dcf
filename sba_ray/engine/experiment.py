"""One macro-replication of a study: several procedures, each run whole on the same data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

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
from sba_ray.store.records import Checkpoint, Macro

_CHECKPOINTS = 20
_MOST_PRINTED = 100_000

Assignment = tuple[int, list[int]]
"""A macro-replication, and the indices of the procedures to run in it."""
Reply = tuple[list[Macro], str] | Exception
"""A record for each of those, and what the simulator printed."""


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    truth: Truth | SpaceTruth
    procedures: Sequence[Procedure]
    seed: int
    stages: int
    lookahead: int

    def serving(self, files: Files, transcript: Transcript) -> Callable[[Assignment], Reply]:
        """What a worker answers its messages with."""
        simulator = Simulator(self.problem.simulation, files, transcript)
        return partial(self._serve, simulator, collectors(self.problem.inputs))

    def _serve(
        self, simulator: Simulator, sources: dict[str, Collector], assignment: Assignment
    ) -> Reply:
        macro, indices = assignment
        call_status.post("advice", f"To rerun its macro-replication alone, add: --only {macro}")
        data, records = {name: SharedData(source) for name, source in sources.items()}, []
        settings = {"seed": self.seed, "stages": self.stages, "lookahead": self.lookahead}
        log = ""
        for index in indices:
            printed: list[str] = []
            procedure = self.procedures[index]
            selection = Selection(self.problem, procedure=procedure, macro=macro, **settings)
            try:
                with simulator.recording():
                    noted = _run(selection, simulator, data, printed)
                (settled := selection.settled()).require_outputs()
                choices = _choices(settled, self.truth)
            except (ProblemError, RunError) as error:
                error.args = (f"macro-replication {macro} of {selection.name}: {error}",)
                return error
            said = {"checkpoints": noted, "warnings": settled.warnings, **choices}
            records.append(Macro(macro, selection.name, **said))
            if printed:
                log += f"=== macro-replication {macro} of {selection.name}\n" + "".join(printed)
        return records, log


def checkpoints(stages: int) -> list[int]:
    """The stages at which a study keeps allocations and fits: evenly spaced, and a few early."""
    even = {stages * k // _CHECKPOINTS for k in range(_CHECKPOINTS + 1)}
    return sorted(even | {t for t in (1, 2, 5, 10) if t < stages})


def _run(
    selection: Selection, simulator: Simulator, data: dict[str, SharedData], printed: list[str]
) -> list[Checkpoint]:
    marks = checkpoints(selection.horizon)
    noted: list[Checkpoint] = []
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
    return noted


def _changes(values: Array) -> list[list[int]]:
    """A stage and a value, wherever that differs from the last."""
    stages = np.flatnonzero(np.diff(values, prepend=-1))
    return list(np.column_stack([stages, values[stages]]).tolist())


def _choices(selection: Selection, truth: Truth | SpaceTruth) -> dict[str, Any]:
    """The leaders and, where the header cannot tell from those, when the answer was right."""
    leaders, answers = selection.history.column("leader").astype(int), selection.history.answers
    if isinstance(truth, SpaceTruth):
        return _of_its_own(selection, leaders, truth)
    if not answers:
        return {"leaders": _changes(leaders)}
    verdicts = ((stage, int(truth.accepts(selected))) for stage, selected in answers)
    right = [next(run) for _, run in groupby(verdicts, key=itemgetter(1))]
    return {"leaders": _changes(leaders), "selected": answers[-1][1], "right": right}


def _of_its_own(selection: Selection, leaders: Array, truth: SpaceTruth) -> dict[str, Any]:
    """The header lists no designs, so the record lists those that have led."""
    led, leaders = np.unique(leaders, return_inverse=True)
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


def _checkpoint(selection: Selection) -> Checkpoint:
    inputs = selection.state.inputs
    return Checkpoint(
        selection.stage,
        selection.problem.designs.tallied(selection.replications.tolist()),
        inputs.counts.astype(int).tolist(),
        [plain(inputs.params(s)) for s in range(len(inputs.names))],
    )
