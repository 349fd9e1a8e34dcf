"""What the page about a study says."""

from pathlib import Path
from typing import Any

from sba_ray.front.plots.study import figures
from sba_ray.front.report.markup import svg
from sba_ray.front.study_tables import NoResultsError, StudyTables
from sba_ray.store import locks


def gather(folder: Path) -> dict[str, Any]:
    running = locks.in_use(folder)
    try:
        study = StudyTables(folder)
    except NoResultsError:
        return {"status": "running" if running else "stopped", "study": None}
    rows = study.final.sort_values("pcs", ascending=False, kind="stable").to_dict("records")
    top = rows[0]["procedure"]
    return {
        "status": "running" if running else None if study.complete else "stopped",
        "study": study,
        "rows": [row | {"lead": _lead(study, top, row["procedure"])} for row in rows],
        "plots": {name: svg(figure) for name, figure in figures(study, top).items()},
    }


def _lead(study: StudyTables, top: str, rival: str) -> tuple[float, ...] | None:
    """The final lead of `top` over `rival` in PCS, and the two ends of its interval."""
    for pair in study.differences[study.differences["stage"] == study.stages].itertuples():
        if (pair.procedure, pair.versus) == (top, rival):
            return pair.difference, pair.low, pair.high
        if (pair.procedure, pair.versus) == (rival, top):
            return 0.0 - pair.difference, -pair.high, -pair.low
    return None
