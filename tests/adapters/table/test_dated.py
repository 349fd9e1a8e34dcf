"""Dated rows give the same observations and times, however they are ordered, split and read."""

import json
import os
import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import sba_ray as sba
from sba_ray.engine.collector import collectors, read_history
from sba_ray.method.inputs.record import Record
from sba_ray.model.jobs import INITIAL_DATA, Request


class Stepped(sba.Empirical):
    stepped = True


PLAIN, STEPPED = sba.Empirical(), Stepped()
RNG = np.random.default_rng(0)
DAYS = pd.DataFrame({"at": pd.date_range("2024-01-03", "2024-05-09")})  # Wednesday to Thursday
DAYS["units"] = RNG.poisson(200, len(DAYS))
TILL = pd.DataFrame({"at": DAYS["at"].repeat(30)}).reset_index(drop=True)
TILL["at"] += pd.to_timedelta(RNG.integers(9 * 3600, 17 * 3600, len(TILL)), "s")
TILL = TILL.sort_values("at").assign(units=RNG.integers(-1, 6, len(TILL)))


class Consumer:
    def __init__(self, table, family=PLAIN, restart=False):
        self.table, self.family, self.restart = table, family, restart
        self.cursor, self.notes = None, ""

    def __call__(self, count=None):
        """As pairs of a time and a value."""
        self.table = pickle.loads(pickle.dumps(self.table)) if self.restart else self.table
        read = self.table.read(count, None, self.cursor, self.family)
        self.cursor = json.loads(json.dumps(read.cursor))
        self.notes += " ".join(read.notes)
        return list(zip(read.times.tolist(), read.values.tolist(), strict=True))


def read(data, family=PLAIN, column="units", **options):
    take = Consumer(sba.Table(data, column, **{"time": "at"} | options), family)
    return take(), take.notes


def pairs(rows):
    series = rows.set_index("at")["units"] if isinstance(rows, pd.DataFrame) else rows
    return list(zip(series.index.to_pydatetime(), series.tolist(), strict=True))


def totals(rows, period):
    return rows.groupby(rows["at"].dt.to_period(period).dt.start_time)["units"].sum()


def save(path, rows, **options):
    rows.to_csv(path, index=False, **options)
    os.utime(path, (1e9 + len(rows), 1e9 + len(rows)))
    return path


def stored(path, rows):
    with closing(sqlite3.connect(path)) as db:
        rows.reset_index(drop=True).to_sql("sales", db, index_label="id", if_exists="replace")
    return f"sqlite:///{path}"


@pytest.mark.parametrize("form", ["newest first", "day first", "folder", "xlsx", "index", "sql"])
def test_rows_come_in_order_of_time_in_any_portions(tmp_path, form):
    mixed, path = DAYS.sample(frac=1, random_state=1), tmp_path / "sales.csv"
    if form == "newest first":
        save(path, DAYS[::-1])
    elif form == "day first":
        save(path, mixed, date_format="%d/%m/%Y", sep=";")
    elif form == "folder":
        path = save(path, mixed[:50]).parent
        save(path / "more.csv", mixed[50:])
    elif form == "xlsx":
        mixed.to_excel(path := tmp_path / "sales.xlsx", index=False)
    table = sba.Table(mixed.set_index("at") if form == "index" else path, "units", time="at")
    if form == "sql":
        table = sba.Database(stored(tmp_path / "db", mixed), "sales", "units", key="id", time="at")
    take = Consumer(table, restart=True)
    found = take(1) + take(40) + take()
    assert (found, take(5), take.notes) == (pairs(DAYS), [], "")
    assert type(found[0][1]) is int


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%Y/%m", "%YM%m", "%Y %b", "%b-%Y", "period"]
)
def test_months_are_dated_by_their_start(form):
    months = pd.period_range("2023-09", periods=8, freq="M")
    rows = pd.DataFrame({"at": months if form == "period" else months.strftime(form), "units": 3})
    assert read(rows)[0] == [(it.start_time, 3) for it in months]


def test_a_date_and_a_whole_hour_date_several_columns():
    rows = pd.DataFrame({"d": ["2024-01-02", "2024-01-01"], "h": [0, 23], "a": [1, 2], "b": "x"})
    assert read(rows, column=None, time=["d", "h"])[0] == [
        (pd.Timestamp("2024-01-01 23:00"), [2, "x"]),
        (pd.Timestamp("2024-01-02"), [1, "x"]),
    ]
    with pytest.raises(sba.ProblemError, match="row 1, column 'h': '24' is not a whole hour"):
        read(rows.assign(h=[1, 24]), column="a", time=["d", "h"])


