"""Runs on a Ray that is not theirs alone."""

import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import psutil
import pytest
import ray
from support import eventually, everything, kiosk

import sba_ray as sba
from sba_ray.engine.ray import hiring, staffing, start
from sba_ray.engine.ray.worker import Worker


@pytest.fixture(scope="module", autouse=True)
def _the_callers_own_ray():
    declared = {"RAY_OVERRIDE_RESOURCES": '{"GPU": 2}'}
    with start._environment(declared), start._private_ray(2):
        yield


def free_cpus():
    return ray.available_resources().get("CPU", 0)


def noting(folder, victim=None):
    """A problem whose processes leave their ids. The `victim` kills itself in mid-run."""

    def note(role, late):
        (folder / f"{role}-{os.getpid()}").touch()
        if role == victim and late and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    def source(n, rng, start):
        return note("source", start > 15) or rng.poisson(2, n)

    def simulate(level, rep):
        return note("worker", level == 8) or abs(level - rep.draw("store"))

    inputs = {"store": sba.Input(sba.Poisson(), source, batch=5)}
    budget = lambda stage: note("coordinator", stage > 2) or 12  # noqa: E731
    return kiosk(simulate=simulate, inputs=inputs, simulation_budget=budget, stages=5)


def test_no_process_serves_two_runs_and_the_next_finds_its_own_started(tmp_path):
    served = []
    for folder in (tmp_path / "first", tmp_path / "second"):
        folder.mkdir()
        before = {each.pid for each in psutil.Process().children(recursive=True)}
        sba.run(noting(folder))
        served.append({int(path.name.split("-")[1]) for path in folder.iterdir()} - {os.getpid()})
        assert hiring.spares(Worker) == 2
        ray.get([each.ping.remote() for kind in hiring._spares.values() for each in kind])
        eventually(lambda: free_cpus() == 2, 10)
    assert len(served[1]) >= 3
    assert served[1] <= before - served[0]
    eventually(lambda: not any(map(psutil.pid_exists, served[0])), 20)


@pytest.mark.parametrize("victim", ["coordinator", "worker"])
def test_a_death_among_spares_changes_nothing_and_leaves_nothing_reserved(tmp_path, victim):
    if not hiring.spares(Worker):
        sba.run(kiosk(), stages=0)
    disturbed = sba.run(noting(tmp_path, victim), seed=1, start_timeout=30)
    assert (tmp_path / "killed").exists()
    assert everything(disturbed) == everything(sba.run(noting(tmp_path), seed=1, engine="serial"))
    eventually(lambda: free_cpus() == 2, 10)


EFFECTS = """
import os
import sba_ray as sba
import costs, plugin, vault

os.environ["PASSENGERS_PEAK"], os.environ["TILL_PASSWORD"] = "100", "hunter2"
os.environ["TILL"] = "north"
os.environ["SOLVER_KEY"] = "1000"
os.environ.pop("RAY_USAGE_STATS_ENABLED")

class Fee: pass
class Toll(Fee): amount = 1
class Levy(Fee): amount = 2

def till(n, rng):
    return rng.poisson(len(os.environ["TILL"]), n)

def simulate(design, rep):
    seen = os.popen("env").read()
    fees = [fee.amount for fee in Fee.__subclasses__()]
    return {
        "cost": design + rep.draw("x"), "fees": 10 * fees[0] + fees[1], "plug-in": costs.peak(),
        "peak": "K=100\\n" in seen, "named": int(os.environ["SOLVER_KEY"]),
        "removed": "STATS_ENABLED" not in seen,
        "leaks": sum(it in seen for it in ("ter2", "=north")),
    }

problem = sba.Problem(
    designs=[1], simulate=simulate, goal={"cost": "min"}, simulation_budget=1, stages=0,
    inputs={"x": sba.Input(sba.Poisson(), till, batch=1)},
)
"""


@pytest.fixture
def environment():
    with mock.patch.dict(os.environ):
        yield


