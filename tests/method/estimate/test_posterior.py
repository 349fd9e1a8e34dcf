"""The posterior's parts against dense algebra, and long runs against closed forms."""

import long_runs
import numpy as np
import pytest
from scipy import stats
from support import as_given, drive, everything, gap_variances, kiosk

import sba_ray as sba
from sba_ray.method.estimate.pairing import Tree, factorise, propagate
from sba_ray.method.estimate.posterior import (
    GAP,
    SHAPE,
    InputErrors,
    Posterior,
    contrast,
    shape,
    skewed,
    unskewed,
)


def test_propagation_is_generalised_least_squares_on_a_chain():
    rng, parents = np.random.default_rng(0), np.array([-1, 0, 1])
    tree, b = Tree(np.array([0, 1]), parents, np.arange(3)), np.array([0, 0.8, 1.3])
    values, variances = rng.normal(size=(2, 3, 1)), rng.uniform(0.5, 2, (2, 3))
    variances[1, 0] = np.inf
    rows = np.vstack([np.eye(3), np.eye(3) - b[:, None] * np.eye(3, k=-1)])
    weighted = rows.T / variances.ravel()
    covariance = np.linalg.inv(weighted @ rows)
    expected = covariance @ weighted @ values.ravel()

    weights, local = propagate(values, variances, b, tree)
    own, loadings = np.zeros(3), np.zeros((3, 2))
    factorise(local, weights * b, tree, own, loadings)
    assert values[0, :, 0] == pytest.approx(expected)
    assert loadings @ loadings.T + np.diag(own) == pytest.approx(covariance)


def test_a_contrast_and_the_samples_have_the_variance_of_the_written_model():
    rng, edges = np.random.default_rng(0), np.array([0, 2, 3])
    covariance = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3.0]])
    shapes = {"slopes": (4, 3), "loadings": (4, 3, 2), "own": (4, 3), "degrees": (4, 3)}
    parts = {name: rng.uniform(1, 2, shape) for name, shape in shapes.items()}
    inputs = InputErrors(covariance, np.ones(2), edges)
    posterior = Posterior.of(np.zeros((1, 4)), inputs, np.arange(2), **parts)
    slopes, loadings = posterior.slopes[0], posterior.loadings[0].reshape(4, -1)
    dense = slopes @ covariance @ slopes.T + loadings @ loadings.T
    dense += np.diag(posterior.own[0].sum(axis=1))
    for a, b in [(0, 1), (2, 3), (3, 0)]:
        gap = np.eye(4)[a] - np.eye(4)[b]
        assert contrast(posterior, 0, a, b, np.zeros(3))[0] == pytest.approx(gap @ dense @ gap)

    normal = posterior.changed(degrees=np.full((1, 4, 3), 1e9))
    prior = normal.shrinkage(0, np.arange(4), 0, 0.0)
    (errors,) = normal.sample(np.arange(4), 100_000, prior, np.ones(4)).errors
    assert np.cov(errors.T) == pytest.approx(dense, rel=0.03)


def test_a_gap_between_two_rivals_has_the_skewness_of_their_difference():
    first, second = (np.random.default_rng(k).gamma(k, 1, 10**6) for k in (2, 5))
    nothing, skews = (
        InputErrors(np.zeros((0, 0)), np.zeros(0), np.zeros(1, int)),
        np.zeros((1, 3, 2), SHAPE),
    )
    skews["deviation"][0, 1:, GAP] = first.std(), second.std()
    skews["skew"][0, 1:, GAP] = stats.skew(first), stats.skew(second)
    posterior = Posterior.of(np.zeros((1, 3)), nothing, np.arange(1)).changed(skews=skews)
    assert shape(posterior, 0, 1, 2)[0] == pytest.approx(stats.skew(first - second), abs=0.02)


def lone(outputs):
    """The result for one design whose replications give just these."""
    problem = sba.Problem(
        designs=["only"],
        simulate=lambda _, rep: {"y": outputs},
        goal={"y": "min"},
        vectorized=True,
        simulation_budget=1,
        initial_replications=len(outputs),
    )
    return drive(problem, 0)


