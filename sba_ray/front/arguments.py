"""Checks the arguments that runs and studies share, before anything is started or written."""

import math
import re
import secrets
import time
from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from sba_ray.adapters.problem_files.loader import execute
from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures import configured, resolve
from sba_ray.model import checks, limits
from sba_ray.model.errors import ProblemError
from sba_ray.model.home import loading

ProcedureLike: TypeAlias = str | Procedure | type[Procedure]
Deadline: TypeAlias = float | str | timedelta | datetime

START_TIMEOUT = 60.0
_OWN = re.compile(r"(.+\.py):(\w+)((?::.*)?)")
_DURATION = re.compile(r"(\d+(?:\.\d*)?)\s*([smhd]?)")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Where(NamedTuple):
    """Where the work is done."""

    engine: str
    workers: int | None
    address: str | None
    start_timeout: float

    def checked(self) -> "Where":
        if home := loading.get():
            raise ProblemError(
                f"{home.file.name} starts a run when loaded: "
                'put that under if __name__ == "__main__":'
            )
        if self.engine not in ("ray", "serial"):
            raise ProblemError(f'engine must be "ray" or "serial", not {self.engine!r}')
        if self.workers is not None:
            checks.whole("workers", self.workers, 1, limits.WORKERS)
        if self.engine == "serial" and self.address is not None:
            raise ProblemError("address needs the ray engine, not the serial one")
        checks.number("start_timeout", self.start_timeout, positive=True)
        return self

    def staffing(self, resources: Mapping[str, float]) -> Any:
        from sba_ray.engine.ray.staffing import Staffing

        return Staffing(self.workers, resources, self.start_timeout, self.address)


def procedure_from(given: ProcedureLike) -> Procedure:
    """A procedure, which text may also name as "file.py:Class", with options after that."""
    if not (isinstance(given, str) and (own := _OWN.fullmatch(given))):
        return resolve(given)
    path = Path(own[1]).resolve()
    if not path.is_file():
        raise ProblemError(f"procedure {given}: there is no file {own[1]}")
    kind = getattr(execute(path), own[2], None)
    if not (isinstance(kind, type) and issubclass(kind, Procedure)):
        raise ProblemError(f"{own[1]} defines no subclass of sba.Procedure named {own[2]}")
    return configured(kind, own[3].split(":")[1:])


def procedure_source(given: ProcedureLike) -> str | None:
    """For one named as "file.py:Class", text that finds it again from any folder."""
    own = _OWN.fullmatch(given) if isinstance(given, str) else None
    return f"{Path(own[1]).resolve()}:{own[2]}{own[3]}" if own else None


def seed_from(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    if checks.whole("seed", seed, most=math.inf) >= 2**63:
        raise ProblemError(f"seed must be below 2**63, not {seed}")
    return int(seed)


def confidence_from(
    confidence: float | None, guarantee: float | None = None, loss: float | None = None
) -> float | None:
    if loss is not None and guarantee is not None:
        raise ProblemError("give either loss or guarantee, but not both")
    if confidence is not None and guarantee is not None:
        raise ProblemError("give either confidence or guarantee, but not both")
    if confidence is not None and not 0 < checks.number("confidence", confidence) <= 0.999:
        raise ProblemError(f"confidence must be above 0 and at most 0.999, not {confidence!r}")
    return None if confidence is None else float(confidence)


def deadline_from(deadline: Deadline | None) -> float | None:
    """The moment meant by a number of seconds, text such as "90m", a timedelta or a date."""
    if deadline is None:
        return None
    if isinstance(deadline, str):
        if duration := _DURATION.fullmatch(deadline.strip()):
            deadline = float(duration[1]) * _SECONDS[duration[2]]
        else:
            try:
                deadline = datetime.fromisoformat(deadline)
            except ValueError:
                raise ProblemError(
                    f"deadline must be like 45s, 90m, 12h, 7d or 2030-01-31T17:00, not {deadline!r}"
                ) from None
    if isinstance(deadline, datetime):
        if deadline.timestamp() <= time.time():
            raise ProblemError(f"the deadline {deadline} has already passed")
        return deadline.timestamp()
    seconds = deadline.total_seconds() if isinstance(deadline, timedelta) else deadline
    return time.time() + checks.number("deadline", seconds, positive=True)
