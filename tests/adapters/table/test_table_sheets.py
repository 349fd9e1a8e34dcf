"""What the sheet shows is what is read, and the same values mean the same by every way in."""

from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import table as odf
from odf.opendocument import OpenDocumentSpreadsheet

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
NORMAL = sba.Normal()


def deliver(table, family=NORMAL):
    delivery = table.read(None, None, None, family)
    return delivery.values.tolist(), " ".join(delivery.notes)


@pytest.fixture
def read(tmp_path):
    def read(content, column="x", family=NORMAL, **options):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return deliver(sba.Table(tmp_path / "data.csv", column, **options), family)

    return read


def sheet(path, rows, merged=(), formats=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    for cell, form in (formats or {}).items():
        book.active[cell].number_format = form
    book.save(path)
    return path


@pytest.mark.parametrize("kind", ["xlsx", "ods", "xls"])
def test_a_merged_label_counts_for_all_its_rows(tmp_path, kind):
    path, teams = tmp_path / f"a.{kind}", ["north"] * 3 + ["south"] * 2
    if kind == "xls":
        page = (book := xlwt.Workbook()).add_sheet("a")
        for r, row in enumerate([["team", "x"], *([None, x] for x in range(5))]):
            for c, cell in enumerate(row):
                cell is None or page.write(r, c, cell)
        page.write_merge(1, 3, 0, 0, "north")
        page.write_merge(4, 5, 0, 0, "south")
        book.save(path)
    elif kind == "ods":
        labels, page = {0: ("north", 3), 3: ("south", 2)}, odf.Table(name="a")
        for at, x in enumerate(["x", *range(5)], -1):
            page.addElement(row := odf.TableRow())
            label, span = labels.get(at, ("team" if at < 0 else None, 1))
            first = odf.TableCell(
                valuetype="string", stringvalue=label or "", numberrowsspanned=span
            )
            row.addElement(first if label else odf.CoveredTableCell())
            row.addElement(odf.TableCell(valuetype="string", stringvalue=str(x)))
        (book := OpenDocumentSpreadsheet()).spreadsheet.addElement(page)
        book.save(path)
    else:
        sheet(path, [["team", "x"], *zip(teams, range(5), strict=True)], ["A2:A4", "A5:A6"])
    assert deliver(sba.Table(path, "x", where={"team": "south"})) == ([3, 4], "")
    assert deliver(sba.Table(path, "team"), sba.Empirical()) == (teams, "")


def test_merged_headers_and_numbers(tmp_path):
    rows = [["Report"], ["team", "Time", None], [None, "talk", "day total"]]
    rows += [["a", 1, 30], ["b", 2, None], ["c", 3, 40]]
    path = sheet(tmp_path / "a.xlsx", rows, ["A1:C1", "A2:A3", "B2:C2", "C4:C5"])
    assert deliver(sba.Table(path, "talk", where={"team": ["a", "c"]})) == ([1, 3], "")
    assert deliver(sba.Table(path, "team"), sba.Empirical())[0] == ["a", "b", "c"]
    both = sba.Table(path, ["talk", "day total"])
    assert deliver(both, sba.Empirical())[0] == [[1, 30], [2, 30], [3, 40]]
    values, note = deliver(sba.Table(path, "day total"))
    assert values == [30, 40]
    assert "(row 5) skipped as the rest of a merged cell" in note


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_durations_of_more_than_a_day(tmp_path, kind):
    days, path = [0.25, 1, 1.5, 75.5], tmp_path / f"a.{kind}"
    if kind == "xls":
        page = (book := xlwt.Workbook()).add_sheet("a")
        for row, cell in enumerate(["x", *days]):
            page.write(row, 0, cell, xlwt.easyxf(num_format_str="h:mm"))
        book.save(path)
    else:
        sheet(path, [["x"], *zip(days)], formats={f"A{r}": "h:mm" for r in range(2, 6)})
    assert deliver(sba.Table(path, "x", unit="days"))[0] == days


def test_a_formula_with_no_value_is_refused_wherever_it_is_read(tmp_path):
    path = sheet(tmp_path / "a.xlsx", [["x", "kind"], [1, "a"], [2, "=B2"]])
    for options in [{"where": {"kind": "a"}}, {"where": {"kind": bool}}, {"group": "kind"}]:
        with pytest.raises(sba.ProblemError, match=r"row 3.*no saved value"):
            sba.Table(path, "x", **options)(None)


def test_far_off_formatting_is_no_data(tmp_path):
    path = sheet(tmp_path / "a.xlsx", [["x"], [1], [2]], formats={"XFD9": "0.0", "A99999": "0.0"})
    assert deliver(sba.Table(path, "x")) == ([1, 2], "")


@pytest.mark.parametrize(
    ("rows", "values", "skipped"),
    [
        ("Ann,1|Bo,2||Min,1|Max,2|St. dev.,0.7|Count,2", [1, 2], 4),
        ("Ann,1|Bo,2|Maximum:,2", [1, 2], 1),
        ("Ann,1|Bo,2|Total,3|Max,2|Cy,5|Total,5|Max,5", [1, 2, 5], 4),
        ("1,1|2,2|Max,2|3,5", [1, 2, 5], 1),
        ("Ann,1|count,1|mean,1|std,0|min,1|25%,1|50%,1|75%,1|max,1", [1], 8),
        ("Ann,1|Max,2|Bo,3|Max,4", [1, 2, 3, 4], 0),
        ("min,1|max,2|min,3|max,4", [1, 2, 3, 4], 0),
        ("10%,1|25%,2|50%,3", [1, 2, 3], 0),
    ],
)
def test_summary_rows_are_told_from_names(read, rows, values, skipped):
    found, note = read("who,x\n" + rows.replace("|", "\n"))
    assert found == values
    assert (int(note.split("'x': ")[1].split()[0]) if note else 0) == skipped


def test_a_total_under_times_or_numbers_in_the_column_itself(read):
    assert read("x,n\n2024-03-01,1\n2024-03-03,1\nTotal,2", interarrival=True, unit="days")[0] == [
        2
    ]
    assert read("x\n4\n5\nTotal\n")[0] == [4, 5]


@pytest.mark.parametrize("family", [NORMAL, sba.Empirical()])
@pytest.mark.parametrize("top", ["id,x\n,min", "id,x\n-,[kg/h]", "id,x\nno.,pallets", "id,x\n,%"])
def test_a_row_of_units(read, top, family):
    values, note = read(top + "\n1,5\n2,6\n", family=family)
    assert values == [5, 6]
    assert "(row 2) skipped as the units" in note


MONTHS = "Returns\n\n,x,bills\n202401,1,9\n202402,2,9\n"


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "second",
    ["\nYearly\n,x,bills\n2024,3,18", "Yearly,,\n\n,x,bills\n2024,3,18", "\nx,year\n3,2024"],
)
def test_of_two_tables_with_the_column_either_can_be_chosen(tmp_path, kind, second):
    lines = (MONTHS + second).split("\n")
    (path := tmp_path / f"a.{kind}").write_text("\n".join(lines))
    if kind == "xlsx":
        sheet(path, [line.split(",") for line in lines])
    with pytest.raises(sba.ProblemError, match=f"second table.*header=3.*header={len(lines) - 1}"):
        deliver(sba.Table(path, "x"))
    values, note = deliver(sba.Table(path, "x", header=3))
    assert (values, "skipped as part of another table" in note) == ([1, 2], True)
    assert deliver(sba.Table(path, "x", header=len(lines) - 1))[0] == [3]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (MONTHS + "\nBy region\nregion,share,rank,note\nnorth,0.3,1,a\n", [1, 2]),
        ("x,n\n1,5\n2,6\n\nNotes on it\nmean,spread\n1.5,0.7\n", [1, 2]),
        ("Export 1 May\nd,x\n1,1\n\nExport 2 May\nd,x\n2,2\n", [1, 2]),
        ("d,x\n\nNorth\nAnn,1\n\nSouth\nBo,2\n\nSource: the till\n", [1, 2]),
        ("d,n,x\n1,5,1\n2,6,2\n\nSource:,the till\n", [1, 2]),
    ],
)
def test_a_table_ends_where_one_without_the_column_begins_and_no_sooner(read, content, values):
    assert read(content)[0] == values


