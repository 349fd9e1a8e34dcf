"""A database as a source: on SQLite, and on the PostgreSQL server of scripts/postgres."""

import json
import os
import pickle
import secrets
import traceback
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from support import cli, everything

import sba_ray as sba
from sba_ray.adapters.table import query, query_reader

SERVER = os.environ.get("SBA_TEST_DATABASE")
on_server = pytest.mark.skipif(not SERVER, reason="run it under scripts/postgres")
START = datetime(2024, 3, 1)


class Calls:
    def __init__(self, url):
        self.url, self.name = url, f"calls_{secrets.token_hex(4)}"
        self.engine = sa.create_engine(url, poolclass=sa.NullPool)
        self.execute("CREATE TABLE {} (id INTEGER, at TIMESTAMP, team TEXT, talk NUMERIC)")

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


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=on_server)])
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


def test_a_row_behind_the_cursor_is_pointed_out(calls):
    calls.add([1, 3])
    (take := Consumer(calls.source(follow=True)))()
    calls.add([2, 4])
    assert take() == [2]
    assert "1 new rows with keys below" in take.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "team"}, "two rows have the key 'sales'"),
        ({"key": "idd"}, "did you mean 'id'"),
        ({"sql": "SELECT NULLIF(id, 2) AS id, talk FROM {}"}, "NULL in 1"),
        ({"sql": "SELECT * FROM absent"}, "cannot be queried.*absent"),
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
    with pytest.raises(sba.RunError, match="authentication failed") as caught:
        sba.Database(url, "calls", "talk", key="id")(1)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@on_server
def test_a_connection_that_drops_in_a_query_is_made_again():
    (calls := Calls(SERVER)).add(range(6))
    calls.execute("CREATE SEQUENCE {}_tries")
    # The server ends the connection that asks for the eighth row.
    end = "CASE WHEN nextval('{0}_tries') = 8 THEN pg_terminate_backend(pg_backend_pid()) END"
    source = calls.source(sql=f"SELECT id, talk, {end} FROM {{0}}")
    assert source(None).tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    with calls.engine.connect() as connection:
        assert connection.scalar(sa.text(f"SELECT last_value FROM {calls.name}_tries")) > 8


def test_a_followed_database_may_be_away_for_a_while(tmp_path, monkeypatch):
    monkeypatch.setattr(query, "PATIENCE", 0)
    (calls := Calls(f"sqlite:///{tmp_path}/calls.db")).add([1, 2])
    take = Consumer(calls.source(follow=True))
    assert take(1) == [0.5]
    (tmp_path / "calls.db").rename(tmp_path / "away")
    assert (take(1), len(take.notes)) == ([], 1)
    (tmp_path / "away").rename(tmp_path / "calls.db")
    assert take(5) == [1]
