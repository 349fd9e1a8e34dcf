"""A folder has one writer, and readers can tell, whatever locks the file system has."""

import errno
import fcntl
import os
import subprocess
import sys

import pytest
from support import kiosk

import sba_ray as sba
from sba_ray.store import locks

HOLDER = """
import fcntl, pathlib, sys
def refused(*_): raise OSError(int(sys.argv[2]), "no locks")
if int(sys.argv[2]): fcntl.flock = refused
from sba_ray.store import locks
with locks.claimed(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.mark.parametrize("fault", [0, errno.ENOSYS, errno.ENOLCK])
def test_a_live_run_reads_as_running_and_a_killed_one_resumes(tmp_path, monkeypatch, fault):
    if fault:
        monkeypatch.setattr(fcntl, "flock", refusing(fault))
    sba.run(kiosk(), stages=1, seed=1, engine="serial", out=tmp_path)
    summary = tmp_path / "summary.json"
    summary.write_text(summary.read_text().replace('"finished"', '"running"'))
    words = [sys.executable, "-c", HOLDER, tmp_path, str(fault)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert sba.load(tmp_path).status == "running"
        with pytest.raises(sba.ProblemError, match="in use"):
            sba.resume(tmp_path, kiosk())
        holder.kill()
    assert sba.load(tmp_path).status == "stopped"
    assert sba.resume(tmp_path, kiosk(), more=1).stages == 2


def test_a_reader_that_may_not_write_can_tell(tmp_path, monkeypatch):
    with locks.claimed(tmp_path):
        monkeypatch.setattr(os, "open", refusing(errno.EROFS))
        assert locks.in_use(tmp_path)
    assert not locks.in_use(tmp_path)


@pytest.mark.parametrize("write", [sba.report, lambda out: sba.export(out, out / "a.csv")])
def test_a_read_only_folder_gives_one_line_of_error(tmp_path, monkeypatch, write):
    sba.run(kiosk(), stages=1, seed=1, engine="serial", out=tmp_path)
    monkeypatch.setattr("sba_ray.store.files.open", refusing(errno.EROFS), raising=False)
    monkeypatch.setattr("pathlib.Path.unlink", refusing(errno.EROFS))
    with pytest.raises(sba.RunError, match=r"cannot write .*Read-only file system"):
        write(tmp_path)
