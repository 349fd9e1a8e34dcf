"""Compares searches with SimOpt, Optuna, BoTorch and PyBADS, and prints a Markdown table.

Run it as `.venv/bin/python scripts/searching [CASE ...]`. docs/explanation/results.md has the
method. The rivals take hours, and do not change with sba-ray, so rivals.jsonl keeps their scores.
"""

import argparse
import os
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path += [str(HERE.parent / "peers"), str(HERE.parents[1] / "workloads")]
os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's generator, compiled

import environments  # noqa: E402
import landscapes  # noqa: E402
import numpy as np  # noqa: E402
import ours  # noqa: E402
import testbed  # noqa: E402
from scipy import stats  # noqa: E402
from scores import RUNS, Scores  # noqa: E402

RIVALS = HERE / "rivals.jsonl"
SIDES = "SimOpt", "TPE", "GP", "qLogNEI", "PyBADS"
CASES = [*landscapes.EXACT, "unknown inputs", "flow line", *testbed.BOXES]


def _figure(value):
    return f"{value:,.0f}" if abs(value) >= 9999 else f"{value:.{5 if abs(value) > 10 else 2}g}"


def _broken(rows):
    return f", {count} beyond the limit" if (count := sum(it["broken"] for it in rows)) else ""


def _against(mine, theirs, sign):
    """A side is ahead if the 95% interval of the difference, paired by run, says so."""
    if len(theirs) < RUNS:
        return ""
    a, b = (np.array([row["score"] for row in rows]) for rows in (mine, theirs))
    reach = stats.t.ppf(0.975, RUNS - 1) * stats.sem(a - b)
    lead = sign * (b - a).mean()
    word = "ahead" if lead > reach else "behind" if lead < -reach else "level"
    return f"{_figure(b.mean())} ({theirs[0]['setting']}{_broken(theirs)}): {word}"


def show(scores, rivals, names):
    print("| case | sba-ray |", " | ".join(SIDES), "|\n|---|---|" + "---|" * len(SIDES))
    for name in names:
        mine = scores.reported(name, "sba-ray")
        sign = -1 if name in testbed.BOXES and testbed.case(name).goal == "max" else 1
        cells = [_against(mine, rivals.reported(name, side), sign) for side in SIDES]
        mean = _figure(np.mean([row["score"] for row in mine]))
        print("|", " | ".join([name, mean + _broken(mine), *cells]), "|")
    print()
    for name in names:
        rows = scores.reported(name, "sba-ray")
        found = (f"{it} {np.mean([row[it] for row in rows]):.3g}" for it in list(rows[0])[6:])
        print(f"{name}:", ", ".join(found))


def main():
    parser = argparse.ArgumentParser("python scripts/searching", description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--rivals", action="store_true", help="run what rivals.jsonl lacks")
    parser.add_argument("--out", type=Path, default=environments.ROOT / "runs/searching/ours.jsonl")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}; choose from {CASES}")
    if options.rivals:
        environments.install("rivals")
        names = [name for name in options.cases if name != "flow line"]
        environments.run_script("rivals", HERE / "rivals.py", RIVALS, *names)
    scores = Scores(options.out)
    for name in options.cases:
        for run in range(RUNS):
            if not scores.get(name, "sba-ray", "", run):
                scores.add(name, "sba-ray", "", run, **ours.measured(name, run))
    show(scores, Scores(RIVALS), options.cases)


main()
