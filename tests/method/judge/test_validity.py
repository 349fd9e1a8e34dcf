"""No guarantee rests on what has not been measured, and none is withheld for no reason."""

import math

import hostile
import numpy as np
import pytest
import validity
from scipy import stats
from support import drive

import sba_ray as sba
from sba_ray.method.judge.boundary import crosses
from sba_ray.model.result import verdict
from sba_ray.model.source import Delivery, Source

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def tariffs(use, flat, cost=lambda rep: rep.draw("use", 30).mean(axis=-1), **changes):
    """Design 0 pays for its use, and design 1 a flat price."""
    settings = {"simulation_budget": 100, "indifference": 0.5, "vectorized": True, "stages": 10}
    return sba.Problem(
        designs=[0, 1],
        simulate=lambda i, rep: np.full(rep.count, flat) if i else cost(rep),
        goal="min",
        inputs={"use": use} if use else {},
        **settings | changes,
    )


def run(problem, **options):
    return sba.run(problem, **{"guarantee": 0.95, "seed": 1, "engine": "serial"} | options)


def wrong(problem, seeds, **options):
    results = (run(problem, seed=seed, **options) for seed in seeds)
    return sum(it.status == "guaranteed" and it.best == 0 for it in results)


def shaped(count, mean, deviation):
    """A sample with just this mean and about this deviation, in no order."""
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    return mean + deviation * np.random.default_rng(0).permutation(scores)


@pytest.mark.parametrize("rare", [900.0, "storm"])
def test_no_stop_comes_before_the_rare_values_in_the_data_are_drawn(rare):
    rng = np.random.default_rng(0)
    usual = rng.choice(["dry", "wet"], 1000) if rare == "storm" else rng.gamma(4, 2, 1000)
    use = sba.Input(sba.Empirical(), history=np.where(np.arange(1000) % 100 == 7, rare, usual))
    cost = lambda rep: 900 * (rep.draw("use") == rare) + rep.rng.normal(size=rep.count)  # noqa: E731
    problem = tariffs(use, 3, cost, simulation_budget=10, stages=3)  # the mean cost is 9
    assert wrong(problem, range(8)) == 0
    early = (drive(problem, 1, seed=seed).result() for seed in range(8))
    misled = next(it for it in early if it.best == 0)
    assert (misled.confidence, misled.shortlist) == (0.9, [0, 1])
    assert "rare values that no replication has drawn" in misled.warnings[-1]


def test_no_rival_is_ruled_out_before_the_rare_values_that_favour_it_are_drawn():
    history = np.where(np.arange(1000) % 100 == 7, 900, np.random.default_rng(0).gamma(4, 2, 1000))
    use = sba.Input(sba.Empirical(), history=history)
    cost = lambda rep: rep.rng.normal(size=rep.count) - 900 * (rep.draw("use") == 900)  # noqa: E731
    problem = tariffs(use, -3, cost, simulation_budget=10, stages=3)  # the mean cost is -9
    results = [run(problem, seed=seed) for seed in range(8)]
    misled = [it for it in results if it.best == 1]
    assert misled
    assert all(it.status != "guaranteed" and 0 in it.shortlist for it in misled)


@pytest.mark.parametrize("covered", [(True, True), (True, False), (False, True)])
def test_a_gap_is_shown_only_if_both_its_designs_have_met_what_the_inputs_can_do(covered):
    state = drive(tariffs(sba.Input(sba.Normal(), history=shaped(400, 10, 1)), 20), 2).state
    tests = state.tests
    tests = tests._replace(conditions=tests.conditions._replace(covered=np.array(covered)))
    assert tests.ruled_out().tolist() == [False, all(covered)]


@pytest.mark.parametrize("procedure", ["sba-paired", "sba"])
def test_no_stop_comes_before_an_input_that_is_read_has_been_varied(procedure):
    def cost(rep):
        return rep.params["use"]["mean"] + rep.rng.normal(0, 0.01, rep.count)

    def guaranteed(count):  # the lead is 1, and the standard error 3 / √count
        use = sba.Input(sba.Normal(), history=shaped(count, 9, 3))
        problem = tariffs(use, 10, cost, simulation_budget=6, stages=25)
        return run(problem, procedure=procedure).status == "guaranteed"

    assert (guaranteed(10), guaranteed(1000)) == (False, True)


def test_no_stop_rests_on_a_line_carried_far_from_where_it_was_fitted():
    def use(n, rng, start):  # the first few happen to be low
        return rng.normal(10, 3, n) if start else shaped(n, 8, 3)

    def overtime(rep):  # nothing at the first fit, and 5 at the next
        noise = rep.rng.normal(0, 1e-5, rep.count)
        return 10 * (rep.draw("use", 5000).mean(axis=-1) - 9.5).clip(0) + noise

    arriving = sba.Input(sba.Normal(), use, batch=3000)
    result = run(tariffs(arriving, 3, overtime, simulation_budget=20, initial_observations=30))
    assert (result.status, result.best) == ("guaranteed", 1)


