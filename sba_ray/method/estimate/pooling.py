"""A list's posterior once its designs have borrowed from each other.

Only noise that differs from one design to the next can be averaged away. Common random numbers
give neighbours the same error, and so does the data. Those errors keep their size.
"""

from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.basis import Basis
from sba_ray.method.estimate.belief import Belief
from sba_ray.method.estimate.moments import ALONE
from sba_ray.method.estimate.posterior import Posterior, Shrinkage
from sba_ray.method.estimate.smoothing import Noise, Smoothing
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, single_threaded, widened

_PRECISE = 0.01
"""A prior hardly moves an estimate whose error is this share of the designs' variance."""
_BROAD = 10
"""The first terms of a basis, in which an error that neighbours share is written."""
_ALIKE = 1 / 3
"""A step's noise to a neighbour, over that plus the step's to any design, is ½ if it is white."""


class Pooled(NamedTuple):
    posterior: Posterior
    """It has the means and the covariance under the prior."""
    lasting: Posterior
    """In a goal that is pooled, only the errors that no smoothing removes."""
    smoothings: dict[int, Smoothing]
    """By goal."""

    @property
    def chance(self) -> float:
        """That a goal is smooth."""
        return max(it.chance for it in self.smoothings.values())

    def goals(
        self, flat: Posterior, designs: Array, count: int, prior: Shrinkage, weights: Array
    ) -> Array:
        """Those of `Posterior.sample`, with each goal's chance of them drawn as smooth."""
        rng, found = np.random.default_rng(1), np.empty((prior.goals, count, len(designs)))
        if sum(it.chance for it in self.smoothings.values()) < prior.goals:
            # Among so many designs, a long tail in each one's error would outweigh any prior.
            degrees = flat.degrees.copy()
            degrees[:, :, 0] = np.inf
            normal = flat.changed(degrees=degrees, skews=flat.unskewed(*flat.means.shape))
            found = normal.sample(designs, count, prior, weights).goals
        if self.chance:
            errors = self.lasting.sample(designs, count, prior._replace(goals=0), weights).errors
        for j, smoothing in self.smoothings.items():
            if len(rows := rng.permutation(count)[: round(smoothing.chance * count)]):
                gaps = errors[j, rows] - errors[j, rows][:, designs == prior.centre]
                gaps = self.lasting.skewed(j, designs, gaps, prior.centre)
                found[j, rows] = smoothing.draws(designs, len(rows), rng) + gaps
        return found


def pooled(
    belief: Belief, basis: Basis, goals: list[int], leader: int, tuning: Tuning
) -> Pooled | None:
    """In these goals. None if the prior has nothing to add."""
    flat, found = belief.posterior, {}
    for j in goals:
        # A measure's bias depends on a design's replications, and averaging would not remove it.
        measured = belief.ranges.names[j] in belief.ranges.question.measures
        terms, means = Basis.constant(len(basis.values)) if measured else basis, flat.means[j]
        precise = flat.deviation(j, means.argmax()) ** 2 <= _PRECISE * means.var()
        if len(terms.orders) > 1 or (len(means) >= tuning.crowd and not precise):
            common, smooth = _sharing(belief, j, terms)
            if smooth <= tuning.smooth_noise and np.median(flat.own[j, :, 0]) > 0:
                found[j] = _pooled(flat.output(j), terms, (common, smooth), leader, tuning)
    if not found:
        return None
    outputs = [found[j][:2] if j in found else [flat.output(j)] * 2 for j in range(len(flat.means))]
    posterior, lasting = map(_stacked, zip(*outputs, strict=True))
    return Pooled(posterior, lasting, {j: it[2] for j, it in found.items()})


