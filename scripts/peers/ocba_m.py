"""sim-tools' OCBA-m on normal outputs, for experiments/questions.py. It reads a case as JSON."""

import json
import sys

import numpy as np
from sim_tools.ovs.fixed_budget import OCBAM

_SHIFT = 1e6
"""Its running variance takes the absolute value of the mean, so means must be positive."""


class Model:
    def __init__(self, means: list[float], deviations: list[float], seed: int) -> None:
        self._means, self._deviations, self._rng = means, deviations, np.random.default_rng(seed)

    def register_observer(self, observer: OCBAM) -> None:
        self._observer = observer

    def simulate(self, design: int) -> None:
        output = self._rng.normal(self._means[design], self._deviations[design])
        self._observer.feedback(self, design, _SHIFT - output)


def main() -> None:
    means, deviations, select, total, step, seeds = json.load(sys.stdin)
    best = set(np.argsort(means)[:select])

    def right(pilot: int, seed: int) -> bool:
        model = Model(means, deviations, seed)
        return set(OCBAM(model, len(means), total, step, pilot, select, "max").solve()) == best

    print(json.dumps([np.mean([right(pilot, seed) for seed in seeds]) for pilot in (5, 10, 20)]))


if __name__ == "__main__":
    main()
