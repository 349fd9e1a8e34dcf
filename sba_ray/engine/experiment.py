"""One macro-replication of a study: several procedures, each run whole on the same data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from sba_ray.adapters.snapshot.files import Files
from sba_ray.adapters.transcript import Transcript
from sba_ray.engine import call_status
from sba_ray.engine.collector import Collector, collectors
from sba_ray.engine.simulator import Simulator
from sba_ray.engine.study_data import SharedData
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.judge.scoring import SpaceTruth, Truth
from sba_ray.method.selection import Selection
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
    settings: dict[str, Any]
    """The seed, the stages and the look-ahead."""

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
        log = ""
        for index in indices:
            printed: list[str] = []
            procedure = self.procedures[index]
            selection = Selection(
                self.problem, procedure=procedure, macro=macro, tracking=False, **self.settings
            )
            try:
                with simulator.recording():
                    noted = _run(selection, simulator, data, printed)
                settled = selection.settled()
                choices = self.truth.scored(settled.history, settled.problem.designs)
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


def _checkpoint(selection: Selection) -> Checkpoint:
    state = selection.state
    inputs = state.inputs
    return Checkpoint(
        selection.stage,
        selection.problem.designs.tallied(state.simulation.outputs.tolist()),
        inputs.received.astype(int).tolist(),
        [plain(inputs.params(s)) for s in range(len(inputs.names))],
    )