def _sharing(belief: Belief, j: int, basis: Basis) -> tuple[float, float]:
    """By the pilot: the part of the noise that all designs share, and of the rest the part that
    is smooth. That is an adjusted R² on the broad terms, less its standard error under none."""
    rows, posterior, tables, start = belief.earliest, belief.posterior, [], 0
    designs = int(rows.designs[rows.sizes[0] - 1]) + 1  # any others were added later
    for size in rows.sizes[:3].tolist():
        these = slice(start, start := start + size)
        owners = rows.designs[these]
        if not size or not np.array_equal(owners, np.arange(designs).repeat(size // designs)):
            break
        lines = (rows.regressors[these] * posterior.slopes[j, owners]).sum(axis=1)
        tables.append((rows.values[these, j] - lines).reshape(designs, -1))
    table = np.hstack([np.zeros((designs, 0)), *tables])
    if designs < _BROAD or table.shape[1] < 2 or not np.isfinite(table).all():
        return 0.0, 1.0
    table -= table.mean(axis=1, keepdims=True)
    far = ((table - table[np.random.default_rng(0).permutation(designs)]) ** 2).sum(axis=1)
    for chain in (it[it < designs] for it in basis.chains):
        near = (np.diff(table[chain], axis=0) ** 2).sum(axis=1)
        both = near + far[chain[1:]]
        varied = both > 1e-20 * abs(posterior.extents[j]).max() ** 2
        if not varied.any() or (near / both)[varied].mean() < _ALIKE:
            return 0.0, 1.0
    noise, terms = posterior.noise[j, :designs, ALONE, None], basis.values[:designs, :_BROAD]
    terms, table = (it / np.sqrt(noise + noise.mean()) for it in (terms[:, : designs // 3], table))
    whole, total, left = (_left(terms[:, :k], table) for k in (0, 1, _BROAD))
    chance = np.sqrt(2 * (terms.shape[1] - 1) / (table.shape[1] - 1)) / (designs - terms.shape[1])
    return max(1 - total / whole, 0.0), max(1 - left / total - chance, 0.0)


def _left(terms: Array, table: Array) -> float:
    """The mean square that a regression on these leaves."""
    fit, _, rank, _ = np.linalg.lstsq(terms, table, rcond=None)
    return float(((table - terms @ fit) ** 2).sum() / (len(table) - rank))


@single_threaded
def _pooled(
    flat: Posterior, basis: Basis, sharing: tuple[float, float], leader: int, tuning: Tuning
) -> tuple[Posterior, Posterior, Smoothing]:
    """The fields of `Pooled`, for one output."""
    (common, smooth), counts = sharing, flat.counts[0]
    own, loadings = flat.own[0, :, 0].copy(), flat.loadings[0, :, 0].copy()
    # Designs that ran the same few streams beside their parent share its luck on those.
    offsets = np.sqrt(own * common / (1 + common) * np.sqrt(counts.min() / counts))
    controls = flat.controls, np.arange(len(flat.controls))
    own[flat.controls] += (1 - common) * loadings[controls] ** 2  # that part is theirs alone
    loadings[controls] *= np.sqrt(common)
    noise = Noise((1 - smooth) * own, flat.degrees[0, :, 0], np.column_stack([loadings, offsets]))
    smoothing = Smoothing(flat.means[0], noise, basis, leader, tuning)
    lasting, found = _lasting(flat, basis, smooth * own, smoothing.chance), smoothing.moments()
    variances, width = lasting.own.copy(), lasting.loadings.shape[3]
    variances[0, :, 0] += found.own
    loadings = widened(lasting.loadings, *variances.shape, width + found.factors.shape[1])
    loadings[0, :, 0, width:] = found.factors
    posterior = lasting.changed(means=found.means[None], own=variances, loadings=loadings)
    return posterior, lasting, smoothing


def _lasting(flat: Posterior, basis: Basis, noise: Array, chance: float) -> Posterior:
    """With the inputs' errors and this variance from simulation, which have the `chance` of being
    smooth too.

    Slopes lose what a curve through them leaves, as far as their own errors explain that. What
    those errors may hide, and the `noise`, are spread over the broad terms. What an input's
    features miss stays as it is: the means may be smooth where the data's error in them is not.
    """
    own, slopes, loadings = flat.own[0].copy(), flat.slopes[0], flat.loadings[0].copy()
    own[:, 0], loadings[:, 0] = noise, 0
    if not chance:
        return flat.changed(own=own[None], loadings=loadings[None])
    terms, factors = basis.values, flat.errors(0, np.arange(len(own))).of_inputs
    missed = flat.missed[0] * (np.arange(own.shape[1]) > 0)
    kept, own = own * missed, own * (1 - missed)
    curable = loadings * (1 - missed[flat.controls].T)
    doubt = own.sum(axis=1) + (loadings * curable).sum(axis=(1, 2))
    unit = doubt.mean() + 1e-8 * factors.var(axis=0).sum() or 1.0
    weights = 1 / (doubt / unit + 0.1)
    size = 10 * (factors.var(axis=0).sum() / unit + 1 / weights.mean())
    system = (terms.T * weights) @ terms + np.diag((basis.orders - 1) ** 4 / size)
    solver = np.linalg.pinv(system, hermitian=True) @ (terms.T * weights)

    def rough(columns: Array) -> Array:
        return np.asarray(columns - terms @ (solver @ columns))

    share = chance / max(weights @ (rough(factors) ** 2).sum(axis=1) / unit / len(own), 1.0)
    shares = np.append(1.0, np.full(own.shape[1] - 1, share))
    loadings -= share * rough(curable.reshape(len(own), -1)).reshape(loadings.shape)
    broad = terms[:, :_BROAD] / basis.orders[:_BROAD].clip(2) ** 1.5
    broad /= np.sqrt(broad.var(axis=0).sum())
    sizes = (np.sqrt(own) - rough(np.sqrt(own))) * np.sqrt(shares)
    sizes[:, 1:] /= 2  # a design's doubt in its own slopes has margins, and its neighbours help
    return flat.changed(
        slopes=(slopes - share * rough(slopes))[None],
        own=(kept + own * (1 - shares))[None],
        loadings=np.dstack([loadings, sizes[..., None] * broad[:, None]])[None],
    )


def _stacked(outputs: tuple[Posterior, ...]) -> Posterior:
    """Their factors rest on many designs, and take the degrees of the one that is known best."""
    width = max(it.loadings.shape[3] for it in outputs)
    found = Posterior.stacked(
        [it.changed(loadings=widened(it.loadings, *it.own.shape, width)) for it in outputs]
        if len(outputs) > 1
        else outputs
    )
    more = np.full(width - len(found.controls), found.degrees[0, :, 0].argmax())
    return found.changed(controls=np.append(found.controls, more))
