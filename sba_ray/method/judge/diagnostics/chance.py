"""What a finding is, and the test that it must pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FEWEST = 8
TRIAL_SIZE = 1500
"""Trials are no larger than this. They then overstate chance, but by less than matters."""
LEVEL = 1 / 300
"""Of each test, for all the inputs together."""
LATER = 0.05
"""Data that grows is looked at again and again, so later looks have this share of the level."""
_TRIALS, _TOP = 200, 20
_EARLY, _OVERWHELMING = 40, 10
"""After so many trials, an effect this many of their deviations out needs no more."""


class Finding(NamedTuple):
    kind: str
    """docs/reference/warnings.md lists the kinds."""
    message: str
    suggestion: str
    """What to do about it; may be empty."""


class Chance(NamedTuple):
    rng: np.random.Generator
    level: float

    def beaten(self, effect: float, trial: Callable[[], float]) -> bool:
        """A Monte Carlo test, which stops once it is decided. A chance that is too small for its
        trials to show is carried on from the largest of them, as an exponential tail."""
        matches, trials = 0, []
        for _ in range(_TRIALS):
            trials.append(trial())
            matches += not trials[-1] < effect * (1 - 1e-9)  # ties and NaNs count as matches
            if matches == 2:
                return False
            if len(trials) == _EARLY and 0 < _OVERWHELMING * np.std(trials) < effect - max(trials):
                return True
        start, *top = np.sort(trials)[-_TOP - 1 :]
        return bool(effect - start > (np.mean(top) - start) * np.log(_TOP / _TRIALS / self.level))
