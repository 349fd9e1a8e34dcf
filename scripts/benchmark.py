"""Measures each speed target as a ratio within one run. Keep the machine otherwise idle.

python scripts/benchmark.py [CASE ...]
"""

import sys

from benchmarks import (
    crowds,
    engine,
    pacing,
    planning,
    questions,
    resampling,
    searching,
    starting,
    studies,
    tables,
)

CASES = {
    "study": studies.study,
    "short": starting.short,
    "first": starting.first,
    "many": crowds.many,
    "million": crowds.million,
    "cpu-bound": engine.cpu_bound,
    "pools": pacing.pools,
    "to-a-loss": pacing.to_a_loss,
    "overlap": engine.overlap,
    "trivial": engine.trivial,
    "messages": engine.messages,
    "search": searching.planning,
    "search-resume": searching.resuming,
    "scalar": planning.scalar,
    "designs": planning.designs,
    "stages": planning.stages,
    "empirical": resampling.empirical,
    "growth": resampling.growth,
    "questions": questions.questions,
    "tables": tables.tables,
    "help": planning.help_imports,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    for name in sys.argv[1:] or CASES:
        for line in CASES[name]():
            print(f"{name}: {line}", flush=True)
