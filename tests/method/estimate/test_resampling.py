"""A resampled input's estimates, against what its observations give exactly."""

import numpy as np
import pytest
import real_data
from scipy import stats
from support import Steady, as_given, drive

import sba_ray as sba


def contest(data, effect, *, batch=None, draws=1, **settings):
    """Design 1 trails design 0 by the mean effect of an observation, plus 10."""
    if batch:
        input = sba.Input(sba.Empirical(), lambda n, rng, start: data[start:][:n], batch=batch)
    else:
        input = sba.Input(sba.Empirical(), history=data)
    problem = sba.Problem(
        designs=[0, 1],
        simulate=lambda design, rep: design * (10 + effect(rep.draw("x", draws)).mean(axis=1)),
        vectorized=True,
        goal="min",
        inputs={"x": input},
        **{"simulation_budget": 200} | settings,
    )
    return as_given(problem)


def gap(selection):
    rival = selection.result().designs.iloc[1]
    return rival["gap"] - 10, (rival["high"] - rival["gap"]) / 1.96


RNG = np.random.default_rng(0)
EFFECTS = {
    "a bend": (RNG.normal(size=400), lambda x: np.maximum(x - 0.3, 0)),
    "a step": (RNG.normal(size=400), lambda x: 1.0 * (x > 0.3)),
    "a far-off mean": (RNG.normal(1e9, 1, 400), lambda x: x - 1e9),
    "a category": (RNG.choice(list("abcdefgh"), 400), lambda x: 1.0 * (x == "c")),
    "one of many categories": (RNG.integers(300, size=400).astype(str), lambda x: 1.0 * (x < "4")),
    "a row's product": (RNG.normal(size=(400, 2)), lambda x: np.tanh(x[..., 0] * x[..., 1])),
    "no feature's": (RNG.normal(size=(400, 50)), lambda x: np.sign(x[..., 7] * x[..., 31])),
}


@pytest.mark.parametrize("draws", [1, 5])
@pytest.mark.parametrize("name", EFFECTS)
def test_the_interval_is_that_of_a_sample_mean(name, draws):
    data, effect = EFFECTS[name]
    estimate, error = gap(
        drive(contest(data, effect, draws=draws, simulation_budget=500), 60, procedure=Steady)
    )
    assert estimate == pytest.approx(effect(data).mean(), abs=0.5 * stats.sem(effect(data)))
    assert 0.9 < error / stats.sem(effect(data)) < 1.35


@pytest.mark.parametrize("lookahead", [0, 3])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_old_outputs_are_corrected_as_the_sample_grows(columns, lookahead):
    """The first observations are far too high, and the features change five times."""
    data = np.random.default_rng(1).normal(size=(610, *columns))
    data[:10] += 3

    def effect(x):
        return np.maximum(x.sum(axis=-1) if columns else x, 0)

    selection = drive(contest(data, effect, batch=20), 30, lookahead=lookahead)
    exact, plain = effect(data).mean(), -selection.settled().state.averages.means[1] - 10
    assert plain - exact > 2 * stats.sem(effect(data))
    assert gap(selection)[0] == pytest.approx(exact, abs=0.15 * (plain - exact))


def test_a_value_that_comes_late_gets_a_feature_at_once():
    data = np.zeros(310)
    data[-30] = 50
    estimate, error = gap(drive(contest(data, lambda x: x, batch=10, draws=10), 30))
    assert estimate == pytest.approx(50 / 310, rel=0.05)
    assert error >= stats.sem(data)


def test_one_giant_does_not_swamp_the_features():
    data = np.append(np.random.default_rng(2).exponential(size=399), 1e12)
    estimate, error = gap(drive(contest(data, lambda x: x.clip(max=2)), 20))
    assert estimate == pytest.approx(data.clip(max=2).mean(), abs=0.005)
    assert error == pytest.approx(stats.sem(data.clip(max=2)), rel=0.15)


@pytest.mark.parametrize("procedure", ["sba-paired", "sba"])
def test_data_is_bought_where_it_matters(procedure):
    """The gap's deviations are 3 and 1, and so should the purchases be."""
    input = sba.Input(sba.Empirical(), lambda n, rng: rng.normal(size=n), budget="survey")
    problem = sba.Problem(
        designs=[0, 1],
        simulate=lambda d, rep: d * (1 + 3 * rep.draw("much") + rep.draw("little")),
        vectorized=True,
        goal="min",
        inputs={"much": input, "little": input, "none": input},
        budgets={"survey": 20},
        simulation_budget=50,
    )
    much, little, none = drive(problem, 80, procedure=procedure).result().inputs.to_dict("records")
    assert much["observations"] / little["observations"] == pytest.approx(3, rel=0.2)
    assert much["uncertainty"] / little["uncertainty"] == pytest.approx(3, rel=0.25)
    assert none["observations"] < 20


def test_the_interval_allows_for_a_heavy_tail_that_the_sample_has_not_shown():
    truth, plain, ours = np.exp(2.3**2 / 2), [], []
    for data in np.random.default_rng(3).lognormal(0, 2.3, (60, 300)):
        problem = sba.Problem(
            designs=[0],
            simulate=lambda _, rep: rep.draw("x", 2000).mean(),
            goal="min",
            inputs={"x": sba.Input(sba.Empirical(), history=data)},
            simulation_budget=20,
        )
        row = drive(problem, 1).result().outputs.iloc[0]
        ours.append(row.low < truth < row.high)
        plain.append(abs(data.mean() - truth) < 1.96 * stats.sem(data))
    assert np.mean(plain) < 0.8 < 0.88 < np.mean(ours)


@pytest.mark.parametrize("case", ["slots", "window"])
def test_claims_on_data_of_no_family_come_true(case):
    found = real_data.measure(case, range(500, 560), stages=10)
    assert found["covered"] > 0.88
    assert found["claimed"] < found["right"] + 0.12
