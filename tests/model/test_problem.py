import re

import pytest
from support import drive, poisson, shop

import sba_ray as sba


def web(**options):
    settings = {"family": sba.Poisson(), "source": poisson(3), "budget": "survey"} | options
    return {"inputs": dict.fromkeys(["web", "phone", "store"], sba.Input(**settings))}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"designs": []}, "designs is empty"),
        ({"designs": "abc"}, "designs must be a list"),
        ({"goal": "minimise"}, 'goal must be "min" or "max"'),
        ({"simulate": 3}, "simulate must be a function"),
        ({"simulation_budget": 0}, "simulation_budget must be a positive number"),
        ({"simulation_cost": [1, 2]}, "simulation_cost must list one number for each of the 6"),
        ({"initial_replications": 1}, "initial_replications must be a whole number of at least 2"),
        ({"budgets": {"survey": 1, "spare": 1}}, "budgets['spare'] is used by no input"),
        ({"budgets": {"survey": float("nan")}}, "budgets['survey'] must be a number"),
        ({"best": 99}, "best is 99"),
        (web(budget="survy"), "did you mean 'survey'?"),
        (web(batch=3), "exactly one of budget"),
        (web(family=sba.Poisson), "did you forget the ()?"),
        (web(cost=-1), "inputs['web'].cost must be a positive number"),
        (web(source=lambda n, rng: [1.5] * n), "input 'web': 1.5 is outside the support"),
        (web(source=lambda n, rng: [1] * (n + 1)), "asked for 10 observations, got 11"),
        (web(source=lambda n, rng: []), "needs at least 2 initial observations"),
        ({"simulate": lambda d, rep: rep.draw("wbe")}, "no input 'wbe'; did you mean 'web'?"),
        ({"simulation_budget": lambda stage: -1}, "simulation_budget at stage 1 must be"),
    ],
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(sba.ProblemError, match=re.escape(words)):
        drive(shop(**changes), 1)


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda d, rep: 1 / (d - 7), "design 7 .*rep.seed [0-9]+.*ZeroDivisionError.*test_problem"),
        (lambda d, rep: float("nan"), "design 6 .*rep.seed [0-9]+.*returned NaN"),
        (lambda d, rep: None, "must return one number, not None"),
        (lambda d, rep: [1, 2], "must return one number"),
    ],
)
def test_a_failing_simulator_is_named(simulate, words):
    with pytest.raises(sba.RunError, match=words):
        drive(shop(simulate=simulate), 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"procedure": "sab"}, "there is no procedure 'sab'"),
        ({"procedure": "dd-ocba:pints=3"}, "did you mean 'points'?"),
        ({"engine": "dask"}, "engine must be"),
        ({"stages": -1}, "stages must be"),
        ({"seed": 2**70}, "seed must be below"),
        ({"workers": 0}, "workers must be"),
        ({"confidence": 95}, "confidence must be above 0 and at most 0.999"),
        ({"deadline": "soon"}, "deadline must be like"),
        ({"deadline": "2001-01-01"}, "has already passed"),
        ({"address": "ray://127.0.0.1:9"}, "is for Ray Client"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(sba.ProblemError, match=re.escape(words)):
        sba.run(shop(), **options)


def test_check_finds_what_would_spoil_a_run():
    import numpy as np

    overdispersed = sba.Table(np.random.default_rng(0).negative_binomial(1, 0.1, 500))
    inputs = dict(shop().inputs) | {"web": sba.Input(sba.Poisson(), overdispersed, batch=1)}

    def simulate(level, rep):
        return rep.draw("web") + rep.params["phone"]["mean"] + np.random.default_rng().random()

    said = "\n".join(sba.check(shop(inputs=inputs, simulate=simulate)).warnings)
    assert "'web' is drawn from its observations in place of Poisson" in said
    assert "different outputs for the same seed" in said
    assert "'phone' is used through rep.params" in said
    assert "'store' was neither drawn nor read" in said
    assert sba.check(shop()).warnings == []
