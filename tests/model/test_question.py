"""Stating a question, and what is refused before money is spent."""

import pandas as pd
import pytest
from support import depot, drive

import sba_ray as sba


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"select": 10}, "select is 10, but there are only 9 designs"),
        ({"select": 0}, "select"),
        ({"select": 2, "goal": {"cost": "min", "wait": "min"}}, "select needs a single goal"),
        ({"goal": "min"}, "goal must name an output"),
        ({"goal": {"cost": "least"}}, 'goal must be "min" or "max"'),
        ({"goal": {}}, "goal must be"),
        ({"constraints": {"wait": 10}}, "must be an AtMost or an AtLeast"),
        ({"constraints": [sba.AtMost(1)]}, "constraints must be like"),
        ({"indifference": {"cots": 1}}, "'cots', which is not a goal.*cost"),
        ({"names": ["one"]}, "one text for each of the 9 designs"),
        ({"names": lambda design: design["trucks"]}, "names failed.*trucks"),
        ({"true_means": {"cost": range(9)}}, "a list for 'wait'"),
    ],
)
def test_a_slip_is_named(changes, message):
    with pytest.raises(sba.ProblemError, match=message):
        depot(**changes)


@pytest.mark.parametrize("arguments", [(float("nan"),), ("10",), (10, -1)])
def test_a_limit_must_be_a_number(arguments):
    with pytest.raises(sba.ProblemError, match="AtMost"):
        sba.AtMost(*arguments)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda d: {"cost": 1, "wiat": 2}, "no output 'wait'.*wiat"),
        (lambda d: 1.0, "simulate must return {'cost': ..., 'wait': ...}"),
        (lambda d: {"cost": 1, "wait": float("nan")}, "NaN for 'wait'"),
        (lambda d: {"cost": 1, "wait": None}, "for 'wait'"),
        (lambda d: {"cost": 1, "wait": 1, "mode": "fast"}, "for 'mode'"),
        (lambda d: {"cost": 1, "wait": 1} | ({"extra": 1} if d["vans"] > 2 else {}), "'extra'"),
    ],
)
def test_a_bad_output_is_named(returned, message, vectorized):
    problem = depot(simulate=lambda d, rep: returned(d), vectorized=vectorized)
    for attempt in (sba.check, lambda problem: drive(problem, 0)):
        with pytest.raises((sba.ProblemError, sba.RunError), match=message):
            attempt(problem)


def test_a_dict_without_a_named_goal_says_what_to_write():
    with pytest.raises(sba.RunError, match=r"goal={'cost': 'min'}"):
        drive(depot(goal="min", constraints={}), 0)


def test_a_grid_is_the_product_of_its_levels():
    found = sba.grid(a=range(2), b=["x", "y"], where=lambda d: d != {"a": 1, "b": "x"})
    assert found == [{"a": 0, "b": "x"}, {"a": 0, "b": "y"}, {"a": 1, "b": "y"}]


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({}, "needs factors"),
        ({"a": "abc"}, "a must be a list"),
        ({"a": []}, "levels of a is empty"),
        ({"a": [1], "where": lambda d: False}, "keeps no design"),
        (dict.fromkeys("abcd", range(1000)), "combinations in grid"),
    ],
)
def test_a_bad_grid_is_named(factors, message):
    with pytest.raises(sba.ProblemError, match=message):
        sba.grid(**factors)


def test_factors_and_names_become_columns():
    frame = pd.DataFrame({"vans": [3, 4], "docks": [2, 2], "mean": ["a", "b"]})
    result = drive(depot(designs=frame, names=["lean", "roomy"]), 1).result()
    assert list(result.outputs)[:5] == ["design", "output", "mean", "low", "high"]
    cost = result.outputs.query("output == 'cost'")
    assert cost[["vans", "design_mean", "label", "low", "high"]].to_numpy().tolist() == [
        [3, "a", "lean", 38, 38],
        [4, "b", "roomy", 48, 48],
    ]
    assert result.designs["docks"].tolist() == [2, 2]