def test_workers_see_what_the_file_did_but_not_its_secrets(tmp_path, environment):
    files = {
        "p.py": EFFECTS,
        "costs.py": "import math\ndef peak(): return getattr(math, 'PEAK', 0)",
        "plugin.py": "import math\nsetattr(math, 'PEAK', 9)",
        "vault.py": "open(__file__ + '.txt').read()",
        "vault.py.txt": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    problem = sba.load_problem(tmp_path / "p.py")
    (tmp_path / "vault.py.txt").unlink()
    means = sba.run(problem, out=tmp_path / "run").outputs.set_index("output")["mean"]
    expected = {"fees": 12, "plug-in": 9, "peak": 1, "named": 1000, "removed": 1, "leaks": 0}
    assert means.drop("cost").to_dict() == expected
    assert not any(b"hunter2" in path.read_bytes() for path in (tmp_path / "run").iterdir())
    delattr(math, "PEAK")


def test_check_says_whether_a_worker_gives_the_same(environment):
    assert sba.check(kiosk(), worker=True).same_on_worker is True
    os.environ["HERE" + "_ONLY"] = "5"
    local = kiosk(simulate=lambda design, rep: float(os.popen("echo ${HERE_ONLY:-0}").read()))
    checkup = sba.check(local, worker=True)
    assert checkup.same_on_worker is False
    assert "gave 5.0 here and 0.0 on a worker" in checkup.warnings[-1]
    driver = os.getpid()
    with pytest.raises(sba.RunError, match=r"runs here, but not on a worker.*ZeroDivisionError"):
        sba.check(kiosk(simulate=lambda design, rep: 1 / (os.getpid() == driver)), worker=True)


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

    inputs = {"store": sba.Input(sba.Poisson(), source, batch=5)}
    problem = kiosk(simulate=lambda d, rep: abs(d - rep.draw("store")), inputs=inputs, stages=3)
    with ThreadPoolExecutor() as threads:
        run = threads.submit(sba.run, problem, seed=1, start_timeout=20)
        try:
            eventually((tmp_path / "waiting").exists)
            eventually(lambda: free_cpus() == 2, 60)
        finally:
            (tmp_path / "come").touch()
        assert everything(run.result()) == everything(sba.run(problem, seed=1, engine="serial"))


def test_waiting_for_a_turn_does_not_count_towards_the_time_out(monkeypatch):
    monkeypatch.setattr(staffing, "time", clock := mock.Mock(**{"monotonic.return_value": 0}))
    monkeypatch.setattr(staffing, "_SPACE", b"alone")  # a killed run's notice would be a rival
    rival, waiting = staffing.Neighbours(), staffing.Headcount(staffing.Staffing(None, {}, 9))

    def wait(seconds, rivals_workers):
        clock.monotonic.return_value += seconds
        rival.exchange(staffing.Notice({"CPU": 1}, rivals_workers, hungry=False))
        waiting.target(hired=1, placed=0, wanted=1, start_seconds=1)

    try:
        wait(100, rivals_workers=2)
        wait(8, rivals_workers=0)
        with pytest.raises(sba.RunError, match="no worker could be started in 9 s"):
            wait(2, rivals_workers=0)
    finally:
        rival.leave()
        waiting.close()


@pytest.mark.parametrize("cpus", [1, 2], ids=["by halves", "in turns"])
def test_a_second_run_gets_its_share(tmp_path, cpus):
    def simulate(design, rep):
        (tmp_path / "working").touch()
        time.sleep(0 if (tmp_path / "enough").exists() else 0.2)
        return rep.rng.random()

    resources = {"CPU": cpus}
    long = kiosk(simulate=simulate, simulation_budget=400, stages=4, resources=resources)
    with ThreadPoolExecutor() as threads:
        first = threads.submit(sba.run, long)
        try:
            eventually(lambda: (tmp_path / "working").exists() and not free_cpus())
            assert sba.run(kiosk(resources=resources), stages=2, start_timeout=60).stages == 2
            assert not first.done()
        finally:
            (tmp_path / "enough").touch()
        assert first.result().stages == 4
    eventually(lambda: free_cpus() == 2, 10)


def test_an_address_is_that_of_the_ray_which_is_connected_or_is_refused():
    own = ray.get_runtime_context().gcs_address
    for address in (own, own.replace("127.0.0.1", "localhost"), "auto", "local"):
        with start.connected(address):
            assert ray.get_runtime_context().gcs_address == own
    with pytest.raises(sba.ProblemError, match=f"'127.0.0.1:9' cannot be used.* at {own}"):
        sba.run(kiosk(), address="127.0.0.1:9")


def test_a_connection_through_ray_client_is_refused(monkeypatch):
    monkeypatch.setattr(type(start.client), "is_connected", lambda _: True)
    with pytest.raises(sba.ProblemError, match="connected through Ray Client"):
        start.connected(None)


CARDS = """
import os, ray, sba_ray as sba
os.environ["CUDA_VISIBLE_DEVICES"] = "0,1"
import model
def simulate(design, rep):
    assert model.cards() == str(*ray.get_gpu_ids())
    return design + rep.rng.random()
problem = sba.Problem(
    designs=[0, 1], simulate=simulate, goal="min", simulation_budget=2, resources={"GPU": 1}
)
"""
MODEL = """
import os
os.environ["CUDA_VISIBLE_DEVICES"] = "0,1"
def cards():
    return os.environ["CUDA_VISIBLE_DEVICES"]
"""


def test_a_worker_sees_the_card_that_it_holds_whatever_the_files_set(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    (tmp_path / "problem.py").write_text(CARDS)
    (tmp_path / "model.py").write_text(MODEL)
    assert sba.run(tmp_path / "problem.py", stages=0, seed=1, workers=1).best == 0


def test_slurms_amd_cards_are_put_as_ray_wants_them(monkeypatch):
    from ray._private.accelerators import AMDGPUAcceleratorManager

    monkeypatch.setenv("ROCR_VISIBLE_DEVICES", "2,5")
    with start._environment(start.amd_cards()):
        assert AMDGPUAcceleratorManager.get_current_process_visible_accelerator_ids() == ["0", "1"]


def test_ray_address_is_honoured_or_explained(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    assert start._address_by_default() == "127.0.0.1:9"
    monkeypatch.setenv("RAY_ADDRESS", "ray://127.0.0.1:9")
    with pytest.warns(sba.SbaWarning, match="RAY_ADDRESS is .* this machine is used instead"):
        assert start._address_by_default() == "local"
