"""Every form of a table reads as its clean twin, and damaged ones get the product's own error."""

import gzip
import json
import os
import pickle
import tracemalloc
import zipfile

import forms
import numpy as np
import pandas as pd
import pytest
from support import mutants

import sba_ray as sba
from sba_ray.adapters.table import files
from sba_ray.adapters.table.formats import text_file
from sba_ray.model import limits

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", forms.FORMS)
def test_any_form_reads_as_its_clean_twin(tmp_path, monkeypatch, form, seed):
    monkeypatch.setattr(text_file, "_CHUNK", [1 << 17, 101, 400][seed])
    data = forms.generated(seed, 60)
    whole = data.dropna()
    chosen = forms.table(form, data, tmp_path, "x", where={"team": "Süd, Ost"})
    assert chosen(None).tolist() == whole["x"][whole["team"] == "Süd, Ost"].tolist()

    table, cursor, rows = forms.table(form, data, tmp_path, ["team", "x"]), None, []
    for count in (1, 7, 20, 100):  # each read by a new process
        delivery = pickle.loads(pickle.dumps(table)).read(count, None, cursor, sba.Empirical())
        cursor, rows = json.loads(json.dumps(delivery.cursor)), rows + delivery.values.tolist()
    assert rows == whole[["team", "x"]].to_numpy().tolist()
    assert delivery.exhausted


@pytest.mark.parametrize("form", [form for form in forms.WRITERS if form != "partitioned"])
def test_any_bytes_give_values_or_our_own_error(tmp_path, form):
    forms.WRITERS[form](forms.generated(0, 12), path := tmp_path / form)
    rng, refused = np.random.default_rng(1), 0
    kinds = [{}, {"where": {"team": "sales"}}, {"interarrival": True}, {"group": "team"}]
    for number, content in enumerate(mutants(path.read_bytes(), rng, 60)):
        path.write_bytes(content)
        try:
            values = sba.Table(path, "x", **kinds[number % 4])(None)
        except sba.ProblemError:
            refused += 1
        else:
            assert all(np.isfinite(each).all() for each in values)
    assert 0 < refused <= 60


@pytest.mark.parametrize("form", ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zst", "records.json"])
def test_a_file_that_is_cut_short_is_never_taken_for_whole(tmp_path, form):
    forms.WRITERS[form](forms.generated(0, 300), path := tmp_path / form)
    content = path.read_bytes()
    for end in (len(content) // 2, len(content) - 1):
        path.write_bytes(content[:end])
        with pytest.raises(sba.ProblemError, match=r"cannot be unpacked|JSON record"):
            sba.Table(path, "x")(None)


@pytest.mark.parametrize("form", ["t.csv.gz", "t.jsonl", "records.json"])
def test_text_streams_in_constant_memory(tmp_path, monkeypatch, form):
    for name in ("_CHUNK", "_WATCHED"):
        monkeypatch.setattr(text_file, name, 1 << 11)
    table = forms.table(form, forms.generated(0, 30_000), tmp_path, "x")
    table(100)
    tracemalloc.start()
    try:
        assert sum(len(table(500)) for _ in range(50)) == 25_000
        assert tracemalloc.get_traced_memory()[1] < 280_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("filling", "count", "limit", "message"),
    [
        (b"1\n", None, "WHOLE_BYTES", "unpacks to more than"),
        (b"1\n", None, "VALUES", "rows or more"),
        (b"1\n", 10**6, "UNPACKED_BYTES", "unpacks to more than"),
        (b"\n", 5, "BLANK_ROWS", "blank rows"),
        (b"12", 5, "ROW_BYTES", "a line of more than"),
    ],
)
def test_a_small_file_that_unpacks_past_a_limit(
    tmp_path, monkeypatch, filling, count, limit, message
):
    monkeypatch.setattr(limits, limit, 100_000)
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"x\n" + filling * 500_000))
    with pytest.raises(sba.ProblemError, match=message):
        sba.Table(path, "x")(count)


