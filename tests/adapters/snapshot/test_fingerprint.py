"""`resume` notices what alters results, and refuses nothing else."""

import json
import os
import shutil

import models
import numpy as np
import pytest
from support import cli, everything, kiosk, shop

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
SERIAL = {"seed": 1, "engine": "serial"}
FILES = {
    "config.py": "COSTS = {'late': 3}\nclass Shift:\n    hours: int = 8\nNOTE = 'unused'\n",
    "lazy.py": "def fee(): return 2\n",
    "prices.json": "[1.5, 2.5]",
    "past.csv": "x\n1\n2\n3\n5\n",
    "tax.txt": "0.25",
    "problem.py": """
import json, os, tempfile, time
from pathlib import Path
import numpy as np, pandas as pd, config, sba_ray as sba
from config import COSTS

HERE = Path(__file__).parent
PRICES = json.loads((HERE / "prices.json").read_text())
TABLE = pd.DataFrame({"rate": np.linspace(0, 1, 5000)})
STARTED, SCRATCH, CACHE, CALLS = time.time(), tempfile.mkdtemp(), {}, 0

class Clock:
    def __init__(self): self.origin = time.time_ns()
CLOCK = Clock()

def rule(level): return lambda x: level * x
class Policy:
    def __init__(self, gain): self.gain, self.zones = gain, {"n", "s", "e"}
    def __call__(self, x): return self.gain

def simulate(design, rep):
    global CALLS
    import lazy
    CALLS += 1
    CACHE[rep.seed] = STARTED, SCRATCH, CLOCK
    x = rep.draw("x") * float(os.environ.get("SURGE", 1)) + float((HERE / "tax.txt").read_text())
    rare = COSTS["late"] + config.Shift.hours + lazy.fee() + PRICES[1] + TABLE["rate"][2500]
    return design(x) + x + rare * (x > 1e9)

problem = sba.Problem(
    designs=[rule(1), rule(2), Policy(7)], simulate=simulate, goal="min", simulation_budget=3,
    inputs={"x": sba.Input(sba.Exponential(), history=sba.Table("past.csv", "x"))},
)
""",
}


def write(folder, *edit):
    assert not edit or sum(edit[0] in text for text in FILES.values()) == 1
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(*edit) if edit else text)


@pytest.fixture
def run(tmp_path):
    write(tmp_path)
    sba.run(tmp_path / "problem.py", stages=2, out=tmp_path / "run", **SERIAL)
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (("'late': 3", "'late': 4"), r"simulate \(COSTS\)"),
        (("int = 8", "int = 9"), r"Shift\.hours"),
        (("return 2", "return 3"), "fee|lazy"),
        (("2.5]", "2.6]"), "PRICES"),
        (("0, 1, 5000", "0, 2, 5000"), "TABLE"),
        (("rule(1), rule(2)", "rule(2), rule(1)"), "designs.*level"),
        (("level * x", "level + x"), r"designs \(the code of rule"),
        (("Policy(7)", "Policy(8)"), "designs"),
        (("\n5\n", "\n50\n"), "the history of 'x' has changed"),
        (("0.25", "0.75"), "the simulator has changed.*now gives"),
    ],
)
def test_a_change_that_alters_results_is_named_and_may_be_accepted(run, edit, named):
    write(run.parent, *edit)
    with pytest.raises(sba.ProblemError, match=named):
        sba.resume(run, more=1)
    assert sba.load_outputs(run)["stage"].max() == 2
    assert sba.resume(run, more=1, accept_changes=True).stages == 3
    assert sba.resume(run, more=1).stages == 4


def test_a_change_in_the_environment_shows_in_the_rerun(run, monkeypatch):
    monkeypatch.setenv("SURGE", "2")
    with pytest.raises(sba.ProblemError, match="the simulator has changed"):
        sba.resume(run, more=1)


def test_an_untouched_problem_resumes_in_other_processes_and_folders(run, tmp_path_factory):
    write(run.parent, "'unused'", "'still unused'  # and a comment")
    config = run.parent / "config.py"
    config.write_text("# This moves the class by a line.\n" + config.read_text())
    moved = shutil.move(run.parent, tmp_path_factory.mktemp("moved") / "here")
    for seed in "12":
        env = os.environ | {"PYTHONHASHSEED": seed}
        done = cli("resume", "run", "--more=1", "--problem=problem.py", cwd=moved, env=env)
        assert done.returncode == 0, done.stderr


def test_a_simulator_that_never_repeats_is_not_taken_for_a_changed_one(tmp_path):
    unseeded = shop(simulate=lambda design, rep: np.random.default_rng().random())
    sba.run(unseeded, stages=1, out=tmp_path, **SERIAL)
    path = tmp_path / "journal.jsonl"
    records = [json.loads(line) | {"doubts": []} for line in path.read_text().splitlines()]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))  # as if unnoticed
    assert sba.resume(tmp_path, unseeded, more=1).stages == 2


@pytest.mark.parametrize("seed", range(6))
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, seed):
    rng, file, out = np.random.default_rng(seed), models.write(tmp_path, seed), tmp_path / "run"
    options = {"procedure": str(rng.choice(["sba", "sba-paired"])), "lookahead": seed % 3}
    whole = everything(sba.run(file, stages=5, out=out, **SERIAL, **options))
    for _ in range(2):
        journal = (out / "journal.jsonl").read_bytes()
        cut = rng.integers(journal.index(b'{"type":"plan"'), len(journal))
        (out / "journal.jsonl").write_bytes(journal[:cut])
        assert everything(sba.resume(out)) == whole


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "~$prices.xlsx", ".prices.csv.swp"])
def test_what_other_programs_leave_in_a_folder_is_no_change(tmp_path, name):
    (tables := tmp_path / "tables").mkdir()
    (tables / ".settings").write_text("1")
    problem = kiosk(folder=tmp_path, files=["tables"])
    sba.run(problem, stages=1, out=tmp_path / "run", **SERIAL)
    (tables / name).write_text("1")
    assert sba.resume(tmp_path / "run", problem, more=1).stages == 2
    (tables / ".settings").write_text("2")
    with pytest.raises(sba.ProblemError, match=r"the file tables/\.settings"):
        sba.resume(tmp_path / "run", problem, more=1)