@pytest.mark.parametrize("write", ["to_csv", "to_excel"])
@pytest.mark.parametrize("code", [600123, "ABC"])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    "index",
    [pd.date_range("2024-01-01", periods=3, name=it) for it in ("Date", None)] + [pd.RangeIndex(3)],
)
def test_a_header_of_several_levels(tmp_path, write, code, named, index):
    names = ["Field", "Share"] if named else None
    columns = pd.MultiIndex.from_product([["Open", "Close"], [code]], names=names)
    path = tmp_path / ("a.csv" if write == "to_csv" else "a.xlsx")
    getattr(pd.DataFrame([[1, 2], [3, 4], [5, 6]], index, columns), write)(path)
    assert deliver(sba.Table(path, "Close"))[0] == [2, 4, 6]
    if index.name:
        assert deliver(sba.Table(path, "Close", where={"Date": "2024-01-02"}))[0] == [4]


def test_a_name_over_two_columns_is_ambiguous_and_a_first_row_with_a_label_is_data(read):
    with pytest.raises(sba.ProblemError, match="2 columns named 'x'"):
        read(",x,\n,10,20\n0,1,2\n1,3,4\n")
    assert read("dose,x,y\ncontrol,0,0\n1,3,4\n2,5,6\n")[0] == [0, 3, 5]
    assert read("id,x\n,5\n2,6\n")[0] == read(",x\n,5\na,6\n")[0] == [5, 6]
    assert read("date,x,y\n,5,5\n2024-01-01,6,7\n")[0] == [5, 6]
    assert read("who,x,y\nAnn,1,1\nBo,,\nCy,2,3\n")[0] == [1, 2]


