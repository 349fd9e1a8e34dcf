"""A database as a source: on SQLite, and on the server in SBA_TEST_DATABASE.

scripts/postgres provides one. MariaDB will do too, if it knows the zone Europe/Berlin.
"""

import json
import os
import pickle
import secrets
import traceback
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from support import cli, everything

import sba_ray as sba
from sba_ray.adapters.table import query, query_reader
from sba_ray.store import migrations

SERVER = os.environ.get("SBA_TEST_DATABASE")
on_server = pytest.mark.skipif(not SERVER, reason="run it under scripts/postgres")
START = datetime(2024, 3, 1)


class Calls:
    def __init__(self, url):
        self.url, self.name = url, f"calls_{secrets.token_hex(4)}"
        self.engine = sa.create_engine(url, poolclass=sa.NullPool)
        self.execute("CREATE TABLE {} (id INTEGER, at TIMESTAMP, team TEXT, talk NUMERIC(9, 1))")

    def execute(self, sql, values=None):
        with self.engine.begin() as connection:
            connection.execute(sa.text(sql.format(self.name)), values)

    def add(self, ids, team="sales", hours=1):
        rows = [
            {"id": i, "at": str(START + timedelta(hours=hours * i)), "team": team, "talk": i / 2}
            for i in ids
        ]
        self.execute("INSERT INTO {} VALUES (:id, :at, :team, :talk)", rows)

    def source(self, column="talk", sql="SELECT * FROM {};", key="id", **options):
        return sba.Database(self.url, sql.format(self.name), column, key=key, **options)


@pytest.fixture(params=["sqlite", pytest.param("server", marks=on_server)])
def calls(request, tmp_path, monkeypatch):
    monkeypatch.setattr(query_reader, "_FIRST_PAGE", 3)
    return Calls(f"sqlite:///{tmp_path}/calls.db" if request.param == "sqlite" else SERVER)


class Consumer:
    """A new process makes every read."""

    def __init__(self, source):
        self.source, self.cursor, self.notes = source, None, []

    def __call__(self, count=None):
        source = pickle.loads(pickle.dumps(self.source))
        delivery = source.read(count, None, self.cursor, source._plain_family())
        self.cursor = json.loads(json.dumps(delivery.cursor))
        self.notes += delivery.notes
        return [each.tolist() for each in delivery.values]


@pytest.mark.parametrize("key", ["id", "at", "talk"])
def test_it_follows_new_rows_without_loss_or_repeat(calls, key):
    take = Consumer(calls.source(key=key, follow=True))
    assert take(5) == []
    calls.add(range(40, 0, -1))
    values = take(1) + take(0) + take(17) + take(100) + take(5)
    calls.execute("DELETE FROM {} WHERE id <= 40")  # old rows may be cleared away
    calls.add(range(41, 50))
    assert values + take() == [i / 2 for i in range(1, 50)]
    assert take.notes == []


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("at", {"interarrival": True}),
        ("at", {"period": "day"}),
        ("at", {"period": "day", "empty_periods": False}),
        (["id", "talk"], {"group": "team"}),
        ("talk", {"where": {"team": "b"}}),
    ],
)
def test_it_reads_as_a_table_does(calls, column, options, count):
    for team, ids in {"a": [1, 2, 3], "b": [4, 30, 31, 32, 33], "c": [34, 50]}.items():
        calls.add(ids, team, hours=5)
    data = pd.read_sql(f"SELECT * FROM {calls.name} ORDER BY id", calls.engine)
    take = Consumer(calls.source(column, **options))
    expected = Consumer(sba.Table(data, column, **options))()
    assert [each for _ in range(12) for each in take(count)] == expected


def test_groups_whose_rows_are_mixed_are_read_whole_or_not_at_all(calls):
    for i, team in enumerate("abcabc"):
        calls.add([2 * i], team)
    assert Consumer(calls.source(group="team"))() == [[0, 3], [1, 4], [2, 5]]
    with pytest.raises(sba.ProblemError, match=r"row 4.*group 'a'.*Sort"):
        calls.source(group="team")(1)


