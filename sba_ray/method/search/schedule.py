"""Shares a stage's simulation budget among the designs of a search."""

from itertools import islice

import numpy as np

from sba_ray.method.allocate import decision
from sba_ray.method.allocate.procedures.paired import SbaPaired
from sba_ray.method.procedure import Procedure, State
from sba_ray.method.search.search import Search
from sba_ray.method.stage import Allocation
from sba_ray.model import checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.input import amount
from sba_ray.model.measures import Tail
from sba_ray.model.problem import Problem
from sba_ray.model.space import Design

_SLACK = 1e-6
"""So that rounding in the budget does not cost a replication."""
_EARLY = 6
"""Up to this stage every design runs in worlds, so that data is soon bought where it matters."""


def least_replications(problem: Problem) -> int:
    """Of a design in a stage. A measure of a tail needs some to lie in that tail."""
    measures = [problem.question.measures[name] for name in problem.question.measured]
    tails = [min(round(0.5 / it.share), 10) for it in measures if isinstance(it, Tail)]
    return max([problem.pilot(problem.stages), *tails])


def require_enough(problem: Problem, stages: int, fewest: int) -> None:
    if problem.timed or (stages and callable(problem.simulation_budget)):
        return
    total = stages * amount("simulation_budget", problem.simulation_budget, 1) / problem.costs[0]
    if total < (needed := 3 * least_replications(problem) * max(len(problem.starts), fewest)):
        raise ProblemError(
            f"a search pays for all its replications from simulation_budget. This one needs at "
            f"least {needed:,}, and {stages:,} stages buy {total:,.0f}"
        )


def allocation(procedure: Procedure, state: State, stages: int) -> Allocation:
    """Open the budgets of `state.stage`, in a run of so many, and share them out."""
    search, problem, simulation, stage = state.search, state.problem, state.simulation, state.stage
    assert search
    search.open(stage)
    nothing = np.zeros(len(state.inputs.names), np.int64)
    observations = decision.opened(procedure, state) if stage else nothing
    least, tuning = least_replications(problem), search.tuning
    latest = (
        simulation.latest if stage else amount("simulation_budget", problem.simulation_budget, 1)
    )
    each_stage = latest / simulation.mean_cost
    # Stage 0 has no budget of its own, and borrows from the next.
    affordable = int((simulation.left / simulation.mean_cost if stage else each_stage / 2) + _SLACK)
    checks.within("what simulation_budget buys in a stage", affordable, limits.REPLICATIONS)
    confirming = stages + 1 - max(round(tuning.confirming * stages), 1)
    if stage >= confirming and search.places:
        total = affordable + each_stage * max(stages - stage, 0)
        anywhere = type(procedure).propose is SbaPaired.propose
        designs = search.finalists(max(total, 1), state.inputs.counts, anywhere)
        if designs:
            return _confirming(state, search, observations, designs, affordable, stage >= stages)
    most = max(tuning.trials // max(confirming, 1), len(search.space.factors) + tuning.fewest)
    search.progress = min(stage / max(confirming, 1), 1)
    search.trials = int(min(most, each_stage / least) * confirming)
    if stage == 0:
        affordable = 0 if problem.timed else affordable
        affordable = max(affordable, least * max(len(search.first), tuning.fewest))
        designs = list(search.first)
    elif affordable < least * tuning.fewest:  # it waits for the next stage's budget
        return _made(search, observations, [], 0, 0, None)
    else:
        designs = [search.designs[search.leader]] if search.surface else []
    count = max(min(affordable // least, most), len(designs))
    search.replications = affordable // count
    if wanted := count - len(designs):
        designs += _proposals(procedure, state, wanted)
    designs = _distinct(search, designs)
    each = affordable // max(len(designs), 1)
    perturbed = state.evidence.used & (~state.data.closed | bool(problem.constraints))
    pairs = min(each // 4, 2) or int(stage <= _EARLY or stage % 2 == 1)
    turns = [_half(perturbed, search.worlds + pair) for pair in range(max(pairs, 1))]
    return _made(search, observations, designs, each, pairs, np.array(turns))


def _half(inputs: Array, turn: int) -> Array:
    """About half of them, by one binary digit of their numbers. So each two are soon seen apart,
    however many features they have."""
    digits = int(inputs.sum() - 1).bit_length()
    digit = (inputs.cumsum() - 1) >> (turn // 2 % max(digits, 1)) & 1
    return np.asarray(inputs & (digit == turn % 2) if digits else inputs)


def charge(planned: Allocation, state: State) -> float:
    """Take an allocation out of the budgets. Returns what its simulation is expected to cost."""
    state.data.bought += np.maximum(planned.observations, 0)
    state.simulation.spent += (price := planned.counted.sum() * state.simulation.mean_cost)
    return float(price)


def _confirming(
    state: State,
    search: Search,
    observations: Array,
    finalists: list[Design],
    affordable: int,
    last: bool,
) -> Allocation:
    designs = _distinct(search, [*finalists, *filter(None, [state.problem.baseline])])
    if affordable < 2 * len(designs):
        designs = designs[: max(affordable // 2, 0) * last]
    each, evidence = affordable // max(len(designs), 1), state.evidence
    # The interval needs the inputs' effects. Those that are seldom drawn show in the draws.
    perturbed = evidence.probed | (evidence.draws.max(axis=0) > state.inputs.counts)
    anew = not search.nominated or any(search.number(it) not in search.nominated for it in designs)
    pairs = min(each // 4, evidence.tuning.most_worlds) or int(not anew and state.stage % 2 == 0)
    made = _made(search, observations, designs, each, pairs, perturbed)
    if not designs:
        return made
    return made._replace(finalists=_numbers(search, designs) if anew else search.nominated)


def _proposals(procedure: Procedure, state: State, count: int) -> list[Design]:
    assert state.search
    given, what = procedure.propose(state, count), f"what {procedure.name} proposed"
    if isinstance(given, dict) or not np.iterable(given):
        raise ProblemError(f"{what} must be a list of designs, not {given!r:.60}")
    return [state.search.space.member(design, what) for design in islice(given, count)]


def _distinct(search: Search, designs: list[Design]) -> list[Design]:
    """Each once, and none that has failed."""
    found = {point.tobytes(): it for point, it in zip(search.space.points(designs), designs)}  # noqa: B905
    return [design for design in found.values() if search.number(design) not in search.failures]


def _numbers(search: Search, designs: list[Design]) -> list[int]:
    """New ones are numbered on from those planned."""
    new = iter(range(len(search.planned), len(search.planned) + len(designs)))
    return [next(new) if (it := search.number(design)) is None else it for design in designs]


def _made(
    search: Search,
    observations: Array,
    designs: list[Design],
    each: int,
    pairs: int,
    perturbed: Array | None,
) -> Allocation:
    """All run the same streams, and so many `pairs` of them in worlds if any input is perturbed."""
    new = [design for design in designs if search.number(design) is None]
    running = np.zeros(len(search.planned) + len(new), np.int64)
    running[_numbers(search, designs)] = 1
    if perturbed is None or not (designs and pairs and perturbed.any()):
        return Allocation(
            observations, each * running, designs=new, unpaired=not search.paired or None
        )
    counts = (each - 2 * pairs) * running, pairs * running
    return Allocation(observations, *counts, worlds=np.atleast_2d(perturbed), designs=new)
