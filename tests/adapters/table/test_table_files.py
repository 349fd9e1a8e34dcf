"""Files as people save them give the values that were typed, or a message that names the cause."""

import csv
import io
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sba_ray as sba

CLEAN = "day,größe,note\nMon,12,a\nTue,1250.5,b\nWed,0.25,c\n"
VALUES = [12, 1250.5, 0.25]
NORMAL = sba.Normal()


def deliver(table, family=NORMAL, count=None):
    return table.read(count, np.random.default_rng(0), None, family)


@pytest.fixture
def read(tmp_path):
    def read(content, column="x", family=NORMAL, count=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return deliver(sba.Table(path, column, **options), family, count)

    return read


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAME = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
    "big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands spaces": CLEAN.replace("1250", "1\u202f250"),
    "title": "Größe\nExported 2024-03-01,,\n\n" + CLEAN,
    "details": "Measure,Größe\nRegion,North\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "header spelling": CLEAN.replace("größe", " GRÖSSE "),
    "trailing delimiters": "day,größe\n1,12,\n2,1250.5,\n3,0.25,\n",
    "line break in a cell": CLEAN.replace(",a", ',"a\n7,8,9"'),
    "inch marks": CLEAN.replace(",a", ',5" pipe').replace(",c", ',7" pipe'),
    "one column": "größe\n12\n1250,5\n0,25\n\n",
}


@pytest.mark.parametrize("form", SAME)
def test_the_form_of_a_file_makes_no_difference(read, form):
    delivery = read(SAME[form], "größe")
    assert (delivery.values.tolist(), delivery.notes) == (VALUES, ())


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("東京", "cp932"),
        ("Łódź", "cp1250"),
        ("Köln", "mac_roman"),
        ("Köln", "cp850"),
        ("Köln", "utf-16-le"),
    ],
)
def test_a_rarer_encoding_is_asked_for_and_never_misread(read, word, encoding):
    content, where = f"city,x\n{word},1\nRome,2\n{word},3\n".encode(encoding), [word, "Rome"]
    with pytest.raises(sba.ProblemError, match="encoding="):
        read(content, where={"city": where})
    assert read(content, where={"city": word}, encoding=encoding).values.tolist() == [1, 3]


def test_text_in_another_script_matters_only_if_it_is_read(read):
    content = "city,x\nRome,1\nМосква,2\n".encode("cp1251")
    assert read(content).values.tolist() == [1, 2]
    with pytest.raises(sba.ProblemError, match=r"row 3.*encoding="):
        read(content, "city", sba.Empirical())
    western = "city\nSão João\n«Éa»\n".encode("cp1252")
    assert read(western, "city", sba.Empirical()).values.tolist() == ["São João", "«Éa»"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.text('ab ,;"\n\té', max_size=6), st.floats(-1e300, 1e300)), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_the_csv_module_writes_comes_back(tmp_path_factory, rows, delimiter, encoding):
    written = io.StringIO()
    csv.writer(written, delimiter=delimiter).writerows([("note", "x"), *rows])
    path = tmp_path_factory.mktemp("csv") / "data.csv"
    path.write_bytes(written.getvalue().encode(encoding))
    values = deliver(sba.Table(path, "x", decimal=".")).values
    assert values.tolist() == [x for _, x in rows]


