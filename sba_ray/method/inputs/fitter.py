"""Takes in observations as they come, and keeps each input's fit up to date."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from sba_ray.method.compiled import compiled, inner
from sba_ray.method.inputs import autocorrelation, censoring
from sba_ray.method.inputs.forecast.forecasting import Forecasting
from sba_ray.method.inputs.mending import Mending
from sba_ray.method.inputs.model import Inputs, Tallies
from sba_ray.method.inputs.preparation import Member
from sba_ray.method.inputs.record import Record
from sba_ray.method.inputs.resampling import Rebasing, Resampling, is_due
from sba_ray.model import bounds, checks, limits
from sba_ray.model.arrays import Array, read_only
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.discrete import Bernoulli
from sba_ray.model.families.empirical import Empirical, Resampled
from sba_ray.model.families.family import Family, typical
from sba_ray.model.families.features import digests
from sba_ray.model.forms import Form
from sba_ray.model.jobs import Fit
from sba_ray.model.observations import joined
from sba_ray.model.published import Published

_CHUNK, _LATEST = 2**14, 512
_CELLS = 3e6
"""Designs times features squared, which the regressions' memory follows, stays about below this."""
_FEWEST_FEATURES, _MOST_FEATURES = 16, 80


class Fitter:
    """Estimates each input's θ as the mean of its statistic, and Σ as its covariance."""

    def __init__(
        self,
        families: Mapping[str, Family],
        initial: list[Array],
        designs: int = 1,
        orders: Mapping[int, Array] | None = None,
        published: Mapping[str, Published] | None = None,
        forms: Sequence[Form] = (),
        records: Sequence[Record] = (),
    ) -> None:
        """`orders` shuffles the first observations of an input whose order says nothing of time.
        Inputs whose `forms` call for it follow their `records`, which others must keep up."""
        self._names, self._orders = tuple(families), orders or {}
        self._forms, self._patient = tuple(forms) or (Form(),) * len(families), bool(forms)
        records = records or [Record()] * len(families)
        members = list(map(Member, families.values(), self._forms, records))
        resampled = [isinstance(family, Resampled) or form.mended for family, form, _ in members]
        carriers = [s if it.carrier is None else it.carrier for s, it in enumerate(self._forms)]
        self._resampled, self._carriers = np.array(resampled, bool), np.array(carriers, np.int64)
        room = math.sqrt(_CELLS / designs) / max(self._resampled.sum(), 1)
        room = int(np.clip(room, _FEWEST_FEATURES, _MOST_FEATURES))
        self._resamplings: dict[int, Resampling] = {}
        self._families: list[Family] = list(families.values())
        self._typicals: list[Any] = [None] * len(families)
        summaries, initial = [(published or {}).get(name) for name in families], list(initial)
        self._received = np.array([it.n if it else 0 for it in summaries], float)
        self._received += list(map(len, initial))
        for s, (family, summary) in enumerate(zip(families.values(), summaries, strict=True)):
            if self._resampled[s]:
                self._resamplings[s] = _resampling(s, members, initial[s], room)
                initial[s] = self._follow(s).basis.sample.values
            else:
                self._typicals[s] = summary.mean if summary else typical(bounds.exact(initial[s]))
                self._families[s] = family.about(self._typicals[s])
        firsts = [
            np.array([summary.mean], float) if summary else bounds.exact(values)[:1]
            for summary, values in zip(summaries, initial, strict=True)
        ]
        sizes = [self._statistic(s, first).shape[1] for s, first in enumerate(firsts)]
        self.warnings = _check_sizes(dict(zip(self._names, sizes, strict=True)), designs)
        self._edges, size = read_only(np.cumsum([0, *sizes])), sum(sizes)
        self._blocks = tuple(starmap(slice, pairwise(self._edges.tolist())))
        self._owner = read_only(np.repeat(np.arange(len(sizes)), sizes))
        shapes = len(sizes), size, (size, size), size, len(sizes), (_LATEST, size)
        self._tallies = Tallies._make(map(np.zeros, shapes))
        self._batches = autocorrelation.Batches.empty(len(sizes), size)
        self._bounds: dict[int, Array] = {}
        """Those that each input has had, if any."""
        self._exact: dict[int, censoring.Moments] = {}
        """For those inputs, the moments of the other observations."""
        self._held: dict[int, list[Array]] = {}
        """And their batches that are not yet due."""
        for s, (summary, values) in enumerate(zip(summaries, initial, strict=True)):
            if summary:
                self._count_published(s, summary)
                self._count({s: self._statistic(s, bounds.exact(values))})
            else:
                self._count_afresh(s, values)
            self._allow_for_bounds(s, values)
        self.inputs = self._fitted(())
        """The latest fit."""

    def _follow(self, s: int) -> Resampled:
        family = self._families[s] = self._resamplings[s].family
        self._typicals[s] = family if self._forms[s].mended else family.basis
        return family

    def _statistic(self, s: int, values: Array) -> Array:
        if not len(values):
            return np.empty((0, self._edges[s + 1] - self._edges[s]))
        return np.asarray(self._families[s].statistic(values), float).reshape(len(values), -1)

    def add(self, batches: list[Any]) -> None:
        """Take in a batch, or None, for each input, and refit."""
        rebasings, news, bounded, arrived = self.inputs.rebasings, {}, {}, False
        for s, values in enumerate(batches):
            if values is None or not len(values):
                continue
            self._received[s], arrived = self._received[s] + len(values), True
            if self._forms[s].along_paths or (values := self._due(s, values)) is None:
                continue
            exact = values
            if s in self._exact:
                self._put(s, self._exact[s])
            if s in self._exact or bounds.is_censored(values):
                exact, bounded[s] = bounds.exact(values), values
            if (resampling := self._resamplings.get(s)) is None:
                news[s] = self._statistic(s, exact)
                continue
            outcome = resampling.extend(values, self._blocks[s])
            self._follow(s)
            if isinstance(outcome, Rebasing):
                rebasings += (outcome,)
                self._count_afresh(s, resampling.family.basis.sample.values)
            else:
                news[s] = outcome
        if news:
            self._count(news)
        for s, values in bounded.items():
            self._allow_for_bounds(s, values)
        for s, mending in self._resamplings.items():
            if isinstance(mending, Mending | Forecasting) and mending.due():
                rebasings += (*filter(None, [mending.refit(self._blocks[s])]),)
                self._count_afresh(s, self._follow(s).basis.sample.values)
        if arrived:
            self.inputs = self._fitted(rebasings)

    def draws_steps(self, draws: Array) -> None:
        """Be told how many steps of each input a replication draws, if that is not yet known."""
        for s, it in self._resamplings.items():
            if isinstance(it, Forecasting) and draws[s] and not it.steps:
                it.draws_steps(math.ceil(draws[s]))
                self._count_afresh(s, it.family.basis.sample.values)
                self.inputs = self._fitted(self.inputs.rebasings)

    def _due(self, s: int, values: Array) -> Array | None:
        """What to take in now. An input with bounds is fitted to all its data, so it may wait."""
        if not (self._patient and s in self._exact):
            return values
        self._held.setdefault(s, []).append(values)
        taken = self._tallies.counts[s]
        return joined(self._held.pop(s)) if is_due(self._received[s] - taken, taken) else None

    def _put(self, s: int, moments: censoring.Moments) -> None:
        block, (counts, mean, comoment, *_) = self._blocks[s], self._tallies
        counts[s], mean[block], comoment[block, block] = moments

    def _allow_for_bounds(self, s: int, values: Array) -> None:
        """The input's moments are those of its exact observations, these new ones included."""
        known, block, family = s in self._bounds, self._blocks[s], self._families[s]
        if bounds.is_censored(values) and len(new := values[values["bound"] != bounds.EXACT]):
            self._bounds[s] = np.concatenate([self._bounds.get(s, new[:0]), new])
        elif not known:
            return
        counts, mean, comoment, *_ = self._tallies
        exact = censoring.Moments(counts[s], mean[block].copy(), comoment[block, block].copy())
        self._exact[s] = exact
        if isinstance(family, Resampled):
            self._put(s, censoring.by_kaplan_meier(family))
        else:
            start = self.inputs.theta[block] if known else None
            self._put(s, censoring.by_family(family, exact, self._bounds[s], start))

    def _count_published(self, s: int, summary: Published) -> None:
        """Draws stand in for the observations in all but their mean and covariance."""
        family, rng, count = self._families[s], np.random.default_rng(0), summary.n
        theta, covariance = summary.summarised(family)
        params = family.params(family.interior(theta, count))
        self._count_afresh(s, np.asarray(family.sample(params, rng, count), float))
        self._put(s, censoring.Moments(count, theta, covariance * (count - 1)))
        block, batches = self._blocks[s], self._batches
        batches.forget(s, block)  # they have no order either
        autocorrelation.record(
            batches, np.tile(theta, (count, 1)), s, block.start, count, self._tallies.comoment
        )
        if isinstance(family, Bernoulli):
            self._tallies.usual[block] = round(summary.mean)
            self._tallies.unusual[s] = round(count * min(summary.mean, 1 - summary.mean))

    def _count(self, news: dict[int, Array]) -> None:
        """Take in rows of some inputs' statistics, in the inputs' order."""
        lengths = np.array([len(news.get(s, ())) for s in range(len(self._names))])
        cells = np.concatenate(list(news.values()), axis=None)
        _take_in(cells, lengths, self._edges, self._tallies, self._batches)

    def _count_afresh(self, s: int, values: Array) -> None:
        block = self._blocks[s]
        self._put(s, censoring.Moments(0, np.zeros(1), np.zeros(1)))
        self._batches.forget(s, block)
        if isinstance(forecasting := self._resamplings.get(s), Forecasting):
            moments, stand_ins = forecasting.moments()
            self._put(s, moments)
            self._tallies.latest[:, block] = np.resize(stand_ins, (_LATEST, stand_ins.shape[1]))
            self._tallies.unusual[s] = min(forecasting.unusual, moments.size - 1)
            return
        if (order := self._orders.get(s)) is not None:
            values = np.concatenate([values[order], values[len(order) :]])
        values = bounds.exact(values)
        _, places, counts = np.unique(
            digests(values[:_CHUNK]), return_index=True, return_counts=True
        )
        self._tallies.usual[block] = self._statistic(s, values[places[[counts.argmax()]]])[0]
        self._tallies.unusual[s] = 0
        if isinstance(mending := self._resamplings.get(s), Mending):
            self._count({s: mending.statistics()})
            # The error in the present level, as a part of the covariance of one observation.
            lift = mending.family.lift * math.sqrt(len(values) * (len(values) - 1))
            self._tallies.comoment[block, block] += np.outer(lift, lift)
            return
        for start in range(0, len(values), _CHUNK):
            self._count({s: self._statistic(s, values[start : start + _CHUNK])})

    def _fitted(self, rebasings: tuple[Rebasing, ...]) -> Inputs:
        theta, counts, fits = self._tallies.mean.copy(), self._tallies.counts.copy(), []
        for s, count in enumerate(counts.tolist()):
            family, mean = self._families[s], theta[block := self._blocks[s]]
            if (inside := family.interior(mean, int(count))) is not mean:
                theta[block] = inside
            fits.append(Fit(self._typicals[s], inside, family.params(inside)))
        return Inputs(
            names=self._names,
            counts=read_only(counts),
            received=read_only(self._received.copy()),
            forms=self._forms,
            carriers=self._carriers,
            theta=read_only(theta),
            fits=tuple(fits),
            families=tuple(self._families),
            rebasings=rebasings,
            edges=self._edges,
            blocks=self._blocks,
            owner=self._owner,
            resampled=read_only(self._resampled),
            resamplings=self._resamplings,
            tallies=self._tallies,
            batches=self._batches,
        )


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


