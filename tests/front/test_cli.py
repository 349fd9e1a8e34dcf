"""The command line and a private Ray, in processes of their own."""

import json
import os
import signal
import subprocess
import sys

import chaos
import pandas as pd
import psutil
import pytest
from support import cli, command, eventually

NOISY = """
import os
import sba_ray as sba

print("loading")

def simulate(design, rep):
    os.write(1, b"simulating")
    return len(design) + rep.draw("x")

problem = sba.Problem(
    designs=["[bold]x\\x1b[2J", "=1+1", "倉庫"],
    simulate=simulate,
    goal="max",
    inputs={"x": sba.Input(sba.Poisson(), sba.Table("data.csv", "x", resample=%s), batch=2)},
    simulation_budget=4,
    best="[bold]x\\x1b[2J",
)
"""


def noisy(folder, rows="1\n2\n" * 6, resample=False):
    (folder / "data.csv").write_text("x\n" + rows)
    (folder / "noisy.py").write_text(NOISY % resample)
    return folder / "noisy.py"


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "sba_ray", "--help"]
    done = subprocess.run(words, capture_output=True, text=True)
    modules = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in modules
    assert not modules & {"ray", "cvxpy", "matplotlib", "numba", "pandas"}
    assert "resume" in done.stdout


def test_standard_output_holds_only_the_result(tmp_path):
    done = cli("run", noisy(tmp_path), "--engine=serial", "--stages=3", "--seed=7", "--json")
    result = json.loads(done.stdout)
    assert (result["best"], result["stages"], result["seed"]) == ("[bold]x\x1b[2J", 3, 7)
    assert {"design", "mean", "replications"} <= set(result["designs"][0])
    assert result["inputs"][0]["params"] == {"mean": 1.5}
    assert "warning: input 'x' has run dry" in done.stderr
    assert "leader [bold]x\\x1b[2J" in done.stderr


def test_names_stay_text(tmp_path):
    file = noisy(tmp_path, resample=True)
    said = cli("run", file, "--engine=serial", "--stages=1").stdout
    assert "Choose [bold]x\\x1b[2J." in said
    assert "\x1b" not in said
    options = ["--procedures=sba,equal", "--reps=2", "--stages=2", "--engine=serial"]
    assert cli("study", file, *options, "--out", tmp_path / "study").returncode == 0
    assert "'=1+1" in pd.read_csv(tmp_path / "study/allocations.csv")["name"].tolist()
    assert list(pd.read_csv(tmp_path / "study/pcs.csv")) == [
        "procedure",
        "stage",
        "pcs",
        "low",
        "high",
    ]


@pytest.mark.parametrize(
    ("edit", "status", "words"),
    [
        (('goal="max"', 'goal="most"'), 2, "noisy.py, line 11: goal must be"),
        (("goal=", "gaol="), 2, "unexpected keyword argument 'gaol'"),
        (("problem = ", "probe = "), 2, "must define problem"),
        (("def simulate", "fed simulate"), 2, "noisy.py, line 7: SyntaxError"),
        (("print(", "sba.run('quadratic') or print("), 2, "if __name__"),
        (('"x", resample', '"y", resample'), 2, "data.csv"),
        (("sba.Poisson()", "sba.Bernoulli()"), 2, "row 3"),
        (("len(design)", "1 / 0"), 1, "ZeroDivisionError: division by zero (noisy.py, line 9)"),
    ],
)
def test_faults_get_a_short_message_and_a_status(tmp_path, edit, status, words):
    file = noisy(tmp_path)
    file.write_text(file.read_text().replace(*edit))
    done = cli("run", file, "--engine=serial")
    assert (done.returncode, done.stdout) == (status, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr


NOTEBOOK = """
import ray, psutil
import sba_ray as sba

SHIFT = 2
def simulate(x, rep):
    return (x - SHIFT) ** 2 + rep.rng.normal(size=4)[x] / 9

problem = sba.Problem(designs=range(4), simulate=simulate, goal="min", simulation_budget=20)
print(sba.run(problem, stages=3, seed=0).best, ray.is_initialized())
print([p.name() for p in psutil.Process().children(recursive=True) if p.status() != "zombie"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it sets the affinity")
def test_a_cell_runs_silently_on_one_core_with_a_long_tmpdir(tmp_path):
    (temp := tmp_path / ("long" * 30)).mkdir()
    core = min(os.sched_getaffinity(0))
    done = subprocess.run(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, [{core}])\n{NOTEBOOK}"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(temp)},
    )
    assert (done.stdout, done.stderr) == ("2 False\n[]\n", "")
    assert not list(temp.iterdir())


def test_a_signal_that_lands_in_a_destructor_still_stops_the_run(tmp_path):
    (tmp_path / "p.py").write_text(
        "import signal, time, sba_ray as sba\n"
        "class Swallows:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGTERM)\n"
        "def simulate(design, rep):\n"
        "    Swallows()\n"
        "    time.sleep(600)\n"
        "problem = sba.Problem(designs=[1, 2], simulate=simulate, goal='min', simulation_budget=2)"
    )
    words = command("run", tmp_path / "p.py", "--stages=1", "--engine=serial", "--out=run")
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 128 + signal.SIGTERM
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("sign", "engine"),
    [(signal.SIGINT, "ray"), (signal.SIGKILL, "ray"), (signal.SIGTERM, "serial")],
)
def test_a_signal_leaves_no_process_and_a_run_that_resumes(tmp_path, sign, engine):
    file, out = chaos.stage_problem(tmp_path), tmp_path / "run"
    options = ["--stages=14", "--seed=1", "--workers=1", "--engine", engine, "--out", out]
    driver = subprocess.Popen(
        command("run", file, *options), stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    eventually((tmp_path / "coordinator").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    # As a terminal does, Ctrl-C goes to the whole group.
    (os.killpg if sign == signal.SIGINT else os.kill)(driver.pid, sign)
    said = driver.communicate(timeout=60)[1]
    if sign != signal.SIGKILL:
        assert driver.returncode == 128 + sign
        assert said.splitlines()[-1].endswith(f"sba-ray resume {out}")
    eventually(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 30)
    resumed = cli("resume", out, "--engine=serial", "--json")
    assert json.loads(resumed.stdout) == chaos.undisturbed(tmp_path, 14)[0]
