"""Designs that borrow from each other, on generated problems whose true means are known."""

import lists
import numpy as np
import pandas as pd
import pytest
from support import drive, everything

import sba_ray as sba
from sba_ray.method.estimate import smoothing
from sba_ray.method.estimate.basis import Basis
from sba_ray.method.tuning import Tuning

PLACES = np.linspace(-1, 1, 40)
BOWL = (PLACES - 0.2) ** 2


def listed(means=BOWL, designs=range(40), more=lambda i, rep: 0, **settings):
    """Each design has noise of its own."""
    designs = list(designs)

    def simulate(design, rep):
        i = designs.index(design)
        return means[i] + rep.rng.normal(size=(rep.count, 40))[:, i] + more(i, rep)

    settings = {"goal": "min", "simulation_budget": 100, "initial_replications": 5} | settings
    return sba.Problem(designs=designs, simulate=simulate, vectorized=True, **settings)


def test_one_point_of_the_grid_is_a_gaussian_process(monkeypatch):
    rng, basis = np.random.default_rng(0), Basis.of(range(9))
    white, shared = rng.uniform(0.5, 2, 9), rng.normal(size=(9, 1))
    white, means, sizes = white / np.median(white), rng.normal(size=9), 9 / basis.orders**3
    variances = np.array([np.full(len(sizes) + 1, 1e-12), [np.inf, *sizes[1:], 1]])
    grid = np.array([0.3]), variances, np.array([[1e-99, 1]])
    monkeypatch.setattr(smoothing, "_grid", lambda *_: grid)
    noise = smoothing.Noise(white, np.full(9, 99), shared)
    fit = smoothing.Smoothing(means, noise, basis, 0, Tuning(spikes=0, misfit=0))

    before = basis.values * sizes @ basis.values.T + 0.3 * np.eye(9) + 1e6
    gain = before @ np.linalg.inv(before + np.diag(white) + shared @ shared.T)
    found, draws = fit.moments(), fit.draws(np.arange(9), 40_000, rng)
    after = before - gain @ before
    assert found.means == pytest.approx(gain @ means, abs=1e-3)
    assert found.factors @ found.factors.T + np.diag(found.own) == pytest.approx(after, abs=1e-3)
    assert draws.mean(axis=0) == pytest.approx(gain @ means, abs=0.03)
    assert np.cov(draws.T) == pytest.approx(after, abs=0.04)


def test_a_basis_holds_a_parabola_in_any_kind_of_factor():
    def holds(designs, truth):
        basis = Basis.of(designs)
        terms = basis.values[:, basis.orders <= 4]
        return np.allclose(terms @ np.linalg.lstsq(terms, truth, rcond=None)[0], truth)

    a, b = np.divmod(np.arange(40), 8)
    assert holds(PLACES[::-1], BOWL[::-1])
    assert holds(2.0 ** np.arange(40), BOWL)
    assert holds([(x, y, "same") for x, y in zip(a, b, strict=True)], a * b - b * b)
    assert holds(sba.grid(rule=["x", "y", "z", "v", "w"], n=range(8)), (a == 3) + b * b)
    assert Basis.of([f"plan {i}" for i in range(40)]).orders.tolist() == [1]
    assert Basis.of([1, "two", None, (4,), {"five": 5}] * 3).values.shape[0] == 15


def test_numbers_do_better_than_names_and_every_figure_agrees_with_the_choice():
    errors = []
    for designs in (range(40), [f"plan {i}" for i in range(40)]):
        runs = [drive(listed(designs=designs), 3, seed=seed) for seed in range(5)]
        errors.append(np.mean([(it.state.standing.means + BOWL) ** 2 for it in runs]))
    assert errors[0] < 0.25 * errors[1]
    result = drive(listed(baseline=0), 3).result()
    table, (output,) = result.designs, result.summary["outputs"]
    assert table["mean"].idxmin() == result.best
    assert table["gap"].tolist() == pytest.approx(table["mean"] - table["mean"].min())
    assert output["mean"] == pytest.approx(BOWL, abs=0.3)
    assert np.mean((output["low"] <= BOWL) & (output["high"] >= BOWL)) > 0.8
    assert result.summary["baseline"]["gains"][0]["difference"] == pytest.approx(-table["gap"][0])
    assert table["chance"].sum() == pytest.approx(1, abs=0.01)


