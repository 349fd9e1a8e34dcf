"""What running the user's code in this process takes, in a run, a study or a check."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sba_ray.adapters.processes import contained
from sba_ray.adapters.transcript import LOG, Transcript
from sba_ray.engine import call_status
from sba_ray.engine.user_code import noticing_interrupts


@contextmanager
def in_process(folder: Path | None) -> Iterator[Transcript]:
    """If native code ends the process, its last output is left in `folder`."""
    path = folder / f"{LOG}.unfinished" if folder else None
    if path:
        path.unlink(missing_ok=True)
        call_status.post("transcript", str(path))
    with contained(), noticing_interrupts(), closing(Transcript(echo=True, path=path)) as kept:
        yield kept
