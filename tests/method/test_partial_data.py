"""Inputs that are censored, or known by a published summary."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import drive, everything

import sba_ray as sba
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.judge.diagnostics import diagnose
from sba_ray.model import bounds
from sba_ray.model.families.kaplan_meier import KaplanMeier

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def censored(law, count=300, seed=1):
    rng = np.random.default_rng(seed)
    lives, ages = law.rvs(count, rng), rng.uniform(0, 2.5 * law.mean(), count)
    return bounds.records(np.minimum(lives, ages), lives > ages)


def for_scipy(values):
    value, side = values["value"], values["bound"]
    return stats.CensoredData(value[side == 0], left=value[side < 0], right=value[side > 0])


def problem(input, **settings):
    """The gap between its designs is the input's mean."""
    return sba.Problem(
        designs=[0, 1],
        simulate=lambda design, rep: design * rep.draw("x", 2000).mean(),
        goal="min",
        inputs={"x": input},
        simulation_budget=20,
        **settings,
    )


def rival(input, stages=4):
    found = drive(problem(input), stages).result().designs.iloc[1]
    return found["gap"], (found["high"] - found["low"]) / (2 * 1.96)


def test_kaplan_meier_is_scipys_with_ties_and_its_mirror_image():
    values = censored(stats.expon(scale=10))
    values["value"] = values["value"].round()
    truth, mirrored = (
        stats.ecdf(for_scipy(values)).cdf,
        bounds.records(-values["value"], -values["bound"]),
    )
    at, ours, theirs = np.arange(20) + 0.5, KaplanMeier.of(values), KaplanMeier.of(mirrored)
    assert [ours.weights[ours.values < x].sum() for x in at] == pytest.approx(truth.evaluate(at))
    assert [theirs.weights[theirs.values > -x].sum() for x in at] == pytest.approx(
        truth.evaluate(at)
    )
    assert (ours.values.dtype, ours.cumulative[-1]) == (np.int64, pytest.approx(1))


def test_the_tails_are_completed_as_the_finding_says():
    lives = np.random.default_rng(1).exponential(10, 20_000)
    values = bounds.records(lives.clip(2, 9), 1 * (lives > 9) - (lives < 2))
    law = KaplanMeier.of(values)
    assert (law.below, law.above) == pytest.approx([np.mean(lives < 2), np.mean(lives > 9)])
    assert law.values[law.values < 2].mean() == pytest.approx(1)
    assert law.values[law.values > 9].mean() == pytest.approx(19, rel=0.04)
    assert [it.kind for it in diagnose(sba.Empirical(), values)] == ["unseen tail", "bounds"]
    assert diagnose(sba.Exponential(), values) == []  # which is what it advises
    assert [it.kind for it in diagnose(sba.Exponential(), censored(stats.gamma(4)))] == ["fit"]


@pytest.mark.parametrize(
    ("family", "law", "fixed", "names"),
    [
        (sba.Normal(), stats.norm(10, 3), {}, lambda mean, sd: [mean, sd]),
        (sba.Gamma(), stats.gamma(3, scale=2), {"floc": 0}, lambda k, _, scale: [k, scale]),
        (sba.LogNormal(), stats.lognorm(0.8, scale=7), {"floc": 0}, lambda s, _, m: [np.log(m), s]),
    ],
)
def test_a_named_fit_is_the_censored_likelihoods_in_any_batches(family, law, fixed, names):
    values = censored(law)
    low = (values["bound"] == 0) & (values["value"] < law.ppf(0.1))
    values[low] = (law.ppf(0.1), -1)
    values = values[np.argsort(values["bound"] != 0, kind="stable")]
    fitter = Fitter({"x": family}, [bounds.exact(values[:10])])
    for batch in np.array_split(values[10:], 5):
        fitter.add([batch])
    inputs = fitter.inputs
    truth = names(*law.dist.fit(for_scipy(values), **fixed))
    assert list(inputs.params(0).values()) == pytest.approx(truth, rel=1e-3)
    assert inputs.counts.tolist() == [300]


def test_the_error_of_a_censored_exponential_is_that_of_its_events():
    values = censored(stats.expon(scale=10), 2000)
    events = np.sum(values["bound"] == 0)
    mean = values["value"].sum() / events
    gap, error = rival(sba.Input(sba.Exponential(), history=values))
    assert gap == pytest.approx(mean, rel=0.01)
    assert error == pytest.approx(mean / events**0.5, rel=0.15)


def test_the_error_of_a_kaplan_meier_share_is_greenwoods():
    values = censored(stats.expon(scale=10), 1000)
    shares = stats.ecdf(for_scipy(values)).sf
    interval = shares.confidence_interval(0.95)
    lasting = replace(
        problem(sba.Input(sba.Empirical(), history=values)),
        simulate=lambda design, rep: design * (rep.draw("x", 5000) > 12).mean(),
        simulation_budget=40,
    )
    found = drive(lasting, 5).result().designs.iloc[1]
    assert found["gap"] == pytest.approx(shares.evaluate(12), abs=0.005)
    width = interval.high.evaluate(12) - interval.low.evaluate(12)
    assert 0.85 < (found["high"] - found["low"]) / width < 1.4