@pytest.mark.parametrize("mark", ["\t", " ", ",", ";"])
def test_rows_with_names_as_r_writes_them(read, mark):
    content = '"x" "y"\n"1" 3.5 100\n"2" 4.5 101\n'.replace(" ", mark)
    assert (read(content)[0], read(content, "y")[0]) == ([3.5, 4.5], [100, 101])
    with pytest.raises(sba.ProblemError, match="row names"):
        read(content.replace('"', ""), delimiter=mark)


def test_a_frames_index_is_a_column_too():
    at = pd.date_range("2024-01-01", periods=3, freq="5min", name="arrived")
    talk = pd.Series([1, 2, 3], at, name="talk")
    assert sba.Table(talk, "arrived", interarrival=True)(None).tolist() == [300, 300]
    assert sba.Table(talk.rename_axis(None), "index", interarrival=True)(1).tolist() == [300]
    teams = talk.to_frame().assign(team=["a", "b", "a"]).set_index("team", append=True)
    assert sba.Table(teams, where={"team": "a"})(None).tolist() == [1, 3]
    with pytest.raises(sba.ProblemError, match="no column 1"):
        sba.Table(teams, 1)


def test_what_only_looks_like_units_is_data(read):
    assert read("x\nm\nl\n", family=sba.Empirical()) == (["m", "l"], "")
    assert read("x\nT\nF\nY\nn\n", family=sba.Bernoulli()) == ([1, 0, 1, 0], "")
    with pytest.raises(sba.ProblemError, match="row 2"):
        read("id,x\n1,oops\n2,5\n")


@pytest.mark.parametrize("family", [NORMAL, sba.Empirical()])
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("$1,250.50|-$3|$-4|($5.25)|7", [1250.5, -3, -4, -5.25, 7]),
        ("1.250,50 €|3,00\u00a0€", [1250.5, 3]),
        ("CHF 1'250.50|CHF 3", [1250.5, 3]),
        ("12%|7.1 %|0|-150%", [0.12, 0.071, 0, -1.5]),
    ],
)
def test_currencies_and_per_cent(read, cells, values, family):
    assert read("x\n" + cells.replace("|", "\n"), family=family) == (values, "")


@pytest.mark.parametrize("cells", ["12%|12", "12|12%", "$5|€5"])
def test_a_column_of_two_units_is_refused(read, cells):
    with pytest.raises(sba.ProblemError, match=r"row 3.*not in the unit"):
        read("x\n" + cells.replace("|", "\n"))


def test_comments(read):
    assert read("# made by, a logger\n#\n1.5\t2\n3\t4\n", 1, header=0)[0] == [2, 4]
    assert read("# x,y\n1,2\n# paused\n3,4\n")[0] == [1, 3]


@pytest.mark.parametrize(
    ("cells", "form", "gaps"),
    [
        ([20240131, 20240201, 20240301], None, [1, 29]),
        ([20240131, 20240201], "%Y%m%d", [1]),
        ([202401311200, 202402010000], None, [0.5]),
        ([2001.25, 2003.25], "years", [730.5]),
    ],
)
def test_compact_dates_and_years(read, cells, form, gaps):
    options = {"interarrival": True, "unit": "days", "time_format": form}
    assert read("\n".join(map(str, ["x", *cells])), **options)[0] == gaps
    assert sba.Table(np.array(cells), **options)(None).tolist() == gaps


def test_a_compact_date_is_not_a_count_of_days(read):
    with pytest.raises(sba.ProblemError, match="is a date"):
        read("x\n20240131\n20240201\n", interarrival=True, time_format="days")


