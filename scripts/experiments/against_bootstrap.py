"""Sets a run's intervals beside those of a bootstrap that has ten times the replications.

python scripts/experiments/against_bootstrap.py junction
python scripts/experiments/against_bootstrap.py CALLS.csv

The file is a call log in the form of the Technion's "Anonymous Bank" data. The run is on Ray.
"""

import sys
from dataclasses import replace
from functools import cache, partial
from multiprocessing import Pool

import numpy as np
import pandas as pd
import tables
from long_runs import mean_wait

import sba_ray as sba

REPLICATIONS, PILOT, STAGES = 40, 10, 10
RESAMPLES, EACH = 80, 5
DAY, WAGE = 24 * 3600, 6


def _day(agents, rep):
    times = rep.draw("calls")
    wait = mean_wait(agents, times, rep.draw("talk", len(times)))
    return {"cost": WAGE * agents + wait}


def call_centre(path):
    """The calls that were served on Sundays to Thursdays, the bank's full days. In seconds."""
    log = pd.read_csv(path, parse_dates=["date"]).query("ser_time > 0")
    log = log[~log["date"].dt.day_of_week.isin([4, 5])]
    seconds = pd.to_timedelta(log["vru_entry"]).dt.total_seconds()
    days = [times.to_numpy() for _, times in seconds.groupby(log["date"])]
    talks = log["ser_time"].to_numpy(float)
    problem = sba.Problem(
        designs=range(6, 12), simulate=_day, goal={"cost": "min"}, simulation_budget=1
    )
    return problem, {"calls": (sba.Arrivals(DAY), days), "talk": (sba.Empirical(), talks)}


def junction():
    problem = sba.load_problem("junction")
    return problem, {name: (it.family, it.source(None)) for name, it in problem.inputs.items()}


@cache
def case(name):
    return junction() if name == "junction" else call_centre(name)


def with_data(name, pick, **settings):
    problem, data = case(name)
    inputs = {
        key: sba.Input(family, history=pick(values)) for key, (family, values) in data.items()
    }
    return replace(problem, inputs=inputs, initial_observations=2, **settings)


class Paired(sba.Procedure):
    paired = True


def resample(name, seed):
    """The outputs on one resample of the data, by design, replication and output."""
    rng = np.random.default_rng(seed)

    def pick(values):
        return [values[at] for at in rng.integers(len(values), size=len(values))]

    problem = with_data(name, pick, initial_replications=EACH)
    selection, runner = sba.Selection(problem, procedure=Paired, seed=seed), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    return [runner.run(task).values for task in selection.ask().tasks]


def rows(labels, what, low, high, outputs):
    """The plain interval has the noise of each resample's few replications in it too."""
    means = outputs.mean(axis=2)
    plain = np.quantile(means, [0.025, 0.975], axis=0)
    noise = outputs.var(axis=2, ddof=1).mean(axis=0) / EACH
    reach = 1.96 * np.sqrt((means.var(axis=0, ddof=1) - noise).clip(0) + noise / RESAMPLES)
    ends = [(low, high), plain, means.mean(axis=0) + np.outer([-1, 1], reach)]
    for i in np.flatnonzero(reach):
        yield [labels[i], what, *(f"{a[i]:.1f} to {b[i]:.1f}" for a, b in ends)]


def main(name):
    with Pool() as pool:
        outputs = np.array(pool.map(partial(resample, name), range(RESAMPLES), 1))
    budget = (REPLICATIONS - PILOT) * len(case(name)[0].designs) / STAGES
    problem = with_data(name, list, initial_replications=PILOT, simulation_budget=budget)
    result = sba.run(problem, stages=STAGES, seed=1, progress=False)
    print(f"{result}, with {result.designs['replications'].tolist()} replications")
    designs, best = result.designs, result.summary["best_index"]
    gaps = outputs[..., 0] - outputs[..., 0][:, [best]]
    found = list(rows(problem.labels, "gap", designs["low"], designs["high"], gaps))
    for j, output in enumerate(problem.question.outputs[1:], 1):
        table = result.outputs[result.outputs["output"] == output].reset_index()
        found += rows(problem.labels, output, table["low"], table["high"], outputs[..., j])
    tables.show(name, ["design", "of", "sba-ray", "bootstrap", "less its noise"], found)


if __name__ == "__main__":
    main(*sys.argv[1:])
