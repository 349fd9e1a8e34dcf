"""Compares sba-ray with sim-tools' OCBA and PyPRS's FBKT, and prints Markdown tables.

Run it as `.venv/bin/python scripts/peers`. docs/explanation/results.md describes the method.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import environments
import tables
from records import Record


def compare(sides: list[str], reps: int, case: str, out: Path, fresh: bool) -> str:
    for side in sides:
        if fresh:
            (out / f"{side}.json").unlink(missing_ok=True)
        environments.launch(side, "pcs", out / f"{side}.json", str(reps), case)
    return tables.pcs({side: Record(out / f"{side}.json") for side in environments.SIDES}, reps)


def time_all(out: Path) -> str:
    records = {}
    for name, (side, *options) in tables.TIMED.items():
        # The settings that the comparison of PCS chose, and none of its results.
        record = Record(out / "timing" / f"{side}{''.join(options)}.json")
        record.clear()
        record["tuned"] = Record(out / f"{side}.json")["tuned"]
        record.save()
        began = time.perf_counter()
        environments.launch(side, "once", record.path, *options)
        cold = time.perf_counter() - began
        environments.launch(side, "timing", record.path, *options)
        records[name] = Record(record.path)
        records[name]["seconds"]["one selection in a new process, start-up included"] = cold
    return tables.timing(records)


def main() -> None:
    parser = argparse.ArgumentParser("python scripts/peers", description=__doc__)
    parser.add_argument("--reps", type=int, default=500, help="macro-replications for each PCS")
    parser.add_argument("--case", default="", help="run just the PCS cases that begin so")
    parser.add_argument("--only", choices=environments.SIDES, help="run just this side's PCS")
    parser.add_argument("--fresh", action="store_true", help="discard the PCS of the sides run")
    parser.add_argument("--out", type=Path, default=environments.ROOT / "runs" / "peers")
    phase = parser.add_mutually_exclusive_group()
    phase.add_argument("--timing", action="store_true", help="measure wall time instead of PCS")
    phase.add_argument("--install", action="store_true", help="only make the peers' environments")
    options = parser.parse_args()
    if options.reps < 1:
        parser.error("--reps must be at least 1")
    if options.timing and (options.only or options.fresh):
        parser.error("--timing always measures every side afresh")

    sides = [options.only] if options.only else list(environments.SIDES)
    out = options.out.absolute()
    try:
        for side in sides:
            environments.install(side)
        if options.timing:
            print(time_all(out))
        elif not options.install:
            print(compare(sides, options.reps, options.case, out, options.fresh))
    except subprocess.CalledProcessError as error:
        sys.exit(f"failed: {' '.join(map(str, error.cmd))}")


main()