def test_identifiers_and_codes_are_compared_exactly(read):
    data = pd.DataFrame({"id": 2**62 + np.arange(3), "x": np.array([0.1, -99.9, 3e38], "f4")})
    assert sba.Table(data, "x", where={"id": 2**62})(None).tolist() == [0.1]
    assert read(data.to_csv(), where={"id": 2**62 + 1})[0] == [-99.9]
    for narrow in (data, data.astype(float)):
        codes = [-99.9, float(np.float32(3e38))]
        assert sba.Table(narrow, "x", missing=codes)(None) == pytest.approx([0.1])


def test_slips_are_named(read):
    assert "empty cell in a column of where=" in read("d,x\na,1\n,2\n", where={"d": "a"})[1]
    assert (
        "no row has d 'c', and the column 'd' holds 'a', 'b'"
        in read("d,x\na,1\nb,2\n", where={"d": ["a", "c"]})[1]
    )
    with pytest.raises(sba.ProblemError, match=r"row 3.*same time as the row before.*Empirical"):
        read("x\n9:00\n9:00\n", family=sba.Gamma(), interarrival=True)


def drawing(input):
    return sba.Problem(
        designs=[1, 2],
        simulate=lambda design, rep: design * len(repr(rep.draw("x"))),
        goal="min",
        inputs={"x": input},
        simulation_budget=4,
        initial_observations=2,
    )


GIVEN = {
    "masked": (np.ma.masked_equal([1, 99, 3], 99), NORMAL, [1, 3]),
    "masked text": (np.ma.masked_equal(["a", "?", "b"], "?"), sba.Empirical(text=True), ["a", "b"]),
    "NULL": ([Decimal("1.5"), None, 3], sba.Empirical(), [1.5, 3]),
    "NA": (pd.Series([1, None, 3], dtype="Int64"), sba.Poisson(), [1, 3]),
    "rows": (
        pd.DataFrame({"a": ["p", "q", "r"], "b": [1, None, 3]}),
        sba.Empirical(),
        [["p", 1], ["r", 3]],
    ),
    "pandas durations": (pd.to_timedelta([1, None, 2], "min").to_series(), NORMAL, [60, 120]),
    "NumPy durations": (np.array([1, 2], "m8[h]"), sba.Empirical(), [3600, 7200]),
    "durations": ([timedelta(seconds=5), timedelta(days=1)], sba.Gamma(), [5, 86400]),
    "outcomes": (["Y", "n", ""], sba.Bernoulli(), [1, 0]),
    "categories": (pd.Categorical([" A", None, "b"]), sba.Categorical(["a", "b"]), ["a", "b"]),
}


@pytest.mark.parametrize("way", ["table", "history", "function"])
@pytest.mark.parametrize("name", GIVEN)
def test_every_way_in_reads_alike(tmp_path, name, way):
    data, family, expected = GIVEN[name]
    part = getattr(data, "iloc", data)
    input = {
        "table": sba.Input(family, sba.Table(data), batch=5),
        "history": sba.Input(family, history=data),
        "function": sba.Input(family, lambda n, rng, start: part[start : start + n], batch=5),
    }[way]
    result = sba.run(drawing(input), stages=1, seed=1, engine="serial", out=tmp_path)
    assert sba.load_observations(tmp_path)["value"].tolist() == expected
    assert any("skipped" in each for each in result.warnings) == (len(data) > len(expected))


@pytest.mark.parametrize("name", ["masked", "pandas durations"])
def test_ask_and_tell_refuses_what_it_would_misread(name):
    selection = sba.Selection(drawing(sba.Input(NORMAL, lambda n, rng: [], batch=1)))
    with pytest.raises(sba.ProblemError, match="masked values, durations"):
        selection.tell(selection.ask().requests[0].answer(GIVEN[name][0][:2]))


def test_check_accounts_for_every_row(tmp_path):
    (path := tmp_path / "a.csv").write_text("d,x\n,min\na,1\nb,2\na,\na,4\nb,5\nTotal,12\n")
    [table] = sba.check(drawing(sba.Input(NORMAL, history=sba.Table(path, "x")))).tables
    assert (table["used"], sum(table["skipped"].values()), table["whole"]) == (4, 3, True)
    chosen = sba.Table(path, "x", where={"d": "a"})
    [table] = sba.check(drawing(sba.Input(NORMAL, chosen, batch=1))).tables
    assert (table["used"], sum(table["skipped"].values())) == (2, 5)
    assert table["skipped"]["skipped for an empty cell"] == 1
