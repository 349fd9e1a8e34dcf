"""What the observations so far say about each input."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sba_ray.method.compiled import compiled, shared
from sba_ray.method.estimate import autocorrelation, censoring, tails
from sba_ray.method.estimate.resampling import Rebasing, Resampling
from sba_ray.method.tuning import DEFAULT, Tuning
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array
from sba_ray.model.families.discrete import Bernoulli
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, Params
from sba_ray.model.families.features import digests
from sba_ray.model.jobs import Fit
from sba_ray.model.published import Published

_PRIOR_OBSERVATIONS = 4
_LEAST_FREEDOM = 3
_CHUNK, _LATEST = 2**14, 512
_CELLS = 3e6
"""Designs times features squared, which the regressions' memory follows, stays about below this."""
_FEWEST_FEATURES, _MOST_FEATURES = 16, 80


class Inputs:
    """Estimates each input's θ as the mean of its statistic, and Σ as the statistic's covariance.

    Input s owns the elements `edges[s]:edges[s + 1]` of θ, and that block of each covariance.
    """

    theta: Array
    """θ̂, moved off the boundary if it lies there. This is what gets simulated."""
    model_covariance: Array
    """The inverse Fisher information at `theta`, or a resampled input's `FeatureFacts.scatter`."""
    score_scale: Array
    """Turns a sum of scores into a sum of centred statistics."""
    fits: tuple[Fit, ...]

    def __init__(
        self,
        families: Mapping[str, Family],
        initial: list[Array],
        designs: int = 1,
        orders: Mapping[int, Array] | None = None,
        published: Mapping[str, Published] | None = None,
    ) -> None:
        """`orders` shuffles the first observations of an input whose order says nothing of time."""
        self.names, self._orders = list(families), orders or {}
        self.resampled = np.array([isinstance(f, Resampled) for f in families.values()], bool)
        room = math.sqrt(_CELLS / designs) / max(self.resampled.sum(), 1)
        room = int(np.clip(room, _FEWEST_FEATURES, _MOST_FEATURES))
        self.resamplings: dict[int, Resampling] = {}
        self.families: list[Family] = []
        self._typicals: list[Any] = []
        summaries = [(published or {}).get(name) for name in families]
        for s, (family, values) in enumerate(zip(families.values(), initial, strict=True)):
            if isinstance(family, Resampled):
                self.resamplings[s] = Resampling(family, values, room)
                self._typicals.append(self.resamplings[s].family.basis)
            else:
                summary = summaries[s]
                self._typicals.append(summary.mean if summary else _typical(bounds.exact(values)))
            self.families.append(family.about(self._typicals[s]))
        firsts = [
            np.array([summary.mean], float) if summary else bounds.exact(values)[:1]
            for summary, values in zip(summaries, initial, strict=True)
        ]
        sizes = [self._statistic(s, first).shape[1] for s, first in enumerate(firsts)]
        self.warnings = _check_sizes(dict(zip(self.names, sizes, strict=True)), designs)
        self.edges = np.cumsum([0, *sizes])
        self.blocks = [slice(int(end - n), int(end)) for end, n in zip(self.edges[1:], sizes)]  # noqa: B905
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        """The input to which each element of θ belongs."""
        self.counts = np.zeros(len(sizes))
        self._mean = np.zeros(sum(sizes))
        self._comoment = np.zeros((sum(sizes), sum(sizes)))
        self._usual = np.zeros(sum(sizes))
        self.unusual = np.zeros(len(sizes))
        """How many of each input's observations differ from its commonest."""
        self.latest = np.zeros((_LATEST, sum(sizes)))
        """The statistics of each input's latest observations, in no order."""
        self._batches = autocorrelation.Batches.empty(len(sizes), sum(sizes))
        self._bounds: dict[int, Array] = {}
        """Those that each input has had, if any."""
        self._exact: dict[int, censoring.Moments] = {}
        """For those inputs, the moments of the other observations."""
        for s, (summary, values) in enumerate(zip(summaries, initial, strict=True)):
            if summary:
                self._count_published(s, summary)
                self._count({s: self._statistic(s, bounds.exact(values))})
            else:
                self._count_afresh(s, values)
            self._allow_for_bounds(s, values)
        self._refit()

    def _statistic(self, s: int, values: Array) -> Array:
        if not len(values):
            return np.empty((0, self.edges[s + 1] - self.edges[s]))
        return np.asarray(self.families[s].statistic(values), float).reshape(len(values), -1)

    def add(self, batches: list[Any]) -> list[Rebasing]:
        """Take in a batch, or None, for each input, and refit. Returns the changes of features."""
        changes, news = [], {}
        given = {s: it for s, it in enumerate(batches) if it is not None and len(it)}
        for s, values in given.items():
            if s in self._exact:
                self._put(s, self._exact[s])
            if (resampling := self.resamplings.get(s)) is None:
                news[s] = self._statistic(s, bounds.exact(values))
                continue
            outcome = resampling.extend(values, self.blocks[s])
            self.families[s], self._typicals[s] = resampling.family, resampling.family.basis
            if isinstance(outcome, Rebasing):
                changes.append(outcome)
                self._count_afresh(s, resampling.family.basis.sample.values)
            else:
                news[s] = outcome
        if news:
            self._count(news)
        for s, values in given.items():
            self._allow_for_bounds(s, values)
        self._refit()
        return changes

    def _put(self, s: int, moments: censoring.Moments) -> None:
        block = self.blocks[s]
        self.counts[s], self._mean[block], self._comoment[block, block] = moments

    def _allow_for_bounds(self, s: int, values: Array) -> None:
        """The input's moments are those of its exact observations, these new ones included."""
        known, block, family = s in self._bounds, self.blocks[s], self.families[s]
        if bounds.is_censored(values) and len(new := values[values["bound"] != bounds.EXACT]):
            self._bounds[s] = np.concatenate([self._bounds.get(s, new[:0]), new])
        elif not known:
            return
        moments = self.counts[s], self._mean[block].copy(), self._comoment[block, block].copy()
        self._exact[s] = exact = censoring.Moments(*moments)
        if isinstance(family, Resampled):
            self._put(s, censoring.by_kaplan_meier(family))
        else:
            start = self.theta[block] if known else None
            self._put(s, censoring.by_family(family, exact, self._bounds[s], start))

    def _count_published(self, s: int, summary: Published) -> None:
        """Draws stand in for the observations in all but their mean and covariance."""
        family, rng, count = self.families[s], np.random.default_rng(0), summary.n
        theta, covariance = summary.summarised(family)
        params = family.params(family.interior(theta, count))
        self._count_afresh(s, np.asarray(family.sample(params, rng, count), float))
        self._put(s, censoring.Moments(count, theta, covariance * (count - 1)))
        block, batches = self.blocks[s], self._batches
        batches.forget(s, block)  # they have no order either
        autocorrelation.record(
            batches, np.tile(theta, (count, 1)), s, block.start, count, self._comoment
        )
        if isinstance(family, Bernoulli):
            self._usual[block] = round(summary.mean)
            self.unusual[s] = round(count * min(summary.mean, 1 - summary.mean))

    def _count(self, news: dict[int, Array]) -> None:
        """Take in rows of some inputs' statistics, in the inputs' order."""
        lengths = np.zeros(len(self.counts), np.int64)
        for s, rows in news.items():
            lengths[s] = len(rows)
            if s in self.resamplings:
                tails.keep(self.resamplings[s].facts.extremes, np.ascontiguousarray(rows))
        moments = self.counts, self._mean, self._comoment, self._usual, self.unusual, self.latest
        cells = np.concatenate(list(news.values()), axis=None)
        _take_in(cells, lengths, self.edges, moments, self._batches)

    def _count_afresh(self, s: int, values: Array) -> None:
        block = self.blocks[s]
        self.counts[s] = self._mean[block] = self._comoment[block, block] = 0
        self._batches.forget(s, block)
        if (order := self._orders.get(s)) is not None:
            values = np.concatenate([values[order], values[len(order) :]])
        values = bounds.exact(values)
        _, places, counts = np.unique(
            digests(values[:_CHUNK]), return_index=True, return_counts=True
        )
        self._usual[block], self.unusual[s] = (
            self._statistic(s, values[places[[counts.argmax()]]])[0],
            0,
        )
        for start in range(0, len(values), _CHUNK):
            self._count({s: self._statistic(s, values[start : start + _CHUNK])})

    def _refit(self) -> None:
        self.theta, counts, fits = self._mean.copy(), self.counts.tolist(), []
        self.model_covariance = self.score_scale = np.zeros(self._comoment.shape)
        for s, block in enumerate(self.blocks):
            family, mean = self.families[s], self.theta[block]
            if (theta := family.interior(mean, int(counts[s]))) is not mean:
                self.theta[block] = theta
            if s not in self.resamplings:
                self.model_covariance[block, block] = family.covariance(theta)
            fits.append(Fit(self._typicals[s], theta, family.params(theta)))
        self.fits = tuple(fits)
        if self.resamplings:
            self.score_scale = self.model_covariance + np.diag(self.resampled[self.owner])
            for s, resampling in self.resamplings.items():
                self.model_covariance[self.blocks[s], self.blocks[s]] = resampling.facts.scatter

    def params(self, s: int) -> Params:
        """The textbook parameters at θ̂ itself, or some figures of a resampled input."""
        if s in self.resamplings:
            return self.resamplings[s].family.described()
        return self.families[s].params(self._mean[self.blocks[s]])

    def inflation(self, slopes: Array, tuning: Tuning = DEFAULT) -> Array:
        """For each row of `slopes` and each input, what multiplies the variance that Σ̂ gives.

        It allows for correlation in time, for the part of a tail that has not been seen, and for a
        variance that rests on a few events: where those were too few, so is it.
        """
        factors = autocorrelation.inflation(self._batches, slopes, self.edges)
        known = self.unusual, self.counts, self.theta, self._mean, self.edges
        _allow_for_few(factors, *known, tuning.unseen_events)
        for s, resampling in self.resamplings.items():
            extremes, at, count = resampling.facts.extremes, self.blocks[s].start, self.counts[s]
            if extremes.weights.any():  # text has no tail
                moments = self.theta, self._comoment, s, at, count
                tails.widen(factors, extremes, slopes, *moments, tuning.heaviest_tail)
        return factors

    def unvaried(self) -> Array:
        """The inputs that have shown one value, in a family that cannot tell what else may come."""
        moved = np.bincount(self.owner, self.theta != self._mean, len(self.counts)) > 0
        return (self.unusual == 0) & ~moved

    @property
    def sample_covariance(self) -> Array:
        """The sample covariance of the statistic (Σ̂)."""
        return _steadied(self._comoment, self.model_covariance, self.counts, self.owner, 0)

    @property
    def covariance(self) -> Array:
        """The sample covariance, steadied by a few observations' worth of the family's own.

        The first stays right when the family is wrong; the second is never zero by chance.
        """
        known = self._comoment, self.model_covariance, self.counts, self.owner
        return _steadied(*known, _PRIOR_OBSERVATIONS)


