"""An event log gives the same observations, however it is ordered, split, stamped and read."""

import json
import os
import pickle
import sqlite3
import tempfile
import zoneinfo
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import pytz
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

import sba_ray as sba
from sba_ray.adapters.table.log import events
from sba_ray.engine.collector import Collector
from sba_ray.model.jobs import Request

BERLIN = ZoneInfo("Europe/Berlin")
MONDAY = pd.Timestamp("2024-01-08")


class Consumer:
    def __init__(self, table, restart=False):
        self.table, self.restart, self.cursor, self.notes = table, restart, None, []

    def __call__(self, count=None):
        if self.restart:
            self.table = pickle.loads(pickle.dumps(self.table))
        delivery = self.table.read(count, None, self.cursor, self.table._plain_family())
        self.cursor = json.loads(json.dumps(delivery.cursor))
        self.notes += delivery.notes
        return [each.tolist() for each in delivery.values]


def write(path, stamps):
    path.write_text("".join(f"{it}\n" for it in ["at", *stamps]))
    os.utime(path, (1e9, 1e9))
    return path


def read(stamps, **options):
    take = Consumer(sba.Table(pd.DataFrame({"at": list(stamps)}), "at", **options))
    return take(), " ".join(take.notes)


def literally(moments, cut):
    """The observations by the definition, one event at a time."""
    if "interarrival" in cut:
        return [(later - earlier).total_seconds() for earlier, later in pairwise(moments)]
    found = defaultdict(list)
    for moment in moments:
        if cut["period"] == "hour":
            number, within = divmod(moment.timestamp(), 3600)
        else:
            since = moment.astimezone(BERLIN).replace(tzinfo=None) - datetime(2024, 1, 1, 18)
            number, within = divmod(since.total_seconds(), 86400)
        found[int(number)].append(within)
    return [sorted(found[number]) for number in range(min(found), max(found) + 1)]


STAMPINGS = {
    "UTC": lambda at: at.isoformat(),
    "offset": lambda at: at.astimezone(BERLIN).isoformat(),
    "named": lambda at: at.astimezone(BERLIN).strftime("%d.%m.%Y %H:%M:%S %Z"),
    "local": lambda at: at.astimezone(BERLIN).strftime("%Y-%m-%d %H:%M:%S"),
    "Unix": lambda at: str(int(at.timestamp())),
}
CUTS = [
    {"interarrival": True},
    {"period": "hour", "empty_periods": True},
    {"period": "day", "starts": "18:00"},
]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    start=st.sampled_from([datetime(2024, 3, 28, 17), datetime(2024, 10, 24, 16)]),
    cut=st.sampled_from(CUTS),
    stamping=st.sampled_from(list(STAMPINGS)),
    home=st.sampled_from(["frame", "files", "database"]),
    order=st.sampled_from(["oldest first", "newest first", "shuffled", "followed"]),
    count=st.sampled_from([None, 2, 37]),
    restart=st.booleans(),
)
def test_one_timeline(seed, start, cut, stamping, home, order, count, restart):
    rng = np.random.default_rng(seed)
    # An event in every 20 minutes, so that the rows' order shows a repeated hour. Some are ties.
    seconds = np.arange(0, 119 * 3600, 1200) + rng.integers(1200, size=357)
    seconds = np.sort(np.append(seconds, rng.choice(seconds, 20)))
    moments = [start.replace(tzinfo=UTC) + timedelta(seconds=int(it)) for it in seconds]
    expected, stamps = literally(moments, cut), list(map(STAMPINGS[stamping], moments))
    follow = order == "followed" and home != "frame"
    if order == "newest first":
        stamps.reverse()
    elif order == "shuffled" and (stamping != "local" or start.month == 3 or "starts" in cut):
        rng.shuffle(stamps)
    options = {"zone": "Europe/Berlin", "follow": follow, **cut}
    options |= {"time_format": "seconds"} if stamping == "Unix" else {}
    count = count and (count if cut.get("period") == "day" else 20 * count)
    with tempfile.TemporaryDirectory() as folder, closing(sqlite3.connect(f"{folder}/a.db")) as db:
        db.execute("CREATE TABLE log (id INTEGER PRIMARY KEY, at TEXT)")
        if home == "database":
            table = sba.Database(f"sqlite:///{folder}/a.db", "log", "at", key="id", **options)
        else:
            table = sba.Table(folder if home == "files" else {"at": stamps}, "at", **options)
        take, values = Consumer(table, restart), []
        for part, some in enumerate(np.split(stamps, np.sort(rng.integers(len(stamps), size=4)))):
            write(Path(folder, f"part{part}.csv"), some)
            db.executemany("INSERT INTO log VALUES (NULL, ?)", [[it] for it in some.tolist()])
            db.commit()
            values += take(count) if follow else []
        while more := take(count):
            values += more
    assert values == (expected[:-1] if follow and "period" in cut else expected)
    assert take.notes == []


