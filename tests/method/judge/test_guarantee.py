import math
from dataclasses import replace

import guarantee as experiment
import numpy as np
import pytest
from questions_suite import plain
from scipy import integrate, stats
from slippage import LEAD, Case
from support import cli, drive, everything, shop

import sba_ray as sba
from sba_ray.method.judge.boundary import crosses, normal_score
from sba_ray.method.judge.guarantee import log_threshold
from sba_ray.model.result import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def normals(means, **changes):
    def simulate(i, rep):
        return means[i] + rep.rng.standard_normal((rep.count, len(means)))[:, i]

    settings = {"goal": "max", "simulation_budget": 40, "vectorized": True, "stages": 300}
    return sba.Problem(designs=range(len(means)), simulate=simulate, **settings | changes)


def run(problem, **options):
    return sba.run(problem, **{"guarantee": 0.95, "seed": 1, "engine": "serial"} | options)


def said(result):
    return " ".join(verdict.sentences(result.summary))


@pytest.mark.parametrize("amount", [0.0, 0.3])
@pytest.mark.parametrize(("margin", "variance"), [(0.5, 0.02), (0.2, 0.003), (3.0, 0.4)])
def test_the_boundary_is_the_mixture_of_likelihood_ratios(margin, variance, amount):
    def ratio(size):
        return math.exp((size * margin - size**2 / 2) / variance)

    def spread(deviation):
        density = stats.halfnorm(scale=deviation).pdf
        return integrate.quad(lambda x: ratio(x) * density(x), 0, 12, points=[margin])[0]

    mixture = (spread(2**0.5) + spread(0.15 * 2**0.5)) / 2
    if amount:
        mixture = 0.2 * mixture + 0.6 * ratio(2 * amount) + 0.2 * ratio(1.2 * amount)
    test = margin, variance, math.inf, 2.0, amount
    assert crosses(*test, math.log(mixture) - 1e-4)
    assert not crosses(*test, math.log(mixture) + 1e-4)


@pytest.mark.parametrize("degrees", [3, 9, 200])
def test_students_scores_become_normal_ones_that_are_no_more_extreme(degrees):
    for score in (1.0, 3.0, 8.0):
        exact = stats.norm.isf(stats.t.sf(score, degrees))
        assert exact - 0.37 / degrees**0.5 < normal_score(score, degrees) <= exact


def test_a_margin_of_zero_is_seldom_shown_however_often_it_is_tested():
    outputs = np.random.default_rng(0).normal(size=(500, 1500))
    counts = np.arange(10, 1501, 5)
    means = outputs.cumsum(axis=1)[:, counts - 1] / counts
    variances = ((outputs**2).cumsum(axis=1)[:, counts - 1] - counts * means**2) / (counts - 1)
    test = np.vectorize(crosses)
    shown = test(means, variances / counts, counts - 1.0, variances, 0.1, math.log(10))
    assert 0.03 < shown.any(axis=1).mean() < 0.1
    assert (means > 1.28 * np.sqrt(variances / counts)).any(axis=1).mean() > 0.3


@pytest.mark.parametrize("case", [Case(3, "skewed", 0.5), Case(2, "data"), Case(2, "empirical")])
def test_it_is_right_in_the_hardest_case(case):
    *_, met, right, listed = experiment.row(case, range(60))[:7]
    assert (met, float(right) > 0.9, float(listed) > 0.9) == ("1.000", True, True)


@pytest.mark.parametrize("question", ["the best 3", "a limit"])
def test_it_covers_other_questions(question):
    """By Wald's bound, no valid test tells two of these designs apart with fewer replications."""
    *_, met, right, listed, spent = experiment.question_row(question, 6, range(6))
    assert [met, right, listed] == ["1.000"] * 3
    each = 4 * stats.entropy([0.95, 0.05], [0.05, 0.95]) / (2 * LEAD) ** 2
    assert 6 * each < float(spent.replace(",", "")) < 60 * each


@pytest.mark.parametrize(("designs", "select"), [(2, 1), (9, 1), (9, 3)])
def test_the_level_is_shared_among_all_the_swaps_that_would_spoil_the_answer(designs, select):
    swaps = [(a, b) for a in range(select) for b in range(select, designs)]
    threshold = log_threshold(normals([0] * designs, select=select).question, designs, 0.95)
    assert len(swaps) * math.exp(-threshold) == pytest.approx(0.05)