@shared
def freedom(counts: Any, inflation: Any) -> Any:
    """An inflation is itself estimated, and from ever fewer independent stretches."""
    return np.maximum((counts - 1) / (3 * inflation - 2), np.minimum(counts - 1, _LEAST_FREEDOM))


def _check_sizes(sizes: dict[str, int], designs: int) -> list[str]:
    """Refuse too many parameters, and warn of inputs that have enough to be slow."""
    total, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__, default="")
    remedy = "Empirical() takes rows and categories of any number in far fewer"
    advice = f"Input {widest!r} has {sizes.get(widest, 0):,}, and {remedy}"
    checks.within("the number of parameters in all inputs", total, limits.PARAMETERS, advice)
    cells = designs * (total + 2) ** 2
    checks.within("the number of designs times that of parameters squared", cells, limits.CELLS)
    return [
        f"input {name!r} has {size:,} parameters. A stage's time grows with the cube of that, and "
        f"the limit is {limits.PARAMETERS:,}; {remedy}"
        for name, size in sizes.items()
        if size > limits.MANY_PARAMETERS
    ]


def _typical(values: Array) -> Any:
    """The observation nearest the mean, or the first if they are text or vectors."""
    numbers = values.ndim == 1 and values.dtype.kind == "f"
    return values[abs(values - values.mean()).argmin() if numbers else 0].tolist()


