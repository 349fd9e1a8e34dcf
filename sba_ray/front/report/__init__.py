"""`report`: one self-contained HTML page about a run, scenarios, a study or a backtest."""

import time
from pathlib import Path, PureWindowsPath

from sba_ray.front.plots import canvas
from sba_ray.front.report import markup, of_backtest, of_run, of_scenarios, of_study
from sba_ray.model.arrays import ignoring_float_errors
from sba_ray.model.errors import ProblemError
from sba_ray.store import files, journal, locks

_SECONDS, _SHARE = 10, 0.1
"""A watched page is written this often, unless that would take over this share of the time."""


@ignoring_float_errors
def report(out: str | Path, to: str | Path | None = None, *, watch: bool = False) -> Path:
    """Write a page about what the folder `out` holds, ended or not.

    It reads only that folder, and never runs the problem's code.

    Args:
        to: The file to write, or a folder for it. By default, report.html in `out`.
        watch: Write it again and again until the run ends. A browser reloads it by itself.

    Returns:
        The page's path.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> sba.report("stock").name
        'report.html'
    """
    folder = Path(out)
    header, path = journal.header(folder), _destination(folder if to is None else Path(to))
    kinds = {"run": of_run, "study": of_study, "backtest": of_backtest, "scenarios": of_scenarios}
    contents = kinds[header.kind]
    # The folder may come from any system, and Windows paths split at either slash.
    name = PureWindowsPath(header.problem or folder.resolve().name).name
    while True:
        began, live = time.monotonic(), watch and locks.in_use(folder)
        with canvas.plain_settings():
            known = {"source": name, "title": None, "header": header, "refresh": _SECONDS * live}
            page = markup.page(header.kind, **known | contents.gather(folder))
        files.replace(path, page.encode(errors="replace"))
        if not live:
            return path
        due = began + max(_SECONDS, (time.monotonic() - began) / _SHARE)
        while time.monotonic() < due and locks.in_use(folder):
            time.sleep(0.2)


def _destination(to: Path) -> Path:
    path = to / "report.html" if to.is_dir() else to
    if path.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot overwrite a journal
        raise ProblemError(f"the report's name must end in .html, and {to} does not")
    files.make_folder(path.parent)
    return path