@pytest.mark.parametrize("family", [sba.Empirical(), sba.Weibull()])
def test_bounds_that_come_late_are_stored_and_resumed(tmp_path, family):
    values = censored(stats.weibull_min(2, scale=10), 100)
    values["bound"][:15] = 0
    pd.DataFrame(values).to_csv(tmp_path / "a.csv")
    table = sba.Table(tmp_path / "a.csv", "value", censored={"bound": 1})
    lives = problem(sba.Input(family, table, batch=18))
    sba.run(lives, stages=2, seed=1, engine="serial", out=(out := tmp_path / "run"))
    resumed = sba.resume(out, lives, stages=5)
    assert everything(resumed) == everything(sba.run(lives, stages=5, seed=1, engine="serial"))
    assert sba.load_observations(out)["bound"].tolist() == values["bound"].tolist()
    assert "Kaplan–Meier" in sba.report(out).read_text()


def test_a_family_that_cannot_take_bounds_says_so():
    with pytest.raises(sba.ProblemError, match=r"9 is only a bound, and Poisson\(\) cannot"):
        drive(problem(sba.Input(sba.Poisson(), history=[3, 4, ">9"])), 0)


@pytest.mark.parametrize(
    ("family", "mean", "sd"),
    [
        *((it, 7, 4) for it in (sba.Normal(), sba.LogNormal(), sba.Gamma(), sba.Weibull())),
        (sba.NegativeBinomial(), 7, 4),
        (sba.Beta(), 0.3, 0.1),
        (sba.Exponential(), 7, None),
        (sba.Poisson(), 7, None),
        (sba.Bernoulli(), 0.3, None),
    ],
)
def test_a_summary_gives_its_member_and_the_error_of_its_mean(family, mean, sd):
    input = sba.Input(family, history=sba.Published(mean=mean, sd=sd, n=400))
    result = drive(problem(input), 4).result()
    params = result.summary["inputs"][0]["params"]
    law = family.law(params) or stats.bernoulli(params["p"])
    assert [law.mean(), law.std()] == pytest.approx([mean, sd or law.std()], rel=1e-6)
    assert result.inputs["observations"].tolist() == [400]
    assert rival(input)[1] == pytest.approx(law.std() / 20, rel=0.15)
    assert result.warnings == []


def test_bought_data_is_pooled_with_a_summary_and_a_clash_is_told(tmp_path):
    def pooled(bought):
        source = sba.Table(
            np.resize([-4.0, 4, 1, -1, 0], 100)[np.random.default_rng(0).permutation(100)] + bought
        )
        input = sba.Input(
            sba.Normal(), source, budget="b", history=sba.Published(mean=7, sd=3, n=50)
        )
        return problem(input, budgets={"b": 25})

    sba.run(pooled(7.6), stages=2, seed=1, engine="serial", out=(out := tmp_path / "run"))
    result = sba.resume(out, pooled(7.6), stages=4)
    row = result.summary["inputs"][0]
    assert (row["observations"], row["spent"]) == (150, 100)
    assert row["params"]["mean"] == pytest.approx((7 * 50 + 7.6 * 100) / 150)
    assert len(sba.load_observations(out)) == 100
    assert "a published summary of 50 and 100 observations" in sba.report(out).read_text()
    assert not any("published" in it for it in result.warnings)
    assert any("unlike the published 7" in it for it in drive(pooled(11), 4).result().warnings)


def test_a_deviation_that_the_family_cannot_have_is_told():
    input = sba.Input(sba.Exponential(), history=sba.Published(mean=7, sd=3, n=100))
    assert "such as sba.Gamma()" in drive(problem(input), 0).result().warnings[0]


@pytest.mark.parametrize(
    ("family", "figures", "message"),
    [
        (sba.Empirical(), {}, "a mean and a deviation do not determine"),
        (sba.Gamma(), {"sd": None}, "needs sd="),
        (sba.LogNormal(), {"mean": -1}, "a mean above 0"),
        (sba.Beta(), {"mean": 0.5}, "sd² below"),
        (sba.NegativeBinomial(), {"sd": 1}, r"Use Poisson\(\)"),
        (sba.Normal(), {"n": 1}, "n must be a whole number of at least 2"),
    ],
)
def test_a_summary_that_does_not_suit_is_refused(family, figures, message):
    with pytest.raises(sba.ProblemError, match=message):
        problem(sba.Input(family, history=sba.Published(**{"mean": 7, "sd": 4, "n": 9} | figures)))
