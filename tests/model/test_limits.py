"""A slip in a size is refused at once by its field's name, and large sizes can be interrupted."""

import itertools
import re
import signal

import numpy as np
import pytest
from support import ROOT, drive, poisson, shop

import sba_ray as sba
from sba_ray.method.allocate import balancing, pae
from sba_ray.model import limits

SERIAL = {"seed": 1, "engine": "serial"}


def arriving(batch, family=None, source=None):
    return {"x": sba.Input(family or sba.Poisson(), source or poisson(3), batch=batch)}


def simple(**changes):
    plain = {"inputs": {}, "budgets": {}, "simulate": lambda d, rep: rep.rng.normal(), "best": None}
    return shop(**plain | changes)


def nested(depth):
    design = 1
    for _ in range(depth):
        design = {"a": design}
    return design


CYCLE = []
CYCLE += [CYCLE, CYCLE]
WIDE = arriving(5, sba.MultivariateNormal(), lambda n, rng: rng.normal(size=(n, 60)))
SLIPS = [
    ("designs", {"designs": range(10**30)}),
    ("designs", {"designs": itertools.count()}),
    ("designs", {"designs": [1, CYCLE]}),
    ("designs", {"designs": [1, nested(300)]}),
    ("simulation_budget", {"simulation_budget": 1e12}),
    ("simulation_budget", {"simulation_budget": lambda stage: 1e30}),
    ("simulation_cost", {"simulation_cost": 1e-9}),
    ("initial_replications", {"initial_replications": 10**9}),
    ("initial_observations", {"initial_observations": 10**9}),
    ("stages", {"stages": 10**20}),
    ("batch", {"inputs": arriving(10**10)}),
    ("batch", {"inputs": arriving(lambda stage: 1e300)}),
    ("survey", {"inputs": shop().inputs, "budgets": {"survey": 1e15}}),
    ("survey", {"inputs": shop().inputs, "budgets": {"survey": lambda stage: 1e15}}),
    ("parameters", {"inputs": WIDE}),
]


@pytest.mark.parametrize("way", [sba.check, lambda problem: sba.run(problem, **SERIAL)])
@pytest.mark.parametrize(("field", "changes"), SLIPS, ids=[field for field, _ in SLIPS])
def test_a_slip_is_refused_by_name(way, field, changes):
    with pytest.raises(sba.ProblemError, match=f"{field}.*limit"):
        way(simple(**changes))


@pytest.mark.parametrize("name", ["reps", "stages", "workers", "lookahead"])
def test_a_slip_in_a_study(name):
    with pytest.raises(sba.ProblemError, match=f"{name}.*limit"):
        sba.study(shop(), **{"procedures": "equal", "reps": 1, name: 10**9}, **SERIAL)


def test_what_is_within_the_limits_runs(tmp_path):
    problem = simple(designs=[nested(limits.NESTING), "caf\udce9"], stages=limits.COUNT)
    sba.run(problem, deadline=5, confidence=0.01, out=tmp_path, **SERIAL)
    assert sba.resume(tmp_path, problem, more=1).summary["designs"][1]["label"] == "caf\\udce9"


def test_many_parameters_are_warned_of():
    inputs = arriving(5, sba.MultivariateNormal(), lambda n, rng: rng.normal(size=(n, 20)))
    assert "has 230 parameters" in sba.check(simple(inputs=inputs)).warnings[0]


def test_pausing_changes_no_plan(monkeypatch):
    usual = drive(shop(), 5).result().history
    for module, name in [(balancing, "_hand_out"), (pae, "_buy")]:
        monkeypatch.setattr(module, name, getattr(module, name).py_func)
        monkeypatch.setattr(module, "STEPS", 1)
    assert drive(shop(), 5).result().history.equals(usual)


def test_planning_hears_a_signal():
    def stop(*_):
        raise KeyboardInterrupt

    counts, given = np.ones(1000), np.zeros(1000, np.int64)
    rates = balancing.classic_rates(counts, counts, 0 * counts, counts, 0)
    balancing.balance(rates, counts, counts, 0, 5.0)  # compiles
    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
    try:
        with pytest.raises(KeyboardInterrupt):
            balancing._balance(rates, counts + 0, counts, 0, 9e7, given)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert 0 < given.sum() < 4e7


def test_the_manual_states_every_limit():
    pages = "reference/limits.md", "internals/tables.md"
    page = "".join((ROOT / "docs" / each).read_text() for each in pages)
    stated = set(re.findall(r"\d+(?:,\d+)*(?: [MG]B)?", page))
    for name, value in vars(limits).items():
        if name.isupper() and name not in ("COUNT", "REPEATED"):
            forms = {f"{value:,}", f"{value >> 20} MB", f"{value >> 30} GB"}
            assert forms & stated, name
