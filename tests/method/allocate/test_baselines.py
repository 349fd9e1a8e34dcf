import numpy as np
import pytest
from support import drive, shop

import sba_ray as sba


def test_equal_spends_alike_on_designs_and_on_inputs():
    result = drive(shop(simulation_cost=[1, 1, 2, 2, 3, 3]), 200, procedure="equal").result()
    assert np.ptp(result.designs["replications"] * [1, 1, 2, 2, 3, 3]) <= 3
    assert result.inputs["spent"][0] == pytest.approx(result.inputs["spent"][1], abs=3)


def test_jba_collects_first_and_then_simulates():
    steps = drive(shop(), 60, procedure="jba").result().history.diff()[1:]
    collecting = np.flatnonzero(steps["web_observations"] + steps["phone_observations"])
    simulating = np.flatnonzero(steps["replications"] > 1)
    assert 0 < collecting.max() <= simulating.min() < 59
    assert (steps["store_observations"] == 5).all()


def test_jba_counts_the_time_of_stages_that_are_still_collecting():
    steps = drive(shop(), 60, procedure="jba", lookahead=3).result().history.diff()[1:]
    data = 3 * steps["web_observations"] + 2 * steps["phone_observations"]
    time = (data / 10 + steps["replications"] / 12).cumsum()
    assert time.tolist() == pytest.approx(range(1, 61), abs=0.5)


def coin(simulate):
    source = sba.Input(sba.Bernoulli(), lambda n, rng: rng.random(n) < 0.25, batch=2000)
    return shop(
        designs=[0, 1, 2],
        simulate=simulate,
        inputs={"x": source},
        budgets={},
        simulation_budget=400,
        initial_observations=1000,
        initial_replications=60,
        best=0,
    )


def test_dd_ocba_meets_its_optimality_conditions():
    """Noise is 1 where x is 0 and 6 where it is 1, so each design's pⱼσⱼ are 0.75 and 1.5."""
    problem = coin(lambda d, rep: d + (1 + 5 * (x := rep.draw("x"))) * rep.rng.normal() + 4 * x)
    selection = drive(problem, 40, procedure="dd-ocba:points=2")
    counts = selection.procedure._pairs.counts.reshape(3, 2)
    assert counts[:, 1] / counts[:, 0] == pytest.approx(2, rel=0.15)
    totals, means = counts.sum(axis=1), selection.result().designs["mean"].to_numpy()
    assert totals[0] ** 2 == pytest.approx((totals[1:] ** 2).sum(), rel=0.15)
    rates = (means[1:] - means[0]) ** 2 / (1 / totals[0] + 1 / totals[1:])
    assert rates[0] == pytest.approx(rates[1], rel=0.25)
    assert means == pytest.approx([1, 2, 3], abs=0.2)


def test_dd_ocba_pays_for_its_initial_replications():
    problem = sba.load_problem("quadratic-given")
    result = drive(problem, 70, procedure="dd-ocba:points=8:spacing=0.5").result()
    assert result.designs["replications"].sum() == 13 * 10 + 70 * 30
    assert result.designs["replications"].min() >= 2 * 64


@pytest.mark.parametrize(
    ("name", "words"),
    [("quadratic", "5,505,024 pairs"), ("quadratic-given", "too many pairs")],
)
def test_dd_ocba_refuses_too_many_pairs(name, words):
    with pytest.raises(sba.ProblemError, match=words):
        drive(sba.load_problem(name), 5, procedure="dd-ocba")


def test_dd_ocba_is_not_blamed_for_inputs_that_it_fixes():
    demand = sba.Input(sba.Poisson(), lambda n, rng: rng.poisson(5, n), batch=5)
    problem = sba.Problem(
        designs=[1, 5, 9],
        simulate=lambda stock, rep: abs(stock - rep.draw("demand")),
        goal="min",
        inputs={"demand": demand},
        simulation_budget=40,
    )
    result = drive(problem, 5, procedure="dd-ocba").result()
    assert (result.best, result.warnings) == (5, [])