def test_a_cliff_just_beyond_the_datas_error_is_found():
    def penalty(rep):  # it begins 1.2 standard errors away, which has a chance of 0.12
        return 100.0 * (rep.params["use"]["mean"] > 10.6) + rep.rng.normal(0, 0.1, rep.count)

    def status(count):
        use = sba.Input(sba.Normal(), history=shaped(count, 10, 3))
        return run(tariffs(use, 2, penalty, simulation_budget=20)).status

    assert status(36) != "guaranteed" == status(900)


def test_skewed_outputs_and_data_seldom_mislead_it():
    def bills(n, rng):  # their mean is 10
        return 10 * rng.lognormal(-1.125, 1.5, n)

    settings = {"indifference": 1, "simulation_budget": 20, "stages": 4}
    noise = tariffs(None, 8.9, lambda rep: bills(rep.count, rep.rng), **settings)
    data = tariffs(sba.Input(sba.Empirical(), bills, batch=5), 8.9, **settings)
    for problem in (noise, data):
        assert sum(validity.followed(problem, [1], seed).wrong for seed in range(250)) <= 12


@pytest.mark.parametrize("kind", hostile.KINDS)
def test_a_generated_problems_answer_is_true_and_can_be_guaranteed(kind):
    forms = (hostile.generate(kind, seed, 30) for seed in range(99))
    problem, answer, *_ = next(it for it in forms if it.within_reach)
    assert validity.followed(problem, answer, 0) == (True, False, True, False, False)


def test_fixed_data_needs_no_allowance_for_repeated_looks():
    critical = stats.norm.isf(0.05 * 0.81)
    test = 1.0, math.inf, 100.0, 0.0, math.log(20), 1.0, 0.9
    assert crosses(critical + 0.01, *test)
    assert not crosses(critical - 0.01, *test)

    def status(**how):  # the margin is 2.2 standard errors
        use = sba.Input(sba.Normal(), history=shaped(400, 10, 10), **how)
        return run(tariffs(use, 10.6, simulation_budget=5000)).status

    assert status() == "guaranteed"
    assert status(source=lambda n, rng: np.full(n, 10.0), batch=1) == "finished"


def test_looking_again_and_again_beside_fixed_data_keeps_the_level():
    rng, counts = np.random.default_rng(0), np.unique(np.geomspace(1, 3000, 60).astype(int))
    noise = 3 * rng.normal(size=(4000, 3000)).cumsum(axis=1)[:, counts - 1] / counts
    errors, variances = rng.normal(size=(4000, 1)) + noise, 1 + 9 / counts
    shown = np.vectorize(crosses)(errors, variances, math.inf, 109.0, 1.0, math.log(10), 1.0, 0.9)
    assert 0.07 < shown.any(axis=1).mean() < 0.1


def test_it_says_how_much_data_would_do():
    def with_data(count):
        use = sba.Input(sba.Normal(), history=shaped(count, 10, 6))
        return run(tariffs(use, 10.3, simulation_budget=4000))

    short = with_data(30)
    assert short.status == "unreachable"
    words = short.guarantee["obstacle"].partition("estimates hold, about ")[2].split()
    assert " ".join(words[1:9]) == "observations of use (it has 30) would do."
    enough = int(words[0])
    assert with_data(enough).status == "guaranteed" != with_data(enough // 2).status


def test_a_source_that_is_quiet_is_waited_for():
    class Late(Source):
        def read(self, count, rng, cursor, family):
            calls = cursor or 0
            return Delivery(shaped(0 if 0 < calls < 6 else count, 10, 3), calls + 1)

        def identity(self):
            return "late"

    result = run(tariffs(sba.Input(sba.Normal(), Late(), batch=400), 10.2, simulation_budget=900))
    assert (result.status, result.stages > 5) == ("guaranteed", True)
    assert "input 'use' has gone quiet" in " ".join(result.warnings)


def test_the_verdict_says_what_it_assumes():
    def said(family):
        result = run(tariffs(sba.Input(family, history=shaped(200, 10, 1)), 12))
        return " ".join(verdict.sentences(result.summary))

    assert "asymptotic. It assumes that the data is typical and" in said(sba.Empirical())
    assert "that its families fit" in said(sba.Normal())


def test_a_curve_that_is_steeper_than_a_parabola_is_followed():
    def status(errors):  # the cost is e^(1.2 z), z standard errors above the fit
        def cost(rep):
            scores = (rep.draw("use", 400).mean(axis=-1) - 10) / 0.5
            return np.exp(1.2 * scores) * rep.rng.gamma(9, 1 / 9, rep.count)

        use = sba.Input(sba.Normal(), history=shaped(36, 10, 3))
        problem = tariffs(use, np.exp(1.2 * errors), cost, simulation_budget=500, stages=3)
        return run(problem).status

    assert status(1.5) != "guaranteed" == status(4)
