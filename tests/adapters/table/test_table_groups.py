"""Text, groups and periods, as a table reads them for `Empirical` and `Arrivals`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sba_ray as sba

LOAD = "day,gw,wind\nmon,1,5\nmon,2,6\ntue,3,7\nwed,4,8\nwed,5,9\nwed,6,0\n"
DAYS = [[1, 2], [3], [4, 5, 6]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.csv"


def read(table, family=None, count=None, cursor=None):
    delivery = table.read(count, np.random.default_rng(0), cursor, family or sba.Empirical())
    return [np.asarray(each).tolist() for each in delivery.values], delivery


def test_each_column_is_numbers_or_text_by_itself(path):
    path.write_text("kind;talk;cost\nsale;0:01:30;1,5\n;0:00:10;2\nfault;0:02:00;3\n")
    assert read(sba.Table(path, "kind"))[0] == ["sale", "fault"]
    assert read(sba.Table(path, ["kind", "talk", "cost"]))[0] == [
        ["sale", 90, 1.5],
        ["fault", 120, 3],
    ]
    assert read(sba.Table(path, "cost"), sba.Empirical(text=True))[0] == ["1,5", "2", "3"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("n/a\n2.5", r"row 3.*began with the text 'n/a'.*missing=\['n/a'\]"),
        ("2.5\nn/a", r"row 3.*'n/a' is not a number"),
        ("1st\n2nd", r"Empirical\(text=True\)"),
    ],
)
def test_text_among_numbers_is_never_taken_for_a_category(path, cells, message):
    path.write_text(f"x\n{cells}\n")
    with pytest.raises(sba.ProblemError, match=message):
        read(sba.Table(path, "x"))


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "frame"])
def test_groups_are_read_in_any_batches_and_after_a_restart(path, form):
    path.write_text(LOAD)
    source = frame = pd.read_csv(path)
    if form != "frame":
        source = path.with_suffix(f".{form}")
        getattr(frame, f"to_{form}".replace("xlsx", "excel"))(source, index=False)
    table, cursor, days = sba.Table(source, "gw", group="day"), None, []
    for _ in range(4):
        table = pickle.loads(pickle.dumps(table))
        values, delivery = read(table, count=1, cursor=cursor)
        days, cursor = days + values, delivery.cursor
    assert (days, delivery.exhausted) == (DAYS, True)
    assert read(sba.Table(source, ["gw", "wind"], group="day"))[0][0] == [[1, 5], [2, 6]]
    assert all(
        day in DAYS for day in read(sba.Table(source, "gw", group="day", resample=True), count=9)[0]
    )


def test_a_group_may_span_the_blocks_of_a_long_file(path):
    day = np.arange(60_000) // 7001
    pd.DataFrame({"day": day, "x": np.arange(60_000)}).to_csv(path, index=False)
    days = read(sba.Table(path, "x", group="day"))[0]
    assert days == [np.flatnonzero(day == each).tolist() for each in range(9)]


def test_a_followed_group_waits_for_the_next_one(path):
    path.write_text(LOAD)
    table = sba.Table(path, "gw", group="day", follow=True)
    days, delivery = read(table)
    assert days == DAYS[:2]
    path.write_text(LOAD + "wed,7,1\nthu,8,1\n")
    assert read(table, cursor=delivery.cursor)[0] == [[4, 5, 6, 7]]


def test_a_restart_does_not_take_a_followed_group_for_whole(path):
    path.write_text(LOAD)
    cursor = read(sba.Table(path, "gw", group="day", follow=True), count=1)[1].cursor
    assert read(sba.Table(path, "gw", group="day", follow=True), cursor=cursor)[0] == [[3]]


def test_in_a_followed_folder_the_next_file_ends_a_group(tmp_path):
    (tmp_path / "day1.csv").write_text("day,gw\nmon,1\nmon,2\n")
    table = sba.Table(tmp_path, "gw", group="day", follow=True)
    days, delivery = read(table)
    assert days == []
    (tmp_path / "day2.csv").write_text("day,gw\ntue,3\n")
    days, delivery = read(table, cursor=delivery.cursor)
    assert days == [[1, 2]]
    (tmp_path / "day3.csv").write_text("day,gw\nwed,4\n")
    assert read(pickle.loads(pickle.dumps(table)), cursor=delivery.cursor)[0] == [[3]]


@pytest.mark.parametrize("count", [1, None])
def test_groups_are_the_same_when_the_file_is_sorted_by_another_column(path, count):
    sales = np.random.default_rng(1).integers(100, size=(6, 3))  # of each day and shop
    rows = (f"{shop},{day},{sales[day, shop]}\n" for shop in range(3) for day in range(6))
    path.write_text("shop,date,x\n" + "".join(rows))
    days, cursor = [], None
    for _ in range(7):
        values, delivery = read(sba.Table(path, "x", group="date"), count=count, cursor=cursor)
        days, cursor = days + values, delivery.cursor
    assert days == sales.tolist()


def test_a_group_that_grows_or_changes_after_it_was_taken_is_refused(path):
    path.write_text(LOAD)
    table = sba.Table(path, "gw", group="day", follow=True)
    cursor = read(table)[1].cursor
    path.write_text(LOAD + "mon,7,1\n")
    with pytest.raises(sba.ProblemError, match=r"row 8.*'mon' was taken as whole.*Sort"):
        read(table, cursor=cursor)
    path.write_text(LOAD.replace("mon,2", "tue,2"))
    with pytest.raises(sba.ProblemError, match="has changed"):
        read(pickle.loads(pickle.dumps(table)), cursor=cursor)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("d,t\n2024-03-01,9:30:00\n2024-03-01,0:10:00\n2024-03-02,23:00:30\n", ["d", "t"]),
        ("d;t\n01.03.2024;9:30 AM\n01.03.2024;00:10\n02.03.2024;11:00:30 PM\n", ["d", "t"]),
        ("t\n2024-03-01 09:30\n2024-03-01 00:10\n2024-03-02 23:00:30\n", "t"),
        ("t\n2024-03-01T09:30+05:00\n2024-03-01T00:10+05:00\n2024-03-02T23:00:30+06:00\n", "t"),
    ],
)
def test_a_period_holds_the_times_on_the_wall_from_its_start(path, text, columns):
    path.write_text(text)
    table = sba.Table(path, columns, period="day", unit="minutes")
    assert read(table, sba.Arrivals(1440))[0] == [[10, 570], [1380.5]]


def test_weeks_begin_on_monday_and_gaps_take_a_date_and_a_time(path):
    path.write_text("d,t\n2024-03-03,12:00\n2024-03-04,06:00\n2024-03-06,00:00\n")
    weeks = sba.Table(path, ["d", "t"], period="week", unit="days")(None)
    assert [week.tolist() for week in weeks] == [[6.5], [0.25, 2]]
    assert sba.Table(path, ["d", "t"], interarrival=True, unit="hours")(None).tolist() == [18, 42]


@pytest.mark.parametrize(
    ("each", "told", "counts", "note"),
    [
        (2, None, [2, 0, 0, 2], "having no arrivals"),
        (30, None, [30, 30], "not recorded"),
        (30, True, [30, 0, 0, 30], ""),
        (2, False, [2, 2], ""),
    ],
)
def test_days_with_no_row_are_empty_or_unrecorded(path, each, told, counts, note):
    path.write_text("t\n" + "2024-03-01 09:00\n" * each + "2024-03-04 09:00\n" * each)
    days, delivery = read(
        sba.Table(path, "t", period="day", empty_periods=told), sba.Arrivals(86400)
    )
    assert list(map(len, days)) == counts
    assert [note in each for each in delivery.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("rows", "options", "family", "message"),
    [
        ("2024-03-01,25:00:00", {}, 1440, r"row 2, column 't': '25:00:00' is not a time of day"),
        ("2024-03-01,9:00", {}, 480, r"row 2.*540.0 is outside the support"),
        ("2024-03-01,9:00", {"unit": "hours"}, 1440, "periods of 24.*check its unit="),
        ("2024-03-01,9:00", {"column": "t"}, 1440, "has no date"),
        ("2024-03-01,9:00", {"period": None}, 1440, 'add period="day"'),
        ("2024-03-01,9:00", {"period": "year"}, 1440, "period must be"),
        ("2024-03-01,9:00", {"group": "d"}, 1440, "only one of"),
        ("2024-03-01,9:00", {}, None, r"Poisson\(\) cannot take: use Arrivals\(length=1440"),
    ],
)
def test_slips_with_periods_name_their_cause(path, rows, options, family, message):
    path.write_text(f"d,t\n{rows}\n")
    options = {"column": ["d", "t"], "period": "day", "unit": "minutes"} | options
    with pytest.raises(sba.ProblemError, match=message):
        read(sba.Table(path, **options), sba.Arrivals(family) if family else sba.Poisson())
