"""The verdict that a manager reads, and the digits that it shows."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import bowl, depot, drive, kiosk, shop, stock_space

import sba_ray as sba
from sba_ray.model.result import wording


def limited():
    def simulate(design, rep):
        return {
            "cost": 7 * design["stock"],
            "short": (rep.draw("demand", 50) - design["stock"]).clip(0).mean(),
        }

    asked = {"goal": {"cost": "min"}, "constraints": {"short": sba.AtMost(1)}}
    problem = stock_space(simulate=simulate, units={"stock": "tonnes", "cost": "EUR"}, **asked)
    return replace(problem, inputs={"demand": problem.inputs["demand"]})


PROBLEMS = {
    "list": shop(),
    "settled": kiosk(),
    "baseline": depot(baseline={"vans": 4, "docks": 3}),
    "several": depot(select=3),
    "pareto": depot(goal={"cost": "min", "wait": "min"}),
    "none": depot(constraints={"wait": sba.AtMost(1)}),
    "search": bowl(),
    "search under a limit": limited(),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_the_choice_and_at_most_four_short_lines(name):
    choice, *lines = str(drive(PROBLEMS[name], 6).result()).splitlines()
    assert choice.startswith(("Choose", "No design"))
    assert 2 <= len(lines) <= 4
    assert max(map(len, lines)) <= 130
    assert not re.search(r"\de-\d", " ".join(lines))


@pytest.mark.parametrize(
    ("figures", "shown"),
    [
        ((3167.7, 3015, 3320), "3,170"),
        ((3167.7, 2500, 3800), "3,200"),
        ((0.123456, 0.1231, 0.1239), "0.1235"),
        ((-0.004, -0.5, 0.5), "0.0"),
        ((4500.25, 4500.25, 4500.25), "4500.25"),
        ((1.23456e-9, 1.2e-9, 1.3e-9), "1.23e-09"),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_supports(figures, shown):
    assert wording.rounded(*figures) == shown


def test_a_factor_has_its_unit_and_no_digit_that_does_not_matter():
    result = drive(limited(), 10).result()
    shown = re.match(r"Choose stock ([\d.]+) tonnes\.", str(result))[1]
    assert len(shown) < len(str(result.best["stock"]))
    assert 7 * abs(float(shown) - result.best["stock"]) < result.expected_loss / 4
    assert str(drive(kiosk(units={"design": "crates"}), 1).result()).startswith("Choose 8 crates.")


def test_history_and_progress_show_the_confidence_and_the_loss(capsys):
    result = sba.run(shop(), stages=4, seed=1, engine="serial", progress=True)
    last = wording.percent(result.confidence), wording.roughly(result.expected_loss)
    assert "stage 4/4, confidence {}, loss {}, leader".format(*last) in capsys.readouterr().err
    found = result.history[["confidence", "expected_loss"]].to_numpy()
    assert found[-1].tolist() == [result.confidence, result.expected_loss]
    selection, runner, earlier = sba.Selection(shop(), seed=1, stages=4), sba.Runner(shop()), []
    for stage in range(-1, 4):
        selection.tell(map(runner.run, selection.ask().jobs))
        if stage >= 0:
            earlier.append([(then := selection.result()).confidence, then.expected_loss])
    assert found[:-1] == pytest.approx(np.array(earlier), abs=0.06, rel=0.25)


def test_the_last_progress_line_leaves_out_a_loss_that_the_verdict_does(capsys):
    def simulate(design, rep):
        return design + rep.rng.normal()

    plain = sba.Problem(designs=[0, 9], simulate=simulate, goal="min", simulation_budget=40)
    result = sba.run(plain, stages=4, seed=1, engine="serial", progress=True)
    assert result.expected_loss is not None
    assert "loss" not in str(result)
    assert re.search(r"stage 4/4, confidence [^,]+, leader 0", capsys.readouterr().err)


def test_a_loss_of_next_to_nothing_does_not_stand_beside_a_doubt():
    with pytest.warns(sba.SbaWarning, match="rare event"):
        result = sba.run(kiosk(), stages=6, seed=1, engine="serial", progress=True)
    assert 0 < result.expected_loss < 1e-9
    assert "expected loss" not in str(result)
    assert "whether a rare event is still to come" in str(result)
