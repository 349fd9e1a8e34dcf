"""What runs, backtests, scenarios and break-evens share: workers, and a safe folder."""

import shlex
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from sba_ray.adapters.snapshot import Snapshot
from sba_ray.engine import call_status
from sba_ray.engine.errands import Errand, in_turn
from sba_ray.engine.failure import SimulationError
from sba_ray.engine.user_code import in_process
from sba_ray.front.arguments import Where
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.store.standing import has_results

Crew: TypeAlias = Callable[[list[Errand]], None]


@contextmanager
def crew(snapshot: Snapshot, server: Any, where: Where, folder: Path | None) -> Iterator[Crew]:
    """`server` is what a worker is shipped."""
    with ExitStack() as stack:
        if where.engine == "ray":
            from sba_ray.engine.ray import driver

            staffing = where.staffing(snapshot.resources)
            work = stack.enter_context(driver.side_by_side(snapshot, server, staffing))
            stack.enter_context(snapshot.imports)
        else:
            printed = stack.enter_context(in_process(folder))
            stack.enter_context(snapshot.imports)
            work = partial(in_turn, server(snapshot.files, printed))
        yield work


def how_to_go_on(folder: Path) -> str:
    return f"The results so far are kept. To go on: sba-ray resume {shlex.quote(str(folder))}"


@contextmanager
def advised(folder: Path, kept: bool, within: str | None = None) -> Iterator[None]:
    """A failure says how to go on. Even a folder that is not to be `kept` then stays, if the run
    in it has results, or any of those `within` this subfolder."""
    call_status.post("advice", advice := how_to_go_on(folder))
    try:
        yield
    except BaseException as error:
        if not any(map(has_results, folder.glob(f"{within}/*") if within else [folder])):
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)
        elif isinstance(error, SimulationError) and not within:
            place = f"--stage {error.task.stage} --replication {error.task.row}"
            replay = f"sba-ray replay {shlex.quote(str(folder))} {place}"
            error.args = (f"{error}\nTo debug it in one process: {replay}\n{advice}",)
        elif isinstance(error, ProblemError | RunError):
            error.args = (f"{error}\n{advice}",)
        else:
            error.add_note(advice)
        raise