@pytest.mark.parametrize(
    ("content", "settled"),
    [
        ('d,x\na,"1,234"\nb,7\n', {".": 1234, ",": 1.234}),
        ("d;x\na;1.234\nb;7\n", {".": 1.234, ",": 1234}),
        ("d\tx\na\t1.234\nb\t950\n", {".": 1.234, ",": 1234}),
        ("d,x\na,1.200\nb,950\n", {".": 1.2, ",": 1200}),
    ],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(read, content, settled):
    with pytest.raises(sba.ProblemError, match=r"row 2, column 'x'.*ambiguous.*decimal="):
        read(content)
    assert {mark: read(content, decimal=mark).values[0] for mark in ".,"} == settled


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("d,x\na,1\nb,n/a\n", r"data.csv, row 3, column 'x': 'n/a' is not a number.*missing="),
        ("d,x\na,1\nb,inf\n", r"row 3, column 'x': 'inf' is not a finite"),
        ("d,x\na,1e999\n", r"row 2.*not a finite"),
        ("d,x\na,1_000\n", "not a number"),
        ("d,x\na,10²\n", "not a number"),
        ("d,x\na,2024-03-01\n", "is a date.*interarrival"),
        ("d;x\na;1,5\nb;2.5\n", "row 3.*decimal mark"),
        ("d,x\na,1,234\n", "row 2: there are more cells"),
        ("d,x,note\na,7,\nb,1,234,\n", "row 3: there are more cells"),
        ('d,x\n"a,1\nb,2\n', "row 2: a quotation mark"),
        ('d,x\n"a,1\nb,2\n"c,3\n', "row 2: a quotation mark"),
        ("x, in kg;d\n1,5;a\n", "every row has a semicolon"),
        ("d,xs\na,1\n", "no column 'x': did you mean 'xs'"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("1,2\n3,4\n", "header=0"),
        ("", "is empty"),
        (b"\x1f\x8b\x08", r"end its name in \.gz"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "password-protected"),
        (b"PK\x03\x04 cut off", "not a complete xlsx"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(sba.ProblemError, match=message):
        read(content)


def test_a_value_outside_the_support_is_placed(read):
    with pytest.raises(sba.ProblemError, match=r"data.csv, row 4, column 'x': 2.5 is outside"):
        read("Title\nx\n1\n2.5\n", family=sba.Poisson())


def test_rows_before_a_fault_can_be_taken(read):
    assert read("x\n1\n2\noops\n", count=2).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("d,x\na,1\nb,\nc, \nd,2\n", {}, "2 rows (the first is row 3) skipped for an empty"),
        ("x\n1\n\n2\n", {}, "1 row (row 3) skipped for an empty"),
        ("d,x\na,1\nb,N/A\nc,-999.0\nd,2\n", {"missing": ["n/a", -999]}, "2 rows"),
        ("d,x\na,1\nb,2\nTotal,3\n", {}, "(row 4) skipped as a total"),
        ("d,x\na,1\na Total,1\nb,2\nb Total,2\nGrand Total,3\n", {}, "3 rows"),
        ("d,x\na,1\nd,x\nb,2\n", {}, "(row 3) skipped for repeating the header"),
    ],
)
def test_skipped_rows_are_counted(read, content, options, note):
    delivery = read(content, **options)
    assert delivery.values.tolist() == [1, 2]
    assert note in delivery.notes[0]


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ([10, 20, 15], 4),
        ([0, 0, 10, 0, 20, 0, 15], 8),
        ([4, 7, 5, 9, 3, 6], 6),
        ([2.5] * 9999, 9999),
    ],
)
def test_a_total_without_a_label_is_skipped_unless_it_could_be_chance(read, values, kept):
    delivery = read("\n".join(map(str, ["x", *values, sum(values), ""])))
    assert delivery.values.tolist() == [*values, sum(values)][:kept]
    assert "sum of the rows above" in delivery.notes[0]


def test_a_column_in_the_filter_is_not_searched_for_totals(read):
    content = "grade,x\ngood,1\naverage,2\n"
    assert read(content, where={"grade": lambda _: True}).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "content",
    ["n,x\n1,a\n2,b\nn,x\n3,A\n", "n,x\n1,a\n2,b\n\nn,x\n3,A\n", "n,x\np,a\nx,b\nq,a\n"],
)
def test_text_that_resembles_the_header_loses_no_rows(read, content):
    assert read(content, family=sba.Categorical(["a", "b"])).values.tolist() == ["a", "b", "a"]


def test_data_that_equals_its_header_is_kept(read):
    results = sba.Categorical(["pass", "fail"])
    assert read("Pass\npass\nfail\n", "pass", results).values.tolist() == ["pass", "fail"]
    assert read("id,Pass\nA,pass\nB,fail\n", "pass", results).values.tolist() == ["pass", "fail"]
    assert read("0,1\n0,1\n0,2\n", 1, header=1).values.tolist() == [1, 2]


def test_outcomes_in_words(read):
    assert read("x\nYes\nFALSE\n1\n", family=sba.Bernoulli()).values.tolist() == [1, 0, 1]


def test_filters(read):
    content = "store,hour,day,x\nNorth,8,2024-03-01,1\nsouth,9,2024-03-01,oops\n north ,17.0,,3\n"
    assert read(content, where={"store": "north"}).values.tolist() == [1, 3]
    assert read(content, where={"hour": range(10, 20)}).values.tolist() == [3]
    assert read(content, where={"hour": lambda h: h < 9, "day": date(2024, 3, 1)}).values == [1]
    assert "no observation passes" in read(content, where={"store": "nrth"}).notes[0]


