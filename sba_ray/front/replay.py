"""`replay`: one replication again, in this process."""

from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.processes import contained
from sba_ray.adapters.snapshot import Snapshot
from sba_ray.adapters.snapshot.fingerprint import fingerprint
from sba_ray.engine import recording
from sba_ray.engine.session import Settings
from sba_ray.engine.simulator import Simulator
from sba_ray.front import stored
from sba_ray.front.arguments import ProcedureLike
from sba_ray.front.changes import Leave, require_same
from sba_ray.model.errors import ProblemError
from sba_ray.model.jobs import Plan
from sba_ray.model.problem import Problem
from sba_ray.store import journal
from sba_ray.store.standing import standing


def replay(
    out: str | Path,
    problem: Problem | str | Path | None = None,
    *,
    stage: int,
    replication: int,
    procedure: ProcedureLike | None = None,
) -> Any:
    """Call the simulator just as the run in `out` did, and return what it returns.

    Its exceptions are not caught, and its code may have changed. The journal is only read.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> again = sba.replay("stock", stage=1, replication=0)
        >>> kept = sba.load_outputs("stock").query("stage == 1")["output"]
        >>> bool(again == kept.iloc[0])
        True
    """
    folder = Path(out)
    header = journal.header(folder, "run")
    last = standing(folder, header)
    chosen, settings = stored.procedure_of(header, procedure), Settings.of(header)
    problem = stored.problem_of(last.problem, problem)
    with Snapshot.taken(problem) as snapshot:
        require_same(last.fingerprint, fingerprint(snapshot), snapshot, folder, Leave(accept=True))
        steps = recording.replay(
            folder, settings.selection(problem, chosen), problem, settings.designs
        )
        tasks = next((it.tasks for it in steps if isinstance(it, Plan) and it.stage == stage), ())
        for task in tasks:
            if 0 <= (offset := replication - task.row) < task.size:
                with contained(), snapshot.imports:
                    simulator = Simulator(problem.simulation, snapshot.files)
                    if problem.vectorized:
                        return _one_of(simulator.replay(task), offset)
                    return simulator.replay(task.part(offset, 1))
    raise ProblemError(f"the run in {folder} has no replication {replication} in stage {stage}")


def _one_of(returned: Any, offset: int) -> Any:
    if hasattr(returned, "items") and not hasattr(returned, "dtype"):
        return {name: _one_of(values, offset) for name, values in returned.items()}
    return np.asarray(returned)[offset] if np.ndim(returned) else returned
