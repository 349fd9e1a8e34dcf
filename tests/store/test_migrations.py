"""What each release stored opens and goes on. The fixtures are never regenerated or edited."""

import dataclasses
import json
import re
import shutil
import sqlite3
from contextlib import closing, nullcontext

import numpy as np
import pandas as pd
import pytest
from support import ROOT, kiosk

import sba_ray as sba
from sba_ray.store.records import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
FIXTURES = ROOT / "tests/fixtures"
RUNS = sorted(path.parent.name for path in FIXTURES.glob("*/run"))
STUDIES = sorted(path.parent.name for path in FIXTURES.glob("*/study"))
WITH_ALL = [name for name in RUNS if name.endswith("-all")]


@pytest.fixture
def stored(name, tmp_path):
    """A copy of the run's folder, and of its problem's file."""
    shutil.copytree(FIXTURES / name, tmp_path, dirs_exist_ok=True)
    return tmp_path / "run", tmp_path / "problem.py"


def observed(folder, name):
    return sba.load_observations(folder).query("input == @name")["value"].tolist()


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_is_judged_afresh_and_goes_on(stored):
    folder, problem = stored
    written = json.loads((folder / "summary.json").read_text())
    before, outputs = sba.load(folder), sba.load_outputs(folder)
    assert (before.best, before.confidence) == (written["best"], written["confidence"])
    assert before.outputs["mean"].notna().any()
    assert before.outputs["outcome_low"].isna().all() == ("outcome_low" not in str(written))
    assert sba.export(folder, folder / "result.csv").exists()

    replayed = sba.resume(folder, problem, more=0)
    assert replayed.summary["version"] == VERSION
    assert replayed.lookahead == before.lookahead
    assert replayed.designs["replications"].equals(before.designs["replications"])
    assert replayed.inputs["observations"].equals(before.inputs["observations"])
    assert replayed.budgets["spent"].tolist() == pytest.approx(before.budgets["spent"].tolist())

    for more in (1, 2):  # the second reads what the first added, in today's format
        after = sba.resume(folder, problem, more=1)
        assert after.stages == before.stages + more
    assert sba.load_outputs(folder).head(len(outputs)).equals(outputs)
    assert sba.load_outputs(folder)["stage"].max() == after.stages
    assert after.designs["replications"].sum() > before.designs["replications"].sum()


@pytest.mark.parametrize("name", ["version-1", "version-2"])
def test_an_early_run_is_reported_and_keeps_its_result_until_it_goes_on(stored):
    folder, problem = stored
    before = sba.load(folder)
    assert sba.report(folder).exists()
    assert sba.resume(folder, problem).confidence == before.confidence
    last = sba.load_outputs(folder).iloc[-1]
    again = sba.replay(folder, problem, stage=last["stage"], replication=last["replication"])
    assert (again[last["name"]] if "name" in last else again) == pytest.approx(last["output"])

    had = len(observed(folder, "sales"))
    sba.resume(folder, problem, more=3)
    files = sorted(problem.parent.glob("sales*/*.csv")) or [problem.with_name("sales.csv")]
    rows = pd.concat(map(pd.read_csv, files))["units"].tolist()
    sales = observed(folder, "sales")
    assert len(sales) > had
    assert sales == rows[: len(sales)]


@pytest.mark.parametrize("name", WITH_ALL)
def test_every_source_goes_on_from_where_it_stood(stored):
    folder, problem = stored
    (problem.parent / "tables/Thumbs.db").unlink()
    sba.resume(folder, problem, more=2)
    orders = pd.read_csv(problem.with_name("orders.csv"))
    starts = pd.to_datetime(pd.read_csv(problem.with_name("calls.csv"))["start"])
    with closing(sqlite3.connect(problem.with_name("shop.db"))) as database:
        items = [count for (count,) in database.execute("SELECT items FROM returns ORDER BY id")]
    expected = {
        "size": orders[["weight", "length"]].to_numpy(),
        "day": orders["units"].to_numpy().reshape(-1, 3),
        "life": orders["weight"],
        "gap": starts.diff().dt.total_seconds()[1:],
        "items": items,
        "own": range(10),
        "share": 1 / np.arange(2, 12),
    }
    for input, values in expected.items():  # 4 at first, and 2 in each of 3 stages
        assert np.array(observed(folder, input)) == pytest.approx(np.array(values)[:10]), input
    minutes = np.concatenate(observed(folder, "calls"))
    in_the_hour = (starts - starts.dt.floor("h")).dt.total_seconds() / 60
    assert len(observed(folder, "calls")) == 10
    assert minutes == pytest.approx(in_the_hour[: len(minutes)].to_numpy())


