"""Allocation among designs that borrow from each other.

If the means are smooth, some replications go where they tell most about the open gaps. That is
often to either side of the designs in question, whose own outputs differ too little. The others
look for a spike, which only its own replications can show.
"""

import numpy as np

from sba_ray.method.allocate.claims import Ledger, OpenClaims, open_claims
from sba_ray.method.estimate.moments import PAIRED
from sba_ray.method.estimate.posterior import NOBODY
from sba_ray.method.estimate.smoothing import Smoothing
from sba_ray.method.judge.answer import Answer
from sba_ray.method.judge.claims import Claims
from sba_ray.model.arrays import Array, single_threaded

_STEPS, _LEAST_KEPT, _MOST_SHARES = 14, 0.02, 10


def under_prior(
    own: Claims, settled: Array, answer: Answer, ledger: Ledger, trust: float
) -> OpenClaims:
    """The open claims, from the terms that they have on their `own`. The prior gives the margins,
    and counts as more replications. On a curve, a rival is taken as it would be if a spike.
    Otherwise the prior has only the share `trust` of its precision."""
    rows, (smoothing, gaps), flat = answer.claims.rows.copy(), _curve(answer), answer.flat
    before, after = (
        it.own[0, :, 0] + (it.loadings[0, :, 0] ** 2).sum(axis=1) for it in (flat, answer.posterior)
    )
    kept = np.where(before > 0, after / before, 1).clip(_LEAST_KEPT, 1)
    better, worse = own.designs[gaps, :2].T
    if smoothing:
        ahead = answer.goals[0, better] - flat.means[0, worse] + answer.rules.indifference[0]
        rows["margin"][gaps], rows["variance"][gaps] = ahead.clip(0), own.rows["variance"][gaps]
        chances = np.maximum(smoothing.spikes[better], smoothing.spikes[worse])
        rows["log_no_other"][gaps] += np.log(chances / chances.max()) / 3
        kept[~np.isin(np.arange(len(kept)), answer.selected)] = 1
    else:
        precisions = kept + trust * (1 - kept)  # as shares of those under the whole prior
        pulls, kept = trust / precisions, kept / precisions
        moves = pulls * (answer.posterior.means[0] - flat.means[0])
        rows["margin"][gaps] = (own.rows["margin"][gaps] + moves[better] - moves[worse]).clip(0)
        variances = own.rows["variance"][gaps]
        rows["variance"][gaps] = variances + pulls[worse] * (rows["variance"][gaps] - variances)
    found = open_claims(own._replace(rows=rows), settled, flat, len(answer.goals), ledger)
    shares = np.where(rows["output"][settled == settled.all(), None], 1, kept[found.designs])
    return found._replace(terms=found.terms * shares, counts=found.counts / shares)


@single_threaded
def spend(answer: Answer, partners: Array, ledger: Ledger, budget: float) -> float:
    """On any curve, about the part of a budget that its gaps have of the risk. Returns the cost.

    It lowers the gaps' variances, each weighted by what it adds to the expected loss, by the
    multiplicative algorithm for optimal designs.
    """
    smoothing, gaps = _curve(answer)
    if not smoothing:
        return 0.0
    posterior, costs, risks = answer.posterior, ledger.costs, answer.weights()
    if (budget := budget * (risks @ gaps) / (risks.sum() + 1e-300)) < costs.min():
        return 0.0
    better, worse = answer.claims.designs[gaps, :2].T
    weights = risks[gaps] / np.sqrt(answer.claims.rows["variance"][gaps])
    factors, own = posterior.loadings[0, :, 0], posterior.own[0, :, 0]
    apart, noise = factors[better] - factors[worse], posterior.noise[0, :, PAIRED]
    wanted, noise = (apart.T * weights) @ apart, noise + 1e-6 * noise.mean()
    direct = np.bincount(np.append(better, worse), np.tile(weights, 2), len(own)) * own**2
    more = np.full(len(own), budget / costs.sum())
    for _ in range(_STEPS):
        coming = more + ledger.pending + ledger.given
        scatter = noise + own * coming
        told = factors @ np.linalg.inv(
            np.eye(len(wanted)) + (factors.T * coming / scatter) @ factors
        )
        gains = ((told @ wanted * told).sum(axis=1).clip(0) + direct) * noise / scatter**2
        more *= np.sqrt(gains / costs)  # with the whole ratio, it would swing to and fro
        more *= budget / (more @ costs)
    # The weights hold only until a design that leads by luck is found out.
    more = more.clip(max=np.maximum(2 * ledger.done, _MOST_SHARES * budget / costs.sum()))
    given = np.diff(np.nan_to_num(more).cumsum().round(), prepend=0).astype(np.int64)
    np.maximum.at(given, partners[partners != NOBODY], given[partners != NOBODY])
    given *= (given * costs).cumsum() <= 1.5 * budget  # rounding and partners cost more
    ledger.given[:] += given
    return float(given @ costs)


def _curve(answer: Answer) -> tuple[Smoothing | None, Array]:
    """The first goal's, if that is likelier smooth than not. Also the claims that are its gaps."""
    rows, found = answer.claims.rows, answer.pooled.smoothings.get(0) if answer.pooled else None
    gaps = (rows["output"] == 0) & (rows["worse"] != NOBODY) & (rows["variance"] > 0)
    return found if found and found.chance > 0.5 and gaps.any() else None, gaps
