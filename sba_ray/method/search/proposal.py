"""The default's proposals: designs that may be the best, and those that tell most about them."""

import math

import numpy as np

from sba_ray.method.search import moves
from sba_ray.method.search.surface import OUT, Surface
from sba_ray.method.search.tuning import SearchTuning
from sba_ray.model.arrays import Array

_POOL = 300
_GOOD = 12
"""The best designs so far, which are candidates themselves, and round which others are drawn."""


def proposed(
    surface: Surface,
    tried: Array,
    count: int,
    replications: int,
    tuning: SearchTuning,
    rng: np.random.Generator,
) -> Array:
    """Points to run beside the leader, each so many times. `tried` has those that could be."""
    far = _bold(surface, tried, count, tuning, rng) if surface.whole else tried[:0]
    count, merit = count - len(far), surface.merit(tuning.wary)
    good = tried[np.argsort(-merit(tried), kind="stable")[:_GOOD]]
    peak = moves.climbed(surface.region, merit, good[0], rng)
    points = _candidates(surface, peak, good, max(tuning.candidates, 2 * count), rng)
    columns = surface.columns(points)
    joints = [process.joint(columns, replications) for process in surface]
    means = [joint[0] for joint in joints]
    draws = [it[0] + tuning.doubt * _errors(it[1], tuning.truths, rng) for it in joints]
    winners, stakes = _winners(draws), _stakes(means, draws)
    lessons = [_Lesson(joint, winners, j == 0, tuning.distrust) for j, joint in enumerate(joints)]
    hopeful = np.ones(len(points), bool)
    if len(surface.limits) > len(surface.rules.limits):  # nothing is learned from a failure
        hopeful = joints[-1][0] > 0
    gain, error = surface.gains(peak[None], surface.centre)
    first = [1] * bool(merit(points[:1]) <= -OUT or gain > tuning.loyalty * error)
    greedy = int(tuning.greedy * count + rng.random())
    chosen = list(dict.fromkeys([0, *first, *winners.tolist()]))[: 1 + max(greedy, len(first))]
    for at in range(min(1 + count, len(points))):
        if at == len(chosen):
            worth = stakes @ [lesson.worth() for lesson in lessons] * hopeful
            chosen.append(
                int(np.where(np.isin(np.arange(len(points)), chosen), -1, worth).argmax())
            )
        for lesson in lessons:
            lesson.take(chosen[at])
    return np.vstack([points[chosen[1:]], far])


