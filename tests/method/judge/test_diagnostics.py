"""Input diagnostics, on generated data whose faults are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sba_ray as sba
from sba_ray.method.judge.diagnostics import diagnose


class Geometric(sba.Family):
    """A user's family that defines only a score."""

    def statistic(self, x):
        return x[:, None]

    def params(self, theta):
        return {"p": 1 / theta[0]}

    def sample(self, params, rng, size):
        return rng.geometric(params["p"], size)

    def score(self, theta, x):
        return (x[:, None] - theta[0]) / (theta[0] * (theta[0] - 1))


CLEAN = [
    (sba.Exponential(), lambda rng, n: rng.exponential(1e-9, n)),
    (sba.Poisson(), lambda rng, n: rng.poisson(0.3, n)),
    (sba.Normal(), lambda rng, n: rng.normal(1e9, 1, n)),
    (sba.LogNormal(), lambda rng, n: rng.lognormal(0, 2, n)),
    (sba.Gamma(), lambda rng, n: rng.gamma(0.3, 1, n)),
    (sba.Bernoulli(), lambda rng, n: rng.random(n) < 0.05),
    (sba.NegativeBinomial(), lambda rng, n: rng.negative_binomial(2, 0.2, n)),
    (sba.Categorical(["a", "b", "c"]), lambda rng, n: rng.choice(["a", "b", "c"], n)),
    (sba.MultivariateNormal(), lambda rng, n: rng.normal(size=(n, 2)).cumsum(axis=1)),
    (Geometric(), lambda rng, n: rng.geometric(0.2, n)),
]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def kinds(family, values):
    return {finding.kind: finding for finding in diagnose(family, values)}


@pytest.mark.parametrize("size", range(8, 14))
def test_a_rare_count_that_has_not_come_yet_is_no_misfit(size):
    assert kinds(sba.Poisson(), np.zeros(size)) == {}


def test_clean_samples_are_rarely_flagged(rng):
    flagged = [
        bool(diagnose(family, draw(rng, n)))
        for family, draw in CLEAN
        for n in [10, 40, 300] * 10 + [20_000]
    ]
    assert np.mean(flagged) <= 0.05


def test_counts_with_a_daily_cycle_are_not_poisson(rng):
    means = 100 * np.exp(np.sin(np.arange(2400) * 2 * np.pi / 24))
    found = kinds(sba.Poisson(), rng.poisson(means))
    assert set(found) == {"fit", "overdispersion", "serial correlation"}
    assert "NegativeBinomial" in found["overdispersion"].suggestion


def test_the_message_gives_the_variance_over_the_mean(rng):
    values = rng.negative_binomial(2, 0.02, 500)
    message = kinds(sba.Poisson(), values)["overdispersion"].message
    assert f"{values.var() / values.mean():.0f} times" in message


def test_one_wild_count_in_a_huge_sample_is_noticed(rng):
    values = rng.poisson(5, 50_000)
    values[777] = 9999
    assert set(kinds(sba.Poisson(), values)) == {"overdispersion"}


@pytest.mark.parametrize(
    ("family", "draw", "better"),
    [
        (sba.Normal(), lambda rng: rng.lognormal(0, 1, 1000), "LogNormal"),
        (sba.Exponential(), lambda rng: rng.gamma(2, 1, 3000), "Gamma"),
        (sba.Poisson(), lambda rng: rng.choice([6, 12, 24], 300), "Categorical"),
        (sba.Normal(), lambda rng: rng.normal(rng.choice([-5, 5], 300)), "No built-in"),
        (Geometric(), lambda rng: rng.poisson(30, 300), "sba."),
    ],
)
def test_a_poor_fit_comes_with_advice(rng, family, draw, better):
    assert better in kinds(family, draw(rng))["fit"].suggestion


def test_a_poor_fit_in_one_column_of_a_vector(rng):
    values = np.column_stack([rng.normal(size=300), rng.exponential(size=300)])
    assert set(kinds(sba.MultivariateNormal(), values)) == {"fit"}


def test_a_step_is_drift_and_is_located(rng):
    found = kinds(sba.Normal(), np.r_[rng.normal(0, 1, 300), rng.normal(8, 1, 200)])
    assert "at row 301" in found["drift"].message
    assert "serial correlation" not in found


def test_drift_in_spread_and_in_categories(rng):
    assert "drift" in kinds(sba.Normal(), rng.normal(0, np.repeat([1, 2], 300)))
    labels = np.where(rng.random(600) < np.repeat([0.2, 0.6], 300), "a", "b")
    assert set(kinds(sba.Categorical(["a", "b"]), labels)) == {"drift"}


@pytest.mark.parametrize("r", [0.8, -0.5])
def test_an_autoregression_is_correlation_and_not_drift(rng, r):
    values = lfilter([1], [1, -r], rng.normal(size=1000))
    assert set(kinds(sba.Empirical(), values)) == {"serial correlation"}


def test_an_echo_at_a_longer_lag_is_named(rng):
    noise = rng.normal(size=507)
    assert "7 apart" in kinds(sba.Normal(), noise[7:] + noise[:-7])["serial correlation"].message


def test_differences_too_small_to_matter_are_passed_over(rng):
    n = 100_000
    assert not diagnose(sba.Poisson(), rng.negative_binomial(50, 1 / 1.1, n))
    assert not diagnose(sba.Exponential(), rng.exponential(5, n).round())
    slight = lfilter([1], [1, -0.04], rng.standard_t(20, n))
    assert not diagnose(sba.Normal(), slight)


@pytest.mark.parametrize(("family", "draw"), CLEAN)
def test_tiny_samples_give_nothing(rng, family, draw):
    assert [diagnose(family, draw(rng, n)) for n in (0, 1, 2, 5)] == [[]] * 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("family", "value", "expected"),
    [
        (sba.Normal(), 0.1, set()),
        (sba.LogNormal(), 0.1, set()),
        (sba.Gamma(), 0.1, set()),
        (sba.Exponential(), 0, set()),
        (sba.Poisson(), 0, set()),
        (sba.NegativeBinomial(), 0, set()),
        (sba.Bernoulli(), 1, set()),
        (sba.Categorical(["a", "b"]), "a", set()),
        (sba.MultivariateNormal(), [1, 2], set()),
        (sba.Poisson(), 5, {"fit"}),
        (sba.Exponential(), 5, {"fit"}),
    ],
)
def test_constant_data_is_flagged_only_if_the_family_must_vary(family, value, expected):
    assert set(kinds(family, [value] * 50)) == expected


def test_findings_repeat(rng):
    values = rng.gamma(2, 1, 200)
    assert diagnose(sba.Exponential(), values) == diagnose(sba.Exponential(), values) != []