@compiled
def _steadied(comoment: Array, model: Array, counts: Array, owner: Array, prior: int) -> Array:
    """The covariance, as if `prior` more observations had shown that of the `model`."""
    covariance = comoment.copy()
    for j in range(len(owner)):
        for k in range(len(owner)):
            if prior:
                covariance[j, k] += prior * model[j, k]
            covariance[j, k] /= counts[owner[k]] + (prior - 1)
    return covariance


@compiled
def _take_in(
    cells: Array, lengths: Array, edges: Array, moments: Any, batches: autocorrelation.Batches
) -> None:
    """`cells` holds `lengths[s]` rows of each input s in turn."""
    counts, comoment = moments[0], moments[2]
    end = 0
    for s in range(len(lengths)):
        if lengths[s]:
            start, end = end, end + lengths[s] * (edges[s + 1] - edges[s])
            rows = cells[start:end].reshape(lengths[s], edges[s + 1] - edges[s])
            _merge(rows, s, edges[s], moments)
            autocorrelation.record(batches, rows, s, edges[s], int(counts[s]), comoment)


@compiled
def _merge(rows: Array, s: int, at: int, moments: Any) -> None:
    """Welford's update, which keeps moments centred."""
    counts, mean, comoment, usual, unusual, latest = moments
    size = rows.shape[1]
    step = np.empty(size)
    for r in range(len(rows)):
        counts[s] += 1
        differs = False
        for j in range(size):
            latest[int(counts[s] - 1) % len(latest), at + j] = rows[r, j]
            differs |= rows[r, j] != usual[at + j]
            step[j] = rows[r, j] - mean[at + j]
            mean[at + j] += step[j] / counts[s]
        unusual[s] += differs
        keep = 1 - 1 / counts[s]
        for j in range(size):
            for k in range(size):
                comoment[at + j, at + k] += keep * (step[j] * step[k])