def _bold(
    surface: Surface, tried: Array, count: int, tuning: SearchTuning, rng: np.random.Generator
) -> Array:
    """Points that are likeliest to be much better than the leader, however unlikely that is."""
    space, found = surface.space, tried[:0]
    fewest, most = (min(int(it * count + rng.random()), count - 1) for it in tuning.exploring)
    region = moves.Region(space, surface.region.reach, np.zeros(1), np.ones(1))
    target = tuning.ambition * np.ptp(surface.gains(tried, surface.centre)[0])

    def scores(points: Array) -> Array:
        gains, errors = surface.gains(points, surface.centre)
        least = (gains - target) / (errors + 1e-12)
        for limit in surface.limits:
            room, errors = limit.marginals(surface.columns(points))
            least = np.minimum(least, room / (errors + 1e-12))
        return np.asarray(least)

    def scattered(centres: Array, size: int, scale: float) -> Array:
        steps = scale * rng.standard_normal((size, centres.shape[1]))
        return moves.moved(region, centres[rng.integers(len(centres), size=size)], steps, 0.3, rng)

    pool = np.vstack([moves.spread(space, _POOL // 4, found, rng), scattered(tried, _POOL, 0.12)])
    pool = np.vstack([pool, scattered(pool[np.argsort(-scores(pool))[:10]], _POOL // 2, 0.06)])
    left = scores(pool)
    while len(found) < most and left.max() > (-np.inf if len(found) < fewest else -tuning.hope):
        found = np.vstack([found, best := pool[left.argmax()]])
        left[moves.distances(space, pool, best) < 0.02 * len(space.sizes)] = -np.inf
    return found


def _candidates(
    surface: Surface, peak: Array, good: Array, size: int, rng: np.random.Generator
) -> Array:
    """Distinct points at every distance from the good ones. The leader and the peak come first."""
    space, width = surface.space, len(peak)
    others = good[rng.integers(len(good), size=size)]
    centres = np.where(rng.random((size, 1)) < 0.75, peak, others)
    scales = np.exp(rng.uniform(np.log(0.015), np.log(0.7), (size, 1)))
    some = rng.random((size, width)) < np.where(rng.random((size, 1)) < 0.5, 1, 2.5 / width)
    steps = rng.standard_normal((size, width)) * some
    steps *= scales * surface.region.reach / np.sqrt(some.sum(axis=1, keepdims=True).clip(1)) ** 0.5
    along = (others - good[rng.integers(len(good), size=size)]) * rng.standard_normal((size, 1))
    steps += along * (rng.random((size, 1)) < 0.2)  # a ridge shows in how good designs differ
    near = moves.moved(surface.region, centres, steps, np.sqrt(scales) * 0.7, rng)
    far = moves.spread(space, size // 8, good[:0], rng) if surface.whole else good[:0]
    points = np.vstack([surface.centre, peak, good, near, far])
    firsts = np.unique(points, axis=0, return_index=True)[1]
    return np.asarray(points[np.union1d(firsts, [0, 1])])


def _errors(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Rounding leaves the covariance of near neighbours a little short of positive."""
    jitter = 1e-9 * max(covariance.diagonal().max(), 1e-3)
    while True:
        try:
            root = np.linalg.cholesky(covariance + jitter * np.eye(len(covariance)))
        except np.linalg.LinAlgError:
            jitter *= 30
        else:
            return np.asarray(rng.standard_normal((count, len(root))) @ root.T)


def _winners(draws: list[Array]) -> Array:
    """The best feasible point in each draw of the processes, or the nearest miss."""
    goals, *rooms = np.broadcast_arrays(*map(np.atleast_2d, draws))
    lacking = sum(((-room).clip(0) for room in rooms), 0 * goals)
    return np.asarray(np.where(lacking > 0, -OUT * (1 + lacking), goals).argmax(axis=1))


def _stakes(means: list[Array], draws: list[Array]) -> Array:
    """How much of the goal turns on the doubt about each process alone."""
    (best,), found = _winners(means), []
    for j, drawn in enumerate(draws):
        winners, goals = _winners([*means[:j], drawn, *means[j + 1 :]]), means[0] if j else drawn
        goals = np.broadcast_to(goals, drawn.shape)
        moved = np.abs(goals[np.arange(len(goals)), winners] - goals[:, best]).mean()
        found.append(math.inf if j and means[j][best] < 0 else moved)
    stakes = np.array(found).clip(1e-12, 1e12)
    return np.asarray(stakes / stakes.sum())


class _Lesson:
    """What running each candidate in this stage would tell of one output at the `winners`."""

    def __init__(
        self, joint: tuple[Array, Array, Array], winners: Array, goal: bool, distrust: float
    ) -> None:
        """What matters of the `goal` is their gaps to the peak, and of a limit their levels."""
        means, covariance, noise = joint
        self._links, variances = covariance[winners], covariance.diagonal()
        if goal:
            self._links, means = self._links - covariance[1], means - means[1]
            variances = variances + covariance[1, 1] - 2 * covariance[1]
        self._seen = covariance + noise + np.diag(distrust**2 * (means**2 + variances))
        variances = variances[winners]
        # A loss grows as a standard error does, so a vague winner does not take everything.
        deviations = np.sqrt(variances.clip(0)) + 1e-9
        self._weights = 1 / (deviations * deviations.sum())
        self._least = 1e-9 * self._seen.diagonal().max() + 1e-300

    def worth(self) -> Array:
        """The share of the doubt that each would remove."""
        return np.asarray(self._weights @ self._links**2 / self._seen.diagonal().clip(self._least))

    def take(self, at: int) -> None:
        news = self._seen[at] / max(self._seen[at, at], self._least)
        self._links = self._links - np.outer(self._links[:, at], news)
        self._seen -= np.outer(self._seen[at], news)
