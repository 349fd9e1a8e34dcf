"""A run works on the user's code and files as they were when it began."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import models
import numpy as np
import pytest

import sba_ray as sba
from sba_ray.adapters.snapshot import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
SERIAL = {"seed": 1, "engine": "serial", "stages": 4}
PROBLEM = """
import sba_ray as sba
from pathlib import Path
HERE = Path(__file__).parent
{code}
problem = sba.Problem(
    designs=[10, 20], simulate=simulate, goal="min", initial_replications=3,
    **dict(simulation_budget=4) | dict({more})
)
"""


def written(folder, code, more="", **files):
    folder.mkdir(exist_ok=True)
    for name, text in {"problem.py": PROBLEM.format(code=code, more=more), **files}.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(text)
    return folder / "problem.py"


def means(problem):
    return sba.run(problem, **SERIAL).designs["mean"].tolist()


def test_problems_keep_their_own_modules_in_any_order_and_in_threads(tmp_path):
    code = "def simulate(design, rep):\n    import site_data\n    return design + site_data.SHIFT"
    files = [written(tmp_path / str(n), code, **{"site_data.py": f"SHIFT = {n}"}) for n in range(3)]
    problems, expected = list(map(sba.load_problem, files)), [[10 + n, 20 + n] for n in range(3)]
    assert list(map(means, problems)) == expected
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(means, problems + files)) == expected * 2


EDITOR = """
def budget(stage):
    (HERE / "rate.txt").write_text("500")
    (HERE / "extra.py").write_text("RATE = 500")
    (HERE / "model.sh").write_text("echo 500")
    return 4
"""


@pytest.mark.parametrize(
    "simulate",
    [
        "lambda design, rep: design + float((rep.folder / 'rate.txt').read_text())",
        "lambda d, rep: d + (__import__('extra').RATE if rep.folder != HERE else 1)",
        "sba.Command(['sh', 'model.sh', '{design}'])",
    ],
)
def test_an_edit_during_a_run_does_not_reach_it(tmp_path, simulate):
    files = {"rate.txt": "1", "extra.py": "RATE = 1", "model.sh": "echo $(( $1 + 1 ))"}
    more = "simulation_budget=budget, files=['rate.txt']"
    file = written(tmp_path, f"{EDITOR}simulate = {simulate}", more, **files)
    with pytest.warns(sba.SbaWarning, match="has changed; the run kept the version"):
        assert means(file) == [11, 21]


def test_a_program_sees_its_folder_afresh_each_time_and_changes_nothing(tmp_path):
    script = """cd "$(dirname "$0")"
        total=$(cat deck.txt parts/old.rpt ../common.txt | wc -c); [ -e new ] && total=0
        echo more >> deck.txt; rm -r parts; mkdir new; touch new/file; echo $(( $1 + total ))"""
    files = {"solve.sh": script, "deck.txt": "12", "parts/old.rpt": "345"}
    (tmp_path / "common.txt").write_text("6")
    file = written(
        tmp_path / "site",
        "simulate = sba.Command(['sh', 'solve.sh', '{design}', 'deck.txt'])",
        **files,
    )
    assert means(file) == [16, 26]
    assert sba.check(file).designs[0]["outputs"] == [16, 16]
    left = {str(p.relative_to(file.parent)): p.read_text() for p in file.parent.rglob("*.*")}
    assert left == files | {"problem.py": file.read_text()}


def test_a_large_file_is_shared_and_must_not_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr("sba_ray.adapters.snapshot.files._SHARED_BYTES", 1000)
    command = "simulate = sba.Command(['sh', '-c', '{}', 'mesh.bin'])"
    mesh = {"mesh.bin": "x" * 1000}
    assert means(written(tmp_path, command.format("stat -c %h $0"), **mesh)) == [2, 2]
    with pytest.raises(sba.ProblemError, match=r"wrote to mesh\.bin"):
        means(written(tmp_path, command.format("chmod u+w $0; echo 1 | tee -a $0"), **mesh))
    assert (tmp_path / "mesh.bin").read_text() == "x" * 1000


def test_a_shipment_runs_where_the_folder_and_its_data_are_missing(tmp_path):
    """The sibling reads its data as it is imported, and a file beside it as it runs."""
    sibling = (
        "from pathlib import Path\nHERE = Path(__file__).parent\n"
        "PRICE = float((HERE / 'private.csv').read_text())\n"
        "def cost(x): return PRICE * x + float((HERE / 'fee.txt').read_text())"
    )
    code = "import costs\nSECRET = 'hunter' + '2'\ndef simulate(d, rep): return costs.cost(d)"
    files = {"costs.py": sibling, "private.csv": "3", "fee.txt": "0.5"}
    problem = sba.load_problem(written(tmp_path / "site", code, "files=['fee.txt']", **files))
    with Snapshot.taken(problem) as snapshot:
        shipment = snapshot.shipment("simulate", problem.simulate)
        shipment = snapshot.for_any_node(shipment, problem.simulate)
    assert not any(b"hunter2" in content for content in shipment.contents)
    (tmp_path / "site").rename(tmp_path / "hidden")
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).open()[0](10, None))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(shipment), capture_output=True
    )
    assert done.stdout == b"30.5\n", done.stderr.decode()


def test_a_file_named_like_a_standard_module_hides_nothing(tmp_path):
    code = "import this\nsimulate = lambda design, rep: design + this.OWN"
    file = written(tmp_path, code, **{"this.py": "OWN = 1", "colorsys.py": "1 / 0"})
    assert means(file) == [11, 21]
    sys.modules.pop("colorsys", None)
    assert hasattr(__import__("colorsys"), "rgb_to_hsv")
    assert "this" not in sys.modules


def test_numpy_may_be_strict_with_the_users_arithmetic(tmp_path):
    problem = sba.load_problem(models.write(tmp_path, 0, [0]))
    problem = replace(problem, designs=[{"level": level} for level in (3, 4, 50, 900)])
    lenient = sba.run(problem, **SERIAL)
    np.seterr(all="raise")
    assert sba.run(problem, **SERIAL).to_dict() == lenient.to_dict()
    with pytest.raises(sba.RunError, match="FloatingPointError"):
        sba.run(replace(problem, simulate=lambda d, rep: np.exp(np.float64(-1e4))), **SERIAL)