@compiled
def _allow_for_few(
    factors: Array,
    events: Array,
    counts: Array,
    theta: Array,
    mean: Array,
    edges: Array,
    unseen: float,
) -> None:
    """The variance at the far end of a score interval. Data that has no ties is left as it is."""
    for s in range(len(counts)):
        held = events[s] or counts[s] - 1
        for j in range(edges[s], edges[s + 1]):
            if not events[s] and theta[j] != mean[j]:  # all of Σ̂ is its prior, from half an event
                held = min(0.5 * _PRIOR_OBSERVATIONS / counts[s], counts[s] - 1)
        more = unseen * (1 / held - 1 / (counts[s] - 1))
        for i in range(len(factors)):
            factors[i, s] *= 1 + more


@compiled
def input_variances(slopes: Array, covariance: Array, edges: Array) -> Array:
    """∂ₛδᵢᵀ Σₛ ∂ₛδᵢ for each row i of `slopes` and each input s: the paper's g(i, s)."""
    result = np.zeros((len(slopes), len(edges) - 1))
    for i in range(len(slopes)):
        for s in range(len(edges) - 1):
            total = 0.0
            for j in range(edges[s], edges[s + 1]):
                for k in range(edges[s], edges[s + 1]):
                    total += slopes[i, j] * covariance[j, k] * slopes[i, k]
            result[i, s] = max(total, 0.0)
    return result
