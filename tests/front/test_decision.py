"""Safe limits, chances, the expected loss, a baseline, and another question from the same run."""

import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Steady, cli, command, drive, eventually, everything

import sba_ray as sba
from sba_ray.model.result import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
JOBS = stats.norm(10, 3).ppf((np.random.default_rng(0).permutation(100) + 0.5) / 100)


def shift(design, rep):
    staff = design["staff"]
    return {"pay": 100 * staff, "wait": rep.draw("job", 1000).mean() / staff, "idle": staff - 8}


def staffing(limit=None, **changes):
    """The wait of n staff is 10 / n, give or take 0.3 / n."""
    settings = {
        "designs": sba.grid(staff=[18, 19, 20, 21, 22, 30]),
        "simulate": shift,
        "goal": {"pay": "min"},
        "constraints": {"wait": limit or sba.AtMost(0.51)},
        "inputs": {"job": sba.Input(sba.Normal(), history=JOBS)},
        "units": {"pay": "EUR", "wait": "hours"},
        "simulation_budget": 24,
    }
    return sba.Problem(**settings | changes)


def said(result):
    return " ".join(verdict.sentences(result.summary))


def test_each_designs_chances_and_the_loss_are_those_of_the_datas_error():
    result = drive(staffing(), 6, procedure=Steady).result()
    staff = result.designs["staff"].to_numpy()
    keeps = stats.norm.cdf((0.51 * staff - 10) / 0.3)
    answers = np.diff(keeps, prepend=0)
    assert result.designs["feasible_chance"].tolist() == pytest.approx(keeps, abs=0.03)
    assert result.designs["chance"].tolist() == pytest.approx(answers, abs=0.04)
    assert result.expected_loss == pytest.approx(answers @ (100 * abs(staff - 20)), rel=0.15)
    assert "The safe fallback is staff 21" in said(result)
    assert "worse in pay by 100 EUR." in said(result)


def test_a_limit_with_a_chance_takes_the_best_design_that_is_so_sure():
    picks = [drive(staffing(sba.AtMost(0.51, chance=it)), 6).result() for it in (0.6, 0.9, 0.999)]
    assert [it.best["staff"] for it in picks] == [20, 21, 22]
    assert "staff 20 might do, and would be better in pay by 100 EUR, but is only 7" in said(
        picks[1]
    )
    none = drive(staffing(sba.AtMost(0.34, chance=0.9)), 3).result()
    assert (none.best, none.expected_loss) == (None, None)
    assert said(none).startswith("No design is sure enough to keep the limits.")
    assert "staff 30 might do" in said(none)


def tie(**changes):
    """The gap is 0.1, give or take 0.3 from the data."""
    settings = {
        "simulate": lambda design, rep: design * (rep.draw("job", 1000).mean() - 9.9),
        "inputs": {"job": sba.Input(sba.Normal(), history=JOBS)},
    }
    return sba.Problem(designs=[0, 1], goal="min", simulation_budget=20, **settings | changes)


def test_the_loss_of_a_near_tie_and_what_more_data_is_worth():
    bought = {"job": sba.Input(sba.Normal(), sba.Table(JOBS), budget="timing")}
    result = drive(tie(inputs=bought, budgets={"timing": 18}), 5).result()

    def shortfall(z):
        return stats.norm.pdf(z) - z * stats.norm.sf(z)

    now, learnt = 0.3 * shortfall(1 / 3), (90 / 190) ** 0.5
    assert result.expected_loss == pytest.approx(now, rel=0.25)
    after = result.budgets.set_index("budget")["loss_if_doubled"] / result.expected_loss
    assert after["timing"] == pytest.approx(
        1 - 0.3 * learnt * shortfall(1 / 3 / learnt) / now, abs=0.05
    )
    assert after["simulation"] > 0.95
    assert "more observations of job: that should lower" in said(result)


def test_a_run_stops_on_the_loss_though_the_confidence_is_low(tmp_path):
    def jobs(n, rng):
        return rng.normal(9.9, 3, n)

    problem = tie(inputs={"job": sba.Input(sba.Normal(), jobs, batch=100)})
    settings = {"seed": 3, "engine": "serial", "loss": 0.025}
    result = sba.run(problem, stages=40, **settings)
    assert (result.status, result.confidence < 0.9) == ("confident", True)
    assert result.expected_loss <= 0.025
    before = sba.run(problem, stages=result.stages - 1, out=tmp_path, **settings)
    assert before.expected_loss > 0.025
    assert sba.resume(tmp_path, problem, stages=40, loss=0.025).stages == result.stages
    with pytest.raises(sba.ProblemError, match="loss needs a single goal"):
        sba.run(staffing(goal={"pay": "min", "wait": "min"}), **settings)


def test_a_beaten_baseline_is_still_measured_and_its_gains_are_everywhere(tmp_path):
    problem = staffing(
        baseline={"staff": 30}, title="Cover <b>", designs=sba.grid(staff=range(12, 31))
    )
    result = sba.run(problem, stages=12, seed=1, engine="serial", out=tmp_path / "run")
    gains, apart = result.gains.set_index("output"), 1 / 20 - 1 / 30
    assert gains.loc["pay", ["difference", "low", "high"]].tolist() == [-1000] * 3
    assert gains.loc["wait", "difference"] == pytest.approx(10 * apart, rel=0.01)
    width = gains.loc["wait", "high"] - gains.loc["wait", "low"]
    assert width == pytest.approx(2 * 1.98 * 0.3 * apart, rel=0.2)
    assert "Against the baseline (staff 30), pay is lower by 1000 EUR." in said(result)
    page = sba.report(tmp_path / "run").read_text()
    assert "Cover &lt;b&gt;" in page
    assert "What it gains" in page
    assert "staff&#39;" not in page + said(result)
    sheets = pd.read_excel(sba.export(result, tmp_path / "a.xlsx"), None, engine="openpyxl")
    assert sheets["gains"]["difference"].tolist() == pytest.approx(gains["difference"].tolist())


