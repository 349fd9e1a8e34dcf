"""Measure the time and memory that a Table needs for a long generated CSV file.

Usage: python scripts/measure_table.py [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import sba_ray as sba

BATCH = 10_000


def main(rows: int) -> None:
    rng, family, process = np.random.default_rng(0), sba.Exponential(), psutil.Process()
    waits = rng.exponential(5, BATCH)
    block = "".join(f"2024-03-01,store {i % 9},{x:.2f}\n" for i, x in enumerate(waits))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        with path.open("w") as file:
            file.write("day,store,wait\n")
            file.writelines(block for _ in range(rows // BATCH))
        print(f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")

        table, cursor, peak, began = sba.Table(path, "wait"), None, 0, time.process_time()
        for done in range(BATCH, rows + 1, BATCH):
            cursor = table.read(BATCH, rng, cursor, family).cursor
            peak = max(peak, process.memory_info().rss)
            if done in (rows // 100, rows // 10, rows):
                seconds = time.process_time() - began
                print(f"after {done:,} rows: peak {peak / 1e6:.0f} MB, {seconds:.1f} s of CPU")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000_000)