def test_a_run_stops_at_the_guarantee_and_says_what_it_promises(tmp_path):
    result = run(normals([0, 0.5, -3], indifference=0.2), out=tmp_path)
    assert (result.status, result.best, result.guarantee["met"]) == ("guaranteed", 1, True)
    assert result.stages < 30
    assert "Guaranteed at 95%, whatever the true means are: it is within 0.2" in said(result)
    assert 1 in result.shortlist
    assert 2 not in result.shortlist
    assert sba.load(tmp_path).shortlist == result.shortlist
    assert "Reached the guarantee" in sba.report(tmp_path).read_text()


def test_confidence_is_never_called_a_guarantee(tmp_path):
    result = run(normals([0, 0.5]), guarantee=None, confidence=0.95, out=tmp_path)
    assert (result.status, result.guarantee) == ("confident", None)
    assert "(an estimate)" in said(result)
    assert "Guaranteed" not in said(result) + sba.report(tmp_path).read_text()


def test_a_stopped_run_forecasts_the_rest_and_resumes_to_the_same_end(tmp_path):
    problem = normals([0, 0.12, 0, 0], indifference=0.1)
    whole, part = run(problem), run(problem, stages=5, out=tmp_path)
    assert (part.status, part.guarantee["met"]) == ("finished", False)
    assert "has not been reached. It may take about" in said(part)
    assert 1 / 4 < part.guarantee["stages_needed"] / (whole.stages - 5) < 4
    assert everything(sba.resume(tmp_path, problem, stages=300)) == everything(whole)


def test_a_design_that_is_out_waits_until_new_data_brings_it_back():
    def demand(n, rng, start):
        return rng.normal(0 if start < 60 else 9, 1, n)

    problem = sba.Problem(
        designs=[0, 0.01, 4],
        simulate=lambda d, rep: d * rep.draw("x", 4).mean() - d * d / 2 + rep.rng.normal(d),
        goal="max",
        inputs={"x": sba.Input(sba.Normal(), demand, batch=5)},
        simulation_budget=30,
    )
    early, later, late = (drive(problem, t).state.simulation.outputs[2] for t in (5, 10, 40))
    assert early == later < late
    assert drive(problem, 40).result().best == 4


def test_a_tie_without_indifference_ends_the_run_early():
    result = run(normals([0, 0, -2], simulation_budget=2000))
    assert (result.status, result.stages < 100) == ("unreachable", True)
    assert "give the problem an indifference" in said(result)
    assert result.shortlist == [0, 1]


def test_dry_data_ends_the_run_early_and_resuming_tries_again(tmp_path):
    history = np.random.default_rng(2).normal(0, 1, 30)
    problem = sba.Problem(
        designs=[-1, 1],
        simulate=lambda d, rep: d * rep.draw("trend"),
        goal="max",
        inputs={"trend": sba.Input(sba.Normal(), history=history - history.mean() + 0.02)},
        simulation_budget=50,
        indifference=0.05,
    )
    result = run(problem, out=tmp_path)
    assert (result.status, result.stages < 20) == ("unreachable", True)
    assert "no more data is coming on trend" in result.guarantee["obstacle"]
    assert sba.resume(tmp_path, problem).stages == result.stages + 1


def test_a_wrong_family_that_is_drawn_as_given_voids_it():
    def demand(n, rng):
        return rng.choice([1.0, 9.0], n) + rng.random(n)

    problem = sba.Problem(
        designs=[2, 5, 9],
        simulate=lambda d, rep: abs(d - rep.draw("x")),
        goal="min",
        inputs={"x": sba.Input(sba.Normal(), demand, batch=50, as_given=True)},
        initial_observations=300,
        simulation_budget=60,
        indifference=0.1,
    )
    result = run(problem)
    assert (result.status, result.shortlist) == ("unreachable", [2, 5, 9])
    assert "the data on x does not behave" in result.guarantee["obstacle"]


def test_what_it_cannot_promise_is_refused():
    both = {"cost": "min", "wait": "min"}
    front = plain(dict.fromkeys(both, (0.0, 1.0)), dict.fromkeys(both, 1), goal=both)
    with pytest.raises(sba.ProblemError, match="does not cover the Pareto set"):
        run(front)
    with pytest.raises(sba.ProblemError, match="either confidence or guarantee"):
        run(shop(), confidence=0.9)
    for level in (95, 1, 0.2, "high"):
        with pytest.raises(sba.ProblemError, match="guarantee must be"):
            run(replace(shop(), stages=1), guarantee=level)


def test_the_command_line_asks_for_it():
    done = cli("run", "quadratic-given", "--guarantee", 0.9, "--engine", "serial", "--seed", 1)
    assert "Guaranteed at 90%" in done.stdout
    assert "stopped at the guarantee" in done.stdout