def test_what_the_time_counts_says_nothing_of_the_values():
    rows = pd.DataFrame({"at": [45293, 45292], "units": [5, 7]})
    assert read(rows, time_format="days")[0] == pairs(
        pd.Series([7, 5], pd.date_range("2024", None, 2))
    )


def test_times_are_those_of_the_sites_clock():
    rows = pd.DataFrame({"at": ["2024-07-01T23:30Z", "2024-07-02T00:15+02:00"], "units": [1, 2]})
    expected = pd.Series([2, 1], pd.to_datetime(["2024-07-02 00:15", "2024-07-02 01:30"]))
    assert read(rows, zone="Europe/Berlin")[0] == pairs(expected)


def test_empty_cells_keep_their_places_in_the_order_of_time(tmp_path):
    rows = DAYS[:8].assign(units=[1, None, 3, 4, None, None, 7, None])
    table = sba.Table(save(tmp_path / "sales.csv", rows[::-1]), "units", time="at")
    found = table.read(None, None, None, PLAIN)
    assert (found.values.tolist(), found.blanks) == ([1, 3, 4, 7], (1, 3, 3, 4))
    assert table.account(PLAIN, 99)["skipped"] == {"skipped for an empty cell": 4}


def test_bounds_and_open_cases_keep_their_times():
    ends = ["2024-01-03 02:00", None, "2024-01-05 01:00"]
    rows = DAYS[:3].assign(end=ends, units=[4.0, 5.0, 6.0])[::-1]
    cases = read(rows, column=["at", "end"], duration=True, unit="hours")[0]
    assert cases == list(zip(DAYS["at"], [(2, 0), (25, 1), (1, 0)], strict=False))
    assert [it for _, it in read(rows, censored={"units": 6})[0]] == [(4, 0), (5, 0), (6, 1)]


@pytest.mark.parametrize(
    ("options", "family", "said"),
    [
        ({"group": "units"}, PLAIN, "neither group nor interarrival"),
        ({"interarrival": True}, PLAIN, "neither group nor interarrival"),
        ({"resample": True}, STEPPED, "needs them in order"),
        ({"period": "day"}, sba.Arrivals(1), "period= and no time="),
        ({"period": "hour"}, PLAIN, "needs times of day"),
        ({"period": "day"}, sba.Bernoulli(), "the total of the day from 2024-01-03"),
        ({"time": None, "column": "at", "period": "month"}, PLAIN, "months, which differ"),
        ({"time": "units", "time_format": "days"}, PLAIN, "have no date"),
    ],
)
def test_what_cannot_be_dated_is_refused(options, family, said):
    with pytest.raises(sba.ProblemError, match=said):
        read(DAYS, family, **options)


def test_a_step_has_one_value(tmp_path):
    save(tmp_path / "a.csv", DAYS[:70])
    save(tmp_path / "b.csv", DAYS[60:])
    found, notes = read(tmp_path, STEPPED)
    assert found == pairs(DAYS)
    assert "10 of its rows repeat another's" in notes
    assert read(tmp_path, period="week")[0] == read(DAYS, period="week")[0]
    assert len(read(tmp_path)[0]) == len(DAYS) + 10
    save(tmp_path / "b.csv", DAYS[69:].assign(units=1))
    with pytest.raises(sba.ProblemError, match=r"03-12 has .* row 71 of .*a.csv and row 2 of .*b"):
        read(tmp_path, STEPPED)


def test_exports_that_overlap_add_up_once_and_two_tills_both_count(tmp_path):
    save(tmp_path / "a.csv", TILL[:400])
    save(tmp_path / "b.csv", TILL[350:900])
    assert read(tmp_path, period="day")[0] == pairs(totals(TILL[:900], "D"))
    rows = TILL[:900].assign(at=TILL["at"].dt.floor("D"))
    save(tmp_path / "a.csv", rows[::2])
    save(tmp_path / "b.csv", rows[1::2])
    assert read(tmp_path, period="day")[0] == pairs(totals(rows, "D"))


