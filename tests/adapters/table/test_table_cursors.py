"""A table's position: cursors, growing files and folders, resampling and limits."""

import json
import os
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import sba_ray as sba
from sba_ray.adapters.table.formats import text_file
from sba_ray.model import limits


class Consumer:
    """Reads as a run does. With `restart`, a new process makes every read."""

    def __init__(self, path, restart=False, **options):
        self.table, self.restart = sba.Table(path, "x", **options), restart
        self.cursor, self.notes, self.rng = None, [], np.random.default_rng(0)

    def __call__(self, count=None):
        if self.restart:
            self.table = pickle.loads(pickle.dumps(self.table))
        delivery = self.table.read(count, self.rng, self.cursor, sba.Normal())
        self.cursor, self.exhausted = json.loads(json.dumps(delivery.cursor)), delivery.exhausted
        self.notes += delivery.notes
        return delivery.values.tolist()


@pytest.fixture(params=[False, True], ids=["running", "restarted"])
def restart(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.csv"


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


def age(path):
    os.utime(path, (1e9, 1e9))


def test_batches_neither_skip_nor_repeat(path, restart, monkeypatch):
    monkeypatch.setattr(text_file, "_CHUNK", 61)
    rows = (f'"é\r\n{i}",{i if i % 50 else ""}\r\n' for i in range(1, 400))
    path.write_bytes(("note,x\r\n" + "".join(rows)).encode())
    take = Consumer(path, restart)
    values = [x for count in (0, 1, 48, 1, 200, 500) for x in take(count)]
    assert values == [i for i in range(400) if i % 50]
    assert take.exhausted
    assert sum(int(note.split("'x': ")[1].split()[0]) for note in take.notes) == 7


def test_a_cursor_can_be_used_again(path):
    path.write_text("x\n1\n2\n3\n4\n")
    take = Consumer(path)
    take(1)
    cursor, first = take.cursor, take(2)
    take.cursor = cursor
    assert take(2) == first == [2, 3]


def test_nothing_is_opened_before_the_first_read(path):
    take = Consumer(path, restart=True)
    path.with_name("date.csv").touch()
    with pytest.raises(sba.ProblemError, match=r"does not exist: did you mean 'date\.csv'"):
        take(1)
    path.write_text("x\n1\n")
    assert take(1) == [1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_written_byte_by_byte_never_gives_half_a_row(path, restart, encoding):
    content = 'Sales\r\nnote;x\r\né;123,5\r\n"a\n;9\nb";4567\r\nc;89\r\n'.encode(encoding)
    take = Consumer(path, restart, follow=True)
    values = take()
    for i in range(len(content)):
        append(path, content[i : i + 1])
        values += take()
    assert (values, take.notes, take.exhausted) == ([123.5, 4567, 89], [], False)


def test_gaps_span_reads(path, restart):
    path.write_text("x\n09:00:00\n09:00:10\n")
    take = Consumer(path, restart, follow=True, interarrival=True)
    assert take() == [10]
    append(path, b"09:00:45\n")
    assert take() == [35]


def test_a_last_row_that_stays_unfinished_is_pointed_out(path):
    path.write_text("x\n1\n2")
    take = Consumer(path, follow=True)
    assert (take(), take.notes) == ([1], [])
    age(path)
    assert take() == []
    assert "no line end" in take.notes[0]


def test_a_file_may_be_saved_another_way_between_reads(path, restart):
    path.write_text("x\n1.5\n2")
    take = Consumer(path, restart)
    assert take(5) == [1.5, 2]
    path.write_text("Title\nnote;X\na;1,50\nb;2\nc;3,5\n", encoding="utf-16")
    assert take(5) == [3.5]


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("content", ["x\n1\n9\n3\n", "x\n0\n1\n2\n", "x\n1\n", ""])
def test_a_change_to_rows_already_taken_is_refused(path, restart, follow, content):
    path.write_text("x\n1\n2\n")
    take = Consumer(path, restart, follow=follow)
    take(2)
    path.write_text(content)
    age(path)
    with pytest.raises(sba.ProblemError, match="has changed: 2 observations were already taken"):
        take(1)


def test_a_followed_file_may_be_caught_while_it_is_rewritten(path, restart):
    path.write_text("x\n1\n2\n")
    take = Consumer(path, restart, follow=True)
    values = take()
    for content in ("", "x\n1\n", "x\n1\n2\n3\n"):
        path.write_text(content)
        values += take()
    assert values == [1, 2, 3]


def test_a_folder_of_dropped_files(tmp_path, restart):
    take = Consumer(tmp_path, restart, follow=True)
    assert take() == []
    for name, x in {"day10.csv": 10, "day2.csv": 2, "~$day3.xlsx": 0, "day4.csv.part": 4}.items():
        (tmp_path / name).write_text(f"x\n{x}\n")
    assert take() == [2, 10]
    (tmp_path / "day4.csv.part").rename(tmp_path / "day4.csv")
    (tmp_path / "day2.csv").unlink()
    append(tmp_path / "day10.csv", b"11\n")
    assert [take(1), take(), take()] == [[4], [11], []]


@pytest.mark.parametrize(("name", "write"), [("a.parquet", "to_parquet"), ("a.xlsx", "to_excel")])
def test_a_half_copied_file_waits(tmp_path, name, write):
    getattr(pd.DataFrame({"x": [1, 2]}), write)(tmp_path / name, index=False)
    content = (tmp_path / name).read_bytes()
    take = Consumer(tmp_path / "a.*", follow=True)
    for size in (0, 3, len(content) // 2, len(content) - 1):
        (tmp_path / name).write_bytes(content[:size])
        assert take() == []
    (tmp_path / name).write_bytes(content)
    assert take() == [1, 2]


def test_resampling_is_uniform_and_depends_only_on_the_generator(path):
    path.write_text("x\n1\n2\n2\n7\n")
    running, restarted = (Consumer(path, restart, resample=True) for restart in (False, True))
    assert [running(5), running(5)] == [restarted(5), restarted(5)]
    values, counts = np.unique(running(20_000), return_counts=True)
    assert values.tolist() == [1, 2, 7]
    assert counts / 20_000 == pytest.approx([0.25, 0.5, 0.25], abs=0.015)
    with pytest.raises(sba.ProblemError, match="never ends"):
        running()
    with pytest.raises(sba.ProblemError, match="at most"):
        running(10**12)


def test_memory_does_not_grow_with_the_rows_read(path, monkeypatch):
    monkeypatch.setattr(text_file, "_CHUNK", 1 << 12)
    monkeypatch.setattr(text_file, "_WATCHED", 1 << 12)
    path.write_text("note,x\n" + "some words,12.5\n" * 60_000)
    take = Consumer(path)
    take(1000)
    tracemalloc.start()
    try:
        total = sum(len(take(1000)) for _ in range(60))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == 59_000
    assert peak < path.stat().st_size / 3


@pytest.mark.parametrize(
    ("limit", "name", "message"),
    [
        ("VALUES", "a.csv", "about 101 rows"),
        ("VALUES", "a.parquet", "about 100 rows"),
        ("WHOLE_BYTES", "a.csv", "reading a table whole"),
        ("WORKBOOK_BYTES", "a.xlsx", "limit for a workbook"),
        ("FILES", "", "number of files in .* is 3"),
    ],
)
def test_limits_are_refused_before_any_cell_is_read(tmp_path, monkeypatch, limit, name, message):
    data = pd.DataFrame({"x": ["not a number"] * 100})
    data.to_csv(tmp_path / "a.csv")
    data.to_parquet(tmp_path / "a.parquet")
    data.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(sba.ProblemError, match=message):
        Consumer(tmp_path / name)()


def test_an_endless_line_is_refused(path):
    path.write_text("x" * 3_000_000)
    with pytest.raises(sba.ProblemError, match="line of more than 1 MB"):
        Consumer(path)(1)


def test_a_foreign_cursor_is_refused(path):
    take = Consumer(path)
    take.cursor = {"version": 99}
    with pytest.raises(sba.ProblemError, match="not this table's cursor"):
        take(1)