def test_a_repeated_hour_that_cannot_be_told_apart_is_left_out():
    at = pd.date_range("2024-10-26 22:00", periods=40, freq="10min", tz="Europe/Berlin")
    local = at.tz_localize(None)
    for stamps, options, said in [
        (np.random.default_rng(0).permutation(local), {"zone": "Europe/Berlin"}, "went back"),
        (local, {}, "zone="),
    ]:
        gaps, notes = read(stamps, interarrival=True, unit="minutes", **options)
        assert gaps == [10] * (39 - 13)
        assert said in notes


def test_an_hour_starts_on_the_sites_clock_and_a_week_on_the_day_given():
    at = ["2024-01-06T00:10Z", "2024-01-06T00:40Z"]
    assert read(at, period="hour", zone="Asia/Kolkata", unit="minutes")[0] == [[40], [10]]
    at = ["2024-01-07 17:00", "2024-01-07 19:00"]
    assert read(at, period="week", starts="Sun 18:00", unit="hours")[0] == [[167], [1]]
    serials = [45298.75, 45299.25]  # that Sunday at 18:00, and Monday at 6:00
    assert read(serials, period="week", time_format="days", unit="hours")[0] == [[162], [6]]


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", BERLIN, pytz.timezone("Europe/Berlin"), tz.gettz("Europe/Berlin")]
)
def test_any_librarys_zone_is_the_same_clock(zone):
    try:
        pd.DatetimeIndex(["2024-01-01"]).tz_localize(zone)
    except AttributeError:
        pytest.skip("an old pandas cannot read the zones of dateutil 4")
    at = ["2024-03-30 09:00", "2024-03-31 09:00", "2024-04-01 09:00"]
    assert read(at, period="day", unit="hours", zone=zone)[0] == [[9], [9], [9]]
    assert read(at, interarrival=True, unit="hours", zone=zone)[0] == [23, 24]


@pytest.mark.parametrize(
    ("zone", "stamps", "hours"),
    [
        ("Europe/Berlin", ["2024-10-27 02:30 MESZ", "2024-10-27 02:30 MEZ"], 1),
        ("America/Sao_Paulo", ["2018-02-17 23:30 BRST", "2018-02-17 23:30 BRT"], 1),
        ("Asia/Singapore", ["2024-07-01 09:00 SGT", "2024-07-01T03:00Z"], 2),
        ("Asia/Dubai", ["2024-07-01 09:00 GST", "2024-07-01T08:00Z"], 3),
        ("Asia/Bangkok", ["2024-07-01 09:00 ICT", "2024-07-01T06:00Z"], 4),
    ],
)
def test_names_that_the_database_of_zones_lacks(zone, stamps, hours):
    assert read(stamps, interarrival=True, unit="hours", zone=zone) == ([hours], "")


def test_any_other_name_can_be_spelt_out():
    at, options = ["2024-07-01 09:00 PGT", "2024-07-01 11:00 PGT"], {"interarrival": True}
    with pytest.raises(sba.ProblemError, match="spell it out in time_format"):
        read(at, zone="Pacific/Port_Moresby", **options)
    assert read(at, time_format="%Y-%m-%d %H:%M PGT", **options)[0] == [7200]


