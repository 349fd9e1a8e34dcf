"""`break_even`: how far an input may move before a run's choice changes."""

import warnings
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.engine import recording
from sba_ray.engine.errands import Errand, Rounds
from sba_ray.engine.simulator import serving
from sba_ray.front import stored
from sba_ray.front.arguments import START_TIMEOUT, ProcedureLike, Where
from sba_ray.front.changes import Leave, require_same
from sba_ray.front.crew import crew
from sba_ray.method import crossing
from sba_ray.method.crossing import Crossing, Margins, Trial
from sba_ray.method.selection import Selection
from sba_ray.model import checks, scaling
from sba_ray.model.errors import ProblemError, SbaWarning
from sba_ray.model.jobs import Outputs
from sba_ray.model.problem import Problem
from sba_ray.model.result.rivals import ranked
from sba_ray.model.result.wording import name_of
from sba_ray.store import journal
from sba_ray.store.standing import standing

if TYPE_CHECKING:
    from pandas import DataFrame

_RIVALS = 11
_SIDES = {"below": -1, "above": 1}


def break_even(
    out: str | Path,
    input: str,
    problem: Problem | str | Path | None = None,
    *,
    replications: int = 24,
    procedure: ProcedureLike | None = None,
    workers: int | None = None,
    engine: str | None = None,
    address: str | None = None,
    accept_changes: bool = False,
    start_timeout: float = START_TIMEOUT,
) -> "DataFrame":
    """The factors on an input at which the choice of the run in `out` changes, or breaks a limit.

    It simulates on the run's data, buys none, and leaves the folder as it is.

    Args:
        replications: Of the choice and of its successor, at each factor that confirms one.

    The other arguments are as for `resume`.

    Returns:
        A row for each `side`, below and then above: the `factor`, its 95% interval from `low` to
        `high`, the `design` that takes over and its `label`, whether the choice `breaks_limit`
        there, and the `replications` spent. The factor is NaN if the choice stands from a tenth to
        ten times.

    Examples:
        >>> known = sba.Published(mean=10, sd=1, n=99)
        >>> problem = sba.Problem(
        ...     designs=[5, 10, 20],
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand", 400).mean()),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Normal(), history=known)},
        ...     simulation_budget=30,
        ... )
        >>> _ = sba.run(problem, stages=1, seed=1, engine="serial", out="today")
        >>> sba.break_even("today", "demand", problem).factor.round(2).tolist()
        [0.75, 1.5]
    """
    import pandas as pd

    header = journal.header(folder := Path(out), "run")
    last, count = standing(folder, header), checks.whole("replications", replications, 6)
    engine = engine or ("ray" if address else last.asked.engine or "ray")
    where = Where(engine, workers, address, start_timeout).checked()
    loaded = stored.problem_of(last.problem, problem, header.case)
    scaling.check(input, 1, loaded.families)
    if loaded.question.pareto or loaded.select > 1:
        raise ProblemError("a break-even is of one choice, and not of several goals or select")
    with Snapshot.taken(loaded) as snapshot:
        histories = [f"inputs[{name!r}].history" for name in loaded.inputs]  # the journal has them
        leave = Leave(accept_changes, loaded is not problem and not header.case)
        require_same(last.fingerprint, fingerprint(snapshot), snapshot, folder, leave, histories)
        run, steps = recording.replay(folder, loaded, stored.procedure_of(header, procedure))
        for _ in steps:
            pass
        trials = _Trials(run.settled(), input, count)
        server = partial(serving, trials.problem.simulation)
        with crew(snapshot, server, where, None) as work:
            work([trials.errand(0)])
            work([trials.errand(side) for side in _SIDES.values()])
    for note in trials.notes:
        warnings.warn(note, SbaWarning, stacklevel=2)
    return pd.DataFrame([{"side": name} | trials.row(side) for name, side in _SIDES.items()])


