"""The default's proposals: designs that may be the best, that tell most about those, or that may
lie on another hill."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sba_ray.method.search import moves
from sba_ray.method.search.process import Joint
from sba_ray.method.search.surface import OUT, Surface
from sba_ray.method.search.trail import Trail
from sba_ray.model.arrays import Array, single_threaded
from sba_ray.model.space import Design

_LEADER, _PEAK = 0, 1
"""Their places among the candidates. The peak is the best point by the surface."""
_GOOD = 12
"""The best designs so far, which are candidates themselves, and round which others are drawn."""
_POOL, _MOST_PENDING = 300, 100


class Quota(NamedTuple):
    """How much a search can afford."""

    progress: float = 0.0
    """The share of the stages of searching that are past."""
    trials: int = 0
    """Expected in all."""
    replications: int = 2
    """For each design of the stage that is being planned."""


class Round:
    """One stage's proposing. This is what a proposer is shown, as `state.search`."""

    def __init__(
        self, trail: Trail, rng: np.random.Generator, quota: Quota, pending: Sequence[int] = ()
    ) -> None:
        """`pending` numbers the design of each trial whose outputs are yet to be learned."""
        self._trail, self._quota, self._pending = trail, quota, list(pending[-_MOST_PENDING:])
        self.space, self.rng, self.designs = trail.space, rng, trail.designs
        self.paired = True
        """Whether the stage's designs are to share their streams."""

    def spread(self, count: int) -> list[Design]:
        taken = self._trail.planned_points
        return self.space.designs(moves.spread(self.space, count, taken, self.rng))

    @single_threaded
    def promising(self, count: int) -> list[Design]:
        trail, (progress, trials, replications) = self._trail, self._quota
        tuning, rng, factors = trail.tuning, self.rng, len(self.space.factors)
        wanted = max(factors + 2, tuning.spreading * min(trials, tuning.trials))
        lacking = max(min(math.ceil(wanted) - len(trail.planned), count), 0)
        if trail.surface is None or lacking == count or not len(tried := trail.usable()):
            return self.spread(count)
        centre, taken = trail.surface.centre, trail.planned_points
        owed = moves.with_new_options(self.space, centre, taken, (count - lacking) // 2, rng)
        count = count - lacking - len(owed)
        share = tuning.exploring * min(tuning.explorable / factors, 1)
        most = int(share * (1 - progress**2) * count + rng.random())
        surface, pending = trail.surface, taken[self._pending]
        far = explored(surface, min(most, count - 1), pending, rng)
        near, self.paired = proposed(surface, tried, pending, count - len(far), replications, rng)
        found = trail.designs_at(np.vstack([near, far, owed]))
        return found + (self.spread(lacking) if lacking else [])


class Proposal(NamedTuple):
    points: Array
    paired: bool
    """Shared streams sharpen the gaps between designs. Separate ones average out the noise that
    they would share, which tells more of where a limit lies."""


def proposed(
    surface: Surface,
    tried: Array,
    pending: Array,
    count: int,
    replications: int,
    rng: np.random.Generator,
) -> Proposal:
    """Points to run beside the leader, each so many times. `tried` has those that could be. What
    the `pending` will tell is not asked again."""
    tuning = surface.tuning
    merit = surface.merit(tuning.wary)
    good = tried[np.argsort(-merit(tried), kind="stable")[:_GOOD]]
    peak = moves.climbed(surface.region, merit, good[0], rng)
    points = _candidates(surface, peak, good, max(tuning.candidates, 2 * count), rng)
    size, points = len(points), np.vstack([points, pending])
    joints = [process.joint(surface.columns(points), replications) for process in surface]
    means = [joint.means for joint in joints]
    draws = [
        it.means + tuning.inflation * _errors(it.covariance, tuning.truths, rng) for it in joints
    ]
    winners, sensitivities = _winners(draws), _sensitivities(means, draws)
    # Nothing is learned of the outputs where the simulator fails.
    runs = means[-1] > 0 if len(surface.limits) > len(surface.rules.limits) else means[0] < np.inf
    gain, error = surface.gains(peak[None], surface.centre)
    first = [_PEAK] * bool(merit(points[:1]) <= -OUT or gain > tuning.loyalty * error)
    greedy = max(int(tuning.greedy * count + rng.random()), len(first))
    given = list(dict.fromkeys([_LEADER, *first, *winners.tolist()]))[: 1 + greedy]

    def batch(paired: bool) -> tuple[float, bool, list[int]]:
        lessons = [
            _VarianceReduction(joint, j == 0, winners, paired, tuning.distrust)
            for j, joint in enumerate(joints)
        ]
        chosen, total = list(given), 0.0
        for lesson, at in product(lessons, range(size, len(points))):
            lesson.take(at)
        for at in range(min(1 + count, size)):
            worths = sensitivities @ [lesson.worth() for lesson in lessons] * runs
            if at == len(chosen):
                worths[chosen] = -1
                chosen.append(int(worths.argmax()))
            total += worths[chosen[at]]
            for lesson in lessons:
                lesson.take(chosen[at])
        return total, paired, chosen

    _, paired, chosen = max(map(batch, [True, False][: 1 + bool(len(surface.rules.limits))]))
    return Proposal(points[chosen[1:]], paired)


def _candidates(
    surface: Surface, peak: Array, good: Array, size: int, rng: np.random.Generator
) -> Array:
    """Distinct points at every distance from the good ones."""
    width = len(peak)
    others = good[rng.integers(len(good), size=size)]
    centres = np.where(rng.random((size, 1)) < 0.75, peak, others)
    scales = np.exp(rng.uniform(np.log(0.015), np.log(0.7), (size, 1)))
    some = rng.random((size, width)) < np.where(rng.random((size, 1)) < 0.5, 1, 2.5 / width)
    steps = rng.standard_normal((size, width)) * some
    steps = np.where(some.all(axis=1, keepdims=True), steps @ surface.slant, steps)
    steps *= scales * surface.region.reach / np.sqrt(some.sum(axis=1, keepdims=True).clip(1)) ** 0.5
    along = (others - good[rng.integers(len(good), size=size)]) * rng.standard_normal((size, 1))
    steps += along * (rng.random((size, 1)) < 0.2)  # a ridge shows in how good designs differ
    near = moves.moved(surface.region, centres, steps, np.sqrt(scales) * 0.7, rng)
    points = np.vstack([surface.centre, peak, good, near])
    firsts = np.unique(points, axis=0, return_index=True)[1]
    return np.asarray(points[np.union1d(firsts, [_LEADER, _PEAK])])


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


def _sensitivities(means: list[Array], draws: list[Array]) -> Array:
    """How much of the goal turns on the uncertainty about each process alone."""
    (best,), found = _winners(means), []
    for j, drawn in enumerate(draws):
        winners, goals = _winners([*means[:j], drawn, *means[j + 1 :]]), means[0] if j else drawn
        goals = np.broadcast_to(goals, drawn.shape)
        moved = np.abs(goals[np.arange(len(goals)), winners] - goals[:, best]).mean()
        found.append(math.inf if j and means[j][best] < 0 else moved)
    sensitivities = np.array(found).clip(1e-12, 1e12)
    return np.asarray(sensitivities / sensitivities.sum())


class _VarianceReduction:
    """What running each candidate in this stage would tell of one output at the `winners`."""

    def __init__(
        self, joint: Joint, goal: bool, winners: Array, paired: bool, distrust: float
    ) -> None:
        """What matters of the `goal` is their gaps to the peak, and of a limit their levels."""
        means, covariance, noise = joint
        self._links, variances = covariance[winners], covariance.diagonal()
        if goal:
            self._links, means = self._links - covariance[_PEAK], means - means[_PEAK]
            variances = variances + variances[_PEAK] - 2 * covariance[_PEAK]
        self._seen = covariance + (noise if paired else np.diag(noise.diagonal()))
        self._seen += np.diag(distrust**2 * (means**2 + variances))
        variances = variances[winners]
        # A loss grows as a standard error does, so a vague winner does not take everything.
        deviations = np.sqrt(variances.clip(0)) + 1e-9
        self._weights = 1 / (deviations * deviations.sum())
        self._least = 1e-9 * self._seen.diagonal().max() + 1e-300

    def worth(self) -> Array:
        """The share of the uncertainty that each would remove."""
        return np.asarray(self._weights @ self._links**2 / self._seen.diagonal().clip(self._least))

    def take(self, at: int) -> None:
        news = self._seen[at] / max(self._seen[at, at], self._least)
        self._links = self._links - np.outer(self._links[:, at], news)
        self._seen -= np.outer(self._seen[at], news)


def explored(surface: Surface, most: int, pending: Array, rng: np.random.Generator) -> Array:
    """Up to so many points that are promising, little known, and far from the leader and from those
    that are `pending`."""
    space, overview, known = surface.space, surface.overview, surface.scattered
    tuning = surface.tuning
    if not most:
        return known[:0]
    region = surface.region._replace(lows=np.zeros(1), highs=np.ones(1))
    base = surface.columns(surface.centre[None])
    span = np.ptp(np.quantile(overview.marginals(surface.columns(known), base)[0], [0.15, 1]))

    def near(points: Array, point: Array) -> Array:
        return moves.distances(space, points, point) < tuning.apart**2 * len(point)

    def hopes(points: Array) -> Array:
        gains, errors = overview.marginals(at := surface.columns(points), base)
        found = (gains - tuning.margin * span) / (errors + 1e-12)
        for limit in surface.limits:
            room, errors = limit.marginals(at)
            found = np.where(room < -errors, -np.inf, found)
        return np.where(near(points, surface.centre), -np.inf, found)

    def around(centres: Array, size: int, scale: float) -> Array:
        steps = scale * rng.standard_normal((size, centres.shape[1]))
        return moves.moved(region, centres[rng.integers(len(centres), size=size)], steps, 0.3, rng)

    pool = np.vstack([moves.spread(space, _POOL // 4, known[:0], rng), around(known, _POOL, 0.12)])
    pool = np.vstack([pool, around(pool[np.argsort(-hopes(pool))[:10]], _POOL // 2, 0.06)])
    left, found = hopes(pool), known[:0]
    for point in pending:
        left[near(pool, point)] = -np.inf
    while len(found) < most and left.max() > -np.inf:
        found = np.vstack([found, best := pool[left.argmax()]])
        left[near(pool, best)] = -np.inf
    return found