def test_a_baseline_keeps_up_where_it_would_rest():
    def counts(**changes):
        def noisy(design, rep):
            return design + rep.rng.normal(size=10)[int(design)]

        settings = {"goal": "min", "simulation_budget": 40, **changes}
        return drive(
            sba.Problem(designs=[1.99, 2, 9], simulate=noisy, **settings), 15
        ).state.simulation.outputs

    assert counts()[-1] < 30
    assert 80 < counts(baseline=9)[-1] < 110


ANOTHER = {
    "goal": {"wait": "min"},
    "measures": {"slow": sba.Quantile("wait", 0.8)},
    "constraints": {"idle": sba.AtMost(14), "slow": sba.AtMost(0.52)},
    "select": 2,
    "indifference": 0.001,
    "baseline": {"staff": 18},
}


def test_another_question_has_the_estimates_of_a_run_that_had_those_outputs(tmp_path):
    first, second = staffing(), staffing(**ANOTHER)
    sba.run(first, stages=3, seed=1, engine="serial", out=tmp_path)
    stored = sba.load_outputs(tmp_path)
    with pytest.raises(sba.ProblemError, match="To ask another question"):
        sba.resume(tmp_path, second, more=0)
    result = sba.resume(tmp_path, second, extend=True, more=0)
    assert sba.load_outputs(tmp_path).equals(stored)

    leading, led = (sba.Selection(it, seed=1, stages=3) for it in (first, second))
    for _ in range(5):
        leading.tell(map(sba.Runner(first).run, leading.ask().jobs))
        led.tell(map(sba.Runner(second).run, led.ask(leading.allocation).jobs))
    assert result.outputs.equals(led.result().outputs)
    assert result.selected == [{"staff": 22}, {"staff": 21}]

    assert sba.resume(tmp_path, second, more=2).stages == 5
    means = sba.load_outputs(tmp_path).query("name == 'pay'").groupby("stage")["output"].min()
    assert (means >= 1800).all()
    assert sba.resume(tmp_path, first, extend=True, more=0).best == {"staff": 20}


def test_it_says_where_the_stored_outputs_are_too_few_and_further_stages_go_there(tmp_path):
    def apart(design, rep):
        noise = rep.rng.normal(size=(2, 4))[:, design]
        return {"a": [0, 0.1, 9, 9][design] + noise[0], "b": [9, 9, 0, 0.1][design] + noise[1]}

    first = sba.Problem(designs=range(4), simulate=apart, goal={"a": "min"}, simulation_budget=30)
    before = sba.run(first, stages=4, seed=1, engine="serial", out=tmp_path).designs["replications"]
    second = replace(first, goal={"b": "min"})
    (warning,) = sba.resume(tmp_path, second, extend=True, more=0).warnings
    assert all(f"{i} ({before[i]} so far)" in warning for i in (2, 3))
    after = sba.resume(tmp_path, second, more=3)
    assert (after.designs["replications"] - before)[2:].sum() > 80
    assert after.warnings == []


def test_a_question_that_the_outputs_cannot_answer_changes_nothing(tmp_path):
    first = sba.run(staffing(), stages=1, seed=1, engine="serial", out=tmp_path)
    with pytest.raises(sba.ProblemError, match="did you mean 'wait'"):
        sba.resume(tmp_path, staffing(goal={"waits": "min"}), extend=True, more=0)
    assert everything(sba.resume(tmp_path, staffing())) == everything(first)


PROBLEM = """
import pathlib, time
import sba_ray as sba

def simulate(design, rep):
    while pathlib.Path({hold!r}).exists():
        time.sleep(0.05)
    return design + (3 - 2 * design) * rep.rng.normal()

problem = sba.Problem(designs=[0, 1], simulate=simulate, simulation_budget=200, {asked})
"""


def test_the_command_line_watches_a_run_and_asks_for_a_quantile_of_its_one_output(tmp_path):
    file, out, hold = tmp_path / "p.py", tmp_path / "run", tmp_path / "hold"
    file.write_text(PROBLEM.format(hold=str(hold), asked='goal="min"'))
    hold.touch()
    words = command("run", file, "--stages", 2, "--seed", 1, "--engine", "serial", "--out", out)
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as run:
        try:
            eventually((out / "journal.jsonl").exists)
            watcher, page = subprocess.Popen(command("report", out, "--watch")), out / "report.html"
            eventually(lambda: page.exists() and 'http-equiv="refresh"' in page.read_text())
        finally:
            hold.unlink()
        assert run.communicate()[0].startswith("Choose 0.")
    assert watcher.wait(120) == 0
    assert "Choose 0." in page.read_text()
    assert 'http-equiv="refresh"' not in page.read_text()
    asked = 'goal={"high": "min"}, measures={"high": sba.Quantile("output", 0.9)}'
    file.write_text(PROBLEM.format(hold=str(hold), asked=asked))
    assert cli("resume", out, "--extend", "--more", 0).stdout.startswith("Choose 1.")
    assert cli("resume", out, "--more", 9, "--loss", 0.01).stdout.count("loss asked for") == 1
