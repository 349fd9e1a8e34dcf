"""Writes junction/detectors.csv.gz: 30 generated morning peaks. None of the cars is real."""

import gzip
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

CARS_AN_HOUR = {"main": 700, "side": 260}

if __name__ == "__main__":
    rng, lines = np.random.default_rng(1), ["passed,road"]
    for day in range(30):
        eight, cars = datetime(2026, 3, 2, 8) + timedelta(days=day), []
        for road, usual in CARS_AN_HOUR.items():
            count = rng.poisson(usual * rng.lognormal(0, 0.08))
            cars += [(int(second), road) for second in 3600 * rng.beta(1.3, 1.3, count)]
        lines += [f"{eight + timedelta(seconds=second)},{road}" for second, road in sorted(cars)]
    content = gzip.compress("\n".join([*lines, ""]).encode(), mtime=0)
    (Path(__file__).parent / "junction/detectors.csv.gz").write_bytes(content)
