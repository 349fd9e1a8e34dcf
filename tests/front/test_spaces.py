"""A space through runs, resumption, studies, reports and the command line."""

import json
import re
import shutil
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import ROOT, bowl, cli, drive, everything, off_centre, stock_space

import sba_ray as sba
from sba_ray.model.result import verdict

SERIAL = {"engine": "serial", "seed": 3}


def unstable(design, rep):
    """It fails in each way. The best design that runs has 30 agents."""
    if design["agents"] < 10:
        raise OverflowError("the queue has <b>no</b> end")
    if design["agents"] < 30:
        return float("nan")
    return bowl().simulate(design, rep) + 0.01 * rep.draw("noise", 99).mean()


def fragile(**changes):
    noise = sba.Input(sba.Normal(), lambda n, rng: rng.normal(size=n), batch=2)
    settings = {"simulate": unstable, "inputs": {"noise": noise}, "on_failure": "infeasible"}
    return bowl(**settings | {"retries": 0} | changes)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("space") / "run"
    return folder, sba.run(fragile(), stages=12, out=folder, lookahead=1, **SERIAL)


def test_designs_that_fail_are_listed_and_avoided(kept):
    folder, result = kept
    assert 30 <= result.best["agents"] <= 36
    assert result.designs["agents"].min() >= 30
    causes = {row.design["agents"] < 10: row.cause for row in result.failures.itertuples()}
    assert causes[True].startswith("OverflowError: the queue has")
    assert causes[False].endswith("it returned NaN")
    assert len(result.failures) < len(result.designs)
    assert result.budgets["spent"][0] >= result.designs["replications"].sum() + 2 * len(
        result.failures
    )
    assert f"failed on {len(result.failures)} designs" in " ".join(
        verdict.sentences(result.summary)
    )
    first = result.failures[result.failures["cause"].str.startswith("Overflow")].iloc[0]
    with pytest.raises(OverflowError):
        sba.replay(folder, fragile(), stage=first["stage"], replication=first["replication"])


def test_a_failure_stops_the_run_unless_the_user_says_otherwise():
    with pytest.raises(sba.RunError, match=r"failed on design \{'agents': [12]?\d,"):
        sba.run(fragile(on_failure="stop"), **SERIAL)


def test_a_search_goes_on_if_its_first_designs_all_fail_but_not_for_ever():
    def narrow(design, rep):
        return design["n"] if design["n"] > 90 else None

    space = sba.Space(n=range(100), start=[{"n": n} for n in range(5)])
    result = sba.run(bowl(designs=space, simulate=narrow, on_failure="infeasible"), **SERIAL)
    assert result.best == {"n": 91}
    assert result.search["debuts"][0] > 0
    assert list(result.history["stage"]) == list(range(11))
    with pytest.raises(sba.RunError, match=r"failed on all the 3\d designs tried.*ZeroDivision"):
        sba.run(fragile(simulate=lambda *_: 1 / 0), **SERIAL)


def test_a_finalist_that_fails_is_not_chosen():
    first = drive(bowl(), 10).result().best

    def simulate(design, rep):
        calls.append(design == first)
        return bowl().simulate(design, rep) if sum(calls) < 14 else None

    calls = []
    result = drive(bowl(simulate=simulate, on_failure="infeasible"), 10).result()
    assert list(result.failures["design"]) == [first]
    assert result.best != first
    assert first not in result.contenders


def test_it_resumes_from_any_record_to_the_same_result(kept, tmp_path):
    folder, result = kept
    lines = (folder / "journal.jsonl").read_bytes().splitlines(keepends=True)
    for cut in np.linspace(4, len(lines) - 3, 4).astype(int):
        (again := tmp_path / str(cut)).mkdir()
        (again / "journal.jsonl").write_bytes(b"".join(lines[:cut]))
        assert everything(sba.resume(again, fragile())) == everything(result)


def test_more_stages_search_on_and_confirm_anew(tmp_path):
    first = sba.run(bowl(), stages=5, out=tmp_path, **SERIAL)
    later = sba.resume(tmp_path, bowl(simulation_budget=30), more=8, extend=True)
    assert list(later.designs["design"][: len(first.designs)]) == list(first.designs["design"])
    assert (first.search["stages"], later.search["stages"]) == (4, 11)
    assert later.search["fresh"] > 0
    assert off_centre(later.best) < off_centre(first.best)
    assert everything(sba.resume(tmp_path, bowl(simulation_budget=30))) == everything(later)
    outputs = sba.load_outputs(tmp_path)["design"].map(repr).value_counts()
    assert list(outputs[later.designs["design"].map(repr)]) == list(later.designs["replications"])