def grown(kind):
    """One of our classes as a later release might have it: moved, and with more in it."""

    def __post_init__(self):
        getattr(kind, "__post_init__", bool)(self)
        object.__setattr__(self, "_later_cache", object())

    later = dataclasses.make_dataclass(
        kind.__name__,
        [("later", int, dataclasses.field(default=0, kw_only=True))],
        bases=(kind,),
        namespace={"__post_init__": __post_init__},
        frozen=True,
        init=kind.__name__ != "Categorical",  # which has its own
        eq=kind.__dataclass_params__.eq,
        repr=hasattr(kind.__repr__, "__wrapped__"),  # unless it is written by hand
    )
    later.__module__ = "sba_ray.model.errors"
    return later


@pytest.fixture
def later_release(monkeypatch):
    for name in sba.__all__:
        if dataclasses.is_dataclass(kind := getattr(sba, name)):
            monkeypatch.setattr(sba, name, grown(kind))


@pytest.mark.usefixtures("later_release")
@pytest.mark.parametrize("name", [*WITH_ALL, "version-4-space", "version-5-space"])
def test_a_change_to_our_own_classes_is_not_the_users(stored):
    assert sba.resume(*stored, more=0).status == "finished"


@pytest.mark.usefixtures("later_release")
@pytest.mark.parametrize("name", WITH_ALL)
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        (r"Arrivals\(60", "Arrivals(60, later=1", r"inputs\['calls'\].family"),
        (r"Shifted\(\)", "Shifted(later=1)", r"inputs\['own'\].family"),
        (r"size\) \+ 1", "size) + 2", "Shifted.sample"),
        (r"2 \* LIMIT", "3 * LIMIT", "the code of simulate"),
        ("900", "900, tolerance=0.01", "constraints was"),
        (r"mean=7|7\.25", r"\g<0> + 1", "'stay'"),
    ],
)
def test_a_change_by_the_user_is_still_seen(stored, old, new, named):
    folder, problem = stored
    problem.write_text(re.sub(old, new, problem.read_text()))
    with pytest.raises(sba.ProblemError, match=named):
        sba.resume(folder, problem, more=0)


@pytest.mark.parametrize("name", ["version-1-sets"])
@pytest.mark.parametrize(
    ("old", "new", "named"), [("+", "-", "accept"), ("west", "far", "designs")]
)
def test_a_change_since_format_1_is_seen(stored, old, new, named):
    folder, problem = stored
    problem.write_text(problem.read_text().replace(old, new))
    with pytest.raises(sba.ProblemError, match=named):
        sba.resume(folder, problem, more=1)


@pytest.mark.parametrize("version", [3, 4])
def test_a_log_that_an_early_release_cut_differently_is_no_change(tmp_path, version):
    log = sba.Table(FIXTURES / "version-3-all/calls.csv", "start", interarrival=True)
    problem = kiosk(inputs={"gap": sba.Input(sba.Exponential(), history=log)})
    sba.run(problem, stages=0, seed=1, engine="serial", out=tmp_path)
    path = tmp_path / "journal.jsonl"
    earlier = path.read_text().replace(f'"version":{VERSION}', f'"version":{version}', 1)
    path.write_text(earlier.replace('"values":[', '"values":[1', 1))
    with pytest.raises(sba.ProblemError, match="has changed") if version > 3 else nullcontext():
        assert "keeps the old one" in sba.resume(tmp_path, problem).warnings[0]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_opens_and_gets_more_reps(stored):
    folder, problem = stored[0].with_name("study"), stored[1]
    before = sba.StudyResult(folder)
    options = {"procedures": before.procedures, "stages": before.stages, "engine": "serial"}
    after = sba.study(problem, reps=3, out=folder, **options)
    assert (before.reps, after.reps) == (2, 3)
    assert after.choices.head(len(before.choices)).equals(before.choices)


@pytest.mark.parametrize("name", ["version-7"])
def test_a_stored_backtest_opens_and_has_nothing_left_to_run(stored):
    folder, problem = stored[0].with_name("backtest"), stored[1]
    before = sba.load(folder)
    assert before.table["best"].tolist() == [60, 70]
    assert before.table["real"].tolist() == pytest.approx([18.914286, 14.342857])
    assert sba.resume(folder, problem).table.equals(before.table)


@pytest.mark.parametrize("name", ["version-9"])
def test_stored_scenarios_open_and_go_on(stored):
    folder, problem = stored[0].with_name("scenarios"), stored[1]
    before = sba.load(folder)
    assert (before.choices["case"].tolist(), before.robust) == (["today", "quieter"], 7)
    assert sba.resume(folder, problem).choices["best"].equals(before.choices["best"])
    assert sba.resume(folder, problem, more=1).choices["stages"].tolist() == [3, 3]


@pytest.mark.parametrize("name", ["version-6", "version-7", "version-8", "version-9"])
def test_stored_forms_draw_the_same_replications_again(stored):
    outputs = sba.load_outputs(stored[0])
    for _, row in outputs.groupby("stage").tail(1).iterrows():
        again = sba.replay(*stored, stage=row["stage"], replication=row["replication"])
        assert again == pytest.approx(row["output"])