@pytest.mark.parametrize("form", ["offsets", "zone", "bare"])
def test_the_hour_that_comes_twice_gives_one_value(form):
    hours = pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin")
    rows = pd.DataFrame({"at": hours if form == "offsets" else hours.tz_localize(None)})
    zone = {"zone": "Europe/Berlin"} if form == "zone" else {}
    found, notes = read(rows.assign(units=range(6)), STEPPED, **zone)
    assert [(at.hour, it) for at, it in found] == [(0, 0), (1, 1), (2, 2), (3, 4), (4, 5)]
    assert "02:00 comes twice" in notes
    with pytest.raises(sba.ProblemError, match="2024-10-28 02:00 has different values in row 2 "):
        read(
            pd.DataFrame({"at": hours.tz_localize(None).shift(1, "D"), "units": range(6)}), STEPPED
        )


@pytest.mark.parametrize("rows", [DAYS, TILL, TILL[::7]], ids=["days", "till", "few"])
@pytest.mark.parametrize("period", ["week", "month"])
def test_totals_leave_out_the_periods_that_are_not_whole(rows, period):
    found, notes = read(rows.sample(frac=1, random_state=0), period=period)
    assert found == pairs(totals(rows, period[0].upper())[1:-1])
    assert f"2 {period}s (the first from 2024-01-01 00:00:00) left out as not whole" in notes


@pytest.mark.parametrize("rows", [DAYS, TILL], ids=["days", "till"])
def test_whole_periods_stand_though_the_shop_is_closed_at_their_ends(rows):
    rows = rows[rows["at"].between("2024-01-08", "2024-04-01") & (rows["at"].dt.day_of_week < 5)]
    rows = rows[rows["at"] < "2024-04-01"]
    assert read(rows, period="week") == (pairs(totals(rows, "W")), "")
    assert read(rows, period="day")[0] == pairs(totals(rows, "D"))
    assert read(rows, period="month")[0] == pairs(totals(rows, "M")[1:])


@pytest.mark.parametrize("rows", [DAYS, TILL], ids=["days", "till"])
def test_days_that_were_not_recorded_are_no_slump(rows):
    rows = rows[~rows["at"].between("2024-02-09", "2024-02-19", "left")]
    weeks = totals(rows, "W")[1:-1]
    assert read(rows, period="week")[0] == pairs(weeks.drop("2024-02-05"))
    assert read(rows, period="day")[0] == pairs(totals(rows, "D"))
    closed = read(rows, period="week", empty_periods=True)[0]
    assert closed == pairs(weeks.asfreq("7D", fill_value=0))


def test_a_missing_month_is_no_zero_and_months_make_no_weeks():
    months = totals(DAYS, "M").reindex(pd.date_range("2023", "2024-04", freq="MS"), fill_value=99)
    rows = months.drop("2023-06-01").rename_axis("at").reset_index()
    assert read(rows, period="month")[0] == pairs(rows)
    with pytest.raises(sba.ProblemError, match="steps longer than period='week'"):
        read(rows, period="week")


def test_a_quiet_day_with_no_row_sold_nothing_unless_its_cell_is_empty():
    sales = DAYS.assign(units=np.random.default_rng(1).poisson(2.5, len(DAYS)))
    assert 5 < (sales["units"] == 0).sum() < 20
    rows = sales[sales["units"] > 0].astype({"units": "Int64"})
    assert read(rows, period="day")[0] == pairs(sales)
    rows.loc[rows.index[40], "units"] = None
    assert read(rows, period="day")[0] == pairs(sales.drop(rows.index[40]))


def test_periods_begin_at_starts_and_a_log_gives_counts_or_times():
    late = TILL.assign(at=TILL["at"] + pd.Timedelta(hours=10))
    days = totals(TILL, "D").shift(18, "h")
    assert read(late, sba.Normal(), period="day", starts="18:00")[0] == pairs(days)
    log = {"column": "at", "time": None, "period": "day", "starts": "18:00"}
    assert read(late, STEPPED, **log)[0] == pairs(days * 0 + 30)
    assert [at for at, _ in read(late, sba.Arrivals(86400), **log)[0]] == days.index.tolist()