def test_a_run_that_is_lengthened_a_stage_at_a_time_searches_on_and_stays_confirmed(tmp_path):
    first = sba.run(stock := bowl(simulation_budget=24), stages=2, out=tmp_path, **SERIAL)
    days = [sba.resume(tmp_path, stock, more=1) for _ in range(7)]
    assert all(it.search["fresh"] >= 4 for it in days)
    assert len(days[-1].designs) > len(first.designs) + 25
    assert off_centre(days[-1].best) < min(0.1, off_centre(first.best) / 3)
    assert days[-1].budgets["spent"][0] <= 9 * 24


def test_a_baseline_can_be_added_to_a_finished_search(tmp_path):
    today = {"agents": 5, "reorder": 9.0, "rate": 0.5, "rule": "old"}
    sba.run(bowl(), stages=4, out=tmp_path, **SERIAL)
    with pytest.warns(sba.SbaWarning, match="baseline has yet to be run"):
        sba.resume(tmp_path, bowl(baseline=today, indifference=0.1), more=0, extend=True)
    later = sba.resume(tmp_path, bowl(baseline=today, indifference=0.1), more=1, extend=True)
    assert not any("baseline" in it for it in later.warnings)
    gain = off_centre(later.best) - off_centre(today)
    assert later.gains["difference"][0] == pytest.approx(gain, abs=0.2)


def test_a_search_whose_designs_all_fail_in_the_end_says_so():
    def simulate(design, rep):
        calls.append(design)
        return bowl().simulate(design, rep) if len(calls) < 30 else None

    calls = []
    with pytest.raises(sba.RunError, match="failed on all the"):
        drive(bowl(simulate=simulate, on_failure="infeasible"), 30).result()


def test_a_changed_space_or_question_is_refused(tmp_path):
    def problem(most=9, where=lambda d: d["n"] > 1, goal="min"):
        space = sba.Space(n=range(most), where=where)
        return bowl(designs=space, simulate=lambda it, rep: it["n"], goal=goal)

    sba.run(problem(), stages=3, out=tmp_path, **SERIAL)
    for changed in (problem(most=10), problem(goal="max")):
        with pytest.raises(sba.ProblemError, match="A search keeps its space and its question"):
            sba.resume(tmp_path, changed, more=1, extend=True)
    with pytest.raises(sba.ProblemError, match=r"has changed since .*: designs"):
        sba.resume(tmp_path, problem(where=lambda d: d["n"] > 0), more=1)


def test_a_deadline_leaves_time_to_confirm(monkeypatch):
    clock = [time.time()]

    def simulate(design, rep):
        clock[0] += 60
        return bowl().simulate(design, rep)

    monkeypatch.setattr(time, "time", lambda: clock[0])
    result = sba.run(bowl(simulate=simulate), stages=10**5, deadline="5h", **SERIAL)
    assert result.status == "deadline"
    assert result.search["stages"] >= 10
    assert result.search["fresh"] >= 10


def test_options_come_back_as_they_were_given_and_a_simulator_cannot_spoil_them(tmp_path):
    def simulate(design, rep):
        design["plan"].append(9)
        return design.pop("rule")(design["plan"][:-1]) + rep.rng.normal(0, 0.1)

    space = sba.Space(rule=[max, min, sum], plan=[[4, 5], [1, 7]])
    problem = bowl(designs=space, simulate=simulate, names=lambda it: f"{it['rule'].__name__}!")
    result = sba.run(problem, stages=3, out=tmp_path, **SERIAL)
    assert result.best == {"rule": min, "plan": [1, 7]}
    assert sba.load(tmp_path).best == {"rule": "min", "plan": [1, 7]}
    assert verdict.sentences(result.summary)[0].startswith("Choose min!")


def test_a_separate_program_is_searched():
    program = "import sys; print(abs(float(sys.argv[1]) - 3))"
    command = sba.Command([sys.executable, "-S", "-c", program, "{design.n}"])
    problem = bowl(designs=sba.Space(n=range(6)), simulate=command, deterministic=True)
    assert sba.check(problem).designs[0]["label"].startswith("{'n': ")
    assert sba.run(problem, stages=2, **SERIAL).best == {"n": 3}


def test_a_budget_in_seconds_buys_what_the_measured_times_allow(monkeypatch):
    clock = [0.0]

    def simulate(design, rep):
        clock[0] += 3
        return bowl().simulate(design, rep)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    problem = bowl(simulate=simulate, simulation_cost="seconds", simulation_budget=60)
    assert 195 <= drive(problem, 10).result().designs["replications"].sum() <= 200


