import calibration
import numpy as np
import pytest
from scipy import stats
from support import drive, everything, shop

import sba_ray as sba
from sba_ray.method.judge import shrinkage


def duel(gap, noise, indifference=0.0):
    """Design 1 trails by x − 5 + gap, where x has been seen 400 times with a mean of just 5."""
    data = sba.Input(sba.Normal(), lambda n, rng: [3, 7] * (n // 2), budget="data")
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


def test_input_doubt_follows_the_closed_form():
    result = drive(duel(0.15, 0), 1).result()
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
    result = drive(duel(0.5, 30), 1).result()
    assert result.uncertainty["share"][0] > 0.9
    simulation, data = result.budgets["confidence_if_doubled"]
    assert simulation > data + 0.01


def test_the_forecast_for_a_dead_heat_is_three_in_four():
    """Doubling the data reveals half of the variance: 1/2 + arcsin(√½)/π."""
    result = drive(duel(0, 0), 1).result()
    assert result.confidence == pytest.approx(0.5, abs=0.03)
    assert result.budgets["confidence_if_doubled"][1] == pytest.approx(0.75, abs=0.03)


def test_indifference_makes_a_near_tie_correct():
    assert drive(duel(0, 0, indifference=0.4), 1).result().confidence > 0.995


def test_shrinkage_gives_the_normal_posterior(monkeypatch):
    monkeypatch.setattr(shrinkage, "_SPREADS", np.ones(1))
    monkeypatch.setattr(shrinkage, "_REACHES", {0.0: 1.0})
    rng, gaps, noise = np.random.default_rng(0), np.array([1.0, 3.0]), np.array([[2, 1], [1, 6.0]])
    draws = rng.multivariate_normal(gaps, noise, 100_000)
    draws = shrinkage.shrunk(draws, gaps, noise, np.arange(3) / 3, rng)
    prior = (5 + 2) * np.array([[1, 0.5], [0.5, 1]])
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.linalg.inv(noise))
    assert draws.mean(axis=0) == pytest.approx(posterior @ np.linalg.solve(noise, gaps), abs=0.02)
    assert np.cov(draws.T) == pytest.approx(posterior, abs=0.05)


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


def test_a_notebook_shows_names_as_text():
    names = ["<b>x</b>", "y"]
    page = (
        drive(shop(designs=names, best=None, simulate=lambda d, rep: -len(d)), 1)
        .result()
        ._repr_html_()
    )
    assert "Choose &lt;b&gt;x&lt;/b&gt;." in page
    assert "<b>" not in page