def _resampling(s: int, members: Sequence[Member], values: Array, room: int) -> Resampling:
    """For an input that is drawn from observations."""
    family, form, _ = members[s]
    if form.carrier not in (None, s):  # all that varies in it is in its carrier's θ
        return Resampling(Empirical(), np.zeros(_FEWEST_FEATURES), room)
    if form.along_paths:
        shared = {at: it for at, it in enumerate(members) if at == s or it.form.carrier == s}
        return (Forecasting if form.forecast else Mending)(shared, room)
    if isinstance(family, Arrivals):
        return Resampling(replace(family, replay=family.replay or form.shape), values, room)
    if isinstance(family, Resampled):
        return Resampling(family, values, room, form.tail)
    return Resampling(Empirical(), values, room, form.tail, family)


@compiled
def _take_in(
    cells: Array, lengths: Array, edges: Array, tallies: Tallies, batches: autocorrelation.Batches
) -> None:
    """`cells` holds `lengths[s]` rows of each input s in turn."""
    counts, comoment = tallies.counts, tallies.comoment
    end, step = 0, np.empty(len(comoment))
    for s in range(len(lengths)):
        if lengths[s]:
            start, end = end, end + lengths[s] * (edges[s + 1] - edges[s])
            rows = cells[start:end].reshape(lengths[s], edges[s + 1] - edges[s])
            _merge(rows, s, edges[s], tallies, step)
            autocorrelation.record(batches, rows, s, edges[s], int(counts[s]), comoment)


@inner
def _merge(rows: Array, s: int, at: int, tallies: Tallies, step: Array) -> None:
    """Welford's update, which keeps moments centred."""
    counts, mean, comoment, usual, unusual, latest = tallies
    size = rows.shape[1]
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
