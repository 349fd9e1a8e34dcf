"""What the page about a study says."""

from pathlib import Path
from typing import Any

from sba_ray.front.plots.study import figures, leads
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
    last = leads(study, top).query(f"stage == {study.stages}")
    over = {it.procedure: (it.difference, it.low, it.high) for it in last.itertuples()}
    return {
        "status": "running" if running else None if study.complete else "stopped",
        "study": study,
        "rows": [row | {"lead": over.get(row["procedure"])} for row in rows],
        "plots": {name: svg(figure) for name, figure in figures(study, top).items()},
    }
