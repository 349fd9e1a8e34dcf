"""Scenarios and break-evens."""

import json
import math
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import bowl, cli, depot, everything, shop

import sba_ray as sba

KNOWN = sba.Published(mean=10, sd=1, n=100)


def target(**changes):
    """The cost of a level is its distance from the mean demand, 10 ± 0.1, squared."""
    settings = {
        "designs": [8, 10, 12, 14],
        "simulate": lambda level, rep: (level - rep.draw("demand", 2000).mean()) ** 2,
        "goal": "min",
        "inputs": {"demand": sba.Input(sba.Normal(), history=KNOWN)},
        "simulation_budget": 20,
    }
    return sba.Problem(**settings | changes)


def together(cases, **options):
    return sba.scenarios(cases, **{"stages": 3, "seed": 1, "engine": "serial"} | options)


def whole(cases):
    return {name: everything(result) for name, result in cases.items()}


def test_regret_and_the_robust_design_are_those_of_the_closed_form():
    factors = {"today": 1, "busier": 1.15, "boom": 1.4}
    cases = together({name: target().scaled(demand=it) for name, it in factors.items()})
    assert cases.choices["best"].tolist() == [cases[it].best for it in factors] == [10, 12, 14]
    costs = (np.array([8, 10, 12, 14]) - 10 * np.array([*factors.values()])[:, None]) ** 2
    truth, regret = (costs - costs.min(axis=1, keepdims=True)).ravel(), cases.regret
    assert regret["loss"].to_numpy() == pytest.approx(truth, abs=0.3)
    assert ((regret["low"] <= truth) & (truth <= regret["high"])).all()
    assert cases.robust == 12
    assert str(cases).startswith("If one design must serve every case, choose 12.\nAt worst, in ")


def test_a_design_that_breaks_a_limit_in_any_case_is_not_robust():
    cases = together({"today": depot(), "busier": depot().scaled(orders=1.45)})
    assert cases["today"].best["vans"] < cases.robust["vans"] == 4
    assert np.isinf(cases.regret.query("case == 'busier'")["loss"]).sum() >= 6


def test_cases_may_be_any_problems():
    purse = target(purse=150, simulation_budget=None)
    cases = together({"a list": shop(), "a space": bowl(), "a purse": purse}, stages=6)
    assert (cases.robust, len(cases.regret), cases.status) == (None, 0, "finished")
    alone = sba.run(bowl(), stages=6, seed=1, engine="serial")
    assert everything(cases["a space"]) == everything(alone)
    assert 140 < cases["a purse"].budgets["spent"].sum() <= 150


def noisy(gap):
    simulate = lambda design, rep: rep.rng.normal([0, gap, 9], 1)[design]  # noqa: E731
    return sba.Problem(designs=range(3), simulate=simulate, goal="min", simulation_budget=30)


def test_simulation_goes_to_the_case_that_is_least_settled():
    cases = together({"clear": noisy(8), "close": noisy(0.02), "plain": noisy(5)}, stages=5)
    clear, close, plain = cases.choices["replications"] - 30
    assert max(clear, plain) <= 15
    assert 1.5 * 150 < close <= 3 * 150 + 5


def surveyed(paid):
    def survey(n, rng):
        paid["observations"] += n
        return rng.normal(10, 1, n)

    inputs = {"demand": sba.Input(sba.Normal(), survey, budget="survey")}
    today = target(inputs=inputs, budgets={"survey": 20})
    richer = replace(today, budgets={"survey": 30})
    return {"today": today, "busier": today.scaled(demand=1.1), "richer": richer}


def test_what_ifs_buy_their_data_once_and_share_their_random_numbers(tmp_path):
    paid = Counter()
    cases = together(surveyed(paid), out=tmp_path)
    assert paid["observations"] == 10 + 3 * 30
    seen = [sba.load_observations(it)["value"].tolist() for it in cases.folders.values()]
    assert seen[0] == seen[1] == seen[2][:70]
    assert len({*seen[2]}) == 100
    today, _, richer = (sba.load_outputs(it).query("stage == 0") for it in cases.folders.values())
    assert today["output"].tolist() == richer["output"].tolist()


