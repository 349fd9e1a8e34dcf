"""A whole study, against the loop that one would write first."""

import time

import cvxpy as cp
import numpy as np

import sba_ray as sba

REPS, STAGES, PLAIN_REPS = 500, 400, 4


def study():
    plain_loop(0, 2)
    began = time.perf_counter()
    for seed in range(PLAIN_REPS):
        plain_loop(seed, STAGES)
    plain = (time.perf_counter() - began) * REPS / PLAIN_REPS
    yield f"plain loop {plain:.0f} s, scaled up from {PLAIN_REPS} macro-replications"
    sba.study("quadratic", procedures="sba,sba-paired", reps=1, stages=2, engine="serial")
    two = _seconds("sba", 2)
    yield f"sba on 2 workers {two:.1f} s: {plain / two:.1f} times as fast (target 10)"
    paired = _seconds("sba-paired", 2)
    yield f"sba-paired {paired:.1f} s: {paired / two:.2f} times sba's (target 2)"
    one = _seconds("sba", 1)
    yield f"sba on 1 worker {one:.1f} s: 2 are {one / two:.2f} times as fast (target 1.8)"


def _seconds(procedure, workers):
    """With Ray's start and end."""
    began = time.perf_counter()
    sba.study("quadratic", procedures=[procedure], reps=REPS, stages=STAGES, workers=workers)
    return time.perf_counter() - began


def plain_loop(seed, stages):
    """SBA on the quadratic: scalar replications, Python balancing, and cvxpy each stage."""
    rng, truth, designs = np.random.default_rng(seed), np.array([1.0, 2, 3, 3, 2, 1]), range(12, 33)
    weights, n = cp.Parameter((20, 6), nonneg=True), cp.Variable(6)
    pae = cp.Problem(cp.Minimize(cp.max(weights @ cp.inv_pos(n))), [sum(n[:3]) == 10, n[3:] == 20])
    data = [rng.exponential(mean, 50) for mean in truth]
    seen, total, squares = np.full(6, 50), np.sum(data, 1), np.sum(np.square(data), 1)
    counts, sums, sums2, scores = np.zeros(21), np.zeros(21), np.zeros(21), np.zeros((21, 6))

    def simulate(i, theta):
        x = rng.exponential(theta)
        output = rng.normal() - (designs[i] - x.sum()) ** 2
        sums[i] += output
        sums2[i] += output**2
        scores[i] += output * (x - theta) / theta**2

    for i in list(range(21)) * 10:
        counts[i] += 1
        simulate(i, total / seen)
    for stage in range(1, stages + 1):
        theta, means = total / seen, sums / counts
        variances, b = sums2 / counts - means**2, means.argmax()
        rivals, slopes = np.arange(21) != b, scores / counts[:, None]
        g = ((slopes[b] - slopes) ** 2 * (squares / seen - theta**2))[rivals]
        gaps = (means[b] - means[rivals]) ** 2
        weights.value = g / gaps[:, None] / (g / gaps[:, None]).max()
        pae.solve(solver=cp.CLARABEL)
        wanted = np.array([0, 0, 0, 20, 20, 20])
        for _ in range(10):
            wanted[(stage * n.value - (seen + wanted - 50))[:3].argmax()] += 1
        fixed, indices = 2 * g @ (1 / (seen + wanted)), np.flatnonzero(rivals)
        for _ in range(100):
            sides, noise = counts**2 / variances, variances / counts
            i = b
            if 2 * sides[b] >= sides.sum():
                i = indices[(gaps / (fixed + noise[rivals] + noise[b])).argmin()]
            counts[i] += 1
            simulate(i, theta)
        for s, size in enumerate(wanted):
            batch = rng.exponential(truth[s], size)
            seen[s], total[s], squares[s] = (
                seen[s] + size,
                total[s] + batch.sum(),
                squares[s] + batch @ batch,
            )
    return designs[(sums / counts).argmax()]
