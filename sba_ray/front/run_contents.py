"""A run's data and activity, from one pass over its journal. None of the user's code is run."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters import journal
from sba_ray.engine.session import SUMMARY
from sba_ray.front import stored
from sba_ray.front.activity import Activity
from sba_ray.method.estimate.inputs import Inputs
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families import continuous, discrete
from sba_ray.model.families.family import Family, Params
from sba_ray.model.problem import plain
from sba_ray.model.result.result import Result

_BUILT_IN: dict[str, type[Family]] = {
    family.__name__: family
    for family in (
        continuous.Exponential,
        continuous.Gamma,
        continuous.LogNormal,
        continuous.MultivariateNormal,
        continuous.Normal,
        discrete.Bernoulli,
        discrete.Categorical,
        discrete.NegativeBinomial,
        discrete.Poisson,
    )
}
_STRETCH = 500
_MOST_KEPT = 200 * _STRETCH


@dataclass(frozen=True)
class Observed:
    """One input's observations, and the fit to them."""

    name: str
    family_name: str
    family: Family | None
    """None if it is the user's own, or there are too few observations to fit it."""
    params: Params
    count: int
    values: Array
    """In order of arrival: all of them or, if they are very many, evenly spaced stretches."""


@dataclass(frozen=True)
class RunContents:
    result: Result | None
    """None until the initial replications are done."""
    stages: int
    """How many were last asked for."""
    inputs: dict[str, Observed]
    activity: Activity


def read(out: str | Path) -> RunContents:
    if not isinstance(out, str | Path):
        raise ProblemError(f"this plot needs the run's folder, not a {type(out).__name__}")
    folder = Path(out)
    header = journal.header(folder, "run")
    result = stored.load(folder) if (folder / SUMMARY).exists() else None
    with intact(folder):
        structure, stages = header["fingerprint"]["structure"], header["stages"]
        samples, activity = {name: _Sample() for name in structure["inputs"]}, Activity()
        for record in journal.records(folder):
            activity.add(record)
            if record["type"] == "observations":
                samples[record["input"]].extend(record["values"])
            elif record["type"] == "start":
                stages = record["stages"]
        fits = {row["input"]: row["params"] for row in result.summary["inputs"]} if result else {}
        inputs = {
            name: _observed(name, structure[f"inputs[{name!r}].family"], fits.get(name), sample)
            for name, sample in samples.items()
        }
    return RunContents(result, stages, inputs, activity)


@contextmanager
def intact(folder: Path) -> Iterator[None]:
    """Blames the folder for a record that lacks a field, or has one of the wrong kind."""
    try:
        yield
    except ProblemError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise ProblemError(f"{folder / journal.JOURNAL} is damaged: {error!r}") from error


class _Sample:
    """Keeps whole stretches, since single observations would lose their serial correlation."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self.kept: list[Any] = []

    def extend(self, values: list[Any]) -> None:
        for value in values:
            if self.count // _STRETCH % self._stride == 0:
                self.kept.append(value)
                if len(self.kept) == _MOST_KEPT + 1:
                    self.kept = [x for at, x in enumerate(self.kept) if at // _STRETCH % 2 == 0]
                    self._stride *= 2
            self.count += 1


def _observed(name: str, text: str, params: Params | None, sample: _Sample) -> Observed:
    values, family = np.array(sample.kept), built_in(text)
    ours = _fit(family, values) if family else {}
    # A family of the user's own may have the name of one of ours.
    if not ours or (params and params.keys() != ours.keys()):
        family, ours = None, {}
    return Observed(name, text.partition("(")[0], family, params or ours, sample.count, values)


def _fit(family: Family, values: Array) -> Params:
    """Empty unless there are enough values, and the family takes them."""
    shaped = (values.dtype.kind != "U", values.ndim > 1) == (family.numeric, family.vector)
    if len(values) < 2 or not shaped or not family.accepts(values).all():
        return {}
    return plain(Inputs({"": family}, [values]).params(0))


def built_in(text: str) -> Family | None:
    """The built-in family whose repr is `text`, which is parsed and never evaluated."""
    try:
        match ast.parse(text, mode="eval").body:
            case ast.Call(ast.Name(name), [], keywords) if name in _BUILT_IN:
                return _BUILT_IN[name](**{str(k.arg): _literal(k.value) for k in keywords})
    except (SyntaxError, TypeError, ValueError, RecursionError):
        pass
    return None


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Tuple(items):
            return tuple(map(_literal, items))
        case ast.Call(ast.Attribute(ast.Name("np")), [value]):  # as in np.int64(3)
            return ast.literal_eval(value)
    return ast.literal_eval(node)
