"""Pick the best design by simulating and collecting input data at the same time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sba_ray.adapters.command import Command
    from sba_ray.adapters.problem_files.loader import load_problem
    from sba_ray.adapters.table import Database, Table
    from sba_ray.engine.runner import Runner
    from sba_ray.front import plots
    from sba_ray.front.check import check
    from sba_ray.front.export import export
    from sba_ray.front.replay import replay
    from sba_ray.front.report import report
    from sba_ray.front.run import resume, run
    from sba_ray.front.stored import load, load_observations, load_outputs
    from sba_ray.front.study import study
    from sba_ray.front.study_result import StudyResult
    from sba_ray.method.allocate.procedures.paired import Proposer
    from sba_ray.method.procedure import Procedure
    from sba_ray.method.selection import Selection
    from sba_ray.model.errors import ProblemError, RunError, SbaWarning
    from sba_ray.model.factors import Between
    from sba_ray.model.families.arrivals import Arrivals
    from sba_ray.model.families.continuous import (
        Exponential,
        LogNormal,
        MultivariateNormal,
        Normal,
    )
    from sba_ray.model.families.discrete import Bernoulli, Categorical, NegativeBinomial, Poisson
    from sba_ray.model.families.empirical import Empirical
    from sba_ray.model.families.family import Family
    from sba_ray.model.families.shaped import Beta, Gamma, Weibull
    from sba_ray.model.grid import grid
    from sba_ray.model.input import Input
    from sba_ray.model.measures import Quantile, Ratio, TailMean
    from sba_ray.model.problem import Problem
    from sba_ray.model.published import Published
    from sba_ray.model.question import AtLeast, AtMost
    from sba_ray.model.replication import Replication
    from sba_ray.model.result.result import Result
    from sba_ray.model.space import Space

# Names are imported on first use: a worker should not pay for the solver, nor --help for Ray.
_HOMES = {
    "adapters.command": "Command",
    "adapters.problem_files.loader": "load_problem",
    "adapters.table": "Database Table",
    "engine.runner": "Runner",
    "front.check": "check",
    "front.export": "export",
    "front.replay": "replay",
    "front.report": "report",
    "front.run": "resume run",
    "front.stored": "load load_observations load_outputs",
    "front.study": "study",
    "front.study_result": "StudyResult",
    "method.allocate.procedures.paired": "Proposer",
    "method.procedure": "Procedure",
    "model.result.result": "Result",
    "method.selection": "Selection",
    "model.families.continuous": "Exponential LogNormal MultivariateNormal Normal",
    "model.families.discrete": "Bernoulli Categorical NegativeBinomial Poisson",
    "model.errors": "ProblemError RunError SbaWarning",
    "model.families.arrivals": "Arrivals",
    "model.families.empirical": "Empirical",
    "model.families.shaped": "Beta Gamma Weibull",
    "model.families.family": "Family",
    "model.factors": "Between",
    "model.space": "Space",
    "model.grid": "grid",
    "model.measures": "Quantile Ratio TailMean",
    "model.published": "Published",
    "model.question": "AtLeast AtMost",
    "model.input": "Input",
    "model.problem": "Problem",
    "model.replication": "Replication",
}

__all__ = [
    "Arrivals",
    "AtLeast",
    "AtMost",
    "Bernoulli",
    "Beta",
    "Between",
    "Categorical",
    "Command",
    "Database",
    "Empirical",
    "Exponential",
    "Family",
    "Gamma",
    "Input",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Problem",
    "ProblemError",
    "Procedure",
    "Proposer",
    "Published",
    "Quantile",
    "Ratio",
    "Replication",
    "Result",
    "RunError",
    "Runner",
    "SbaWarning",
    "Selection",
    "Space",
    "StudyResult",
    "Table",
    "TailMean",
    "Weibull",
    "check",
    "export",
    "grid",
    "load",
    "load_observations",
    "load_outputs",
    "load_problem",
    "plots",
    "replay",
    "report",
    "resume",
    "run",
    "study",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("sba_ray.front.plots")
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = value = getattr(import_module(f"sba_ray.{module}"), name)
            return value
    raise AttributeError(f"module 'sba_ray' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
