"""The Ray engine, on one real Ray that these tests share."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import models
import numpy as np
import psutil
import pytest
import ray
from support import bowl, depot, eventually, everything, kiosk, no_family, shop, stock_space

import sba_ray as sba
from sba_ray.engine.ray import start
from sba_ray.engine.ray.messages import Sender
from sba_ray.engine.ray.node import has_tokens
from sba_ray.front import run_contents


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with start.connected(None, cpus=3):
        yield


def test_the_private_ray_is_quiet():
    daemons = psutil.Process().children(recursive=True)
    assert "gcs_server" in [daemon.name() for daemon in daemons]
    assert not any("dashboard.py" in word for each in daemons for word in each.cmdline())
    sockets = [socket for each in [psutil.Process(), *daemons] for socket in each.net_connections()]
    hosts = {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}
    assert hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


@pytest.mark.skipif(not has_tokens(), reason="Ray has tokens from 2.52")
def test_the_private_ray_refuses_a_caller_that_lacks_its_token():
    def answered(**variables):
        call = "import ray, sys; ray._raylet.GcsClient(sys.argv[1]).get_all_node_info(timeout=5)"
        words = [sys.executable, "-c", call, ray.get_runtime_context().gcs_address]
        quick = {"RAY_py_gcs_connect_timeout_s": "2", "RAY_gcs_server_request_timeout_seconds": "2"}
        env = os.environ | quick | variables
        return subprocess.run(words, env=env, capture_output=True).returncode == 0

    assert answered()
    assert not answered(RAY_AUTH_MODE="disabled", RAY_AUTH_TOKEN="")


def _draws_and_reads(level, rep):
    return abs(level - rep.params["web"]["mean"] - rep.draw("phone") - rep.draw("store"))


@pytest.mark.parametrize(
    ("workers", "problem", "options"),
    [
        (1, shop(simulate=_draws_and_reads), {}),
        (2, shop(), {"procedure": "sba", "lookahead": 2}),
        (2, depot(select=2, names=lambda design: design["vans"]), {"lookahead": 1}),
        (3, depot(goal={"cost": "min", "late": "min"}, vectorized=True), {}),
        (3, no_family(), {"lookahead": 2}),
    ],
)
def test_one_seed_gives_one_result_on_any_engine(workers, problem, options):
    serial = sba.run(problem, stages=15, seed=5, engine="serial", **options)
    parallel = sba.run(problem, stages=15, seed=5, workers=workers, **options)
    assert everything(parallel) == everything(serial)
    assert ray.is_initialized()


def test_one_seed_gives_one_search_on_any_engine():
    rules = [lambda cost: cost + 1, abs]
    space = sba.Space(stock=sba.Between(0, 12), rule=rules, where=lambda d: d["stock"] > 1)
    usual = stock_space(sba.Empirical).simulate
    problem = stock_space(
        sba.Empirical,
        designs=space,
        simulate=lambda design, rep: design["rule"](usual(design, rep)),
        names=lambda design: f"{design['stock']} in stock",
    )
    serial, parallel = (
        sba.run(problem, seed=5, lookahead=1, **it) for it in ({"engine": "serial"}, {"workers": 3})
    )
    assert everything(parallel) == everything(serial)
    assert parallel.best["rule"] is abs


def test_a_run_with_no_seed_paces_itself_and_can_be_repeated(tmp_path):
    def simulate(level, rep):
        with suppress(FileExistsError):
            if rep._setting.stage == 3:  # one replication lasts until stage 5 is planned
                (tmp_path / "straggler").mkdir()
                eventually((tmp_path / "5").exists)
        return abs(level - 8) + rep.rng.normal(0, level / 8)

    def budget(stage):
        (tmp_path / str(stage)).touch()
        return 6

    problem, out = kiosk(simulate=simulate, simulation_budget=budget), tmp_path / "run"
    first = sba.run(problem, stages=6, workers=3, out=out)
    assert first.lookahead[4] >= 2
    again = sba.run(problem, stages=6, seed=first.seed, lookahead=first.lookahead, engine="serial")
    assert everything(again) == everything(first) == everything(sba.resume(out, problem, more=0))
    uses = run_contents.read(out).activity.uses
    assert min(uses["stragglers"], uses["simulating"]) > 0.1 > uses["data"]
    assert (
        "The run looked up to"
        in sba.report(out).read_text().partition("Where the workers' time went")[2]
    )


def test_a_failure_names_its_file_on_any_engine(tmp_path):
    (file := tmp_path / "plant.py").write_text(
        "import sba_ray as sba\n"
        "problem = sba.Problem(designs=[0], simulate=lambda it, rep: 1 / it, goal='min', "
        "simulation_budget=1, retries=0)"
    )
    with pytest.raises(sba.RunError, match=r"\(plant\.py, line 2\)"):
        sba.run(file, workers=1)


def test_a_design_that_kills_its_worker_can_count_as_infeasible():
    def simulate(design, rep):
        if design["n"] == 0:
            os._exit(3)
        return design["n"] + rep.rng.normal()

    space = sba.Space(n=range(5), start=[{"n": 0}])
    problem = bowl(designs=space, simulate=simulate, on_failure="infeasible", retries=0)
    result = sba.run(problem, stages=3, seed=1, workers=2)
    assert result.best == {"n": 1}
    assert list(result.failures["design"]) == [{"n": 0}]


def test_an_extension_gives_one_result_on_any_engine(tmp_path):
    wider, ends = (
        depot(designs=[*depot().designs, {"vans": 5, "docks": 1}], simulation_budget=9),
        [],
    )
    for engine in ("serial", "ray"):
        sba.run(depot(), seed=1, engine="serial", out=tmp_path / engine)
        ends.append(sba.resume(tmp_path / engine, wider, extend=True, more=3, engine=engine))
    assert everything(ends[0]) == everything(ends[1])


def test_a_measure_of_censored_and_published_inputs_resumes_on_ray(tmp_path):
    lives = np.random.default_rng(0).weibull(2, 100).round(2)
    lives = {"life": lives, "open": (np.arange(100) > 15) & (np.arange(100) % 3 == 0)}
    paper = sba.Published(mean=7, sd=3, n=50)
    inputs = {
        "life": sba.Input(
            sba.Empirical(), sba.Table(lives, "life", censored={"open": 1}), batch=18
        ),
        "load": sba.Input(sba.Normal(), lambda n, rng: rng.normal(7, 3, n), batch=5, history=paper),
    }
    problem = kiosk(
        simulate=lambda d, rep: {"y": abs(d - rep.draw("life", 50).mean() * rep.draw("load"))},
        measures={"high": sba.Quantile("y", 0.8)},
        goal={"high": "min"},
        inputs=inputs,
    )
    sba.run(problem, stages=2, seed=1, engine="serial", out=tmp_path)
    resumed = sba.resume(tmp_path, problem, stages=5, engine="ray")
    assert everything(resumed) == everything(sba.run(problem, stages=5, seed=1, engine="serial"))
    assert sba.load_observations(tmp_path)["bound"].sum() == lives["open"].sum()


def test_an_ordinary_model_gives_the_serial_result_and_log(tmp_path):
    file, options = models.write(tmp_path, 0, range(len(models.PARTS))), {"stages": 3, "seed": 0}
    spread = sba.run(file, workers=2, out=tmp_path / "ray", **options)
    serial = sba.run(file, engine="serial", out=tmp_path / "serial", **options)
    assert everything(spread) == everything(serial)
    assert serial.warnings == []
    ours, theirs = ((tmp_path / run / "simulator.log").read_text() for run in ("ray", "serial"))
    assert sorted(ours.split("--- ")) == sorted(theirs.split("--- "))
    assert ours.count("drew") == 21


@pytest.mark.parametrize("how", ["run", "study"])
def test_native_code_that_never_returns_is_named(how):
    def simulate(design, rep):
        print("solving", design)
        return sum(range(10**13)) if design == 7 else rep.rng.random()

    problem = kiosk(simulate=simulate, timeout=0.2, retries=0)
    options = {"procedures": "sba", "reps": 1} if how == "study" else {}
    words = r"(?s)design 7 .*rep.seed \d+\): timed out after 0.2 s.*solving 7"
    with pytest.raises(sba.RunError, match=words):
        getattr(sba, how)(problem, workers=2, **options)


def test_collection_and_simulation_overlap(tmp_path):
    def meet(mine, theirs):
        (tmp_path / mine).touch()
        eventually((tmp_path / theirs).exists, 30)

    def source(n, rng, start):
        if start:
            meet("collecting", "simulating")
        return rng.poisson(3, n)

    def simulate(design, rep):
        if (tmp_path / "planned").exists():
            meet("simulating", "collecting")
        return rep.draw("x")

    problem = sba.Problem(
        designs=[1, 2],
        simulate=simulate,
        goal="min",
        inputs={"x": sba.Input(sba.Poisson(), source, batch=2, retries=0)},
        simulation_budget=lambda stage: (tmp_path / "planned").touch() or 2,
        retries=0,
    )
    assert sba.run(problem, stages=1, workers=1).stages == 1
    assert {"collecting", "simulating"} <= {path.name for path in tmp_path.iterdir()}


def test_one_expensive_design_spreads_over_workers_that_set_up_once(tmp_path):
    def setup():
        with open(tmp_path / str(os.getpid()), "x"):  # fails if it is ever run twice
            eventually(lambda: len(list(tmp_path.iterdir())) == 3)
        return os.getpid()

    problem = sba.Problem(
        designs=["only"],
        simulate=lambda design, rep: time.sleep(0.05) or rep.context,
        setup=setup,
        goal="min",
        simulation_budget=30,
    )
    out = tmp_path.with_name("spread")
    sba.run(problem, stages=1, workers=3, out=out)
    assert sba.load_outputs(out).query("stage == 1")["output"].nunique() == 3


def test_a_failure_keeps_the_data_being_bought_and_can_be_replayed(tmp_path):
    def simulate(level, rep):
        if (tmp_path / "buying").exists() and not (tmp_path / "mended").exists():
            raise ValueError(f"seed {rep.seed}")
        return time.sleep(0.01) or abs(level - rep.draw("store"))

    def slow(n, rng, start):
        with open(tmp_path / "ledger", "a") as ledger:
            print(start, file=ledger)
        if start == 15 and not (tmp_path / "buying").exists():
            (tmp_path / "buying").touch()
            time.sleep(2)
        return rng.poisson(2, n)

    inputs = {"store": sba.Input(sba.Poisson(), slow, batch=5)}
    problem, out = kiosk(simulate=simulate, inputs=inputs), tmp_path / "run"
    with pytest.raises(sba.RunError, match=r"rep.seed (\d+)\): ValueError: seed \1") as caught:
        sba.run(problem, stages=4, seed=1, workers=1, out=out, lookahead=1)
    *_, stage, _, row = str(caught.value).split("\n")[1].split()
    with pytest.raises(ValueError, match="seed") as again:
        sba.replay(out, problem, stage=int(stage), replication=int(row))
    assert str(again.value) in str(caught.value)

    (tmp_path / "mended").touch()
    resumed = sba.resume(out, problem, engine="serial")
    assert (tmp_path / "ledger").read_text().split() == ["0", "10", "15", "20", "25"]
    calm = sba.run(problem, stages=4, seed=1, engine="serial", lookahead=1)
    assert everything(resumed) == everything(calm)


def test_a_replication_that_always_crashes_is_found_and_its_children_die(tmp_path):
    def simulate(design, rep):
        if design == "bad":
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (tmp_path / str(child.pid)).touch()
            ctypes.string_at(0)
        return 1.0

    settings = {"goal": "min", "simulation_budget": 1, "initial_replications": 2}
    problem = sba.Problem(designs=["good", "bad"], simulate=simulate, **settings)
    with pytest.raises(sba.RunError, match=r"design bad .*worker process died"):
        sba.run(problem, workers=1)
    pids = [int(path.name) for path in tmp_path.iterdir()]
    assert len(pids) >= 3
    eventually(lambda: not any(map(running, pids)), 20)


def test_a_worker_that_is_told_to_end_does_not_fail_its_replication(tmp_path):
    def simulate(design, rep):
        if not (tmp_path / "told").exists():
            (tmp_path / "told").touch()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        return design + rep.rng.random()

    problem = sba.Problem(
        designs=[2, 1], simulate=simulate, goal="min", simulation_budget=2, retries=0
    )
    assert sba.run(problem, stages=1, workers=1).best == 1


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_hang_that_ignores_signals_is_killed_and_retried(tmp_path):
    def simulate(design, rep):
        if not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            time.sleep(600)
        return design

    problem = sba.Problem(
        designs=[2, 1], simulate=simulate, goal="min", simulation_budget=1, timeout=0.5, retries=0
    )
    assert sba.run(problem, stages=1, workers=1).best == 1


def test_what_cannot_be_placed_or_sent_is_explained():
    with pytest.raises(sba.ProblemError, match="licence"):
        sba.run(kiosk(resources={"licence": 1}))
    with open(__file__, "a") as handle, pytest.raises(sba.ProblemError, match="simulate cannot be"):
        sba.run(shop(simulate=lambda design, rep: handle.tell()))
    with pytest.raises(sba.RunError, match="setup failed: ZeroDivisionError"):
        sba.run(kiosk(setup=lambda: 1 / 0), workers=1)


def test_a_worker_is_sent_each_observation_once_and_its_successor_all(tmp_path):
    def simulate(design, rep):
        if (drawn := rep.draw("x", 50).max()) > 35_000 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return drawn

    data = sba.Input(sba.Empirical(), lambda n, rng, start: np.arange(n) + start, batch=10_000)
    settings = {"goal": "min", "simulation_budget": 2, "stages": 8, "inputs": {"x": data}}
    problem = sba.Problem(designs=[0], simulate=simulate, **settings)
    spread = sba.run(problem, seed=1, workers=1)
    assert (tmp_path / "died").exists()
    assert everything(spread) == everything(sba.run(problem, seed=1, engine="serial"))

    selection, runner, sender, sizes = sba.Selection(problem), sba.Runner(problem), Sender(), []
    while selection.planned < 8:
        plan = selection.ask()
        sizes += [len(sender.packed(plan.tasks)), len(sender.packed(plan.tasks))]
        selection.tell(map(runner.run, plan.jobs))
    assert 8 * 70_000 < sum(sizes) < 1.1 * 8 * 70_000


def test_a_study_does_not_depend_on_its_workers(tmp_path):
    (tmp_path / "sales.csv").write_text("units\n" + "\n".join(map(str, [1, 2, 3, 0, 4, 2])))
    table = sba.Table(tmp_path / "sales.csv", "units", resample=True)
    usual = no_family().simulate
    problem = no_family(
        simulate=lambda level, rep: usual(level - rep.draw("x"), rep),
        inputs=dict(no_family().inputs) | {"x": sba.Input(sba.Poisson(), table, batch=5)},
    )
    options = {"procedures": ["sba", "sba-paired"], "reps": 4, "stages": 4, "seed": 3}
    serial, spread = (
        sba.study(problem, engine="serial", **options),
        sba.study(problem, workers=2, **options),
    )
    assert serial.pcs.equals(spread.pcs)
    assert serial.allocations.equals(spread.allocations)