class _Trials:
    """Each is a short selection of its own, on the run's data, among a few of the run's designs."""

    def __init__(self, run: Selection, input: str, replications: int) -> None:
        result, whole = run.result(), run.problem
        if not result.selected:
            raise ProblemError(
                "the run has no feasible design, so there is no choice to break even"
            )
        self._summary, self._input, self._count = result.summary, input, replications
        self._places = list(ranked(result.summary, 1 + _RIVALS))
        answer = run.judgement().state.answer
        now = Margins.of(answer, self._places)
        # It is the choice, though a prior or a margin of safety may have made it so.
        ahead = (now.rooms >= 0).all(axis=1, keepdims=True)
        self._now = now._replace(leads=np.where(ahead, now.leads.clip(0), now.leads))
        self._data, self._seed = run.observed(), run.seed
        inputs = {
            name: replace(it, source=None, budget=None, batch=None, history=it.published or ())
            for name, it in whole.inputs.items()
        }
        plain: Any = dict.fromkeys(["names", "baseline", "best", "true_means", "purse", "worth"])
        plain |= {"simulation_budget": 1, "simulation_cost": 1, "budgets": {}, "on_failure": "stop"}
        designs = [whole.designs[at] for at in self._places]
        self.problem = replace(whole, designs=designs, inputs=inputs, **plain)
        self._found: dict[int, Crossing] = {}
        self._spent, self.notes = dict.fromkeys((-1, 0, 1), 0), list[str]()
        if len(self._places) < len(whole.designs):
            self.notes.append(
                f"the choice is set against its {_RIVALS} nearest rivals, of "
                f"{len(whole.designs) - 1:,}. Another may take over sooner"
            )

    def errand(self, side: int) -> Errand:
        """The side 0 scouts at the factor 1, for both of the others."""
        return Errand("", self._rounds(side), self.problem.simulation)

    def _rounds(self, side: int) -> Rounds:
        if not side:
            scouted = yield from self._tried(crossing.first_trial(len(self._places)), side)
            self._scouted = cast(Margins, scouted)
            return
        search, found = crossing.searched(side, self._now, self._scouted, self._count), None
        try:
            while True:
                found = yield from self._tried(search.send(found), side)
        except StopIteration as end:
            self._found[side] = end.value

    def _tried(self, trial: Trial, side: int) -> Generator[Any, None, Margins | None]:
        designs = [self.problem.designs[at] for at in trial.designs]
        pilot = trial.replications if trial.scouting else trial.replications // 4 * 2 + 2
        more = trial.replications - pilot
        sizes: Any = {
            "initial_replications": pilot,
            "simulation_budget": max(more, 1) * len(designs),
        }
        problem = replace(self.problem, designs=designs, **sizes).scaled(
            **{self._input: trial.factor}
        )
        streams: Any = {"seed": self._seed, "macro": 1 + trial.scouting, "tracking": False}
        selection = Selection(problem, procedure=crossing.Evenly, stages=int(more > 0), **streams)
        selection.ask()
        selection.tell(self._data)
        errors: list[Exception] = []

        def tell(outputs: list[Outputs], error: Exception | None) -> None:
            errors.extend(filter(None, [error]))
            selection.tell(outputs)
            self._spent[side] += sum(len(it.values) for it in outputs)

        while selection.planned < selection.horizon:
            tasks = selection.ask().tasks
            yield [it._replace(design=trial.designs[it.design]) for it in tasks], tell
            if errors and not side:
                raise errors[0]
            if errors:
                self.notes.append(f"at the factor {trial.factor:.3g}, {errors[0]}")
                return None
        return Margins.of(selection.state.answer, range(len(designs)))

    def row(self, side: int) -> dict[str, Any]:
        factor, low, high, at, breaks = self._found[side]
        design = None if at is None else self.problem.designs[at]
        label = "" if at is None else name_of(self._summary, self._places[at])
        found = {"factor": factor, "low": low, "high": high, "design": design, "label": label}
        spent = self._spent[side] + self._spent[0] // 2
        return found | {"breaks_limit": breaks, "replications": spent}
