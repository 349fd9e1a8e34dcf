"""What the product assumes of numba, the file system and others' bytes, and what it does if not."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from contextlib import closing, suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from support import eventually, mutants, shop

import sba_ray as sba
from sba_ray.adapters.command.program import Failure
from sba_ray.adapters.command.readout import Readout
from sba_ray.store import files, journal

MODULE = """
from sba_ray.method.compiled import compiled
@compiled
def twice(x):
    return 2 * x
print(twice(2), twice(0.25), sum(twice.stats.cache_hits.values()))
"""


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path):
    def run(setup=""):
        words = [sys.executable, "-c", f"{setup}import twice"]
        return subprocess.check_output(words, cwd=tmp_path, env=environment, text=True).strip()

    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    (tmp_path / "twice.py").write_text(MODULE)
    no_room = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (9, 9)); "
    environment["PYTHONDONTWRITEBYTECODE"] = "1"
    assert [run(no_room), run()] == ["4 0.5 0"] * 2
    first, second = (tmp_path / "cache").rglob("*.nbc")
    shutil.copy(first, second)  # as when two processes save at once
    assert run() == "4 0.5 1"
    next((tmp_path / "cache").rglob("*.nbi")).write_bytes(b"")
    assert [run(), run()] == ["4 0.5 0", "4 0.5 2"]


def test_shipped_code_is_loaded_where_nothing_can_be_written(tmp_path):
    def run(setup):
        words = [sys.executable, "-c", f"{setup}\nimport twice"]
        return subprocess.check_output(words, cwd=tmp_path, text=True).strip()

    (tmp_path / "twice.py").write_text(MODULE)
    moved = (
        "import sba_ray.method.compiled as it; it.__file__ = __import__('os').getcwd() + '/c.py'"
    )
    assert run(f"{moved}; it.Cache.shipping = True") == "4 0.5 0"
    refused = "import tempfile\ndef no(*_, **__): raise OSError\ntempfile.TemporaryFile = no"
    assert run(f"{refused}\n{moved}") == "4 0.5 2"


def test_records_reach_the_disk_during_a_long_call(tmp_path, monkeypatch):
    def simulate(design, rep):
        size = (tmp_path / "journal.jsonl").stat().st_size
        return design == 6 or eventually(lambda: size in synced, 30)

    synced = []
    monkeypatch.setattr(journal, "_SYNC_SECONDS", 0.01)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_size))
    problem = shop(simulate=simulate, designs=[6, 8], retries=0)
    assert sba.run(problem, stages=0, engine="serial", out=tmp_path).best == 6


def test_the_journal_itself_is_never_locked(tmp_path):
    """On an SMB share that would keep its own readers out."""
    (tmp_path / "journal.jsonl").write_text("{}\n")
    with closing(journal.Writer(tmp_path)), open(tmp_path / "journal.jsonl") as file:
        assert fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB) is None


def test_a_file_that_is_being_read_is_replaced_a_moment_later(tmp_path, monkeypatch):
    def replace(source, target, refusals=iter(range(2)), usual=os.replace):  # noqa: B008
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "in use")
        usual(source, target)

    monkeypatch.setattr(os, "replace", replace)
    files.replace(tmp_path / "summary.json", b"new")
    assert (tmp_path / "summary.json").read_bytes() == b"new"


def test_part_of_a_second_gpu_is_refused():
    with pytest.raises(sba.ProblemError, match="whole number"):
        shop(resources={"GPU": 1.5})


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
@pytest.mark.parametrize("kind", ["run", "study"])
def test_any_journal_gives_a_result_or_our_own_error(tmp_path, kind):
    problem, options = shop(stages=2), {"engine": "serial", "seed": 1, "out": tmp_path}
    if kind == "run":
        sba.run(problem, **options)
        ways = [
            sba.load,
            sba.load_outputs,
            sba.load_observations,
            lambda out: sba.resume(out, problem),
        ]
    else:
        sba.study(problem, procedures="equal", reps=2, **options)
        ways = [sba.StudyResult]
    path, opened = tmp_path / "journal.jsonl", 0
    for content in mutants(path.read_bytes(), np.random.default_rng(0), 150):
        for way in ways:
            path.write_bytes(content)
            with suppress(sba.ProblemError, sba.RunError):
                opened += way(tmp_path) is not None
    assert 0 < opened < 150 * len(ways)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_a_one_core_job_gets_one_core(monkeypatch, name):
    from sba_ray.engine.ray.start import usable_cpus

    monkeypatch.setenv(name, "1")
    assert usable_cpus() == 1


@pytest.mark.parametrize("way", [(None, None), ("a.cost", None), (None, r"cost\W+([\d.]+)")])
def test_any_output_of_a_program_gives_a_number_or_our_own_error(way):
    sound = b'cost: 3.5\n{"a": {"cost": 1.25e3}}' if any(way) else b"working\n1.25e3\n"
    odd = [b"{\n" * 20_000, b'{"a":' * 20_000, b"cost" + b" " * 20_000, b"cost 1" + b"9" * 50_000]
    read = 0
    for content in [*mutants(sound, np.random.default_rng(0), 1000), *odd]:
        output = SimpleNamespace(text=partial(content.decode, errors="replace"), cut=False)
        with suppress(Failure):
            assert np.isfinite(Readout(*way).read(output, "its output"))
            read += 1
    assert 0 < read < 1000
