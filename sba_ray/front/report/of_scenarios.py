"""What the page about scenarios says."""

from pathlib import Path
from typing import Any

from sba_ray.front import plots
from sba_ray.front.report.markup import svg
from sba_ray.front.scenarios.result import ScenariosResult
from sba_ray.model.result import tables, verdict

_MOST_DETAILED = 24


def gather(folder: Path) -> dict[str, Any]:
    cases = ScenariosResult(folder)
    least_sure = sorted(cases, key=lambda name: cases[name].confidence)[:_MOST_DETAILED]
    return {
        "status": None if cases.status == "finished" else cases.status,
        "cases": cases,
        "regret": svg(plots.regret(cases)) if cases.regrets else None,
        "details": [
            (
                name,
                verdict.of(it.summary),
                [tables.of_designs(it.summary), tables.of_notes(it.summary)],
            )
            for name, it in cases.items()
            if name in least_sure
        ],
    }
