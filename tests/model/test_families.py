import numpy as np
import pytest
from scipy import stats

import sba_ray as sba
from sba_ray.method.inputs.fitter import Fitter

COV = [[2.0, 0.6], [0.6, 1.0]]
CASES = [
    (sba.Exponential(), {"mean": 2.5}, lambda p, x: stats.expon.logpdf(x, scale=p["mean"])),
    (sba.Poisson(), {"mean": 3.0}, lambda p, x: stats.poisson.logpmf(x, p["mean"])),
    (sba.Normal(), {"mean": -4, "sd": 2}, lambda p, x: stats.norm.logpdf(x, p["mean"], p["sd"])),
    (
        sba.LogNormal(),
        {"mu": 1.0, "sigma": 0.7},
        lambda p, x: stats.lognorm.logpdf(x, p["sigma"], scale=np.exp(p["mu"])),
    ),
    (
        sba.Gamma(),
        {"shape": 2.5, "scale": 3.0},
        lambda p, x: stats.gamma.logpdf(x, p["shape"], scale=p["scale"]),
    ),
    (
        sba.Weibull(),
        {"shape": 1.7, "scale": 3.0},
        lambda p, x: stats.weibull_min.logpdf(x, p["shape"], scale=p["scale"]),
    ),
    (sba.Beta(), {"a": 0.8, "b": 4.0}, lambda p, x: stats.beta.logpdf(x, p["a"], p["b"])),
    (sba.Bernoulli(), {"p": 0.3}, lambda p, x: stats.bernoulli.logpmf(x, p["p"])),
    (
        sba.NegativeBinomial(),
        {"n": 3.0, "p": 0.25},
        lambda p, x: stats.nbinom.logpmf(x, p["n"], p["p"]),
    ),
    (
        sba.Categorical(["a", "b", "c"]),
        {"p": np.array([0.2, 0.5, 0.3])},
        lambda p, x: np.log([p["p"]["abc".index(each)] for each in x]),
    ),
    (
        sba.MultivariateNormal(),
        {"mean": np.array([1.0, -2.0]), "cov": np.array(COV)},
        lambda p, x: stats.multivariate_normal.logpdf(x, p["mean"], p["cov"]),
    ),
]
each_family = pytest.mark.parametrize(
    ("family", "params", "log_density"), CASES, ids=[case[0].name for case in CASES]
)


def sample(family, params, size):
    if not family.numeric:
        return np.random.default_rng(0).choice(list("abc"), size, p=params["p"])
    truth = {"Exponential", "Poisson", "Normal", "LogNormal", "Gamma", "Bernoulli", "Beta"}
    rng, p = np.random.default_rng(0), list(params.values())
    if family.name == "Weibull":
        return stats.weibull_min.rvs(p[0], scale=p[1], size=size, random_state=rng)
    if family.name in truth:
        law = {"Bernoulli": lambda p, n: rng.binomial(1, p, n)}.get(family.name)
        return (law or getattr(rng, family.name.lower()))(*p, size).astype(float)
    law = rng.multivariate_normal if family.vector else rng.negative_binomial
    return law(*p, size).astype(float)


@each_family
def test_fit_recovers_the_parameters_and_draws_follow_them(family, params, log_density):
    fitted = Fitter({"x": family}, [sample(family, params, 100_000)]).inputs
    draws = fitted.families[0].sample(fitted.params(0), np.random.default_rng(1), 100_000)
    again = Fitter({"x": family}, [np.asarray(draws, float if family.numeric else str)]).inputs
    for name, value in params.items():
        assert fitted.params(0)[name] == pytest.approx(value, rel=0.04)
        assert again.params(0)[name] == pytest.approx(value, rel=0.05)


@each_family
def test_score_is_the_gradient_of_the_log_density(family, params, log_density):
    x = sample(family, params, 400)
    fitted = Fitter({"x": family}, [x]).inputs
    family, theta = fitted.families[0], fitted.theta
    differences = [
        (log_density(family.params(theta + h), x) - log_density(family.params(theta - h), x)) / 2e-6
        for h in 1e-6 * np.eye(len(theta))
    ]
    assert family.score(theta, x) == pytest.approx(np.transpose(differences), rel=1e-4, abs=1e-5)


