"""Two rivals that choose by a model of their trials: BoTorch's qLogNEI, and PyBADS.

Both see a space as the unit cube. Where a choice must weigh a limit against the goal, they are told
the limit's true price, which sba-ray is not.
"""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LinearMCObjective
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from pybads import BADS

_ROUNDS = 10
"""Batches of qLogNEI, which follow a fifth of the trials on a Sobol sequence."""


class Cube:
    """An unordered factor has a side for each option, of which the greatest counts."""

    def __init__(self, case, trials, run):
        self._case = case
        self._seeds = np.random.default_rng([run, 0]).integers(2**31, size=case.budget // trials)
        widths = [len(it) if isinstance(it, list) else 1 for it in case.factors.values()]
        self.size, self._edges = sum(widths), np.cumsum(widths)[:-1]

    def design(self, point):
        found = {}
        for (name, factor), x in zip(self._case.factors.items(), self._parts(point), strict=True):
            if isinstance(factor, list):
                found[name] = factor[x.argmax()]
            else:
                found[name] = factor[0] + float(x[0]) * (factor[1] - factor[0])
        return found

    def snapped(self, point):
        parts = (np.eye(len(x))[x.argmax()] if len(x) > 1 else x for x in self._parts(point))
        return np.concatenate(list(parts))

    def _parts(self, point):
        return np.split(np.ravel(point), self._edges)

    def trial(self, point):
        """The goal, signed to be maximised, and any excess over the limit. All have one stream."""
        case, design = self._case, self.design(point)
        means = np.atleast_1d(np.mean([case.simulate(design, int(it)) for it in self._seeds], 0))
        return [means[0] * (1 if case.goal == "max" else -1), *(means[1:] - (case.limit or 0))]

    def merit(self, outputs):
        return outputs[..., 0] - 2 * self._case.price * outputs[..., 1:].clip(0).sum(-1)


class _PosteriorMerit(AcquisitionFunction):
    def __init__(self, model, cube):
        super().__init__(model)
        self._cube = cube

    def forward(self, X):
        return self._cube.merit(self.model.posterior(X).mean[..., 0, :])


def with_botorch(case, trials, run):
    """The choice is the best point by the posterior mean, whether or not it was tried."""
    torch.manual_seed(run)
    cube, limited = Cube(case, trials, run), case.limit is not None
    sobol = torch.quasirandom.SobolEngine(cube.size, scramble=True, seed=run)
    bounds, batch = torch.tensor([[0.0], [1.0]]).double().repeat(1, cube.size), trials * 2 // 25
    points, outputs, new = [], [], sobol.draw(trials - _ROUNDS * batch).double()

    def best(function, count):
        options = {"maxiter": 60, "sample_around_best": True}
        settings = {"raw_samples": 128, "options": options, "retry_on_optimization_warning": False}
        return optimize_acqf(function, bounds, count, 4, **settings)[0]

    for left in range(_ROUNDS, -1, -1):
        points += map(cube.snapped, new.numpy())
        outputs += map(cube.trial, new.numpy())
        model = SingleTaskGP(tried := torch.tensor(np.array(points)), torch.tensor(outputs))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if left:
            improvement = qLogNoisyExpectedImprovement(
                model,
                tried,
                SobolQMCNormalSampler(torch.Size([64])),
                LinearMCObjective(torch.eye(1 + limited).double()[0]),
                constraints=[lambda drawn: drawn[..., 1]] if limited else None,
            )
            new = best(improvement, batch)
    merit = _PosteriorMerit(model, cube)
    options = torch.vstack([tried, torch.tensor(cube.snapped(best(merit, 1).numpy()))])
    return cube.design(options[merit(options[:, None]).argmax()].numpy())


def with_bads(case, trials, run, noisy):
    """Shared streams make its target repeatable, so it may or may not be told of noise."""
    cube = Cube(case, trials, run)
    options = {"max_fun_evals": trials, "uncertainty_handling": noisy, "random_seed": run}
    options |= {"display": "off", "show_tips": False, "noise_final_samples": 0}
    box = [np.zeros(cube.size), np.ones(cube.size)] * 2
    solver = BADS(lambda x: -cube.merit(np.array(cube.trial(x))), None, *box, options=options)
    return cube.design(solver.optimize()["x"])