def test_a_few_replications_have_students_interval():
    outputs = np.array([-1.2, -0.4, 0.4, 1.2])
    (row,) = lone(outputs).result().outputs.itertuples()
    exact = stats.t.interval(0.95, 3, scale=stats.sem(outputs))
    assert (row.low, row.high) == pytest.approx(exact, rel=0.05)


def test_a_variance_that_rests_on_few_events_is_that_of_a_score_intervals_far_end():
    outputs = 50.0 * (np.arange(250) % 60 == 59)
    far = stats.binomtest(4, 250).proportion_ci(method="wilson").high
    variance = contrast(lone(outputs).state.evidence.posterior, 0, 0, -1, np.zeros(1))[0]
    assert variance == pytest.approx(50**2 * far * (1 - far) / 250, rel=0.25)


@pytest.mark.parametrize("k", [-0.5, 0, 0.2])
@pytest.mark.parametrize("margin", [-30, -1, 0.01, 2, 30])
def test_an_unskewed_margin_is_the_error_that_undoes_it(margin, k):
    assert skewed(-unskewed(margin, k), k) == pytest.approx(-margin, rel=0.08)
    assert skewed(0.01, k) == pytest.approx(0.01 + k * 0.01**2 / 2, rel=1e-4)


def long_run(family, history, effect, draws=5000, vectorized=False, **settings):
    """Design 1 costs 5 more than design 0, plus an effect of its draws' mean."""

    def simulate(design, rep):
        if draws:
            return design * (5 + effect(rep.draw("x", draws).mean(axis=-1)))
        return design * (5 + effect(rep.params["x"]["mean"])) + rep.rng.normal(0, 0.001)

    inputs = {"x": sba.Input(family, history=history)}
    settings = {"goal": "min", "simulation_budget": 6, "vectorized": vectorized} | settings
    return sba.Problem(designs=[0, 1], simulate=simulate, inputs=inputs, **settings)


@pytest.mark.parametrize(
    ("family", "draws", "vectorized"),
    [
        (sba.Empirical(), 1, False),
        (sba.Empirical(), 5000, False),
        (sba.Empirical(), 5000, True),
        (sba.Normal(), 200_000, False),
        (sba.Normal(), 0, False),
    ],
)
def test_forty_replications_give_the_standard_error_of_the_data(family, draws, vectorized):
    history = np.random.default_rng(1).normal(0, 2, 300)
    selection = drive(as_given(long_run(family, history, lambda x: x, draws, vectorized)), 10)
    uncertainty = selection.judgement().uncertainty
    error = stats.sem(history)
    assert np.sqrt(gap_variances(selection)[1, 1]) == pytest.approx(error, rel=0.2)
    assert uncertainty.gaps[1] == pytest.approx(
        5 + history.mean(), abs=error * (0.2 if draws != 1 else 1)
    )


def test_mirrored_worlds_are_one_standard_error_apart_and_shared_by_the_designs():
    history, seen = np.arange(100.0), {0: [], 1: []}

    def simulate(design, rep):
        seen[design].append(np.unique(rep.draw("x", 3000)))
        return design * seen[design][-1].mean() + rep.rng.normal()

    inputs = {"x": sba.Input(sba.Empirical(), history=history, as_given=True)}
    settings = {"goal": "min", "simulation_budget": 2, "initial_replications": 66}
    drive(sba.Problem(designs=[0, 1], simulate=simulate, inputs=inputs, **settings), 0, seed=1)
    plain, plus, minus = np.split(np.array(seen[0], object), [2, 34])
    assert [len(each) for each in plain] == [100, 100]
    assert all(sorted([*a, *b]) == history.tolist() for a, b in zip(plus, minus, strict=True))
    assert np.std([each.mean() for each in plus]) == pytest.approx(stats.sem(history), rel=0.3)
    assert all(map(np.array_equal, seen[0], seen[1]))


def test_the_worlds_of_a_named_family_are_mirrored_draws_of_its_error():
    history, seen = np.random.default_rng(0).poisson(9, 400), []

    def simulate(design, rep):
        seen.append(rep.params["x"]["mean"])
        return seen[-1] + rep.rng.normal()

    inputs = {"x": sba.Input(sba.Poisson(), history=history)}
    drive(kiosk(designs=[8], simulate=simulate, inputs=inputs, initial_replications=66), 0)
    scores = (np.sort(seen[:66]) - history.mean()) / np.sqrt(history.mean() / 400)
    assert scores == pytest.approx(-scores[::-1])
    assert stats.kstest(scores, "norm").statistic < 0.06