def test_a_spike_is_not_smoothed_away():
    means = np.where(np.arange(40) == 5, -0.6, BOWL)
    for seed in range(5):
        result = drive(listed(means), 5, seed=seed).result()
        assert (result.best, result.designs["mean"][5]) == (5, pytest.approx(-0.6, abs=0.35))


def test_rough_means_are_not_taken_as_smooth():
    means = np.random.default_rng(0).normal(size=40)
    assert drive(listed(means), 2).state.standing.pooled.chance < 0.3


def test_the_best_of_a_crowd_makes_up_for_an_unlucky_start():
    """Its pilot is 1.5 errors too low, which puts it in the middle of the 200 designs."""
    means = np.append(3.0, np.random.default_rng(0).normal(size=199))

    def simulate(design, rep):
        unlucky = design == 0 and rep._setting.stage == 0
        noise = np.random.default_rng([rep.seed, design]).normal(0, 3, rep.count)
        return means[design] + (noise - noise.mean() - 3.2 if unlucky else noise)

    settings = {"goal": "max", "simulation_budget": 160, "initial_replications": 2}
    problem = sba.Problem(designs=range(200), simulate=simulate, vectorized=True, **settings)
    runs = [drive(problem, 10, seed=seed).state.replications[0] for seed in range(12)]
    assert sum(count > 12 for count in runs) >= 10


def test_the_error_in_the_data_is_not_smoothed_away():
    """It tilts the curve by the error in a mean of 25 observations."""
    history = np.random.default_rng(1).permutation(np.linspace(-1.7, 1.7, 25))
    inputs = {"x": sba.Input(sba.Normal(), history=history, as_given=True)}
    problem = listed(more=lambda i, rep: PLACES[i] * rep.draw("x"), inputs=inputs)
    selection = drive(problem, 12)
    state, (low, high) = selection.state, selection.judgement().uncertainty.intervals()
    assert state.standing.pooled.chance == 1
    assert (high - low)[0] / 2 > 1.9 * (PLACES[state.leader] + 1) * history.std() / 5


def test_noise_that_neighbours_share_is_not_averaged_away():
    def errors(size):
        problem = listed(more=lambda i, rep: size * PLACES[i] * rep.rng.normal(size=rep.count))
        found = []
        for seed in range(10):
            answer = drive(problem, 0, seed=seed).state.answer
            found.append(answer.ahead(39, np.array([0])).rows["variance"].item())
        return np.mean(found)

    # The ends differ by twice the tilt, whose mean rests on 5 replications.
    assert errors(1) > 0.6 * 4 / 5 > 2 * errors(0)
    assert errors(9) > 0.6 * 4 * 81 / 5


def test_a_guarantee_takes_no_prior():
    state = drive(listed(indifference=0.1), 2, guarantee=0.95).state
    assert state.standing.means == pytest.approx(state.averages.means, abs=0.1)
    assert state.standing.pooled is None


def test_a_limit_is_judged_by_each_designs_own_outputs():
    def simulate(i, rep):
        noise = rep.rng.normal(size=(rep.count, 40))[:, i]
        return {"cost": BOWL[i] + noise, "load": PLACES[i] + 0.01 * noise}

    settings = {"goal": {"cost": "min"}, "constraints": {"load": sba.AtMost(-0.5)}, "select": 2}
    problem = sba.Problem(
        designs=range(40), simulate=simulate, vectorized=True, simulation_budget=200, **settings
    )
    result = drive(problem, 3).result()
    assert result.summary["selected"] == [9, 8]


def test_a_resumed_run_gives_the_same(tmp_path):
    options = {"seed": 2, "engine": "serial", "progress": False}
    sba.run(listed(), stages=2, out=tmp_path, **options)
    resumed = sba.resume(tmp_path, problem=listed(), stages=4, engine="serial")
    assert everything(resumed) == everything(sba.run(listed(), stages=4, **options))


def test_smooth_lists_claim_about_what_they_get_right():
    runs = pd.DataFrame([lists.judged("smooth", 30, seed) for seed in range(50)], dtype=float)
    assert runs["claimed"].mean() == pytest.approx(runs["right"].mean(), abs=0.15)
    assert runs["covered"].mean() > 0.9
