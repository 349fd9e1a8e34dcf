"""Runs on a Ray that is not theirs alone."""

import ast
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import ray
from support import eventually, everything, shop

import sba_ray as sba
from sba_ray.engine import idleness
from sba_ray.engine.ray import start


@pytest.fixture(scope="module", autouse=True)
def _the_callers_own_ray():
    with start._private_ray(2):
        yield


def free_cpus():
    return ray.available_resources().get("CPU", 0)


LOOKER = """
import builtins, logging, math, os, sys, simpy
import numpy as np
import sba_ray as sba

def setup():
    drawn = np.random.random() == np.random.RandomState(1).random()
    names = [hasattr(each, "left") for each in (builtins, math, simpy, setup)]
    places = os.environ.get("LEFT"), "/left" in sys.path, "odf" in sys.modules
    seen = drawn, names, places, np.geterr(), logging.getLogger("left").level
    open(__file__ + ".seen", "w").write(repr((os.getpid(), seen)))
    {}

problem = sba.Problem(
    designs=[1], simulate=lambda d, rep: 0, goal="min", simulation_budget=1, setup=setup
)
"""
LITTER = (
    "np.random.seed(1); os.environ['LEFT'] = 'behind'; sys.path.append('/left'); setup.left = 1; "
    "np.seterr(over='raise'); logging.getLogger('left').setLevel(5)"
)


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        (LITTER, True),
        ("builtins.left = math.left = 1", False),
        ("simpy.left = 1", False),
        ("import odf", False),
    ],
    ids=["settings", "Python's names", "a library's names", "a library that came unseen"],
)
def test_a_process_serves_the_next_run_only_if_nothing_is_left(tmp_path, change, reused):
    def looked():
        sba.run(tmp_path / "p.py", stages=1, workers=1)
        return ast.literal_eval((tmp_path / "p.py.seen").read_text())

    (tmp_path / "p.py").write_text(LOOKER.format(change))
    (first, before), (second, after) = looked(), looked()
    assert (after, first == second) == (before, reused)
    eventually(lambda: free_cpus() == 2, 10)


def test_a_repeated_run_sees_an_edited_module_and_no_old_data(tmp_path):
    (tmp_path / "p.py").write_text(
        "import sba_ray as sba, model\n"
        "problem = sba.Problem(designs=[1, 2], simulate=model.simulate, goal='min', stages=2,\n"
        "  inputs={'x': sba.Input(sba.Empirical(), model.source, batch=2)}, simulation_budget=4)"
    )
    for mean in (3, 50):
        (tmp_path / "model.py").write_text(
            f"def simulate(d, rep): return d * rep.draw('x') + {mean}\n"
            f"def source(n, rng): return rng.normal({mean}, 1, n)"
        )
        runs = (sba.run(tmp_path / "p.py", seed=1, engine=it) for it in ("ray", "serial"))
        assert everything(next(runs)) == everything(next(runs))


def test_a_run_that_waits_for_data_holds_no_cpus(tmp_path):
    def source(n, rng, start):
        if start:
            (tmp_path / "waiting").touch()
            eventually((tmp_path / "come").exists)
        return rng.poisson(2, n)

    inputs = dict(shop().inputs) | {"store": sba.Input(sba.Poisson(), source, batch=5)}
    problem = shop(inputs=inputs, stages=3)
    with ThreadPoolExecutor() as threads:
        run = threads.submit(sba.run, problem, seed=1, start_timeout=20)
        try:
            eventually((tmp_path / "waiting").exists)
            eventually(lambda: free_cpus() == 2, 60)
        finally:
            (tmp_path / "come").touch()
        assert everything(run.result()) == everything(sba.run(problem, seed=1, engine="serial"))


@pytest.mark.parametrize("cpus", [1, 2], ids=["by halves", "in turns"])
def test_a_second_run_gets_its_share(tmp_path, cpus):
    def simulate(design, rep):
        (tmp_path / "working").touch()
        time.sleep(0 if (tmp_path / "enough").exists() else 0.2)
        return rep.rng.random()

    resources = {"CPU": cpus}
    long = shop(simulate=simulate, simulation_budget=400, stages=4, resources=resources)
    with ThreadPoolExecutor() as threads:
        first = threads.submit(sba.run, long)
        try:
            eventually(lambda: (tmp_path / "working").exists() and not free_cpus())
            assert sba.run(shop(resources=resources), stages=2, start_timeout=5).stages == 2
            assert not first.done()
        finally:
            (tmp_path / "enough").touch()
        assert first.result().stages == 4
    eventually(lambda: free_cpus() == 2, 10)


@pytest.mark.parametrize(
    ("busy", "cause", "said"),
    [
        (1, "stage", "75% of the time.*simulation_budget"),
        (0, "data", "--lookahead"),
        (9, "stage", ""),
    ],
)
def test_idle_workers_are_told_of_with_the_setting_that_helps(monkeypatch, busy, cause, said):
    monkeypatch.setattr(idleness, "time", clock := type(sys)("time"))
    clock.monotonic = iter(range(99)).__next__
    watch = idleness.Idleness()
    for _ in range(60):
        watch.add(3, busy, cause)
    assert len(watch.notes) == bool(said)
    assert re.search(said, "".join(watch.notes))


def test_ray_address_is_honoured_or_explained(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    assert start._address_by_default() == "127.0.0.1:9"
    monkeypatch.setenv("RAY_ADDRESS", "ray://127.0.0.1:9")
    with pytest.warns(sba.SbaWarning, match="RAY_ADDRESS is .* this machine is used instead"):
        assert start._address_by_default() == "local"
