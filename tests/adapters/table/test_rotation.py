"""A followed log whose files are renamed or copied gives each row once."""

import gzip
import os
import shutil

import pytest
from test_timeline import Consumer

import sba_ray as sba


def write(path, values, mode="w"):
    with path.open(mode) as file:
        file.write("x\n" * (mode == "w") + "".join(f"{it}\n" for it in values))


def compress(old, new):
    new.with_name(f"{new.name}.gz").write_bytes(gzip.compress(old.read_bytes()))


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("count", [2, None])
@pytest.mark.parametrize("rotate", [os.rename, shutil.copy, compress])
def test_numbered_files_move_down_a_chain(tmp_path, rotate, count, restart):
    log, values = tmp_path / "calls.log", []
    take = Consumer(sba.Table(tmp_path / "calls.log*", "x", follow=True), restart)
    for day in range(4):
        write(log, range(10 * day, 10 * day + 7))
        values += take(count)
        write(log, range(10 * day + 7, 10 * day + 10), "a")
        for number in range(day, 0, -1):
            for old in tmp_path.glob(f"calls.log.{number}*"):
                old.rename(tmp_path / old.name.replace(str(number), str(number + 1)))
        rotate(log, tmp_path / "calls.log.1")
    write(log, [])
    assert (sorted(values + take()), take.notes) == (list(range(40)), [])


def test_a_log_is_found_again_among_many_finished_files(tmp_path):
    for day in range(90):
        write(old := tmp_path / f"{'az'[day % 2]}{day}.csv", [1000 + day])
        os.utime(old, (1e9, 1e9))
    write(log := tmp_path / "m.csv", range(7))
    (take := Consumer(sba.Table(tmp_path, "x", follow=True)))()
    write(log, [7], "a")
    log.rename(tmp_path / "m1.csv")
    write(log, [8])
    assert sorted(x for _ in range(4) for x in take()) == [7, 8]


def test_a_copy_waits_until_the_log_has_been_emptied(tmp_path):
    take = Consumer(sba.Table(tmp_path, "x", follow=True))
    write(log := tmp_path / "calls.csv", range(100))
    values = take()
    shutil.copy(log, tmp_path / "calls-1.csv")
    values += take()
    write(log, [100])
    assert values + take() == list(range(101))


@pytest.mark.parametrize(("rows", "again"), [([1, 2, 3, 4, 5], []), ([4], [4])])
def test_a_file_that_is_gone_is_known_by_its_values_if_they_are_enough(tmp_path, rows, again):
    take = Consumer(sba.Table(tmp_path, "x", follow=True))
    write(tmp_path / "a.csv", rows)
    assert take() == rows
    (tmp_path / "a.csv").rename(tmp_path / "b.csv")
    assert take() == again
    assert ["count twice" in note for note in take.notes] == [True] * bool(again)


def test_the_advice_for_a_single_file_works(tmp_path):
    write(log := tmp_path / "calls.csv", [1, 2])
    (take := Consumer(sba.Table(log, "x", follow=True)))()
    write(log, [3], "a")
    log.rename(tmp_path / "calls.csv.1")
    write(log, [4, 5])
    with pytest.raises(sba.ProblemError, match=r"rotated, read a pattern"):
        take()
    take.table = sba.Table(tmp_path / "calls*", "x", follow=True)
    assert sorted(take()) == [3, 4, 5]
