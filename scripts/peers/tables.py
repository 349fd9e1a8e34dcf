"""The results as Markdown."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from records import Record

from sba_ray.method.judge.scoring import wilson

TIMED = {
    "OCBA": ["sim-tools"],
    "sba-ray, serial": ["sba-ray"],
    "FBKT": ["pyprs"],
    "sba-ray, Ray": ["sba-ray", "--ray"],
}
"""Each peer, and then the engine that it is compared with."""
_SCORED = {"sba-ray": "sba-ray", "sim-tools": "OCBA", "pyprs": "FBKT"}


class Score(NamedTuple):
    pcs: float
    low: float
    high: float
    spent: float

    def __str__(self) -> str:
        return f"{self.pcs:.3f} ({self.low:.3f}–{self.high:.3f})"


def pcs(records: dict[str, Record], reps: int) -> str:
    """A side that has not yet run `reps` macro-replications of a case is left blank there."""
    rows = []
    for case in dict.fromkeys(case for record in records.values() for case in record["results"]):
        scores = [_score(records[side]["results"].get(case, []), reps) for side in _SCORED]
        spent = " / ".join(f"{score.spent:.0f}" if score else "–" for score in scores)
        verdict = _verdict(scores[0], max(scores[1:])) if all(scores) else "–"
        rows.append([case, spent, *(str(score or "–") for score in scores), verdict])
    header = ["problem, inputs", "replications", *_SCORED.values(), "against the better peer"]
    tuned = [
        [_SCORED[side], problem, ", ".join(f"{name} {value}" for name, value in settings.items())]
        for side, record in records.items()
        for problem, settings in record["tuned"].items()
    ]
    caption = f"PCS with 95% Wilson intervals, from {reps:,} macro-replications."
    settings = _table(["peer", "problem", "tuned settings"], tuned)
    return "\n\n".join([caption, _table(header, rows), settings, _versions(records.values())])


def timing(records: dict[str, Record]) -> str:
    rows = []
    for case in records["OCBA"]["seconds"]:
        ocba, serial, fbkt, ray = (records[name]["seconds"][case] for name in TIMED)
        rows.append([case, *_ratio(ocba, serial), *_ratio(fbkt, ray)])
    header = ["problem, inputs", *list(TIMED)[:2], "ratio", *list(TIMED)[2:], "ratio"]
    caption = "Seconds for one selection. A ratio above 1 means that sba-ray is slower."
    return "\n\n".join([caption, _table(header, rows), _versions(records.values())])


def _score(results: list[list[int]], reps: int) -> Score | None:
    if len(results) < reps:
        return None
    right, spent = np.sum(results[:reps], axis=0)
    return Score(right / reps, *wilson(right, reps), spent / reps)


def _verdict(ours: Score, peer: Score) -> str:
    """By Newcombe's 95% interval for a difference of independent proportions."""
    lead = ours.pcs - peer.pcs
    ahead = lead > math.hypot(ours.pcs - ours.low, peer.high - peer.pcs)
    behind = -lead > math.hypot(ours.high - ours.pcs, peer.pcs - peer.low)
    return f"{lead:+.3f} {'ahead' if ahead else '**behind**' if behind else '**level**'}"


def _ratio(peer: float, ours: float) -> list[str]:
    return [f"{peer:.3f}", f"{ours:.3f}", f"{ours / peer:.2f}"]


def _versions(records: Iterable[Record]) -> str:
    lines = (", ".join(map(" ".join, record["versions"].items())) for record in records)
    return "\n".join(f"- {line}" for line in dict.fromkeys(lines) if line)


def _table(header: Sequence[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
