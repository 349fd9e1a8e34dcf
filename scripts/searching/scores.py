"""Each run's score, kept as it is made, so that a comparison can be stopped and taken up again."""

import json

RUNS = 20
TUNING = 10_000
"""Runs from this number on choose settings, and are never reported."""


class Scores:
    def __init__(self, path):
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        self.rows = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []

    def get(self, *key):
        return next((row for row in self.rows if tuple(row.values())[:4] == key), None)

    def add(self, case, side, setting, run, score, **more):
        row = {"case": case, "side": side, "setting": setting, "run": run, "score": score, **more}
        self.rows.append(row)
        with self._path.open("a") as file:
            print(json.dumps(row), file=file)
        return row

    def reported(self, case, side):
        rows = (it for it in self.rows if (it["case"], it["side"]) == (case, side))
        return sorted((it for it in rows if it["run"] < TUNING), key=lambda it: it["run"])