def test_values_are_bound(calls):
    odd = "x'; DROP TABLE calls; -- :id 100%"
    calls.add([1, 2], odd)
    calls.add([3])
    sql = "SELECT id, talk FROM {} WHERE team = :team AND id IN :ids -- a comment"
    assert calls.source(sql=sql, params={"team": odd, "ids": [2, 3]})(None).tolist() == [1]


def test_null_is_an_empty_cell_and_is_told_once(calls):
    calls.add(range(1, 5))
    calls.execute("UPDATE {} SET talk = NULL WHERE id IN (2, 4)")
    take = Consumer(calls.source(follow=True))
    assert take(5) + take(5) == [0.5, 1.5]
    assert ["2 rows (the first is row 2) skipped" in note for note in take.notes] == [True]


@pytest.fixture
def short_memory(monkeypatch):
    monkeypatch.setattr(query_reader, "_RECENT", 4)


@pytest.mark.parametrize("count", [1, 3, None])
def test_recent_rows_that_come_late_are_read_once(calls, count):
    """One is committed late, one gets its value later, and one passes the filter later."""
    calls.add([1, 3, 4, 6])
    calls.add([5], "open")
    calls.execute("UPDATE {} SET talk = NULL WHERE id = 4")
    take = Consumer(calls.source(follow=True, where={"team": "sales"}))
    values = [x for _ in range(4) for x in take(count)]
    calls.add([2, 7])
    calls.execute("UPDATE {} SET talk = id / 2.0, team = 'sales'")
    values += [x for _ in range(6) for x in take(count)]
    assert values == [0.5, 1.5, 3, 1, 2, 2.5, 3.5]


def test_a_placeholder_that_changes_is_told_and_the_advice_works(calls):
    calls.add([1, 2, 3])
    calls.execute("UPDATE {} SET talk = 0 WHERE id = 2")
    hasty = Consumer(calls.source(follow=True))
    advised = Consumer(calls.source(follow=True, where={"talk": bool}))
    first = hasty(), advised()
    calls.execute("UPDATE {} SET talk = 900 WHERE id = 2")
    assert (first[0] + hasty() + hasty(), first[1] + advised()) == ([0.5, 0, 1.5], [0.5, 1.5, 900])
    assert ["have changed" in it and "where=" in it for it in hasty.notes] == [True]
    assert advised.notes == []


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("INSERT INTO {} (id, talk) VALUES (2, 9)", "1 new rows with keys below"),
        ("UPDATE {} SET talk = 9 WHERE id = 3", "have been changed"),
        ("DELETE FROM {} WHERE id > 4", "does not start again"),
        ("DELETE FROM {} WHERE id < 6", None),
    ],
)
def test_a_change_far_behind_is_told_once_unless_it_is_a_purge(calls, short_memory, change, said):
    calls.add([1, *range(3, 20)])
    (take := Consumer(calls.source(follow=True)))()
    calls.execute(change)
    calls.add([20])
    assert take() + take() == [10]
    assert [said in note for note in take.notes] == [True] * bool(said)


def test_an_open_case_is_read_once_it_has_ended(calls):
    calls.add([1, 2, 3])
    calls.execute("ALTER TABLE {} ADD ended TIMESTAMP NULL")
    calls.execute("UPDATE {} SET ended = '2024-03-01 05:00:00' WHERE id <> 2")
    take = Consumer(calls.source(["at", "ended"], duration=True, unit="hours", follow=True))
    assert take() == [4, 2]
    calls.execute("UPDATE {} SET ended = '2024-03-01 09:00:00' WHERE id = 2")
    assert take() + take() == [7]


def test_a_columns_style_outlasts_a_restart_and_a_purge(calls):
    for i, amount in enumerate(["1.250,5", "3.100", "2.400"]):
        calls.add([i], amount)
    take = Consumer(calls.source("team"))
    assert take(1) == [1250.5]
    calls.execute("DELETE FROM {} WHERE id = 0")
    assert take(1) + take(1) == [3100, 2400]


