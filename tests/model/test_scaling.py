"""What a simulator is given of an input that has been scaled."""

import numpy as np
import pytest
from scipy import stats
from support import shop

import sba_ray as sba

RNG = np.random.default_rng(0)


def given(input, take, factor, count=2, **settings):
    """What `take` gets from `rep` in each replication of a first design."""
    seen = []

    def simulate(design, rep):
        seen.append(take(rep))
        return np.zeros(rep.count) if settings.get("vectorized") else 0.0

    settings |= {"goal": "min", "simulation_budget": 1, "initial_replications": count}
    problem = sba.Problem(designs=[0], simulate=simulate, inputs={"x": input}, **settings)
    problem = problem.scaled(x=factor)
    selection, runner = sba.Selection(problem, procedure="equal"), sba.Runner(problem)
    for _ in range(2):
        selection.tell(map(runner.run, selection.ask().jobs))
    return seen


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("family", [sba.Gamma(), sba.Empirical(), sba.Series()], ids=repr)
def test_values_are_multiplied_on_the_same_random_numbers(family, vectorized):
    input = sba.Input(family, history=RNG.gamma(3, 2, 60))
    plain, more = (
        given(input, lambda rep: rep.sampler("x")(5), it, vectorized=vectorized) for it in (1, 1.15)
    )
    assert np.array(more) == pytest.approx(1.15 * np.array(plain))


@pytest.mark.parametrize("factor", [0.6, 1.15])
@pytest.mark.parametrize(("family", "most"), [(sba.Poisson(), 9), (sba.Bernoulli(), 1)], ids=repr)
def test_counts_stay_whole_and_chances_stay_chances(family, most, factor):
    input = sba.Input(family, history=[0, 1, 1, 0] * 5)
    (drawn, one), _ = given(input, lambda rep: (rep.draw("x", 100_000), rep.draw("x")), factor)
    assert (drawn.dtype.kind, type(one), drawn.max() <= most) == ("i", int, True)
    assert drawn.mean() == pytest.approx(0.5 * factor, abs=0.01)


@pytest.mark.parametrize("name", ["Exponential", "Normal", "LogNormal", "Gamma", "Weibull", "Beta"])
def test_parameters_are_those_of_the_multiplied_values(name):
    family = getattr(sba, name)()
    input = sba.Input(family, history=RNG.beta(4, 9, 50))
    plain, more = (family.law(given(input, lambda rep: rep.params["x"], it)[0]) for it in (1, 1.3))
    assert [more.mean(), more.std()] == pytest.approx([1.3 * plain.mean(), 1.3 * plain.std()], 1e-3)


@pytest.mark.parametrize("factor", [0.5, 1.15, 2.6])
def test_arrivals_gain_traffic_and_keep_their_course(factor):
    days = [np.sort(600 * RNG.beta(2, 5, RNG.poisson(100))) for _ in range(40)]
    input = sba.Input(sba.Arrivals(600), history=days)
    plain, more = (given(input, lambda rep: rep.draw("x"), it, 100) for it in (1, factor))
    assert sum(map(len, more)) == pytest.approx(factor * sum(map(len, plain)), rel=0.02)
    assert all((np.diff(it) >= 0).all() for it in more)
    assert stats.ks_2samp(np.concatenate(plain), np.concatenate(more)).statistic < 0.025


def test_factors_multiply_and_the_known_answer_lapses():
    problem = shop().scaled(web=2).scaled(web=1.5, store=0.5)
    assert (problem.scales, problem.best) == ({"web": 3, "store": 0.5}, None)


def test_what_cannot_be_scaled_is_refused():
    with pytest.raises(sba.ProblemError, match="did you mean 'web'"):
        shop().scaled(wep=2)
    with pytest.raises(sba.ProblemError, match="positive number"):
        shop().scaled(web=0)
    with pytest.raises(sba.ProblemError, match="no size"):
        given(sba.Input(sba.Categorical(["a", "b"]), history=["a", "b"]), len, 2)
    with pytest.raises(sba.ProblemError, match="not numbers"):
        given(sba.Input(sba.Empirical(), history=["a", "b"]), lambda rep: rep.draw("x"), 2)
    with pytest.raises(sba.ProblemError, match="cannot scale input 'x' by 9"):
        given(sba.Input(sba.Beta(), history=[0.2, 0.4, 0.5]), lambda rep: rep.params["x"], 9)
