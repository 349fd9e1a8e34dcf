"""Everything that can make a selection's confidence worth less than its estimates suggest.

No variation seen is not the same as no variation. If outputs or observations have never differed,
nothing shows how large a difference would be. The confidence is then no more than the chance that a
rare event would have shown itself by now.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief
from sba_ray.method.inputs import autocorrelation
from sba_ray.method.inputs.model import Inputs, freedom
from sba_ray.method.inputs.record import Record
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.confidence import RULED_OUT
from sba_ray.method.judge.diagnostics import Finding
from sba_ray.method.judge.diagnostics.monitor import MENDABLE, DataMonitor, Use
from sba_ray.method.judge.steady import steady_gaps
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array
from sba_ray.model.jobs import INITIAL_DATA
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem

FIXED = (
    "every replication of a design gave the same output, and none used rep.draw, rep.rng or "
    "rep.seed. If the simulator has a fixed seed, seed it from rep.seed. If it is meant to be "
    "deterministic, give the problem deterministic=True"
)
_STEADY = (
    "a gap between designs has been the same in many replications, so a rare event may be still to "
    "come, and the confidence is held down"
)
_WORTH_SAYING = 0.999
_FEW_DRAWS = 20
"""Fewer may show little of an ordinary variance by chance."""
_TRIALS = 5.0
"""How often a design should have drawn an input's rare values before their effect is known."""
_ALLOWED_FOR = ("constant", "bounds", "unchecked")
"""Kinds of finding that leave a guarantee standing."""
_SPOILT = ("sorted", "repeats")
_WIDENED = 1.8


class ConfidenceCap(NamedTuple):
    """The most that the confidence can be, and why."""

    confidence: float
    reason: str
    rivals: int | slice = slice(None)
    """The one design that might be better for it, or else all."""
    cause: int = 0
    """What would lift it: simulation or, from 1 on, an input's data."""


def _after(events: float, designs: int, reason: str) -> list[ConfidenceCap]:
    """If so many of the rarest events were due, none came, and that still limits anything."""
    confidence = 1 - (1 - 1 / designs) * math.exp(-events)
    return [ConfidenceCap(confidence, reason)] if confidence < _WORTH_SAYING else []


def _undrawn(belief: Belief, tuning: Tuning) -> list[ConfidenceCap]:
    """For each input with rare values that are in its data, and that no design has drawn."""
    _, counts, draws, read = belief.usage
    scatter = (belief.coverage.scatter * (draws > 0)).max(axis=0)
    drawn = (counts[:, None] * draws).max(axis=0)
    missed = scatter < (tuning.least_scatter * (drawn / _FEW_DRAWS).clip(max=1)) ** 2
    reason = (
        "input {!r} has rare values that no replication has drawn yet, and the confidence is held "
        "down until one has"
    )
    return [
        ConfidenceCap(1 - tuning.undrawn_risk, reason.format(belief.inputs.names[s]))
        for s in np.flatnonzero(missed & ~read)
    ]


def explained(doubt: tuple[str, int], inputs: Sequence[str]) -> str:
    """One of `Outputs.doubts`, as a warning."""
    kind, at = doubt
    if kind == "stale":
        return (
            f"the simulator read rep.params[{inputs[at]!r}] at first, and no longer reads it, so "
            "it keeps an outdated fit. Read the parameters in every replication"
        )
    return (
        "the simulator gave different outputs for the same seed. Either state is left from an "
        "earlier replication, as in a global, a class attribute or rep.context, and the designs' "
        "outputs are mixed; or it has randomness that is not from rep.draw, rep.rng or rep.seed, "
        "and runs cannot be repeated"
    )


