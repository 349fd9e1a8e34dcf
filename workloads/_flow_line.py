"""Share out service rates and room among three stations in series, for the most throughput.

This is the field's standard large problem, after Buzacott and Shanthikumar. Service is exponential,
the first station never lacks work, and a finished job blocks its station while the next is full.
The three rates sum to `total`, and so do the capacities of stations 2 and 3.
"""

from functools import cache

import numba
import numpy as np

import sba_ray as sba

WARM_UP, COUNTED = 1000, 50
PILOT, STAGES = 2, 20
Design = dict[str, int]


@numba.njit
def _rate(work: np.ndarray, r1: int, r2: int, r3: int, b2: int, b3: int) -> float:
    """`work` has a row for each job, with what it needs of each station."""
    ahead = max(b2, b3)
    first, second, third = 0.0, np.zeros(ahead + len(work)), np.zeros(ahead + len(work))
    for job in range(len(work)):  # when it leaves each station
        at = ahead + job
        first = max(first + work[job, 0] / r1, second[at - b2])
        second[at] = max(max(first, second[at - 1]) + work[job, 1] / r2, third[at - b3])
        third[at] = max(second[at], third[at - 1]) + work[job, 2] / r3
    return COUNTED / (third[-1] - third[-1 - COUNTED])


def simulate(line: Design, rep: sba.Replication) -> float:
    return _rate(rep.rng.standard_exponential((WARM_UP + COUNTED, 3)), *line.values())


def throughput(line: Design) -> float:
    """In the steady state, exactly. A line and its mirror image have the same."""
    r1, r2, r3, b2, b3 = line.values()
    return _steady(*min((r1, r2, r3, b2, b3), (r3, r2, r1, b3, b2)))


@cache
def _steady(r1: int, r2: int, r3: int, b2: int, b3: int) -> float:
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    # A state is the jobs that await service at stations 2 and 3, with any that are blocked before.
    width, size = b3 + 2, (b2 + 2) * (b3 + 2) - 1
    two, three = np.divmod(np.arange(size), width)
    rates = [r1 * (two + (three > b3) <= b2), r2 * ((two > 0) & (three <= b3)), r3 * (three > 0)]
    flows = sparse.diags(
        [rates[0][:-width], rates[1][width - 1 :], rates[2][1:], -sum(rates)],
        [-width, width - 1, 1, 0],
        format="csc",
        dtype=float,
    )
    # The balance equations, with the chance of one state fixed: the likeliest corner's.
    fixed = (b2 * width) * (r1 > min(r2, r3)) + b3 * (min(r1, r2) > r3)
    flows += sparse.csc_matrix(([1.0], ([fixed], [fixed])), flows.shape)
    chances = spsolve(flows, np.arange(size) == fixed)
    return float(chances @ rates[2] / chances.sum())


def flow_line(total: int, each: int, *, scored: bool = False) -> sba.Problem:
    """With `each` replications a design in all. If `scored`, it has every design's throughput."""
    designs = [
        {"r1": r1, "r2": r2, "r3": total - r1 - r2, "b2": b2, "b3": total - b2}
        for r1 in range(1, total)
        for r2 in range(1, total - r1)
        for b2 in range(1, total)
    ]
    return sba.Problem(
        designs=designs,
        names=lambda line: "rates {r1}/{r2}/{r3} room {b2}/{b3}".format_map(line),
        simulate=simulate,
        goal="max",
        initial_replications=PILOT,
        simulation_budget=(each - PILOT) * len(designs) / STAGES,
        stages=STAGES,
        true_means=list(map(throughput, designs)) if scored else None,
    )
