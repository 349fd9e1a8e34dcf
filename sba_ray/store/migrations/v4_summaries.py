"""Gives the summaries of formats 1 to 4 the fields that they may lack."""

import math
from typing import Any

from sba_ray.model.question import UNNAMED
from sba_ray.model.result.designs import column


def upgraded(raw: dict[str, Any]) -> dict[str, Any]:
    means = column(raw["designs"], "mean").tolist()
    unknown = [math.nan] * len(means)
    asked = {"goal": raw["goal"], "indifference": raw["indifference"], "limits": []}
    lacking = {
        "selected": [raw["best_index"]],
        "outputs": [{"output": UNNAMED, "mean": means, "low": unknown, "high": unknown} | asked],
        "shortlist": list(range(len(means))),
        "expected_loss": None,
        "doubts": [],
        "named": False,
    }
    return lacking | raw | {"budgets": [{"loss_if_doubled": None} | it for it in raw["budgets"]]}