@each_family
def test_covariance_is_the_inverse_information(family, params, log_density):
    x = sample(family, params, 200_000)
    fitted = Fitter({"x": family}, [x]).inputs
    scores = fitted.families[0].score(fitted.theta, x)
    product = fitted.model_covariance @ (scores.T @ scores / len(x))
    assert np.linalg.eigvals(product).real == pytest.approx(1, abs=0.1)


def test_a_huge_mean_does_not_swallow_a_small_deviation():
    x = np.random.default_rng(0).normal(1e9, 1, 1000)
    fitter = Fitter({"x": sba.Normal()}, [x[:10]])
    fitter.add([x[10:]])
    assert fitter.inputs.params(0)["sd"] == pytest.approx(x.std(), rel=1e-6)


def test_gamma_with_a_tiny_first_observation():
    x = np.append(1e-40, np.random.default_rng(0).gamma(0.1, 1, 500))
    shape = Fitter({"x": sba.Gamma()}, [x]).inputs.params(0)["shape"]
    assert shape == pytest.approx(stats.gamma.fit(x, floc=0)[0], rel=1e-4)


@pytest.mark.parametrize(("a", "b"), [(0.05, 0.3), (2, 2), (3000, 5), (1e7, 3e7)])
def test_beta_is_fitted_at_any_shape(a, b):
    x = np.random.default_rng(0).beta(a, b, 20_000).clip(1e-300, 1 - 1e-16)
    assert Fitter({"x": sba.Beta()}, [x]).inputs.params(0) == pytest.approx(
        {"a": a, "b": b}, rel=0.06
    )


@pytest.mark.parametrize("shape", [0.3, 1, 12, 1e5])
def test_weibull_is_fitted_at_any_shape(shape):
    x = 1e-6 * np.random.default_rng(0).weibull(shape, 50_000)
    fitted = Fitter({"x": sba.Weibull()}, [x]).inputs.params(0)
    assert fitted == pytest.approx({"shape": shape, "scale": 1e-6}, rel=0.04, abs=0)


@pytest.mark.parametrize("family", [sba.Beta(), sba.Weibull()])
def test_a_shape_survives_data_that_never_varies(family):
    fitted = Fitter({"x": family}, [np.full(20, 0.25)]).inputs
    draws = fitted.families[0].sample(fitted.fits[0].params, np.random.default_rng(0), 50)
    assert draws == pytest.approx(0.25, rel=1e-3)
    assert np.isfinite(fitted.families[0].score(fitted.theta, draws)).all()


class Rayleigh(sba.Family):
    def statistic(self, x):
        return x[:, None] ** 2

    def params(self, theta):
        return {"scale": np.sqrt(theta[0] / 2)}

    def sample(self, params, rng, size):
        return rng.rayleigh(params["scale"], size)

    def covariance(self, theta):
        return theta[:, None] ** 2


@pytest.mark.parametrize("vectorized", [False, True])
def test_draws_record_the_gradient(vectorized):
    """Three draws of a family of one's own: E[Σ x²] = 3θ, so the gradient is 3."""
    problem = sba.Problem(
        designs=[0],
        simulate=lambda _, rep: (rep.draw("x", 2) ** 2).sum(axis=-1) + rep.draw("x") ** 2,
        goal="min",
        inputs={"x": sba.Input(Rayleigh(), lambda n, rng: rng.rayleigh(2, n), batch=1)},
        simulation_budget=1,
        initial_replications=30_000,
        vectorized=vectorized,
    )
    selection, runner = sba.Selection(problem), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    outputs = [runner.run(task) for task in selection.ask().tasks]
    assert np.concatenate([o.values * o.scores[:, 0] for o in outputs]).mean() == pytest.approx(
        3, rel=0.06
    )
    assert {count for each in outputs for count in each.draws[:, 0]} == {3}