AT = pd.to_datetime(["2024-02-29 23:59", "2024-03-01 00:00", "2024-03-13 12:00"]).append(
    pd.to_datetime(["2024-03-31 23:59", "2024-04-01 00:00"])
)


@pytest.mark.parametrize(
    "ends",
    [
        ("2024-03-01", "2024-03-31"),
        (date(2024, 3, 1), date(2024, 3, 31)),
        (pd.Timestamp("2024-03-01"), datetime(2024, 3, 31, 23, 59)),
        ("1 Mar 2024", "31.03.2024"),
        tuple(AT.to_numpy("M8[ns]")[[1, 3]]),
    ],
)
def test_a_pair_of_dates_is_a_range_that_takes_in_both(read, ends):
    data, where = pd.DataFrame({"at": AT, "x": range(5)}), {"at": ends}
    assert sba.Table(data, "x", where=where)(None).tolist() == [1, 2, 3]
    for form in ("%Y-%m-%d", "%d/%m/%Y %H:%M"):
        assert read(data.to_csv(date_format=form), where=where).values.tolist() == [1, 2, 3]
    utc = data.assign(at=AT.tz_localize("Asia/Tokyo").tz_convert("UTC")).to_csv()
    assert read(utc, where=where, zone="Asia/Tokyo").values.tolist() == [1, 2, 3]


def test_other_pairs_are_never_taken_for_two_values_in_silence(read):
    content = "at,hour,x\n01/03/2024 8:00,8,1\n02/03/2024 9:30,9,2\n03/03/2024 17:00,17,3\n"
    office = {"where": {"at": (time(9), time(17))}, "time_format": "day-first"}
    assert read(content, **office).values.tolist() == [2, 3]
    assert read(content, where={"hour": [8, 17]}).values.tolist() == [1, 3]
    assert read(content, where={"hour": (8, 9)}).values.tolist() == [1, 2]
    for where, message in [
        ({"hour": (8, 17)}, r"row 3.*a range or two values.*lambda.*\[8, 17\]"),
        ({"at": ("2024-03-01", "2024-03-02")}, "ambiguous.*day-first"),
        ({"at": ("2024-03-02", "2024-03-01")}, "ends before it starts"),
    ]:
        with pytest.raises(sba.ProblemError, match=message):
            read(content, where=where)


def test_vectors_keep_their_rows_together(read):
    content = "a,b\n1,2\n3,\n5,6\n"
    assert read(content, ["b", "a"], sba.MultivariateNormal()).values.tolist() == [[2, 1], [6, 5]]
    with pytest.raises(sba.ProblemError, match="several columns"):
        read(content, ["b", "a"])


def test_positions(read):
    assert read("1.5,2\n3,4\n", 1, header=0).values.tolist() == [2, 4]
    assert read("a,b\n1,2\n", 1, header=1).values.tolist() == [2]
    with pytest.raises(sba.ProblemError, match="two columns or one"):
        read("1,2\n3,4\n", 0, header=0)


@pytest.mark.parametrize(
    ("cells", "form"),
    [
        (["2024-03-12 23:59:00", "2024-03-13T00:00:30"], None),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:30+02:00"], None),
        (["3/12/2024 11:59 PM", "3/13/2024 12:00:30 AM"], None),
        (["12/03/2024 23:59", "13/03/2024 00:00:30"], None),
        (["12 Mar 2024 23:59", "13 Mar 2024 0:00:30"], None),
        (["01/03/2024 23:59", "02/03/2024 00:00:30"], "day-first"),
        (["24/03/01 23:59:00", "24/03/02 00:00:30"], "%y/%m/%d %H:%M:%S"),
        (["1710287940", "1710288030"], "seconds"),
        (["9:00", "9:01:30"], None),
        (["Tue, 12 Mar 2024 23:59:00 GMT", "Wed, 13 Mar 2024 02:00:30 GMT+02:00"], None),
        (["31-Dec-99 23:59", "01-Jan-00 00:00:30"], None),
    ],
)
def test_timestamps_become_gaps(read, cells, form):
    delivery = read("\n".join(["x", *cells]), interarrival=True, unit="minutes", time_format=form)
    assert delivery.values.tolist() == [1.5]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/03/2024", "02/03/2024"], "ambiguous.*day-first"),
        (["24/03/01", "24/03/02"], "ambiguous.*strptime"),
        (["2024-03-01 09:00", "2024-03-01 10:00Z"], "row 3.*with a zone"),
        (["45352.375", "45352.5"], "plain number"),
        (["13/03/2024", "03/14/2024"], "row 3.*not a timestamp"),
        (["12 Mar", "13 Mar"], "not a timestamp"),
        (["now", "today"], "not a timestamp"),
    ],
)
def test_unclear_timestamps_are_refused(read, cells, message):
    with pytest.raises(sba.ProblemError, match=message):
        read("\n".join(["x", *cells]), interarrival=True)


