import os
import re
import subprocess
import sys
import tomllib
import zipfile

from support import ROOT


def test_the_wheel_has_one_name_and_runs_a_workload(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {
            "sba_ray"
        }
        wheel.extractall(tmp_path / "site")
    script = "import sba_ray as s; print(s.load_problem('quadratic').file); s.check('quadratic')"
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.strip() == str(tmp_path / "site/sba_ray/workloads/quadratic.py")
    assert done.returncode == 0, done.stderr


def test_the_layer_check_sees_an_import_that_points_the_wrong_way(tmp_path):
    from check_layers import faults

    (tmp_path / "method").mkdir()
    (tmp_path / "method/bad.py").write_text(
        "from sba_ray.model import checks\ndef f():\n    from sba_ray import engine\nimport ray\n"
    )
    assert [fault.split()[-1] for fault in faults(tmp_path)] == ["ray", "sba_ray.engine"]


def test_the_layer_check_sees_an_arrow_that_runs_back_in_the_core(tmp_path):
    from check_layers import faults

    (tmp_path / "method/estimate").mkdir(parents=True)
    (tmp_path / "method/estimate/bad.py").write_text("from sba_ray.method import inputs, judge\n")
    assert [fault.split()[-1] for fault in faults(tmp_path)] == ["sba_ray.method.judge"]


def test_the_layer_check_sees_a_circle_through_a_late_import(tmp_path):
    from check_layers import faults

    (tmp_path / "model").mkdir()
    (tmp_path / "model/a.py").write_text("from sba_ray.model.b import thing\n")
    (tmp_path / "model/b.py").write_text("thing = 1\n")
    assert list(faults(tmp_path)) == []
    (tmp_path / "model/b.py").write_text("def f():\n    from sba_ray.model import a\n")
    (fault,) = faults(tmp_path)
    assert "sba_ray.model.a -> sba_ray.model.b" in fault


def test_the_method_compiles_with_only_what_the_build_has():
    """Or an install would quietly leave minutes of compiling to the first run."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    lists = (
        settings["project"],
        settings["tool"]["hatch"]["build"]["targets"]["wheel"]["hooks"]["custom"],
    )
    running, building = ({re.match(r"\w+", it)[0] for it in each["dependencies"]} for each in lists)
    absent = running - building - {"numpy"}  # which numba brings
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({sorted(absent)}))\n"
        "from sba_ray.engine.precompile import exercise; exercise()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "psutil" in absent
    assert not done.returncode, done.stderr