@on_server
def test_keys_with_a_zone_go_through_the_repeated_hour():
    calls = Calls(SERVER)
    kind = "TIMESTAMPTZ" if calls.engine.name == "postgresql" else "TIMESTAMP NULL"
    calls.execute(f"ALTER TABLE {{}} ADD zoned {kind}")
    instant = "to_timestamp" if calls.engine.name == "postgresql" else "FROM_UNIXTIME"
    for i in range(20):  # each 15 minutes from 23:00 UTC on 26 October 2024
        calls.execute(
            f"INSERT INTO {{}} (talk, zoned) VALUES ({i}, {instant}({1729983600 + 900 * i}))"
        )
    berlin = {"options": "-c timezone=Europe/Berlin"}
    if calls.engine.name != "postgresql":
        berlin = {"init_command": "SET time_zone = 'Europe/Berlin'"}
    engine = sa.create_engine(SERVER, connect_args=berlin)
    for follow in (False, True):
        take = Consumer(sba.Database(engine, calls.name, "talk", key="zoned", follow=follow))
        assert [x for _ in range(25) for x in take(1)] == list(range(20))
    options = {"interarrival": True, "zone": "Europe/Berlin"}
    assert (
        sba.Database(engine, calls.name, "zoned", key="zoned", **options)(None).tolist()
        == [900] * 19
    )


@on_server
def test_a_lock_that_times_out_is_waited_for(monkeypatch):
    (calls := Calls(SERVER)).add([1, 2])
    brief, lock = {"options": "-c lock_timeout=50"}, f"LOCK TABLE {calls.name}"
    if calls.engine.name != "postgresql":
        brief, lock = {"init_command": "SET lock_wait_timeout = 1"}, f"{lock} WRITE"
    source = sba.Database(
        sa.create_engine(SERVER, connect_args=brief), calls.name, "talk", key="id"
    )
    assert source(1).tolist() == [0.5]
    with calls.engine.connect() as holder:
        holder.exec_driver_sql(lock)
        monkeypatch.setattr(query.time, "sleep", lambda seconds: holder.invalidate())
        assert source(1).tolist() == [1]
        assert holder.invalidated


def attached(folder):
    engine = sa.create_engine(f"sqlite:///{folder}/empty.db")
    sa.event.listen(engine, "connect", lambda db, _: db.execute(f"ATTACH '{folder}/calls.db' AS x"))
    return engine


def test_an_engine_that_cannot_travel_is_refused_and_the_advice_works(tmp_path):
    (calls := Calls(f"sqlite:///{tmp_path}/calls.db")).add([1, 2])
    with pytest.raises(sba.ProblemError, match="Give a function that makes the Engine"):
        sba.Database(attached(tmp_path), calls.name, "talk", key="id")
    take = Consumer(sba.Database(partial(attached, tmp_path), calls.name, "talk", key="id"))
    assert take(1) + take(1) == [0.5, 1]


def test_a_bit_is_a_number_and_other_bytes_are_refused(tmp_path):
    (calls := Calls(f"sqlite:///{tmp_path}/calls.db")).add([1, 2, 3])
    calls.execute(
        "UPDATE {} SET team = CASE id WHEN 1 THEN x'01' WHEN 2 THEN x'00' ELSE x'3132' END"
    )
    source = calls.source("team")
    assert source(2).tolist() == [1, 0]
    with pytest.raises(sba.ProblemError, match=r"row 3.*holds bytes"):
        source(1)


@pytest.mark.parametrize(
    ("column", "options", "cursor", "rest"),
    [
        ("talk", {}, {"key": ["int", "2"], "row": 2}, [1.5, 15, 15.5]),
        (
            "at",
            {"interarrival": True, "unit": "hours"},
            {"key": ["int", "2"], "row": 2},
            [5, 135, 5],
        ),
        (
            "at",
            {"period": "day", "unit": "hours"},
            {"key": ["int", "3"], "row": 3, "idle": 3, "quietest": 3},
            [[], [], [6, 11]],
        ),
    ],
)
def test_a_released_cursor_goes_on(calls, column, options, cursor, rest):
    calls.add([1, 2, 3, 30, 31], hours=5)
    take = Consumer(calls.source(column, **options))
    take.cursor = migrations.cursor(take.source, {"told": 0, "idle": 0, "quietest": 1} | cursor)
    assert migrations.cursor(take.source, take.cursor) == take.cursor
    assert take() == rest
    assert not any("keys below" in note for note in take.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "team"}, "two rows have the key 'sales'"),
        ({"key": "idd"}, "did you mean 'id'"),
        ({"sql": "SELECT NULLIF(id, 2) AS id, talk FROM {}"}, "NULL in 1"),
        ({"sql": "SELECT * FROM absent"}, "cannot be queried.*absent"),
        ({"sql": "SELECT id, blocked FROM {}"}, "cannot be queried.*blocked"),
        ({"sql": "SELECT * FROM {} WHERE team = :team"}, "team"),
        ({"params": {"team": 1}}, "params does not suit"),
        ({"sql": "DELETE FROM {}"}, "cannot be queried"),
    ],
)
def test_slips_are_named(calls, options, message):
    calls.add([1, 2, 3])
    with pytest.raises(sba.ProblemError, match=message):
        calls.source(**options)(None)
    assert len(calls.source()(None)) == 3