def test_nights_can_be_left_out(read):
    content = "x\n2024-03-01 16:59\n2024-03-01 17:00\n2024-03-02 09:00\n2024-03-02 09:02\n"
    assert read(content, interarrival=True, max_gap=3600).values.tolist() == [60, 120]


def test_durations(read):
    assert read("x\n0:03:25\n26:00:00\n1:02.5\n").values.tolist() == [205, 93600, 62.5]
    with pytest.raises(sba.ProblemError, match=r"ambiguous.*m:s"):
        read("x\n3:25\n")
    assert [read("x\n3:25\n", time_format=f).values[0] for f in ("m:s", "h:m")] == [205, 12300]


def test_a_workbook(tmp_path):
    rows = [
        ["Calls in March"],
        [],
        ["At", "Talk", "X"],
        [datetime(2024, 3, 1, 9), time(0, 3, 25), 12],
        [datetime(2024, 3, 1, 9, 2), timedelta(hours=25), "1,250.5"],
    ]
    path = save(tmp_path / "calls.xlsx", Notes=[["nothing here"]], Calls=rows)
    assert deliver(sba.Table(path, "x")).values.tolist() == [12, 1250.5]
    assert deliver(sba.Table(path, "talk")).values.tolist() == [205, 90000]
    assert deliver(sba.Table(path, "at", interarrival=True)).values.tolist() == [120]


def test_faults_in_a_workbook(tmp_path):
    path = save(tmp_path / "two.xlsx", A=[["x"], [1]], B=[["x"], [2], ["=A2*2"]])
    with pytest.raises(sba.ProblemError, match="sheet="):
        deliver(sba.Table(path, "x"))
    assert deliver(sba.Table(path, "x", sheet="a")).values.tolist() == [1]
    with pytest.raises(sba.ProblemError, match=r"sheet 'B', row 3.*formula has no saved value"):
        deliver(sba.Table(path, "x", sheet="B"))


@pytest.mark.parametrize("stored", [False, True])
def test_parquet_and_dataframes(tmp_path, stored):
    data = pd.DataFrame(
        {
            "x": pd.array([1, None, 3], "Int64"),
            "kind": pd.Categorical(["a", "b", "a"]),
            "at": pd.date_range("2024-03-01", periods=3, freq="90s", tz="UTC"),
            "talk": pd.to_timedelta([1, 2, 3], unit="min"),
        }
    )
    if stored:
        data.to_parquet(tmp_path / "data.parquet")
        data = tmp_path / "data.parquet"
    assert deliver(sba.Table(data, "x")).values.tolist() == [1, 3]
    assert deliver(sba.Table(data, "at", interarrival=True)).values.tolist() == [90, 90]
    assert deliver(sba.Table(data, "talk", where={"kind": "a"})).values.tolist() == [60, 180]


def test_arrays_are_copied_and_can_be_called():
    values = np.arange(6.0)
    table, rows = sba.Table(values), sba.Table(values.reshape(3, 2))
    values[:] = 0
    assert [table(4).tolist(), table(4).tolist()] == [[0, 1, 2, 3], [4, 5]]
    assert rows(1).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": None}, "needs a column"),
        ({"column": 0}, "needs header="),
        ({"unit": "minute"}, "did you mean 'minutes'"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "nonsense"}, "encoding must be"),
        ({"where": "x > 1"}, "where must be"),
        ({"max_gap": 5}, "needs interarrival"),
        ({"resample": True, "follow": True}, "cannot follow"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(sba.ProblemError, match=message):
        sba.Table("absent.csv", **{"column": "x", **options})