def test_an_archive_of_several_tables_needs_a_choice(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("march.csv", "x\n3\n")
        archive.writestr("april.csv", "x\n4\n")
    with pytest.raises(sba.ProblemError, match=r"sheet=.*'march\.csv', 'april\.csv'"):
        sba.Table(path, "x")(None)
    assert sba.Table(path, "x", sheet="april.csv")(None).tolist() == [4]


def test_json_fields_may_be_nested_or_absent(tmp_path):
    (path := tmp_path / "log.txt").write_text('{"a": 0}\n{"call": {"talk": 2}}\n{"call": null}\n')
    assert sba.Table(path, "call.talk")(None).tolist() == [2]
    with pytest.raises(sba.ProblemError, match=r"did you mean 'call\.talk'"):
        sba.Table(path, "call.tlk")(None)


def test_json_lines_can_be_followed_byte_by_byte(tmp_path):
    content, values = '{"x": 12.5, "é": "}"}\n{"x": 3}\n{"x": 456}\n'.encode(), []
    table = sba.Table(path := tmp_path / "a.jsonl", "x", follow=True)
    for end in range(len(content) + 1):
        with path.open("ab") as file:
            file.write(content[max(end - 1, 0) : end])
        values += table(None).tolist()
    assert values == [12.5, 3, 456]


def test_a_log_that_is_compressed_when_it_is_rotated_is_read_once(tmp_path):
    (tmp_path / "day1.csv").write_text("x\n1\n2\n")
    (tmp_path / "about.json").write_text('{"x": 9}')
    table = sba.Table(tmp_path, "x", follow=True)
    with pytest.warns(sba.SbaWarning, match=r"about\.json is not read"):
        assert table(1).tolist() == [1]
    (tmp_path / "day1.csv.gz").write_bytes(gzip.compress(b"x\n1\n2\n"))
    (tmp_path / "day1.csv").unlink()
    (tmp_path / "day2.jsonl").write_text('{"x": 3}\n')
    assert table(None).tolist() == [2, 3]


def days(folder, count):
    folder.mkdir()
    for day in range(count):
        (folder / f"day{day}.csv").write_text(f"x\n{day}\n{day}.5\n")
    os.utime(folder, (1e9, 1e9))
    return folder


@pytest.mark.parametrize("follow", [False, True])
def test_a_large_folder_loses_no_late_row_and_is_not_searched_whole(tmp_path, monkeypatch, follow):
    table, looks = sba.Table(days(tmp_path / "drops", 300), "x", follow=follow), []
    monkeypatch.setattr(
        files, "Stamp", lambda *its, make=files.Stamp: looks.append(1) or make(*its)
    )
    assert [x for _ in range(300) for x in table(2)] == np.arange(0, 300, 0.5).tolist()
    assert len(looks) < 3 * 300
    (tmp_path / "drops/day7.csv").write_text("x\n7\n7.5\n-1\n")
    (tmp_path / "drops/a.csv").write_text("x\n-2\n")
    assert [x for _ in range(11) for x in table(2)] == [-2, -1]


def test_the_journal_grows_in_step_with_the_files_and_still_resumes(tmp_path):
    def run(count, stages, name):
        problem = sba.Problem(
            designs=[1, 2],
            simulate=lambda design, rep: design * rep.draw("x"),
            goal="min",
            inputs={"x": sba.Input(sba.Normal(), sba.Table(tmp_path / "drops", "x"), batch=2)},
            simulation_budget=2,
        )
        sba.run(problem, stages=stages, seed=1, engine="serial", out=tmp_path / name)
        size = (tmp_path / name / "journal.jsonl").stat().st_size
        sba.resume(tmp_path / name, problem, stages=count)
        return size, sba.load_observations(tmp_path / name)["value"].tolist()

    days(tmp_path / "drops", 250)
    (small, values), (large, _) = run(30, 20, "few"), run(200, 200, "many")
    assert values == np.arange(0, 35, 0.5).tolist()
    assert large < 10 * small


def test_many_columns_are_found(tmp_path):
    data = pd.DataFrame(np.arange(6000.0).reshape(2, -1)).add_prefix("c")
    data.to_csv(tmp_path / "wide.csv")
    assert (sba.Table(tmp_path / "wide.csv", list(data))(None) == data.to_numpy()).all()
