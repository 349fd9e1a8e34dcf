import pickle
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import sba_ray as sba


def mixed(**more):
    factors = {
        "agents": range(1, 60, 2),
        "reorder": sba.Between(0, 500),
        "rule": ["a", (1, 2), None],
    }
    return sba.Space(**factors, rate=sba.Between(1e-3, 1, log=True), **more)


def problem(**changes):
    settings = {"designs": mixed(), "simulate": max, "goal": "min", "simulation_budget": 10}
    return sba.Problem(**settings | changes)


TODAY = {"agents": 9, "reorder": 100 / 3, "rule": (1, 2), "rate": 0.5}


def test_designs_are_even_over_each_factor_and_within_it():
    space = mixed()
    designs = space.designs(space.stretched(np.random.default_rng(0).random((6000, 4))))
    agents, reorder, rules, rates = ([it[name] for it in designs] for name in space.factors)
    assert {type(it) for it in agents} == {int}
    assert np.bincount(agents)[1::2] == pytest.approx([200] * 30, abs=50)
    assert [rules.count(it) for it in ("a", (1, 2), None)] == pytest.approx([2000] * 3, abs=120)
    assert np.quantile(reorder, [0, 0.5, 1]) == pytest.approx([0, 250, 500], abs=10)
    assert np.log10(np.quantile(rates, [0, 0.5, 1])) == pytest.approx([-3, -1.5, 0], abs=0.06)
    assert max(len(repr(it)) for it in reorder + rates) <= len("0.0012345")
    assert space.designs(space.points(designs)) == designs


@pytest.mark.parametrize(
    "factor",
    [
        sba.Between(0.1, 0.30000001),
        sba.Between(-7e12, 3e13),
        sba.Between(1e9, 1e9 + 0.5),
        sba.Between(1000, 1001, log=True),
        sba.Between(3e-30, 7e40, log=True),
    ],
)
def test_rounding_keeps_the_bounds_and_four_digits_of_the_range(factor):
    coordinates = np.linspace(0, 1, 777)
    values = factor.values(coordinates)
    assert (values[0], values[-1]) == (factor.low, factor.high)
    assert list(map(factor.coordinate, values)) == pytest.approx(coordinates, abs=1e-4)


def test_a_start_keeps_its_exact_values_and_takes_the_order_of_the_factors():
    given = dict(reversed(TODAY.items())) | {"agents": np.float64(9), "rule": [1, 2]}
    (start,) = mixed(start=given).start
    assert repr(start) == repr(TODAY)


def test_a_problem_keeps_its_space_when_copied():
    first = problem(baseline=TODAY)
    assert replace(first, stages=3).space is first.space
    assert repr(pickle.loads(pickle.dumps(first.designs)).space) == repr(first.space)
    assert first.starts == [TODAY]


@pytest.mark.parametrize(
    ("given", "levels"),
    [
        (np.array([90, 150], "m8[s]").astype("m8[ns]"), [timedelta(0, 90), timedelta(0, 150)]),
        (np.array(["2026-03-02T06"], "M8[ns]"), [datetime(2026, 3, 2, 6)]),
        (np.array([1, 2], "m8[ns]"), list(np.array([1, 2], "m8[ns]"))),
        (np.array([1, 2], "m8[M]"), list(np.array([1, 2], "m8[M]"))),
        (pd.Series([7, 3], [5, 9], "Int64"), [7, 3]),
        (pd.Categorical(["b", "a"]), ["b", "a"]),
        ({"b": 1, "a": 2}.keys(), ["b", "a"]),
    ],
)
def test_a_grid_and_a_space_take_the_same_levels(given, levels):
    space, wanted = sba.Space(a=given), repr([{"a": it} for it in levels])
    assert repr(sba.grid(a=given)) == wanted
    assert repr(space.designs(np.arange(len(levels))[:, None])) == wanted


def test_a_column_gives_each_of_its_values_once():
    column = pd.Series([2, 1.0, np.nan, 1] * 300)
    assert repr(sba.Space(a=column)) == "Space(a=[2.0, 1.0, 'nan'])"


def test_a_factor_may_have_the_name_of_an_argument():
    space = sba.Space(start=["06:00", "14:00"], where=["north", "south"], hours=range(4, 9))
    assert (sorted(space.factors), space.start) == (["hours", "start", "where"], ())
    assert sba.Space(start=sba.Between(5, 8), hours=range(4, 9)).factors["start"].high == 8
    assert sba.grid(where=["north"], start=[6]) == [{"where": "north", "start": 6}]


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_value_is_found_in_spite_of_rounding(kind):
    shares = np.arange(-0.3, 0.75, 0.1).astype(kind)
    for at in (3, 6, 10):
        typed = (at - 3) / 10
        assert problem(designs=shares, baseline=typed).baseline_index == at
        both = sba.grid(a=shares, b=["x", "y"])
        assert problem(designs=both, baseline={"b": "y", "a": typed}).baseline_index == 2 * at + 1
        assert sba.Space(a=shares, start={"a": typed}).start == ({"a": shares[at]},)


