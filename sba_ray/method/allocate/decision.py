"""Asks a procedure where a stage's budgets go, and charges them for the answer."""

from typing import Any

import numpy as np

from sba_ray.method.allocate.budgets import EVERYTHING
from sba_ray.method.allocate.probes import ProbeSchedule, stride
from sba_ray.method.allocate.procedures import describe
from sba_ray.method.procedure import Procedure, State, overrides
from sba_ray.method.stage import Allocation
from sba_ray.model.arrays import Array, widened
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem


def pilot(procedure: Procedure, state: State) -> Allocation:
    """The initial replications."""
    nothing = np.zeros(len(state.inputs.names), np.int64)
    return _allocation(procedure, state, nothing, procedure.initial_replications(state), None)


def pilot_warnings(problem: Problem, stages: int) -> list[str]:
    if (each := problem.pilot(stages)) <= max(problem.affordable(stages), 2):
        return []
    return [
        f"the pilot of {each * len(problem.designs):,} replications takes more than all the "
        "stages. With so many designs, initial_replications=2 is enough"
    ]


def opened(procedure: Procedure, state: State) -> Array:
    """Open the budgets of `state.stage`. Returns the observations to ask for."""
    state.data.open(state.stage)
    state.simulation.open(state.stage)
    wanted = procedure.observations(state)
    return _counts(procedure, "observations", wanted, len(state.data.bought), EVERYTHING)


def decide(procedure: Procedure, state: State, schedule: ProbeSchedule) -> Allocation:
    """Open the budgets of `state.stage`, and share out those for data and then for simulation."""
    data, simulation, probes = state.data, state.simulation, None
    observations = opened(procedure, state)
    # Replications are planned as if this stage's data and probes were already paid for.
    before = data.bought, simulation.spent
    data.bought = data.bought + np.maximum(observations, 0)
    in_question = len(state.replications) > 1 or state.problem.required
    if (
        in_question
        and np.count_nonzero(state.evidence.probed)
        and not overrides(procedure, "worlds")
    ):
        probes = schedule.allocate(
            simulation.latest, state.replications, simulation.costs, state.leader
        )
        simulation.spent += simulation.price(2 * probes)
    replications = procedure.replications(state)
    data.bought, simulation.spent = before
    return _allocation(procedure, state, observations, replications, probes)


def with_pilot(allocation: Allocation, added: int, pilot: int) -> Allocation:
    """The allocation, and the initial replications of so many designs that are added."""
    probes, designs = allocation.probes, len(allocation.replications) + added
    return allocation._replace(
        replications=np.append(allocation.replications, np.full(added, pilot)),
        probes=None if probes is None else widened(probes, designs),
    )


def without(allocation: Allocation, added: int) -> Allocation:
    """The part that is not for designs that are added."""
    probes = None if allocation.probes is None else allocation.probes[:-added]
    return allocation._replace(replications=allocation.replications[:-added], probes=probes)


def charge(allocation: Allocation, state: State, schedule: ProbeSchedule) -> float:
    """Take an allocation out of the budgets. Returns what its simulation is expected to cost."""
    state.data.bought += np.maximum(allocation.observations, 0)
    price = state.simulation.price(allocation.replications)
    if allocation.probes is not None:
        schedule.counts += allocation.probes
        price += state.simulation.price(2 * allocation.probes)
    state.simulation.spent += price
    return price


def _allocation(
    procedure: Procedure, state: State, observations: Array, wanted: Any, probes: Array | None
) -> Allocation:
    replications = _counts(procedure, "replications", wanted, len(state.replications), 0)
    probes = probes if probes is not None and probes.any() else None
    points = procedure.fixed_inputs(state, replications)
    if points is None and (worlds := procedure.worlds(state)) is not None:
        # The pilot keeps two at θ̂, which show whether the outputs vary by themselves.
        most = procedure.tuning.most_worlds * (1 + (state.stage == 0))
        pairs = (replications // 2 - (state.stage == 0)).clip(0, most)
        if pairs.any():
            return Allocation(
                observations,
                replications - 2 * pairs,
                pairs,
                stride=procedure.tuning.wide_worlds if state.guarantee else None,
                worlds=np.atleast_2d(worlds).astype(bool),
            )
    probed = state.evidence.probed[state.inputs.owner].sum() if probes is not None else 0
    return Allocation(observations, replications, probes, points, stride(probed))


def _counts(procedure: Procedure, method: str, counts: Any, size: int, least: int) -> Array:
    counts = np.asarray(counts)
    if counts.shape == (size,) and (not size or counts[counts.argmin()] >= least):
        whole = counts.astype(np.int64, copy=False)
        if whole is counts or (whole == counts).all():
            return whole
    raise ProblemError(
        f"procedure {describe(procedure)}: {method}() must return {size} whole numbers of at "
        f"least 0, not {counts!r:.80}"
    )