@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_follows_the_curve_of_the_outputs(sign):
    """The exact interval is that of the data's mean, mapped through the curve."""
    history = np.random.default_rng(2).normal(0, 1, 400)
    history -= history.mean()
    problem = long_run(sba.Normal(), history, lambda x: sign * np.exp(6 * x), simulation_budget=12)
    uncertainty = drive(problem, 10).judgement().uncertainty
    exact = np.sort(5 + sign * np.exp(6 * np.array([-1.96, 1.96]) * stats.sem(history)))
    assert np.transpose(uncertainty.intervals())[1] == pytest.approx(exact, abs=0.15)


def test_an_interval_for_an_exponential_mean_is_the_exact_one():
    history = np.random.default_rng(3).exponential(1, 60)
    problem = long_run(sba.Exponential(), history, lambda x: x, simulation_budget=12)
    low, high = (
        np.transpose(drive(problem, 10).judgement().uncertainty.intervals())[1] - 5 - history.mean()
    )
    exact = 2 * history.sum() / stats.chi2.ppf([0.975, 0.025], 120) - history.mean()
    assert high / low == pytest.approx(exact[1] / exact[0], rel=0.15)


@pytest.mark.parametrize("named", [False, True])
def test_data_is_not_bought_for_inputs_that_hardly_matter(named):
    assert np.mean([long_runs.wasted(named, seed)["wasted"] for seed in range(8)]) < 0.2


def test_a_pair_that_perturbs_only_minor_inputs_shows_that_they_are():
    """The first input is far from linear, which lends the regression slopes in all the others."""

    def simulate(design, rep):
        means = [rep.draw(name, 2000).mean() for name in "abcde"]
        return design * (3 + means[0] * 10 + np.sin(40 * means[0]))

    histories = np.random.default_rng(0).normal(size=(5, 100))
    inputs = {
        name: sba.Input(sba.Empirical(), history=histories[s]) for s, name in enumerate("abcde")
    }
    problem = sba.Problem(
        designs=[0, 1], simulate=simulate, goal="min", inputs=inputs, simulation_budget=8
    )

    class Unscreened(type(sba.Selection(problem).procedure)):
        tuning = sba.Procedure.tuning._replace(minor_share=0.0)

    screened, usual = (
        gap_variances(drive(problem, 6, procedure=it))[1] for it in ("sba-paired", Unscreened)
    )
    assert np.median(screened[2:]) < 1e-4 * screened[1]
    assert np.median(usual[2:]) > 1e-2 * usual[1]


@pytest.mark.parametrize("cure", ["simulation", "data"])
def test_the_uncertainty_is_put_down_to_what_would_cure_it(cure):
    runs = [long_runs.cured(cure, seed) for seed in range(5)]
    assert np.mean([run["share"] for run in runs]) > 0.8
    assert np.nanmean([run["advised"] for run in runs]) == 1


def test_asking_for_results_on_the_way_changes_nothing():
    problem = long_runs.random_problem(3)
    for selection in long_runs.selections(problem, 0, 6):
        asked = selection.result()
    assert everything(asked) == everything(drive(problem, 6).result())


def test_pairs_that_show_no_change_in_a_rare_output_clear_no_input():
    def simulate(design, rep):
        load = rep.draw("a", 400).mean() + rep.draw("b", 400).mean()
        return design * (2.0 + (load + rep.rng.normal() > 0.5))

    histories = np.random.default_rng(0).normal(size=(2, 100))
    inputs = {n: sba.Input(sba.Normal(), history=histories[s]) for s, n in enumerate("ab")}
    settings = {"goal": "min", "inputs": inputs, "simulation_budget": 16}
    problem = sba.Problem(designs=[0, 1], simulate=simulate, **settings)
    exact = (stats.norm.pdf(0.5) * 0.1) ** 2
    for seed in range(8):
        assert gap_variances(drive(problem, 3, seed=seed))[1, 1:].min() > exact / 10