PROBLEM = """
import sba_ray as sba
calls = sba.Database({url!r}, {name!r}, "talk", key="id")
problem = sba.Problem(
    designs=[1, 2], simulate=lambda design, rep: design * rep.draw("x"), goal="min",
    inputs={{"x": sba.Input(sba.Empirical(), calls, batch=7)}}, simulation_budget=4,
)
"""


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
def test_a_run_resumes_on_ray_and_stores_no_password(calls, tmp_path):
    calls.add(range(100))
    (file := tmp_path / "p.py").write_text(PROBLEM.format(url=calls.url, name=calls.name))
    sba.run(file, stages=2, seed=1, engine="serial", out=(out := tmp_path / "run"))
    resumed = sba.resume(out, stages=5, engine="ray" if calls.url == SERVER else "serial")
    assert everything(resumed) == everything(sba.run(file, stages=5, seed=1, engine="serial"))
    assert sba.load_observations(out)["value"].tolist() == np.arange(0, 22.5, 0.5).tolist()
    sba.report(out)
    secret = (sa.make_url(calls.url).password or "calls.db?").encode()
    assert not any(secret in path.read_bytes() for path in out.iterdir())


@pytest.mark.parametrize(
    "url",
    [
        "postgresql+psycopg://me:hunter2@/db?host={}",
        "postgresql+psycopg://me@/db?host={}&password=hunter2",
        "postgresql+psycopg://me:a@hunter2@/db?host={}",
        "postgresql+nodriver://me:hunter2@/db?host={}",
        "me:hunter2 {}",
    ],
)
def test_no_error_shows_the_password(tmp_path, url):
    """The socket's folder is an empty one of the test's own."""
    (file := tmp_path / "p.py").write_text(PROBLEM.format(url=url.format(tmp_path), name="calls"))
    done = cli("check", file)
    assert done.returncode
    assert "atabase" in done.stderr
    assert "hunter2" not in done.stdout + done.stderr


@on_server
def test_a_wrong_password_is_not_shown():
    url = sa.make_url(SERVER).set(password="hunter" + "2")
    with pytest.raises(sba.RunError, match=r"authentication failed|Access denied") as caught:
        sba.Database(url, "calls", "talk", key="id")(1)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.skipif("postgresql" not in str(SERVER), reason="run it under scripts/postgres")
def test_a_connection_that_drops_in_a_query_is_made_again():
    (calls := Calls(SERVER)).add(range(6))
    calls.execute("CREATE SEQUENCE {}_tries")
    # The server ends the connection that asks for the fourth row.
    end = "CASE WHEN nextval('{0}_tries') = 4 THEN pg_terminate_backend(pg_backend_pid()) END"
    source = calls.source(sql=f"SELECT id, talk, {end} FROM {{0}}")
    assert source(None).tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    with calls.engine.connect() as connection:
        assert connection.scalar(sa.text(f"SELECT last_value FROM {calls.name}_tries")) > 6


def test_a_followed_database_may_be_away_for_a_while(tmp_path, monkeypatch):
    monkeypatch.setattr(query, "PATIENCE", 0)
    (calls := Calls(f"sqlite:///{tmp_path}/calls.db")).add([1, 2])
    take = Consumer(calls.source(follow=True))
    assert take(1) == [0.5]
    (tmp_path / "calls.db").rename(tmp_path / "away")
    assert (take(1), len(take.notes)) == ([], 1)
    (tmp_path / "away").rename(tmp_path / "calls.db")
    assert take(5) == [1]
