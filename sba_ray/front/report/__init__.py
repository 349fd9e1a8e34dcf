"""`report`: one self-contained HTML page about a run or a study."""

from pathlib import Path, PureWindowsPath

from sba_ray.adapters import journal
from sba_ray.front.plots import canvas
from sba_ray.front.report import markup, of_run, of_study
from sba_ray.model.arrays import shielded
from sba_ray.model.errors import ProblemError


@shielded
def report(out: str | Path, to: str | Path | None = None) -> Path:
    """Write a page about the run or the study in the folder `out`, whether or not it has ended.

    It reads only that folder, and never runs the problem's code.

    Args:
        to: The file to write, or a folder for it. By default, report.html in `out`.

    Returns:
        The page's path.

    Examples:
        >>> _ = sba.run("inventory-2", stages=2, seed=1, engine="serial", out="stock")
        >>> sba.report("stock").name
        'report.html'
    """
    folder = Path(out)
    header, path = journal.header(folder), _destination(folder if to is None else Path(to))
    kind, contents = ("study", of_study) if header["sba-ray"] == "study" else ("run", of_run)
    # The folder may come from any system, and Windows paths split at either slash.
    title = PureWindowsPath(header.get("problem") or folder.resolve().name).name
    with canvas.plain_settings():
        page = markup.page(kind, title=title, header=header, **contents.gather(folder))
    journal.replace(path, page.encode(errors="replace"))
    return path


def _destination(to: Path) -> Path:
    path = to / "report.html" if to.is_dir() else to
    if path.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot overwrite a journal
        raise ProblemError(f"the report's name must end in .html, and {to} does not")
    journal.make_folder(path.parent)
    return path