class Variation:
    """Whether any design's output has yet differed from one replication to another."""

    def __init__(self, problem: Problem, expected: bool) -> None:
        """`expected` says that the simulator seems to have randomness of its own."""
        self._expected, self._settled, self._random = expected, problem.deterministic, False
        self._declared = problem.deterministic
        self._firsts = np.full((len(problem.designs), len(problem.question.sources)), np.nan)
        """Only the outputs that the question needs count."""

    def add(self, stage: Results) -> None:
        if self._settled or not (
            size := stage.size if stage.read and not stage.random else stage.counted
        ):
            return
        shape = len(stage.allocation.replications), self._firsts.shape[1]
        owners, values = stage.owners[:size], stage.table[:size, : shape[1]]
        if self._firsts.shape != shape:  # designs have been added
            self._firsts = np.full(shape, np.nan)
        if stage.read:  # outputs then follow the fit, so only a stage's own can be compared
            self._firsts[:] = np.nan
        unseen = np.isnan(self._firsts[owners, 0])
        self._firsts[owners[unseen]] = values[unseen]
        self._settled = bool((values != self._firsts[owners]).any())
        self._random |= stage.random or bool(stage.draws.any())

    @property
    def noiseless(self) -> bool:
        """Whether the simulator is a formula, by the user's word or by all that it has done."""
        return self._declared or not (self._settled or self._random)

    def ceilings(self, events: float) -> list[ConfidenceCap]:
        """If so many of the rarest events were due in the leader's replications."""
        if self._settled or not self._random:
            return []
        reason = (
            "no design's output has varied yet, so a rare event may be still to come, and the "
            "confidence is held down. If the simulator has a fixed seed, remove it. If it is meant "
            "to be deterministic, give the problem deterministic=True"
        )
        return _after(events, len(self._firsts), reason)

    def warnings(self) -> list[str]:
        return [FIXED] if self._expected and not (self._settled or self._random) else []


class UndrawnValues:
    """The inputs that have shown one value only, or whose others the simulator has yet to meet."""

    def __init__(self, rarest: float) -> None:
        self._rarest = rarest
        self._alike: dict[int, float] = {}
        """For each, how many observations there were when it was last seen unvaried."""
        self._trials: dict[int, float] = {}

    def add(self, stage: Results, inputs: Inputs) -> None:
        """Take in a stage, once `inputs` has."""
        for s, alike in list(self._alike.items()):
            if len(stage.owners) and stage.inputs and stage.inputs.counts[s] > alike:
                draws = stage.draws[:, s].sum() / len(stage.allocation.replications)
                self._trials[s] += draws * inputs.tallies.unusual[s] / inputs.counts[s]
                if self._trials[s] >= _TRIALS or s in stage.read:
                    del self._alike[s]
        if stage.number == INITIAL_DATA or self._alike:
            for s in np.flatnonzero(inputs.unvaried()).tolist():
                self._alike[s], self._trials[s] = inputs.counts[s], 0.0

    def starved(self, closed: Array, level: float) -> bool:
        """Whether an input that is `closed` has too few observations ever to allow this level."""
        most = -math.log(1 - level) / self._rarest
        return any(closed[s] and not self._trials[s] and n < most for s, n in self._alike.items())

    def ceilings(self, inputs: Inputs, used: Array, designs: int) -> list[ConfidenceCap]:
        found = []
        for s, alike in self._alike.items():
            why = (
                "has only just varied, and the simulator has seldom met its new values"
                if inputs.tallies.unusual[s]
                else "has not varied yet, so a rare value may be still to come"
            )
            reason = f"input {inputs.names[s]!r} {why}, and the confidence is held down"
            caps = _after(self._rarest * alike, designs, reason) if used[s] else []
            found += [it._replace(cause=0 if inputs.tallies.unusual[s] else s + 1) for it in caps]
        return found


class Background(NamedTuple):
    """What is known of a run from outside its results."""

    dates: Mapping[str, Array] = {}
    """Of the rows of each input whose table has them, as text that sorts."""
    seems_random: bool = False
    """Whether the simulator's code suggests randomness of its own."""
    asked_anew: int | None = None
    """The stage up to which the outputs were simulated for another question, if any were."""