def test_check_names_the_designs_that_would_be_infeasible():
    checkup = sba.check(fragile())
    assert any("would take this design as infeasible" in line for line in checkup.warnings)
    assert all(np.isfinite(row["outputs"]).all() for row in checkup.designs)


def test_the_report_and_the_export_show_the_search(kept, tmp_path):
    folder, result = kept
    page = sba.report(folder, tmp_path / "page.html").read_text()
    assert "Is it still improving?" in page
    assert set(re.findall(r"How does the mean change with (\w+)", page)) == set(result.best)
    assert "&lt;b&gt;no" in page
    assert "<b>no" not in page
    (line, _) = sba.plots.effect(result, "reorder").axes[0].lines[1:]
    reorder, change = line.get_data()
    truth = [off_centre(result.best | {"reorder": it}) - off_centre(result.best) for it in reorder]
    assert change == pytest.approx(truth, abs=0.25)
    tried, leader, *_ = sba.plots.progress(folder).axes[0].lines
    assert list(tried.get_ydata()) == list(result.designs["mean"])
    assert leader.get_ydata()[-1] == result.designs["mean"][result.summary["best_index"]]
    sba.export(folder, tmp_path / "tables")
    for name in ("designs", "effects", "failures"):
        assert len(pd.read_csv(tmp_path / "tables" / f"{name}.csv")) == len(getattr(result, name))
    sba.export(folder, tmp_path / "tables.xlsx")
    with pytest.raises(sba.ProblemError, match="needs a run whose designs were a Space"):
        sba.plots.progress(sba.run("quadratic", stages=0, engine="serial"))


def test_a_study_scores_each_search_against_the_truth(tmp_path):
    def truth(design):
        return (design["stock"] - 5) ** 2

    problem = stock_space(best={"stock": 5}, true_means=truth, indifference=0.1, stages=5)
    study = sba.study(problem, procedures="sba-paired,equal", reps=3, engine="serial", out=tmp_path)
    losses = study.choices["best"].map(truth)
    assert list(study.choices["correct"]) == list(losses <= 0.1)
    by_procedure = losses.groupby(study.choices["procedure"], sort=False).mean()
    assert list(study.final["eoc"]) == pytest.approx(list(by_procedure))
    assert sba.report(tmp_path).exists()
    with pytest.raises(sba.ProblemError, match="a study of a Space needs best"):
        sba.study(replace(problem, best=None), procedures="equal", reps=1, engine="serial")


def test_a_study_counts_a_choice_that_breaks_a_limit_as_wrong():
    problem = bowl(
        designs=sba.Space(n=range(9)),
        simulate=lambda it, rep: {"pay": it["n"], "wait": 8 - it["n"] + rep.rng.normal(0, 0.01)},
        goal={"pay": "min"},
        constraints={"wait": sba.AtMost(4.5)},
        best={"n": 5},
        stages=4,
    )

    def correct(shift, **more):
        means = lambda it: {"pay": it["n"], "wait": 8 - it["n"] + shift}  # noqa: E731
        known = replace(problem, true_means=means, **more)
        return sba.study(known, procedures="equal", reps=1, engine="serial").choices["correct"][0]

    assert correct(0, best={"n": 4})
    assert not correct(1)
    with pytest.raises(sba.ProblemError, match="by true_means it breaks a limit"):
        correct(2)


def test_the_command_line_takes_a_proposer_from_a_file(tmp_path):
    (tmp_path / "p.py").write_text("""
import sba_ray as sba

class Evens(sba.Proposer):
    def propose(self, state, count):
        return [{"n": n} for n in range(0, 2 * count, 2)]

problem = sba.Problem(
    designs=sba.Space(n=range(30)),
    simulate=lambda design, rep: abs(design["n"] - 4.9) + rep.rng.normal(),
    goal="min",
    simulation_budget=12,
)
""")
    words = "--procedure", "p.py:Evens", "--engine=serial", "--stages=3", "--out=run"
    assert cli("run", "p.py", *words, cwd=tmp_path).stdout.startswith("Choose n 4.")
    assert (
        json.loads(cli("resume", "run", "--more=2", "--json", cwd=tmp_path).stdout)["stages"] == 5
    )


def test_a_stored_search_opens_and_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/version-4-space", tmp_path, dirs_exist_ok=True)
    stored = sba.load(tmp_path / "run")
    again = sba.resume(tmp_path / "run", tmp_path / "problem.py", more=19)
    assert list(again.designs["design"][: len(stored.designs)]) == list(stored.designs["design"])
    assert again.failures[: len(stored.failures)].equals(stored.failures)
    assert len(stored.failures) > 0
    assert again.summary["alternative"]["design"] != again.summary["best_index"]
    assert sba.StudyResult(tmp_path / "study").reps == 2