def failing(after, calls):
    def simulate(level, rep):
        calls["made"] += 1
        if calls["made"] > after[0]:
            raise ValueError("out of licences")
        return rep.rng.normal([0, 0.1, 0.1], 1)[level]

    return replace(noisy(0), simulate=simulate)


def test_a_case_that_fails_loses_nothing_of_the_others(tmp_path):
    after, calls = [40], Counter()
    problems = {"good": noisy(0.1), "bad": failing(after, calls)}
    problems["worse"] = replace(noisy(0.1), setup=lambda: 1 / 0)
    with pytest.warns(sba.SbaWarning, match="case 'bad' failed: .*out of licences"):
        cases = together(problems, out=tmp_path)
    assert cases.choices["status"].tolist() == ["finished", "failed", "failed"]
    assert (cases.robust, cases["good"].stages, cases.status) == (None, 3, "stopped")
    with pytest.raises(sba.RunError, match="setup failed"):
        cases["worse"]
    assert "out of licences" in sba.report(tmp_path).read_text()
    after[0], problems["worse"] = math.inf, noisy(0.1)
    again = sba.resume(tmp_path, problems, accept_changes=True)
    assert (again.status, again.failures, again.robust is None) == ("finished", {}, False)
    assert everything(again["good"]) == everything(cases["good"])


def test_a_failure_with_nothing_to_lose_leaves_no_folder():
    broken = target(inputs={}, simulate=lambda design, rep: 1 / 0)
    with pytest.raises(sba.RunError, match="every case failed") as raised:
        together({"a": broken, "b": broken})
    assert "To go on" not in str(raised.value)
    assert not list(Path(tempfile.gettempdir()).glob("sba-scenarios-*"))


@pytest.mark.parametrize("calls", [5, 130, 200])
def test_scenarios_that_are_interrupted_resume_to_the_same_result(tmp_path, calls):
    left, paid = [math.inf], Counter()

    def simulate(level, rep):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return (level - rep.draw("demand", 3).mean() - 0.8) ** 2 + rep.rng.normal(0, 3, 15)[level]

    problems = {name: replace(it, simulate=simulate) for name, it in surveyed(paid).items()}
    undisturbed, left[0] = together(problems), calls
    with pytest.raises(KeyboardInterrupt):
        together(problems, out=tmp_path)
    assert sba.load(tmp_path).status == "stopped"
    assert whole(sba.resume(tmp_path, problems, accept_changes=True)) == whole(undisturbed)
    assert paid["observations"] == 2 * 100


def test_changes_and_faults_are_refused(tmp_path):
    cases = {"a": target(), "b": target().scaled(demand=2)}
    folder = together(cases, stages=0, out=tmp_path).folders["a"]
    for call, words in [
        (lambda: together(cases, out=tmp_path), "never overwritten"),
        (lambda: sba.resume(tmp_path, cases | {"b": target()}), "scales was"),
        (lambda: sba.resume(tmp_path, {"a": target()}), "holds the cases"),
        (lambda: sba.resume(folder, target()), "one of several scenarios"),
        (lambda: together([target()]), "dict of names and problems"),
        (lambda: together({"a": depot()}, procedure="sba"), "case 'a': procedure sba"),
        (lambda: sba.backtest(cases["b"], engine="serial"), "was not scaled"),
    ]:
        with pytest.raises(sba.ProblemError, match=words):
            call()


FILE = """
import sba_ray as sba

today = sba.Problem(
    designs=[8, 10, 12, 14],
    simulate=lambda level, rep: (level - rep.draw("demand", 50).mean()) ** 2 * rep.context,
    setup=lambda: 2,
    goal="min",
    inputs={"demand": sba.Input(sba.Empirical(), lambda n, rng: rng.normal(10, 1, n), batch=9)},
    simulation_budget=20,
)
scenarios = {"=today": today, "<b>busier</b>": today.scaled(demand=1.2)}
"""


