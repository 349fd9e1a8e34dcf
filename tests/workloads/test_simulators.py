"""An external program, a SimPy model and a SimOpt model, each against exact means."""

import csv
import dataclasses
import itertools
import runpy
import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT

import sba_ray as sba

WORKLOADS = ROOT / "workloads"


def shift_cost(agents, gap=1.0, talk=4.0, patience=3.0, shift=120):
    """Erlang A from empty. The last state adds up the rate at which callers hang up."""
    callers = np.arange(60)
    hanging_up = np.maximum(callers - agents, 0) / patience
    leaving = np.minimum(callers, agents) / talk + hanging_up
    rates = np.diag(np.full(59, 1 / gap), 1) + np.diag(leaving[1:], -1)
    generator = np.pad(rates - np.diag(rates.sum(axis=1)), (0, 1))
    generator[:-1, -1] = hanging_up
    return 50 * agents + 10 * expm(generator * shift)[0, -1]


def queue_cost(speed, gap=1 / 1.5, work=1.0):
    """M/M/1 from empty, for customers 21 to 70. One who finds n ahead stays n + 1 services."""
    served_first = speed / work / (speed / work + 1 / gap)
    ahead, found = np.indices((71, 71))
    step = np.tril((1 - served_first) * served_first ** (ahead + 1.0 - found), 1)
    step[:, 0] = served_first ** (ahead[:, 0] + 1.0)
    finds = [np.linalg.matrix_power(step, k)[0] @ np.arange(71) for k in range(20, 70)]
    return (np.mean(finds) + 1) * work / speed + 0.1 * speed**2


def assert_mean(problem, design, means, replications, exact):
    """Simulate one design with its inputs fitted to exactly `means`."""
    inputs = {
        name: sba.Input(problem.inputs[name].family, history=[mean, mean])
        for name, mean in means.items()
    }
    fixed = {"inputs": inputs, "budgets": {}, "initial_replications": replications}
    problem = dataclasses.replace(problem, designs=[design], best=None, true_means=None, **fixed)
    selection, runner = sba.Selection(problem, procedure="equal"), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    values = np.concatenate([runner.run(task).values for task in selection.ask().tasks])
    error = values.std() / np.sqrt(replications)
    assert error < 0.05 * exact
    assert values.mean() == pytest.approx(exact, abs=3.5 * error)


def fitted_means(result):
    return [params["mean"] for params in result.inputs["params"]]


def test_the_inventory_program_has_the_exact_means():
    simulate = runpy.run_path(str(WORKLOADS / "_inventory_program.py"))["simulate"]
    truth = sba.load_problem("inventory-2").true_means
    for level in (1, 8):
        costs = [simulate(level, 10, seed, 5, 2) for seed in range(10_000)]
        assert np.mean(costs) == pytest.approx(truth[level - 1], abs=3.5 * np.std(costs) / 100)


def test_the_inventory_command_passes_the_design_and_both_means():
    problem = sba.load_problem("inventory-external")
    assert problem.simulate.files == ("_inventory_program.py",)
    assert_mean(problem, 2, {"channel1": 5, "channel2": 2}, 50, problem.true_means[1])


def test_the_inventory_command_runs_to_the_end():
    problem = dataclasses.replace(
        sba.load_problem("inventory-external"),
        designs=[2, 8, 14],
        true_means=None,
        initial_observations=100,
        initial_replications=5,
    )
    assert sba.run(problem, stages=2, seed=1, engine="serial").best == 8


def test_the_call_log_is_what_its_generator_prints():
    printed = subprocess.check_output([sys.executable, WORKLOADS / "_call_log.py"], text=True)
    assert printed == (WORKLOADS / "call-centre-log.csv").read_text()


@pytest.mark.parametrize(("agents", "gap", "talk"), [(5, 1.0, 4.0), (2, 2.0, 7.0)])
def test_the_call_centre_has_erlang_a_means(agents, gap, talk):
    pytest.importorskip("simpy")
    problem = sba.load_problem("call-centre")
    assert_mean(problem, agents, {"gap": gap, "talk": talk}, 200, shift_cost(agents, gap, talk))


def test_the_call_centre_fits_its_log_and_finds_the_best_staffing():
    pytest.importorskip("simpy")
    problem = sba.load_problem("call-centre")
    result = sba.run(problem, stages=20, seed=1, engine="serial")
    assert result.best == problem.best == min(problem.designs, key=shift_cost)

    with open(WORKLOADS / "call-centre-log.csv") as log:
        received, durations = zip(*list(csv.reader(log))[1:], strict=True)
    times = itertools.pairwise(map(datetime.fromisoformat, received))
    gaps = [(later - time).seconds / 60 for time, later in times]
    talks = [np.dot([60, 1, 1 / 60], list(map(int, text.split(":")))) for text in durations]
    assert list(result.inputs["observations"]) == [530, 430]
    assert fitted_means(result) == pytest.approx([np.mean(gaps[:530]), np.mean(talks[:430])])


@pytest.mark.parametrize(("speed", "gap", "work"), [(2.5, 1 / 1.5, 1.0), (2.0, 3.0, 2.5)])
def test_the_simopt_queue_has_mm1_means(speed, gap, work):
    pytest.importorskip("simopt")
    problem = sba.load_problem("simopt-queue")
    assert_mean(problem, speed, {"gap": gap, "work": work}, 400, queue_cost(speed, gap, work))


def test_the_simopt_queue_finds_the_best_speed():
    pytest.importorskip("simopt")
    problem = sba.load_problem("simopt-queue")
    result = sba.run(problem, stages=50, seed=1, engine="serial")
    assert result.best == problem.best == min(problem.designs, key=queue_cost)
    assert fitted_means(result) == pytest.approx([1 / 1.5, 1], rel=0.1)


@pytest.mark.parametrize(
    ("workload", "module", "extra"),
    [("call-centre", "simpy", "simpy"), ("simopt-queue", "simopt.models.mm1queue", "simopt")],
)
def test_a_missing_extra_is_named(workload, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sba.ProblemError, match=rf"needs the {extra} extra.*\[{extra}\]"):
        sba.load_problem(workload)


def test_the_clinic_with_spare_nurses_waits_as_erlang_says():
    """With triage out of the way, the doctors are an M/M/2 queue."""
    clinic = runpy.run_path(str(WORKLOADS / "clinic.py"))
    clinic["simulate"].__globals__["OPEN"] = 200_000
    means = {"gap": 7, "triage": 0, "consultation": 10}

    class Rep:
        rng = np.random.default_rng(0)

        def draw(self, name):
            return self.rng.exponential(means[name])

    outputs, busy = clinic["simulate"]({"nurses": 9, "doctors": 2}, Rep()), 0.5
    assert outputs["wait"] == pytest.approx(0.7 * 10 * busy**2 / (1 - busy**2), rel=0.1)
    assert outputs["cost"] == 9 * 180 + 2 * 420
