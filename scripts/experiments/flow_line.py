"""How often the best flow line is found, and what is lost if it is not.

python scripts/experiments/flow_line.py TOTAL EACH RUNS [FIRST_SEED]

Designs share their streams, so each stream is drawn once and many lines are run on it side by side.
That gives the workload's own outputs, ten times as fast; a test holds it to that.
"""

import sys
from pathlib import Path

import numba
import numpy as np
import tables

import sba_ray as sba
from sba_ray.model.jobs import Outputs
from sba_ray.model.streams import Purpose, Stream

sys.path.append(str(Path(__file__).parents[2] / "workloads"))
from _flow_line import COUNTED, WARM_UP, flow_line, throughput

BEST = {20: (6, 7, 7, 12, 8), 45: (15, 15, 15, 22, 23), 128: (42, 43, 43, 74, 54)}
_LANES = 32


@numba.njit(error_model="numpy")
def _rates(work, lines):
    result, ahead = np.zeros(len(lines)), lines[:, 3:].max()
    second, third = np.zeros((2, ahead + len(work), min(_LANES, len(lines))))
    for start in range(0, len(lines), _LANES):
        some = lines[start : start + _LANES].T.copy()
        rates, count = some[:3].astype(np.float64), some.shape[1]
        first, room2, room3 = np.zeros(count), np.zeros(count), np.zeros(count)
        for job in range(len(work)):
            at, (one, two, three) = ahead + job, (work[job, 0], work[job, 1], work[job, 2])
            for i in range(count):
                room2[i], room3[i] = second[at - some[3, i], i], third[at - some[4, i], i]
            for i in range(count):
                first[i] = max(first[i] + one / rates[0, i], room2[i])
                room2[i] = max(max(first[i], second[at - 1, i]) + two / rates[1, i], room3[i])
                room3[i] = max(room2[i], third[at - 1, i]) + three / rates[2, i]
            for i in range(count):
                second[at, i], third[at, i] = room2[i], room3[i]
        result[start : start + count] = (COUNTED / (third[-1] - third[-1 - COUNTED]))[:count]
    return result


def outputs(plan, counts, lines):
    """Of a whole stage, in which each of the `lines` has so many replications."""
    setting, firsts = plan.tasks[0].setting, counts.cumsum() - counts
    streams = Stream().aim(setting.key, Purpose.NOISE, plan.stage)
    values, running = np.zeros(counts.sum()), np.arange(len(counts))
    for stream in range(setting.width):
        running = running[counts[running] > stream]
        work = streams.start(stream).standard_exponential((WARM_UP + COUNTED, 3))
        values[firsts[running] + stream] = _rates(work, lines[running])
    nothing = np.zeros((len(values), 0))
    return Outputs(plan.stage, 0, values, nothing, nothing, random=True)


def selected(problem, seed, **options):
    """The selection at its end."""
    lines = np.array([list(line.values()) for line in problem.designs])
    selection = sba.Selection(problem, tracking=False, seed=seed, **options)
    while selection.stage < problem.stages:
        if (plan := selection.ask()).tasks:
            selection.tell(outputs(plan, selection.allocation.replications, lines))
    return selection


def row(total, each, runs, first=0, **options):
    problem = flow_line(total, each)
    best = throughput(dict(enumerate(BEST[total])))
    chosen = (
        selected(problem, seed, **options).state.leader for seed in range(first, first + runs)
    )
    losses = np.array([best - throughput(problem.designs[i]) for i in chosen])
    shares = (f"{(losses <= most).mean():.2f}" for most in (1e-9, 0.01))
    sizes = f"{losses.mean():.4f}", f"{losses.max():.4f}"
    return [f"{len(problem.designs):,}", each, runs, *shares, *sizes]


if __name__ == "__main__":
    headers = "designs, replications each, runs, exactly right, within 0.01, mean loss, worst loss"
    tables.show("The flow line", headers.split(", "), [row(*map(int, sys.argv[1:]))])