def test_zones_are_known_on_a_system_that_has_no_database_of_them():
    zoneinfo.reset_tzpath([])
    try:
        at = ["2024-10-05 12:00", "2024-10-06 12:00"]
        assert read(at, interarrival=True, unit="hours", zone="Australia/Lord_Howe")[0] == [23.5]
    finally:
        zoneinfo.reset_tzpath()


def test_24_o_clock_is_the_end_of_its_day():
    rows = [["2024-02-05", "23:45"], ["2024-02-05", "24:00"], ["2024-02-06", "0:20"]]
    assert read(map(" ".join, rows), interarrival=True, unit="minutes")[0] == [15, 20]
    assert sba.Table(rows, [0, 1], interarrival=True, unit="minutes")(None).tolist() == [15, 20]


def days_of(rng, counts, hours=(0, 24)):
    """Stamps from a Monday on, with these numbers on each day."""
    days = np.repeat(np.arange(len(counts)), counts)
    return MONDAY + pd.to_timedelta((24 * days + rng.uniform(*hours, len(days))) * 3600 // 1, "s")


@pytest.mark.parametrize("follow", [False, True])
def test_a_partial_first_or_last_day_is_left_out(tmp_path, follow):
    at = days_of(np.random.default_rng(1), [240, 230, 250, 260, 240]).sort_values()
    at = at[(at > MONDAY + pd.Timedelta(hours=20)) & (at < MONDAY + pd.Timedelta(hours=100))]
    path = write(tmp_path / "a.csv", at)
    take, days = Consumer(sba.Table(path, "at", period="day", follow=follow)), []
    for rows in [*range(0, len(at), 25)] * follow + [len(at)]:
        write(path, at[:rows])
        days += take()
    assert list(map(len, days)) == [230, 250, 260]
    assert ["from 2024-01-08 00:00:00) left out as not whole" in it for it in take.notes] == [True]


def test_one_row_just_past_midnight_is_not_a_last_day():
    at = days_of(np.random.default_rng(1), [12] * 60, (8, 18))
    at = at.append(pd.DatetimeIndex([at.max().ceil("D") + pd.Timedelta(minutes=1)]))
    assert list(map(len, read(at, period="day")[0])) == [12] * 60


def test_whole_days_are_seldom_taken_for_partial_ones():
    """A quiet first day, and a last one that always closes early."""
    for seed in range(15):
        rng = np.random.default_rng(seed)
        at = days_of(rng, [30, *rng.integers(100, 300, 25)], (8, 18))
        at = at[(at.day_of_week != 4) | (at.hour < 13)]
        assert len(read(at, period="day")[0]) == 26


@pytest.mark.parametrize("weeks", [2, 12])
def test_closed_days_do_not_flip_on_a_stray_row(weeks):
    counts = np.array([100, 100, 100, 100, 100, 0, 0] * weeks)
    counts[5] = 1
    days, notes = read(days_of(np.random.default_rng(1), counts, (8, 17)), period="day")
    assert list(map(len, days)) == counts[counts > 0].tolist()
    assert "not recorded" in notes


def test_a_quiet_log_keeps_its_empty_days_but_not_those_that_a_filter_took():
    rng = np.random.default_rng(1)
    counts = np.array([1, *rng.poisson(1.2, 136), 1])
    at = days_of(rng, counts)
    assert list(map(len, read(at, period="day")[0])) == counts.tolist()
    weekdays = read(at, period="day", where={"at": lambda it: it.day_of_week < 5})[0]
    assert list(map(len, weekdays)) == counts[np.arange(138) % 7 < 5].tolist()


@pytest.mark.parametrize("restart", [False, True])
def test_a_late_row_is_placed_or_told_even_after_a_purge(tmp_path, restart):
    table = sba.Table(tmp_path, "at", period="day", unit="hours", follow=True)
    take = Consumer(table, restart)
    write(tmp_path / "a.csv", ["2024-01-01 09:00"] * 3)
    write(tmp_path / "b.csv", ["2024-01-02 09:00", "2024-01-03 12:00"])
    assert take() == [[9, 9, 9], [9]]
    (tmp_path / "a.csv").unlink()
    write(tmp_path / "c.csv", ["2024-01-04 09:00", "2024-01-03 08:00"])
    assert (take(), take.notes) == ([[8, 12]], [])
    write(tmp_path / "d.csv", ["2024-01-03 23:00"])
    assert take() + take() == []
    assert ["1 late rows" in note for note in take.notes] == [True]


@pytest.mark.parametrize("seed", range(12))
def test_what_a_followed_log_remembers_changes_nothing(tmp_path, seed):
    """It grows through a change of the clocks, with closed nights and some rows out of order."""
    rng, stamping = np.random.default_rng(seed), ["local", "offset"][seed % 4 == 3]
    start = datetime(2024, *[(10, 24), (3, 28)][seed % 5 == 4], tzinfo=UTC)
    minutes = np.sort(rng.integers(6 * 1440, size=500))
    minutes = minutes[minutes % 1440 < 1200]
    minutes = minutes - 40 * (rng.random(len(minutes)) < 0.02 * (seed > 5))
    stamps = [STAMPINGS[stamping](start + timedelta(minutes=int(it))) for it in minutes]
    options = [{"interarrival": True}, {"period": "hour"}, {"period": "day"}][seed % 3]
    options |= {"zone": "Europe/Berlin"} if seed % 2 == 0 else {}
    path = tmp_path / "a.csv"
    takes = [Consumer(sba.Table(path, "at", follow=True, **options), it) for it in (False, True)]
    for rows in np.sort(rng.integers(len(stamps), size=20)):
        write(path, stamps[:rows])
        running, restarted = ((take(), take.cursor, take.notes) for take in takes)
        assert running == restarted
    assert takes[0].cursor["taken"] >= 3


def test_new_rows_that_bear_on_earlier_ones_are_judged_with_them(tmp_path):
    def grown(stamps, **options):
        take = Consumer(sba.Table(tmp_path / "a.csv", "at", follow=True, **options))
        write(tmp_path / "a.csv", stamps[:-1])
        take(0)
        write(tmp_path / "a.csv", stamps)
        return take()

    # One step back at night is a repeated hour. With a second, the log is just out of order.
    at = [f"2024-01-01 {it}" for it in ("01:00", "02:40", "02:10", "09:00", "08:00")]
    assert grown(at, interarrival=True, unit="minutes") == [70, 30, 320, 60]
    at = ["2024-01-01T09:00Z", "2024-01-02T09:00+01:00", "2024-01-03T09:00Z"]
    with pytest.raises(sba.ProblemError, match="several zones"):
        grown(at, period="day")


@pytest.mark.parametrize("options", [{"interarrival": True}, {"period": "day", "zone": BERLIN}])
def test_a_new_day_does_not_arrange_the_whole_log_again(tmp_path, monkeypatch, options):
    at = days_of(np.random.default_rng(1), [50] * 40).sort_values()
    take, sizes = Consumer(sba.Table(tmp_path / "a.csv", "at", follow=True, **options)), []
    write(tmp_path / "a.csv", at[:1500])
    found, usual = take(), events.clock.instants
    monkeypatch.setattr(
        events.clock, "instants", lambda *it: sizes.append(len(it[0])) or usual(*it)
    )
    for day in range(31, 41):
        write(tmp_path / "a.csv", at[: 50 * day])
        found += take()
    assert sizes == [51] * 10
    assert len(found) == (39 if "period" in options else 1999)


def test_a_followed_log_may_be_exported_again_with_the_newest_first(tmp_path):
    at = [f"2024-01-01 09:{minute:02}" for minute in (0, 1, 3, 6, 10)]
    path = write(tmp_path / "a.csv", at[2::-1])
    take = Consumer(sba.Table(path, "at", interarrival=True, unit="minutes", follow=True))
    gaps = take()
    write(path, at[::-1])
    assert (gaps + take(), take.notes) == ([1, 2, 3, 4], [])


def test_a_change_to_events_that_were_taken_is_refused(tmp_path):
    at = [f"2024-01-01 09:{minute:02}" for minute in (0, 1, 3, 6)]
    take = Consumer(sba.Table(write(tmp_path / "a.csv", at), "at", interarrival=True))
    take(2)
    write(tmp_path / "a.csv", [at[0], "2024-01-01 09:02", *at[2:]])
    with pytest.raises(sba.ProblemError, match="has changed: 2 observations"):
        take(1)


def test_files_of_times_with_no_date_stay_apart(tmp_path):
    write(tmp_path / "monday.csv", ["09:00:00", "09:00:30", "09:02:00"])
    write(tmp_path / "tuesday.csv", ["09:00:10", "09:01:10"])
    assert sba.Table(tmp_path, "at", interarrival=True)(None).tolist() == [30, 90, 60]


class Seasons(tzinfo):
    def utcoffset(self, at):
        return self.dst(at)

    def dst(self, at):
        return timedelta(hours=bool(at and 3 < at.month < 11))


def test_the_advice_on_zones_works():
    at = ["2024-01-08T23:30Z", "2024-01-09T09:00+01:00", "2024-01-09T09:00Z"]
    with pytest.raises(sba.ProblemError, match=r"several zones.*zone="):
        read(at, period="day")
    assert "in UTC" in read(at[::2], period="day")[1]
    assert read(at, period="day", unit="hours", zone="Europe/Berlin") == ([[0.5, 9, 10]], "")


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["2024-03-31 01:00 CET"], {"interarrival": True}, "CET needs its zone"),
        (["2024-03-31 01:00 EST"], {"interarrival": True, "zone": "Europe/Rome"}, "not a time of"),
        (["2024-03-31 01:00 SGT"], {"interarrival": True, "zone": "Asia/Dubai"}, "not a time of"),
        (["2024-01-01T01:00Z", "2024-01-01T02:00"], {"interarrival": True}, "site's zone="),
        (["9:00", "8:00"], {"interarrival": True}, "may be of another day"),
        (["9:00"], {"interarrival": True, "zone": "UTC"}, "have a date"),
        ([1], {"period": "day", "zone": "Europe/Berln"}, "did you mean 'Europe/Berlin'"),
        ([1], {"period": "day", "zone": Seasons()}, "not a time zone: give one such as"),
        ([1], {"period": "day", "starts": "Monday"}, 'like "18:00"'),
        ([1], {"period": "hour", "starts": "18:00"}, 'like "0:30"'),
        ([1], {"starts": "18:00"}, "starts needs period="),
        ([1], {"zone": "UTC"}, "zone needs period="),
    ],
)
def test_slips_name_their_cause(stamps, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        read(stamps, **options)


@pytest.mark.parametrize(
    ("options", "files", "rest"),
    [
        ({"interarrival": True}, {"a.csv": [2, 1, 4]}, [69, 2, 22, 1]),
        ({"interarrival": True, "max_gap": 9}, {"a.csv": [3, 1, 6], "b.csv": [0, 0, 0]}, [1]),
        ({"period": "day"}, {"a.csv": [2, 1, 5]}, [[], [9, 11], [9, 10]]),
        ({"period": "day"}, {"gone.csv": [9, 1, 9], "a.csv": [4, 1, 6]}, [[9, 10]]),
    ],
)
def test_a_released_cursor_goes_on_where_it_stood(tmp_path, options, files, rest):
    days = {"a.csv": ["01 09", "01 10", "01 12", "04 09", "04 11"], "b.csv": ["05 09", "05 10"]}
    for name, stamps in days.items():
        write(tmp_path / name, [f"2024-01-{it}:00" for it in stamps])
    table = sba.Table(tmp_path, "at", unit="hours", **options)
    collector = Collector(0, "x", sba.Input(table._plain_family(), table, batch="all"))
    found = collector.run(Request((1, 1), 1, "x", None, 0, {"version": 1, "files": files}))
    assert [each.tolist() for each in found.values] == rest