def test_a_file_of_scenarios_runs_on_ray_as_it_does_here(tmp_path):
    (file := tmp_path / "cases.py").write_text(FILE)
    out = tmp_path / "out"
    done = cli("scenarios", file, "--stages", 2, "--seed", 1, "--out", out, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == json.loads(json.dumps(together(file, stages=2).to_dict()))
    longer = sba.resume(out, more=1, engine="serial")
    assert longer.choices["stages"].tolist() == [3, 3]
    page = sba.report(out).read_text()
    assert ("&lt;b&gt;busier" in page, "<b>busier" in page) == (True, False)
    book = openpyxl.load_workbook(sba.export(out, tmp_path / "cases.xlsx"))
    assert book.sheetnames == ["verdict", "choices", "regret", "outputs"]
    assert {cell.data_type for cell in book["choices"]["A"]} == {"s"}
    said = cli("break-even", longer.folders["<b>busier</b>"], "demand", "--engine", "ray").stdout
    assert [line.split()[-3] for line in said.splitlines()[:2]] == ["10", "14"]


def break_even(problem, folder, input="demand"):
    sba.run(problem, stages=2, seed=1, engine="serial", out=folder)
    before = (folder / "journal.jsonl").read_bytes()
    table = sba.break_even(folder, input, problem)
    assert (folder / "journal.jsonl").read_bytes() == before
    return table


def test_a_break_even_has_the_error_of_the_data(tmp_path):
    table = break_even(target(), tmp_path)
    assert table["factor"].tolist() == pytest.approx([0.9, 1.1], abs=0.005)
    assert (table["high"] / table["low"]).tolist() == pytest.approx([1.04] * 2, abs=0.012)
    assert (table["design"].tolist(), table["breaks_limit"].any()) == ([8, 12], False)


def test_indifference_widens_it(tmp_path):
    """(10 − d)² − (12 − d)² is 2 at d = 11.5."""
    table = break_even(target(indifference=2), tmp_path)
    assert table["factor"].tolist() == pytest.approx([0.85, 1.15], abs=0.005)


def test_it_finds_where_a_limit_breaks_and_where_a_cheaper_design_will_do(tmp_path):
    def simulate(staff, rep):
        return {"cost": staff, "load": rep.params["demand"]["mean"] / staff}

    asked = {"goal": {"cost": "min"}, "constraints": {"load": sba.AtMost(0.9)}}
    table = break_even(target(simulate=simulate, **asked), tmp_path)
    assert table["factor"].tolist() == pytest.approx([0.9, 1.08], abs=0.005)
    assert table[["design", "breaks_limit"]].to_numpy().tolist() == [[10, False], [14, True]]


def test_a_side_with_no_change_has_no_factor(tmp_path):
    def simulate(level, rep):
        if (demand := rep.draw("demand", 2000).mean()) < 3:
            raise ValueError("too quiet")
        return (level - demand) ** 2

    with pytest.warns(sba.SbaWarning, match="at the factor 0.2, .*too quiet"):
        table = break_even(target(designs=[10, 50], simulate=simulate), tmp_path)
    assert np.isnan(table["factor"][0])
    assert [table["high"][0], table["factor"][1]] == pytest.approx([0.4, 3], rel=0.01)


def test_a_break_even_needs_one_choice_and_the_same_problem(tmp_path):
    sba.run(depot(select=2), stages=0, engine="serial", out=tmp_path)
    for input, problem, words in [
        ("order", depot(select=2), "did you mean"),
        ("orders", depot(select=2), "one choice"),
        ("orders", depot(), "has changed"),
    ]:
        with pytest.raises(sba.ProblemError, match=words):
            sba.break_even(tmp_path, input, problem)