def test_options_that_print_alike_are_searched_stored_and_resumed(tmp_path):
    rules = [lambda x, by=by: x + by for by in (5, 0, 9)]
    asked = problem(
        designs=sba.Space(rule=rules, stock=range(4)),
        simulate=lambda d, rep: d["rule"](d["stock"]) + rep.rng.normal(0, 0.1 + d["stock"]),
        baseline={"rule": rules[2], "stock": 1},
        simulation_budget=16,
    )
    sba.run(asked, stages=3, seed=0, engine="serial", out=tmp_path)
    result = sba.resume(tmp_path, asked, stages=5)
    assert result.best == {"rule": rules[1], "stock": 0}
    assert sba.load(tmp_path).best == {"rule": "<lambda> #2", "stock": 0}
    assert result.gains["difference"][0] == pytest.approx(-10, abs=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (sba.Space, "Space needs factors"),
        (lambda: sba.Between(5, 1), r"Between\(5, 1\) are reversed"),
        (lambda: sba.Between(1, 1), "equal"),
        (lambda: sba.Between(0, np.inf), "two finite numbers"),
        (lambda: sba.Between(0, 10**400), "two finite numbers"),
        (lambda: sba.Between(0, np.nan), "two finite numbers"),
        (lambda: sba.Between(0, 1, log=True), "lower bound above 0"),
        (lambda: sba.Space(a=range(9, 2)), "a is range.9, 2., which is empty: its bounds are rev"),
        (lambda: sba.Space(a=range(10**30)), "number of levels of a"),
        (lambda: sba.Space(a=[]), "levels of a is empty"),
        (lambda: sba.Space(a=range(9), start=[3]), "each a dict, not .3.. If it is meant as a fac"),
        (lambda: sba.grid(a=range(2), where=[True, False]), "where must be a function"),
        (lambda: problem(designs=[1e-13, 1], baseline=0), "not one of the designs"),
        (lambda: problem(designs=[0.3, 1], baseline=0.3000001), "not one of the designs"),
        (lambda: sba.Space(a=list(range(999))), "belong in a range"),
        (lambda: sba.Space(a=(0, 5)), r"write sba.Between\(0, 5\)"),
        (lambda: sba.Space(a="abc"), "a must be a list or a range"),
        (lambda: sba.Space(**{f"x{j}": range(3) for j in range(51)}), "number of factors"),
        (lambda: mixed(where=lambda d: False), "where passes none of 50,000"),
        (lambda: mixed(where=lambda d: d["reorder"] < 0.02), "too few to search"),
        (lambda: mixed(where=lambda d: d["agnets"]), "where failed on .*KeyError"),
        (lambda: mixed(where=3), "where must be a function"),
        (lambda: mixed(start=[TODAY | {"agents": 10}]), "start has agents 10, outside range"),
        (lambda: mixed(start=[{"agents": 9}]), "must be a dict of the factors agents, reorder"),
        (lambda: mixed(start=[TODAY], where=lambda d: d["agents"] > 9), "does not pass where"),
        (lambda: problem(baseline=TODAY | {"rate": 2}), "baseline has rate 2, outside"),
        (lambda: problem(select=2), "a Space takes no select"),
        (lambda: problem(goal={"a": "min", "b": "max"}), "a Space takes no several goals"),
        (lambda: problem(best=[TODAY]), "a Space takes no list for best"),
        (lambda: problem(designs=[1, 2], true_means=abs), "A function is for a Space"),
        (lambda: problem(names=["a"]), "a Space takes no list of names"),
        (lambda: problem(true_means=[1]), "a Space takes no list of true_means"),
        (lambda: problem(simulation_cost=[1]), "a Space takes no list of simulation_cost"),
        (lambda: problem(on_failure="skip"), 'on_failure must be "stop" or "infeasible"'),
        (lambda: problem(designs=[1, 2], on_failure="infeasible"), "needs a Space"),
        (lambda: sba.Selection(problem(), guarantee=0.95), "guarantee does not cover a Space"),
        (lambda: sba.Selection(problem(), procedure="sba"), "procedure sba needs a list"),
        (lambda: sba.Selection(problem(), stages=2), "needs at least 24, and 2 stages buy 20"),
    ],
)
def test_what_cannot_be_searched_is_refused_by_name(make, message):
    with pytest.raises(sba.ProblemError, match=message):
        make()
