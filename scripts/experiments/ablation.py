"""Takes out each part of the default in turn, on the scoreboard's lines that should miss it.

python scripts/experiments/ablation.py [--times N] [--first-seed N]
"""

import argparse
from functools import cache
from multiprocessing import Pool

import scoreboard
import tables

from sba_ray.method.tuning import Tuning

NEVER = 1e9
PARTS = [
    ("most_worlds", 0, "long runs: empirical, arriving", "width"),
    ("minor_share", 0, "long runs: buying, empirical", "wasted"),
    ("unresolved_share", 1, "long runs: buying, empirical", "wasted"),
    ("most_skew", 0, "long runs: params, fixed", "covered"),
    ("aligned", 0, "long runs: params, fixed", "claimed"),
    ("enough_rate", NEVER, "long runs: params, arriving", "width"),
    ("least_signal", 0.001, "real data: slots", "covered"),
    ("slope_margin", 1, "real data: slots", "covered"),
    ("sign_margin", 0, "real data: parts", "covered"),
    ("unexplained_rows", 0.001, "workloads: many-designs", "mean PCS"),
    ("growth", NEVER, "workloads: many-designs", "mean PCS"),
    ("floor", 1 / NEVER, "workloads: rare-event", "last"),
    ("unpaired_rows", 0, "workloads: rare-event", "last"),
    ("forgetting", 0, "workloads: misled", "mean PCS"),
    ("curvature", 0, "questions: random queue, chance", "0.95: right"),
    ("pooled_degrees", 0, "many designs: 1,000, stage 0", "apart"),
    ("event_deviations", 0, "rare events: guards", "right"),
    ("unseen_events", 0, "rare events: data as Bernoulli", "right"),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=float, default=2)
    parser.add_argument("--first-seed", type=int, default=10_000)
    options, names = parser.parse_args(), [line.name for line in scoreboard.LINES]

    @cache
    def measured(line, name=None, value=None):
        at, first = names.index(line), options.first_seed
        seeds = range(first, first + round(scoreboard.LINES[at].runs * options.times))
        scoreboard.tune(Tuning(), {name: value} if name else {})
        with Pool() as pool:
            return scoreboard.measured(pool, at, seeds)

    def rows():
        for name, value, line, figure in PARTS:
            both = measured(line)[figure], measured(line, name, value)[figure]
            yield [f"`{name}`", line, figure, *("{:.2f} ± {:.2f}".format(*it) for it in both)]

    tables.show("Ablation", ["part", "line", "figure", "with", "without"], rows())


if __name__ == "__main__":
    main()
