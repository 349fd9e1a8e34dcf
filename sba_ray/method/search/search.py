"""A space as a strategy: designs are proposed in each stage, and a few confirmed at the end."""

from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

import numpy as np

from sba_ray.method.allocate.procedure import Procedure, observations
from sba_ray.method.allocate.procedures import BUILT_IN, describe
from sba_ray.method.estimate.evidence import Settings
from sba_ray.method.judge.answer import Answer, Choice
from sba_ray.method.judge.confidence import Uncertainty
from sba_ray.method.plan import Allocation, Planned
from sba_ray.method.search.belief import Believed, believed
from sba_ray.method.search.confirmation import finalists
from sba_ray.method.search.proposal import Quota, Round
from sba_ray.method.search.review import findings, late_gain
from sba_ray.method.search.trail import Trail
from sba_ray.method.stage import Results
from sba_ray.method.state import State
from sba_ray.method.strategy import SLACK, Review, Strategy
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array, single_threaded, widened
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.input import amount
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem
from sba_ray.model.space import Design

_HOPELESS = 30
"""If so many designs have failed and none has run, the fault is the simulator's."""
_UNRUN = "the baseline has yet to be run, so there are no gains. One more stage would run it"
_OF_A_LIST = ("replications", "choose", "means", "arranged", "posterior")
_OVERDUE = 1.5
"""Times its share of the stages, after which confirming gets only half of each."""
_EARLY = 6
"""Up to this stage every design runs in worlds, so that data is soon bought where it matters."""


