"""The search's model, against finite differences and a literal version."""

import numpy as np
import pytest
from scipy import stats

from sba_ray.method.search import kernel
from sba_ray.method.search.kernel import Hyperparameters, Likelihood, Trials
from sba_ray.method.search.process import Process
from sba_ray.method.tuning import SearchTuning


def some_trials(rng, count=24):
    values, contrasts = 3 * rng.normal(size=count), rng.random(count) < 0.3
    return Trials(
        columns=rng.random((count, 4)),
        values=values,
        gaps=np.where(contrasts, rng.exponential(size=count), (-values).clip(0)),
        contrasts=contrasts,
        batches=rng.integers(4, size=count) + 10 * contrasts,
        counts=rng.integers(1, 4, count).astype(float),
        shifts=rng.normal(size=(count, 3)),
        inputs=np.array([0, 0, 1]),
        factors=np.array([0, 1, 2, 2]),
        centre=rng.random(4),
        turn=np.eye(4) + 0.3 * rng.normal(size=(4, 4)),
        noise=0.1,
    )


def some_sizes(rng):
    return Hyperparameters(*(rng.normal(-1, 0.7, size) for size in (13, 3, 3, 2, 2)))


def literal_loss(t, sizes):
    v, stretch = np.exp(sizes.parts), np.expm1(sizes.bends)[t.factors]
    x = np.log((1 + stretch * t.columns) / (1 + stretch * t.centre))
    x *= (1 + stretch * t.centre) / stretch / np.exp(sizes.lengths)[t.factors]
    knee, covariance = v[kernel.KNEE], np.zeros((len(x), len(x)))
    bent, slopes = knee * np.arcsinh(t.gaps / knee), 1 / np.sqrt(1 + (t.gaps / knee) ** 2)
    for i, j in np.ndindex(covariance.shape):
        a, b = x[i] @ t.turn, x[j] @ t.turn
        inner, s = a @ b, np.sqrt(5) * np.linalg.norm(a - b)
        matern = (1 + s + s * s / 3) * np.exp(-s)
        if not (t.contrasts[i] or t.contrasts[j]):
            terms = [
                matern,
                inner,
                inner**2,
                inner**3,
                x[i] ** 2 @ x[j] ** 2,
                x[i] ** 3 @ x[j] ** 3,
            ]
            covariance[i, j] += 10 + v[:6] @ terms
        if t.batches[i] == t.batches[j]:
            noise = v[6:10] @ [1, matern, inner, i == j] / np.sqrt(t.counts[i] * t.counts[j])
            covariance[i, j] += noise * (v[kernel.MIRRORED] if t.contrasts[i] else 1)
        effects = np.exp(sizes.levels) + np.exp(sizes.tilts) * inner
        covariance[i, j] += t.shifts[i] * t.shifts[j] @ effects[t.inputs]
    covariance += np.diag(v[kernel.MISFIT] * bent**2)
    values = np.where(t.contrasts, t.values * slopes, np.where(t.values < 0, -bent, t.values))
    density = stats.multivariate_normal(cov=covariance).logpdf(values) + np.log(slopes).sum()
    return -density - len(x) / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_its_gradient_are_those_of_the_written_model(seed):
    rng = np.random.default_rng(seed)
    trials, sizes = some_trials(rng), some_sizes(rng)
    loss, gradient = Likelihood(trials)(sizes)
    assert loss == pytest.approx(literal_loss(trials, sizes), rel=1e-5)
    steps = 1e-5 * np.eye(len(sizes.packed()))
    ups, downs = (
        np.array([literal_loss(trials, sizes.like(sizes.packed() + side * it)) for it in steps])
        for side in (1, -1)
    )
    assert gradient.packed() == pytest.approx((ups - downs) / 2e-5, rel=1e-3, abs=1e-3)


def test_noise_that_a_stage_shares_does_not_hide_a_small_signal():
    rng = np.random.default_rng(0)
    columns, batches = rng.random((60, 2)), np.arange(60) // 6

    def truth(x):
        return -((x - [0.3, 0.6]) ** 2).sum(axis=1)

    values = truth(columns) + 5 * rng.normal(size=10)[batches] + 0.01 * rng.normal(size=60)
    rest = batches < 0, batches, np.ones(60), np.zeros((60, 0)), np.zeros(0, int), np.arange(2)
    trials = Trials(columns, values, (-values).clip(0), *rest, np.full(2, 0.5), np.eye(2), 5.0)
    process, points = Process(trials, 0, None, SearchTuning()), rng.random((50, 2))
    gaps, errors = np.multiply(process.marginals(points[1:], points[:1]), process.unit)
    misses = gaps - (truth(points)[1:] - truth(points)[0])
    assert abs(misses).max() < 0.04
    assert (abs(misses) < 3 * errors).mean() > 0.9
    means, covariance, _ = process.joint(points, 1)
    apart = covariance.diagonal()[1:] + covariance[0, 0] - 2 * covariance[0, 1:]
    assert (means[1:] - means[0]) * process.unit == pytest.approx(gaps, abs=1e-6)
    assert np.sqrt(apart) * process.unit == pytest.approx(errors, rel=1e-3)
