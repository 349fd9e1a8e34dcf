"""Cells that a library hands over in a form of its own."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P
from support import drive

import sba_ray as sba


def xlsx(path, cells, edit):
    book, plain = openpyxl.Workbook(), io.BytesIO()
    for cell in ["x", *cells]:
        book.active.append([cell])
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)))
    return sba.Table(path, "x")


def ods(path, cells, **options):
    book, sheet = OpenDocumentSpreadsheet(), Table(name="S")
    (header := TableCell(valuetype="string")).addElement(P(text="x"))
    for cell in [header, *(TableCell(**it) for it in cells)]:
        (row := TableRow()).addElement(cell)
        sheet.addElement(row)
    book.spreadsheet.addElement(sheet)
    book.save(path)
    return sba.Table(path, "x", **options)


def test_a_strict_workbook_is_read(tmp_path):
    def strict(part):
        usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
        return re.sub(usual, rb"purl.oclc.org/ooxml/\1/", part)

    assert xlsx(tmp_path / "a.xlsx", [4, 7], strict)(None).tolist() == [4, 7]


def test_formulas_that_all_hold_a_placeholder_are_refused_but_true_zeros_are_read(tmp_path):
    def saving(*values):
        left = iter(values)
        return lambda part: re.sub(
            rb"</f><v ?(/>|></v>)", lambda _: b"</f><v>%d</v>" % next(left), part
        )

    cells = [0, "=1-1", "=2*3"]
    assert xlsx(tmp_path / "a.xlsx", cells, saving(0, 6))(None).tolist() == [0, 0, 6]
    with pytest.raises(sba.ProblemError, match=r"row 3.*formula has no saved value"):
        xlsx(tmp_path / "b.xlsx", cells, saving(0, 0))(None)


def test_ods_has_long_durations_and_formulas_with_no_value(tmp_path):
    cells = [{"valuetype": "time", "timevalue": it} for it in ("PT26H30M00S", "PT00H45M00S")]
    table = ods(tmp_path / "a.ods", [*cells, {"formula": "of:=1+1"}], unit="hours")
    assert table(2).tolist() == [26.5, 0.75]
    with pytest.raises(sba.ProblemError, match=r"row 4.*formula has no saved value"):
        table(1)


def test_ods_durations_may_leave_out_any_part(tmp_path):
    seconds = {"PT3M20S": 200, "P1D": 86400, "PT0.5H": 1800, "PT100H00M01.5S": 360001.5}
    seconds |= {"P1DT2M": 86520, "-PT1M": -60, "PT0S": 0}
    cells = [{"valuetype": "time", "timevalue": it} for it in [*seconds, "P1M"]]
    table = ods(tmp_path / "a.ods", cells)
    assert table(len(seconds)).tolist() == list(seconds.values())
    with pytest.raises(sba.ProblemError, match="'P1M' is not a duration"):
        table(1)


def test_an_error_in_an_old_workbook_is_no_empty_cell(tmp_path):
    page = (book := xlwt.Workbook()).add_sheet("a")
    page.write(0, 0, "x")
    page.write(1, 0, 4)
    page.row(2).set_cell_error(0, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    with pytest.raises(sba.ProblemError, match=r"row 3.*'#DIV/0!' is not a number"):
        sba.Table(tmp_path / "a.xls", "x")(None)


@pytest.mark.parametrize("column", ["reason", ["n", "reason"]])
@pytest.mark.parametrize("from_file", [True, False])
def test_memory_follows_the_texts_and_not_the_longest(tmp_path, column, from_file):
    reasons = [*np.random.default_rng(1).choice(["bill", "refund"], 2000).tolist(), "word" * 25_000]
    (tmp_path / "a.csv").write_text("n,reason\n" + "".join(f"1,{it}\n" for it in reasons))
    rows = reasons if column == "reason" else [[1, it] for it in reasons]
    seen = set()

    def simulate(design, rep):
        drawn = rep.draw("x", 3000).reshape(3000, -1)[:, -1]
        seen.update(drawn.tolist())
        return design * (drawn == "bill").mean()

    def peak(history):
        inputs = {"x": sba.Input(sba.Empirical(), history=history)}
        options = {"goal": "min", "simulation_budget": 4, "initial_replications": 4}
        tracemalloc.start()
        try:
            drive(
                sba.Problem(designs=[0, 1], simulate=simulate, inputs=inputs, **options), 1
            ).result()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short = peak(rows[:-1])
    assert peak(sba.Table(tmp_path / "a.csv", column) if from_file else rows) < short + 2e7
    assert seen == set(reasons)
