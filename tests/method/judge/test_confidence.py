import calibration
import known_prior
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Steady, drive, everything, kiosk, shop

import sba_ray as sba
from sba_ray.method.estimate import shrinkage
from sba_ray.method.judge import confidence


def duel(gap, noise, indifference=0.0):
    """Design 1 trails by x − 5 + gap, where x has been seen 400 times with a mean of just 5."""
    data = sba.Input(
        sba.Normal(),
        lambda n, rng: rng.permutation([3, 7] * (n // 2)),
        budget="data",
        as_given=True,
    )
    return sba.Problem(
        designs=[0, 1],
        simulate=lambda d, rep: (
            d * (rep.draw("x") - 5 + gap + noise * rep.rng.normal(size=rep.count))
        ),
        vectorized=True,
        goal="min",
        inputs={"x": data},
        budgets={"data": 396},
        simulation_budget=4000,
        initial_observations=4,
        indifference=indifference,
    )


def test_an_inputs_error_follows_the_closed_form():
    result = drive(duel(0.15, 0), 1, procedure=Steady).result()
    assert result.designs[["gap", "low", "high"]].iloc[1].tolist() == pytest.approx(
        0.15 + np.array([0, -1, 1]) * 1.966 * 2 / 20, abs=0.005
    )
    assert result.contenders == [0, 1]
    assert result.uncertainty["share"].tolist() == pytest.approx([0, 1], abs=0.01)
    # A flat prior would give Φ(1.5). Ours allows that the designs may be much alike.
    assert 0.75 < result.confidence < stats.norm.cdf(1.5)
    simulation, data = result.budgets["confidence_if_doubled"]
    assert simulation == pytest.approx(result.confidence, abs=0.003)
    assert data > result.confidence + 0.005


def test_noise_makes_simulation_the_thing_to_buy():
    result = drive(duel(0.5, 30), 1, procedure=Steady).result()
    assert result.uncertainty["share"][0] > 0.9
    simulation, data = result.budgets["confidence_if_doubled"]
    assert simulation > data + 0.01


def test_the_forecast_for_a_dead_heat_is_three_in_four():
    """Doubling the data reveals half of the variance: 1/2 + arcsin(√½)/π."""
    result = drive(duel(0, 0), 1, procedure=Steady).result()
    assert result.confidence == pytest.approx(0.5, abs=0.03)
    assert result.budgets["confidence_if_doubled"][1] == pytest.approx(0.75, abs=0.03)


def test_indifference_makes_a_near_tie_correct():
    assert drive(duel(0, 0, indifference=0.4), 1, procedure=Steady).result().confidence > 0.995


@pytest.mark.parametrize("drawn", [4, 2])
def test_shrinkage_gives_the_normal_posterior(monkeypatch, drawn):
    """Whether all four designs are drawn, or two of them only inform the others."""
    monkeypatch.setattr(shrinkage, "_SPREADS", np.ones(1))
    monkeypatch.setattr(shrinkage, "_ALIGNMENTS", np.array([0.0, 2.0]))
    rng, means, own = np.random.default_rng(0), np.array([3.0, 2, 0, 1]), np.array([1, 2, 0.5, 3])
    inputs, controls = np.array([[0.0, 1, 2, -1]]).T, np.array([[0.0, 1, 1, 0.5]]).T
    prior = shrinkage.Prior(means, shrinkage.Errors(inputs, controls, own), 0, 1.0)
    common = list(rng.standard_normal((2, 200_000, 1)))
    draws = (
        means
        + common[0] @ inputs.T
        + common[1] @ controls.T
        + rng.normal(0, own**0.5, (200_000, 4))
    )
    draws = prior.conditioned(draws[:, :drawn], common, np.arange(drawn), rng)

    noise = np.diag(own) + inputs @ inputs.T + controls @ controls.T
    tau = means.var(ddof=1) + (noise.diagonal()[1:].min() + own[0]) / 2
    before = tau * np.eye(4) + 4 * inputs @ inputs.T + 1e7
    after = np.linalg.inv(np.linalg.inv(before) + np.linalg.inv(noise))
    gap, expected = np.array([1, -1, 0, 0]), after @ np.linalg.solve(noise, means)
    assert (draws[:, 0] - draws[:, 1]).mean() == pytest.approx(gap @ expected, abs=0.02)
    assert (draws[:, 0] - draws[:, 1]).var() == pytest.approx(gap @ after @ gap, rel=0.02)


@pytest.mark.parametrize("designs", [1000, 4000])
def test_many_designs_claim_about_the_exact_posterior(designs):
    runs = pd.DataFrame(known_prior.claimed_and_exact(designs, seed) for seed in range(12))
    assert runs["claimed"].mean() == pytest.approx(runs["exact"].mean(), abs=0.1)


def test_designs_that_are_not_drawn_still_count_against_the_choice(monkeypatch):
    def simulate(name, rep):
        d = int(name)
        return (d > 0) * 0.4 + 9 * (d > 30) + rep.rng.normal(size=(rep.count, 45))[:, d]

    settings = {"goal": "min", "simulation_budget": 1, "initial_replications": 50}
    selection = drive(
        sba.Problem(designs=map(str, range(45)), simulate=simulate, vectorized=True, **settings), 0
    )
    everyone = selection.result().confidence
    monkeypatch.setattr(confidence, "_MOST_DESIGNS", 3)
    assert selection.result().confidence == pytest.approx(everyone, abs=0.08)


def test_neither_the_order_nor_an_idle_limit_moves_the_confidence():
    """The outputs depend on the design and the stream alone, so all three have the same."""

    def simulate(d, rep):
        return {"y": 0.02 * (d - 4) ** 2 + rep.rng.normal(size=(rep.count, 10))[:, d], "size": d}

    settings = {"goal": {"y": "min"}, "simulation_budget": 1, "initial_replications": 60}
    questions = [
        {"designs": range(10)},
        {"designs": [3, 7, 0, 9, 5, 1, 8, 4, 2, 6]},
        {"designs": range(10), "constraints": {"size": sba.AtMost(99)}},
    ]
    problems = (
        sba.Problem(simulate=simulate, vectorized=True, **settings, **it) for it in questions
    )
    usual, *others = (drive(problem, 0).result().confidence for problem in problems)
    assert 0.15 < usual < 0.85
    assert others == pytest.approx([usual] * 2, abs=0.025)


def test_claims_come_true_on_random_problems(monkeypatch):
    monkeypatch.setattr(calibration, "TARGETS", ())
    monkeypatch.setattr(calibration, "STAGES", 3)
    runs = calibration.measure(range(50_000, 50_250))
    for _, half in runs.groupby(runs["claimed"] > 0.8):
        assert half["correct"].mean() == pytest.approx(half["claimed"].mean(), abs=0.1)
    assert runs["covered"].mean() > 0.92


@pytest.mark.parametrize("lookahead", [0, 2])
def test_a_run_stops_at_the_confidence_asked_for(tmp_path, lookahead):
    options = {"seed": 2, "engine": "serial", "lookahead": lookahead}
    result = sba.run(shop(), stages=5000, confidence=0.9, out=tmp_path, **options)
    assert result.status == "confident"
    assert result.confidence >= 0.9
    assert everything(sba.resume(tmp_path, shop())) == everything(result)
    assert everything(sba.run(shop(), stages=result.stages, **options)) == everything(result)
    assert sba.resume(tmp_path, shop(), more=1).stages == result.stages + 1


def test_a_stop_with_look_ahead_goes_by_the_stages_that_were_still_under_way():
    problem = kiosk(
        designs=[0, 1],
        simulate=lambda d, rep: 0.2 * d + rep.rng.normal(size=2)[d],
        best=None,
        simulation_budget=8,
    )
    options = {"confidence": 0.7, "lookahead": 3, "stages": 200, "engine": "serial"}
    assert min(sba.run(problem, seed=seed, **options).confidence for seed in range(15)) >= 0.7


def test_a_notebook_shows_names_as_text():
    names = ["<b>x</b>", "y"]
    page = (
        drive(shop(designs=names, best=None, simulate=lambda d, rep: -len(d)), 1)
        .result()
        ._repr_html_()
    )
    assert "Choose &lt;b&gt;x&lt;/b&gt;." in page
    assert "<b>" not in page
