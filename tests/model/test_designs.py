"""Designs, their names, and what a simulator can do with `rep`."""

import copy
import enum
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from support import drive, everything, shop

import sba_ray as sba

SERIAL = {"seed": 1, "engine": "serial", "stages": 3}


def plain(designs, simulate, **settings):
    return sba.Problem(
        designs=designs, simulate=simulate, goal="min", simulation_budget=20, **settings
    )


def test_labels_differ_and_do_not_depend_on_the_order_of_a_set():
    designs = [lambda: 1, lambda: 2, "1", 1, {"at": {"c", "a", "b"}}]
    assert plain(designs, min).labels == (
        "<lambda> #1",
        "<lambda> #2",
        "1 #3",
        "1 #4",
        "{'at': {'a', 'b', 'c'}}",
    )


def test_a_dataframe_gives_a_design_for_each_row():
    rows = pd.DataFrame({"vans": [3, 1], "depot": ["north", "south"]})
    result = drive(plain(rows, lambda row, rep: row["vans"] + rep.rng.random()), 1).result()
    assert result.best == {"vans": 1, "depot": "south"}


@pytest.mark.parametrize("best", [3, {"size": [3]}])
def test_equal_designs_are_named_and_count_as_one(best):
    problem = plain(
        [best, 9, copy.deepcopy(best)], lambda d, rep: (d == 9) + rep.rng.normal(0, 0.1)
    )
    with pytest.warns(sba.SbaWarning, match="equal, and count as one: .* #1, .* #3"):
        result = sba.run(problem, confidence=0.95, **SERIAL)
    assert (result.status, result.contenders) == ("confident", [best])


@pytest.mark.parametrize("name", [np.str_("web"), enum.StrEnum("Channel", ["web"]).web])
def test_names_may_be_any_kind_of_text(tmp_path, name):
    data = sba.Input(sba.Poisson(), lambda n, rng: rng.poisson(5, n), budget=name)
    settings = {"inputs": {name: data}, "budgets": {name: 5}}
    problem = plain([{name: 1}, {name: 2}], lambda d, rep: d[name] * rep.draw(name), **settings)
    assert sba.run(problem, out=tmp_path, **SERIAL).next_observations == {"web": 5}
    assert "Poisson, from 25 observations" in sba.report(tmp_path).read_text()


@dataclass(eq=False)
class Store:
    stock: np.ndarray
    orders: list
    days: int = 0


def test_a_design_is_put_back_after_each_replication_and_stays_itself():
    orders = [5]
    designs = [Store(np.array([n]), orders) for n in (1.0, 2.0)]

    def simulate(store, rep):
        assert store is designs[0] or store is designs[1]
        store.stock += store.orders.pop()
        store.days += 1
        return store.stock[0] + store.days

    result = drive(plain(designs, simulate, deterministic=True), 3).result()
    assert result.designs["mean"].tolist() == [7, 8]
    assert (designs[0].stock, designs[0].days, orders) == (1, 0, [5])


def test_a_copy_of_rep_acts_as_the_original():
    cost = shop().simulate
    copied = shop(simulate=lambda level, rep: cost(level, copy.deepcopy({"rep": rep})["rep"]))
    assert everything(drive(copied, 3).result()) == everything(drive(shop(), 3).result())
    with pytest.raises(sba.ProblemError, match="only in the simulator's own process"):
        drive(shop(simulate=lambda level, rep: cost(level, pickle.loads(pickle.dumps(rep)))), 0)


DERIVED = [
    lambda rng: rng.random(),
    lambda rng: rng.spawn(1)[0].random(),
    lambda rng: qmc.LatinHypercube(1, seed=rng).random(1).item(),
    lambda rng: np.random.Generator(rng.bit_generator.jumped()).random(),
    lambda rng: np.random.Generator(rng.bit_generator.jumped(2)).random(),
    lambda rng: np.random.default_rng(rng.bit_generator.seed_seq.spawn(2)[1]).random(),
]


def test_derived_generators_are_paired_and_never_repeat_anything_else():
    seen = {0: [], 1: []}
    for seed in range(2):
        for derive in DERIVED:
            problem = plain([0, 1], lambda d, rep, f=derive: seen[d].append(f(rep.rng)) or 0)
            drive(problem, 2, seed=seed, procedure=Even)
    assert seen[0] == seen[1]
    assert len(set(seen[0])) == len(seen[0]) == 2 * len(DERIVED) * 30


class Even(sba.Procedure):
    paired = True


def test_a_list_of_designs_is_a_tuple_to_its_user():
    problem = sba.Problem(designs=range(3), simulate=max, goal="min", simulation_budget=9)
    assert problem.designs == (0, 1, 2) == pickle.loads(pickle.dumps(problem.designs))
    assert replace(problem, designs=[*problem.designs, 7]).designs[2:] == (2, 7)