class Search(Strategy):
    keeps_places = False

    def __init__(
        self, problem: Problem, procedure: Procedure, horizon: int, key: tuple[int, int]
    ) -> None:
        _require_proposer(procedure)
        tuning = procedure.search_tuning
        _require_enough(problem, horizon, tuning.fewest)
        settings = Settings(procedure.tuning, procedure.paired, located=True, crowded=True)
        super().__init__(problem, procedure, settings)
        self.trail, self._key = Trail(problem, tuning, settings), key
        self.expected, self.complete = tuning.trials, False
        self.least = 2 * _least_replications(problem) * tuning.fewest

    def proposals(self, stage: int) -> Round:
        return Round(self.trail, self._rng(stage), Quota())

    def _rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([*self._key, stage])

    def plan(self, state: State, last: int) -> Allocation:
        allocation = _allocation(self.procedure, state, self.trail, self._rng(state.stage), last)
        return allocation._replace(memo=self.trail.memo())

    def anew(self, state: State, spare: float) -> Allocation | None:
        """The search goes on from the best of its designs, as if they were its starts."""
        trail, simulation = self.trail, state.simulation
        least, fewest = _least_replications(self.problem), trail.tuning.fewest
        now, most = (simulation.left + np.array([0, spare])) / simulation.mean_cost + SLACK
        if most < 3 * least * fewest or not trail.surface:
            return None
        points = trail.usable()
        order = np.argsort(-trail.surface.merit(trail.tuning.wary)(points), kind="stable")
        count = max(int(now) // least, fewest)
        chosen = order[:: max(len(order) // (3 * count), 1)][:count]  # spread over the best few
        designs = _distinct(trail, trail.designs_at(points[chosen]))
        return _made(trail, observations(self.procedure, state), designs, least)

    def recall(self, memo: Mapping[str, Any]) -> None:
        self.trail.recalled = memo

    def adopt(self, state: State, allocation: Allocation) -> Planned:
        price = float(allocation.counted.sum() * state.simulation.mean_cost)
        return Planned(state.stage, allocation, price=price, designs=self.trail.adopt(allocation))

    def admit(self, stage: Results) -> Results:
        if stage.allocation.forms is not None:
            self.trail.forget()
            self.problem = self.trail.problem
        trail, before = self.trail, len(self.trail.places)
        stage, self.excluded = trail.admit(stage), trail.excluded
        if len(trail.places) > before:
            self.problem = self.problem.knowing(trail.designs)
        self.failure = trail.all_failed() if len(trail.places) == len(self.excluded) else None
        if not trail.places and len(trail.failures) >= _HOPELESS:
            raise RunError(self.failure)
        return stage

    def choose(self, state: State, stage: Results) -> Choice:
        trail, means = self.trail, state.evidence.posterior.means[0].copy()
        trail.learn(stage, state.evidence)
        self.complete = trail.confirmed is not None
        if fresh := trail.confirmation:
            means[fresh.designs] = fresh.belief.posterior.means[0]
        assert trail.surface
        weights = trail.surface.data_weights(state.inputs.received)
        return Choice(trail.choice(state.answer.feasible), means, data_weights=weights)

    def unexplored(self, state: State, loss: float) -> float:
        """As much again, and what it has lately gained. At first that is the designs' spread."""
        if state.stage <= _EARLY:
            return loss + float(state.evidence.posterior.means[0].std())
        return loss + max(late_gain(self.trail, state.leader)[0], 0.0)

    def judged(self, state: State) -> State:
        posterior, modelled = believed(self.trail, state.evidence, state.leader)
        alone, fresh = state.answer, self.trail.confirmation
        given = posterior, alone.rules, alone.counted, alone.tuning
        # By its own few replications, a design may seem sure enough of a limit when it is not.
        feasible = Answer(*given).feasible
        preferred = [*alone.selected, *(fresh.order if fresh else [])]
        answer = Believed(*given, next((int(it) for it in preferred if feasible[it]), None))
        answer.modelled = modelled
        return state._replace(leader=answer.leader, standing=state.standing.with_answer(answer))

    def review(self, uncertainty: Uncertainty) -> Review:
        trail, fresh, answer = self.trail, self.trail.confirmation, uncertainty.answer
        unrun = self.problem.baseline is not None and self.problem.baseline_index is None
        unrun = unrun and trail.number(self.problem.baseline) not in trail.failures
        return Review(
            doubts=[_UNRUN] * unrun,
            posterior=answer.posterior,
            fresh=[(fresh.designs, fresh.belief)] if fresh else [],
            fields={"search": findings(trail, self.problem, answer)},
        )

    def extend(self, problem: Problem, budgets: Collection[str]) -> None:
        """A search keeps its space."""

    def unchanging(self) -> list[Any]:
        return [self.problem, self.trail.problem, self.trail.space, *self.trail.planned]


def _require_proposer(procedure: Procedure) -> None:
    """Refuse one that adds to `equal` or the default a method which a search would not call."""
    bases = BUILT_IN["equal"].__mro__ + BUILT_IN["sba-paired"].__mro__
    added = {name for kind in type(procedure).__mro__ if kind not in bases for name in vars(kind)}
    if unused := [name for name in _OF_A_LIST if name in added]:
        raise ProblemError(
            f"procedure {describe(procedure)} needs a list of designs, since a search has no "
            f"use for its {unused[0]}(). For a Space use sba-paired, equal or an sba.Proposer"
        )


def _least_replications(problem: Problem) -> int:
    """Of a design in a stage. A measure of a tail needs some to lie in that tail."""
    measures = [problem.question.measures[name] for name in problem.question.measured]
    tails = [min(round(0.5 / it.share), 10) for it in measures if isinstance(it, Tail)]
    return max([problem.pilot(problem.stages), *tails])


def _require_enough(problem: Problem, stages: int, fewest: int) -> None:
    if problem.timed or (stages and callable(problem.per_stage)):
        return
    total = stages * amount("simulation_budget", problem.per_stage, 1)
    total, payer = min(total, problem.purse or total) / problem.costs[0], "simulation_budget"
    if problem.purse and problem.simulation_budget is None:
        total, payer = problem.purse / problem.costs[0], "the purse"
    if total < (needed := 3 * _least_replications(problem) * max(len(problem.starts), fewest)):
        raise ProblemError(
            f"a search pays for all its replications from {payer}. This one needs at "
            f"least {needed:,}, and {stages:,} stages buy {total:,.0f}"
        )


def _allocation(
    procedure: Procedure, state: State, trail: Trail, rng: np.random.Generator, stages: int
) -> Allocation:
    """For `state.stage`, in a run of so many."""
    problem, simulation, stage = state.problem, state.simulation, state.stage
    nothing = np.zeros(len(state.inputs.names), np.int64)
    asked = observations(procedure, state) if stage else nothing
    least, tuning = _least_replications(problem), trail.tuning
    latest = simulation.latest if stage else amount("simulation_budget", problem.per_stage, 1)
    each_stage = latest / simulation.mean_cost
    # Stage 0 has no budget of its own, and borrows from the next.
    affordable = int((simulation.left / simulation.mean_cost if stage else each_stage / 2) + SLACK)
    checks.within("what simulation_budget buys in a stage", affordable, limits.REPLICATIONS)
    window = tuning.window(stages)
    confirming, confirmed = stages + 1 - window, None
    if stage >= confirming and trail.places:
        # A run that is lengthened in small steps is always near its end, and must search too.
        searching = trail.confirming_stages >= _OVERDUE * window
        searching &= affordable // 2 >= least * tuning.fewest
        share = affordable // (1 + searching)
        total = share + each_stage * max(stages - stage, 0)
        looking = rng if procedure.extrapolating else None
        if designs := _finalists(state, trail, max(total, 1), looking, searching):
            confirmed = _confirming(state, trail, asked, designs, share, stage >= stages)
            if not (searching and confirmed.finalists):
                return confirmed
            affordable -= int(confirmed.counted.sum())
    most = max(tuning.trials // max(confirming, 1), len(trail.space.factors) + tuning.fewest)
    if stage == 0:
        affordable = 0 if problem.timed else affordable
        affordable = max(affordable, least * max(len(problem.starts), tuning.fewest))
        designs = list(problem.starts)
    elif affordable < least * tuning.fewest:  # it waits for the next stage's budget
        return _made(trail, asked, [], 0)
    else:
        designs = [trail.designs[trail.leader]] if trail.surface and not confirmed else []
    count = max(min(affordable // least, most), len(designs))
    trials = int(min(most, each_stage / least) * confirming)
    quota = Quota(min(stage / max(confirming, 1), 1), trials, affordable // count)
    pending = [it for planned in state.budgets.pending for it in planned.designs or ()]
    proposing = Round(trail, rng, quota, pending)
    if wanted := count - len(designs):
        designs += _proposals(procedure, state._replace(search=proposing), trail, wanted)
    designs = _distinct(trail, designs)
    each = affordable // max(len(designs), 1)
    if confirmed:
        return _beside(trail, confirmed, designs, each)
    made = _made(trail, asked, designs, each)._replace(unpaired=not proposing.paired or None)
    if not trail.surface:  # nor is it known what a replication draws
        return made
    steering = ~state.data.closed | bool(problem.constraints)
    perturbed = state.evidence.usage.used & steering | _outdrawn(state)
    pairs = min(each // 4, 2) or int(stage <= _EARLY or stage % 2 == 1)
    turns = [_half(perturbed, trail.worlds + pair) for pair in range(max(pairs, 1))]
    return _in_worlds(made, pairs, np.array(turns))


def _beside(trail: Trail, confirmed: Allocation, designs: list[Design], each: int) -> Allocation:
    """With these designs as well as the finalists."""
    nominees = [*trail.planned, *(confirmed.designs or [])]
    finalists = [nominees[number] for number in np.flatnonzero(confirmed.counted)]
    made = _made(trail, confirmed.observations, _distinct(trail, finalists + designs), each)
    replications = widened(confirmed.replications, size := len(made.replications))
    replications += made.replications * (widened(confirmed.counted, size) == 0)
    probes = None if confirmed.probes is None else widened(confirmed.probes, size)
    return confirmed._replace(replications=replications, probes=probes, designs=made.designs)


def _outdrawn(state: State) -> Array:
    """The inputs whose effects only worlds can show. The others' show in the draws."""
    usage = state.evidence.usage
    return np.asarray(usage.read | (usage.draws.max(axis=0) > state.inputs.counts))


def _half(inputs: Array, turn: int) -> Array:
    """About half of them, by one binary digit of their numbers. So each two are soon seen apart,
    however many features they have."""
    digits = int(inputs.sum() - 1).bit_length()
    digit = (inputs.cumsum() - 1) >> (turn // 2 % max(digits, 1)) & 1
    return np.asarray(inputs & (digit == turn % 2) if digits else inputs)


@single_threaded
def _finalists(
    state: State, trail: Trail, replications: float, rng: np.random.Generator | None, moving: bool
) -> list[Design]:
    """Those that are still open, or else new ones for about so many replications in all. While the
    search is `moving`, new ones also take over once they seem clearly better."""
    if trail.nominated and trail.confirming != trail.nominated:  # look-ahead holds them back
        return [trail.planned[number] for number in trail.nominated]
    places = trail.confirmation.open if trail.nominated and trail.confirmation else []
    standing, surface = [state.problem.designs[place] for place in places], trail.surface
    if (standing and not moving) or surface is None or not len(tried := trail.usable()):
        return standing
    limited = state.problem.constraints
    posterior = believed(trail, state.evidence, surface.leader)[0] if limited else None
    found = finalists(surface, tried, replications, posterior, rng)
    gain, error = surface.gains(found[:1], trail.points[trail.leader])
    return (
        standing if standing and gain <= trail.tuning.widening * error else trail.designs_at(found)
    )


def _confirming(
    state: State, trail: Trail, asked: Array, chosen: list[Design], affordable: int, last: bool
) -> Allocation:
    designs = _distinct(trail, [*chosen, *filter(None, [state.problem.baseline])])
    if affordable < 2 * len(designs):
        designs = designs[: max(affordable // 2, 0) * last]
    each = affordable // max(len(designs), 1)
    anew = not trail.nominated or any(trail.number(it) not in trail.nominated for it in designs)
    most = state.standing.contest.tuning.most_worlds
    pairs = min((each + 1) // 3, most)
    made = _in_worlds(_made(trail, asked, designs, each), pairs, _outdrawn(state))
    if not designs:
        return made
    return made._replace(finalists=_numbers(trail, designs) if anew else trail.nominated)


def _proposals(procedure: Procedure, state: State, trail: Trail, count: int) -> list[Design]:
    given, what = procedure.propose(state, count), f"what {procedure.name} proposed"
    if isinstance(given, dict) or not np.iterable(given):
        raise ProblemError(f"{what} must be a list of designs, not {given!r:.60}")
    return [trail.space.member(design, what) for design in islice(given, count)]


def _distinct(trail: Trail, designs: list[Design]) -> list[Design]:
    """Each once, and none that has failed."""
    found = {point.tobytes(): it for point, it in zip(trail.space.points(designs), designs)}  # noqa: B905
    return [design for design in found.values() if trail.number(design) not in trail.failures]


def _numbers(trail: Trail, designs: list[Design]) -> list[int]:
    """New ones are numbered on from those planned."""
    new = iter(range(len(trail.planned), len(trail.planned) + len(designs)))
    return [next(new) if (it := trail.number(design)) is None else it for design in designs]


def _made(trail: Trail, asked: Array, designs: list[Design], each: int) -> Allocation:
    new = [design for design in designs if trail.number(design) is None]
    replications = np.zeros(len(trail.planned) + len(new), np.int64)
    replications[_numbers(trail, designs)] = each
    return Allocation(asked, replications, designs=new)


def _in_worlds(made: Allocation, pairs: int, perturbed: Array) -> Allocation:
    """With so many `pairs` of each design's replications in worlds, if any input is perturbed."""
    if not (pairs and perturbed.any() and made.replications.any()):
        return made
    probes = pairs * (made.replications > 0)
    return made._replace(
        replications=made.replications - 2 * probes,
        probes=probes,
        worlds=np.atleast_2d(perturbed),
        unpaired=None,
    )