@pytest.mark.parametrize("form", ["oldest first", "newest first", "restart", "sql"])
def test_a_followed_table_goes_on_from_its_time_and_tells_of_late_rows(tmp_path, form):
    rows = TILL.assign(at=TILL["at"].dt.floor("D"))

    def table(shown, **options):
        options |= {"time": "at", "follow": True}
        if form == "sql":
            url = stored(tmp_path / "db", shown)
            return sba.Database(url, "sales", "units", key="id", **options)
        path = save(tmp_path / "till.csv", shown[::-1] if form == "newest first" else shown)
        return sba.Table(path, "units", **options)

    each, days = (
        Consumer(table(rows[:100], **it), restart=form == "restart")
        for it in ({}, {"period": "day"})
    )
    assert (each(), days()) == (pairs(rows[:100]), pairs(totals(rows[:90], "D")))
    table(rows[:200])
    assert (each(), days()) == (pairs(rows[100:200]), pairs(totals(rows[90:180], "D")))
    assert each.notes == days.notes == ""
    table(pd.concat([rows[:200], rows[40:42], rows[200:220]]))
    assert (each(), days()) == (pairs(rows[200:220]), pairs(totals(rows[180:210], "D")))
    assert "2 late rows" in each.notes
    assert "2 late rows" in days.notes


def test_a_source_may_drop_old_rows_but_not_change_them(tmp_path):
    take = Consumer(sba.Table(path := save(tmp_path / "a.csv", DAYS[:50]), "units", time="at"))
    take(40)
    save(path, DAYS[20:90])
    assert take(10) == pairs(DAYS[40:50])
    save(path, DAYS.assign(units=DAYS["units"] + (DAYS.index == 45))[20:])
    with pytest.raises(sba.ProblemError, match="no longer the same"):
        take(10)


@pytest.mark.parametrize("form", ["dates", "zoned", "periods", "objects"])
def test_an_index_of_dates_gives_the_times_of_the_values_that_are_there(form):
    days = pd.date_range("2024-03-30", periods=3)
    forms = {"zoned": days.tz_localize("Asia/Tokyo"), "periods": days.to_period(), "dates": days}
    history = pd.Series([1, None, 3], forms.get(form, days.date))
    assert read_history(sba.Input(PLAIN, history=history), "x", None).times.tolist() == [*days[::2]]
    inputs = {"x": sba.Input(PLAIN, lambda n, rng: [5] * n, batch=1, history=history)}
    batch = collectors(inputs)["x"].run(Request((0, 0), INITIAL_DATA, "x", 3, 0, None))
    assert batch.times.tolist() == [*days[::2], None]


def test_a_record_has_a_time_for_each_value_once_any_is_dated():
    record, days = Record(), DAYS["at"].to_numpy("M8[s]")
    record.extend(np.array([1]))
    assert record.times is None
    record.extend(np.array([2, 3]), (), days[:2])
    record.extend(np.array([4]))
    assert record.times.tolist() == [None, *days[:2].tolist(), None]
    newest_first = Record()
    for part in ([2, 1, 0], [3, 4]):
        newest_first.extend(np.array(part), (), days[part])
    assert newest_first.course(backwards=True).values.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
@pytest.mark.parametrize("period", [None, "day"])
def test_resume_takes_in_the_new_dates_of_a_rolling_export(tmp_path, period):
    out, rows = tmp_path / "run", TILL if period else DAYS
    expected, size = totals(rows, "D"), len(rows) // len(DAYS)

    def shop(rows):
        table = sba.Table(
            save(tmp_path / "past.csv", rows[::-1]), "units", time="at", period=period
        )
        return sba.Problem(
            designs=[50, 200],
            simulate=lambda stock, rep: abs(stock - rep.draw("demand")),
            goal="min",
            inputs={"demand": sba.Input(PLAIN, history=table)},
            simulation_budget=10,
        )

    def observed():
        return pairs(sba.load_observations(out).set_index("time")["value"])

    sba.run(shop(rows[: 30 * size]), out=out, engine="serial", seed=1, stages=1)
    sba.resume(out, shop(rows[: 35 * size]))
    sba.resume(out, shop(rows[10 * size + size // 9 : 50 * size]))
    assert observed() == pairs(expected[:50])
    revised = shop(rows.assign(units=rows["units"] + (rows["at"].dt.day_of_year == 40)))
    with pytest.raises(sba.ProblemError, match="has changed at 2024-02-09 since"):
        sba.resume(out, revised)
    sba.resume(out, revised, accept_changes=True)
    assert observed() == pairs(expected)