class Assumptions:
    def __init__(
        self, problem: Problem, records: Sequence[Record], background: Background, tuning: Tuning
    ) -> None:
        self.monitor = DataMonitor(problem, records, background.dates)
        self.variation = Variation(problem, background.seems_random)
        self.undrawn, self.asked_anew = UndrawnValues(tuning.rarest), background.asked_anew
        self._names, self._places, self._tuning = list(problem.inputs), problem.places, tuning
        self._as_given = [input.as_given for input in problem.inputs.values()]
        self._searching, self._drawing = problem.space is not None, True
        """The second is false if inputs are fixed at points, which are all tried in turn."""
        self._doubts: set[tuple[str, int]] = set()

    def add(self, stage: Results, inputs: Inputs) -> list[str]:
        """Take in a stage, once `inputs` has. Returns warnings that cannot wait for the result."""
        self.variation.add(stage)
        self.undrawn.add(stage, inputs)
        self._drawing &= stage.allocation.points is None
        if not stage.doubts:
            return []
        self._doubts.update(stage.doubts)
        return self._explanations()

    def _explanations(self) -> list[str]:
        return [explained(doubt, self._names) for doubt in sorted(self._doubts)]

    def ceilings(self, belief: Belief, answer: Answer) -> list[ConfidenceCap]:
        ranges, usage, leader = belief.ranges, belief.usage, answer.leader
        question, designs = ranges.question, len(usage.counts)
        events = self._tuning.rarest * usage.counts[leader]
        found = self.variation.ceilings(events)
        for g, name in enumerate(question.goals):
            if ranges.flat(g) and not (found or ranges.is_chance(g)):
                reason = (
                    f"output {name!r} has had one value throughout, so a rare event may be still "
                    "to come, and the confidence is held down"
                )
                found += _after(events, designs, reason)
        found += _undrawn(belief, self._tuning) * self._drawing + _thin_tails(belief, leader)
        found += [
            ConfidenceCap(1 - it.risk, _STEADY, it.worse)
            for it in steady_gaps(belief, answer, self._searching)
            if 1 - it.risk < _WORTH_SAYING
        ]
        for name in question.measured:
            if (lacking := belief.without_denominator(ranges.names.index(name))).any():
                reason = (
                    f"the denominator of {name!r} has been 0 throughout in {lacking.sum():,} of "
                    "the designs, which thus have no value, and can keep no limit on it"
                )
                found.append(ConfidenceCap(0.5 if lacking[leader] else 1.0, reason))
        return found + self.undrawn.ceilings(belief.inputs, usage.used, designs)

    def findings(self, belief: Belief) -> list[list[Finding]]:
        """For each input, what its data shows and its draws do not."""
        return self.monitor.findings(belief.inputs.forms, use_of(belief))

    def unmended(self, belief: Belief) -> dict[str, set[str]]:
        """The inputs that are known to be simulated wrongly, unless the user has asked for that,
        each with the kinds of its findings."""
        found = zip(self._names, self._in_use(belief), self._as_given, strict=True)
        return {
            name: {it.kind for it in findings}
            for name, findings, as_given in found
            if any(it.kind in _SPOILT + MENDABLE * (not as_given) for it in findings)
        }

    def _in_use(self, belief: Belief) -> list[list[Finding]]:
        return [
            it * bool(used)
            for it, used in zip(self.findings(belief), use_of(belief).used, strict=True)
        ]

    @property
    def stale(self) -> str | None:
        """The warning that the simulator keeps an outdated fit, if it does."""
        doubts = [it for it in self._doubts if it[0] == "stale"]
        return explained(min(doubts), self._names) if doubts else None

    def objection(self, belief: Belief) -> str | None:
        """What voids the assumptions of a guarantee."""
        if self.stale:
            return self.stale
        for name, found in zip(self._names, self._in_use(belief), strict=True):
            for kind, message, suggestion in found:
                if kind not in _ALLOWED_FOR:
                    said = f"{message} {suggestion}".strip().removesuffix(".")
                    return f"the data on {name} does not behave as it assumes. {said}"
        return None

    def doubts(self, belief: Belief, answer: Answer) -> list[str]:
        """What a reader of the verdict should know, beyond the inputs' findings."""
        ranges, leader, caps = belief.ranges, answer.leader, self.ceilings(belief, answer)
        reasons = [it.reason for it in caps if it.reason != _STEADY]
        reasons += [
            f"output {name!r} has had one value throughout, so its intervals allow for a rare "
            "event that breaks its limit. If it is meant to be constant, give deterministic=True"
            for name, _ in ranges.question.constraints
            if ranges.flat(j := ranges.names.index(name)) and not ranges.is_chance(j)
        ]
        reasons += [
            f"input {name!r} has never been drawn or read, so the confidence takes no account of "
            f"it. If the simulator should use it, call rep.draw({name!r})"
            for name in compress(self._names, ~use_of(belief).used)
        ]
        reasons += self._widened(belief, leader)
        reasons += [it.reason for it in _thin_tails(belief, leader, asked=False)]
        for j, name in enumerate(ranges.names):
            never, place = ranges.lowest[j] > ranges.highest[j], self._places.get(name)
            if never or (place and ranges.lowest[j] == ranges.highest[j] == 0):
                said = (
                    f"output {name!r} has been {'undefined' if never else 0} in every replication"
                )
                reasons.append(said + f". Check that {place!r} matches something" * bool(place))
        # Steady gaps are common, and one whose rival is ruled out is not worth a warning.
        reasons += [it.reason for it in caps if 1 - it.confidence > RULED_OUT]
        return list(dict.fromkeys([*self._explanations(), *self.variation.warnings(), *reasons]))

    def _widened(self, belief: Belief, leader: int) -> list[str]:
        """Names the inputs whose order may double an interval, if nothing else does."""
        from scipy.special import stdtrit

        inputs, slopes = belief.inputs, belief.posterior.slopes[:, leader].copy()
        factors = autocorrelation.inflation(
            inputs.batches, slopes, inputs.edges, self._tuning.steady
        ).max(axis=0)
        now, plain = (stdtrit(freedom(inputs.counts, it), 0.975) for it in (factors, 1.0))
        widths, found = np.sqrt(factors) * now / plain, self.findings(belief)
        return [
            f"the data on {name!r} may drift or be correlated in time, which makes its error "
            f"{widths[s]:.2g} times as large. If its order is not one of time, shuffle it"
            for s, name in enumerate(self._names)
            if widths[s] >= _WIDENED and not (inputs.forms[s].along_paths or found[s])
        ]


def use_of(belief: Belief) -> Use:
    return Use(belief.usage.draws.max(axis=0)[belief.inputs.carriers], belief.usage.read)


def _thin_tails(belief: Belief, leader: int, asked: bool = True) -> list[ConfidenceCap]:
    """For the measures of a tail, `asked` or only reported, that the leader has too few rows for.

    If no replication lay beyond the quantile, the answer is as likely as not to be wrong.
    """
    question, found = belief.ranges.question, []
    for name, measure in question.measures.items():
        if not (isinstance(measure, Tail) and (name in question.measured) == asked):
            continue
        if lacking := belief.shortfall(name, leader):
            count = belief.support(belief.ranges.names.index(name))[leader]
            reason = (
                f"the replications are too few to support the measure {name!r}, so it rests on an "
                f"assumed exponential tail{', and the confidence is held down' * asked}. The "
                f"choice needs {count + lacking:,.0f}, where two in mirrored worlds count as one"
            )
            found.append(ConfidenceCap(1 - (1 - measure.share) ** count / 2, reason))
    return found
