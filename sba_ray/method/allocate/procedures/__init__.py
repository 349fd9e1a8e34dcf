"""The built-in procedures, by name."""

import dataclasses
import json
from typing import Any

from sba_ray.method.allocate.procedure import Procedure
from sba_ray.method.allocate.procedures.dd_ocba import DdOcba
from sba_ray.method.allocate.procedures.jba import Jba
from sba_ray.method.allocate.procedures.paired import SbaPaired
from sba_ray.method.allocate.procedures.sba import Sba
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem


class Equal(Procedure):
    """Spends the same on every design, and on every input that shares a budget."""

    mending = False


BUILT_IN: dict[str, type[Procedure]] = {
    "sba-paired": SbaPaired,
    "sba": Sba,
    "equal": Equal,
    "jba": Jba,
    "dd-ocba": DdOcba,
}


def resolve(procedure: str | Procedure | type[Procedure]) -> Procedure:
    """The procedure itself, or the built-in one that text such as "dd-ocba:points=8" names."""
    if isinstance(procedure, type) and issubclass(procedure, Procedure):
        return procedure()
    if isinstance(procedure, Procedure):
        return procedure
    if not isinstance(procedure, str):
        raise ProblemError(f"procedure must be a name or a Procedure, not {procedure!r}")
    name, *options = procedure.strip().split(":")
    if name not in BUILT_IN:
        raise ProblemError(f"there is no procedure {name!r}; {checks.suggestion(name, BUILT_IN)}")
    return configured(BUILT_IN[name], options)


def suited(procedure: Procedure, problem: Problem) -> Procedure:
    """The procedure, if it can serve the problem."""
    question = problem.question
    if procedure.only_best and not question.simple:
        asked = "constraints" if question.constraints else "select"
        raise ProblemError(
            f"procedure {describe(procedure)} finds only the one best design, and cannot allow for "
            f"{'several goals' if question.pareto else asked}. Use sba-paired or equal"
        )
    if procedure.only_best and question.measured:
        raise ProblemError(
            f"procedure {describe(procedure)} compares means, and not the measure "
            f"{question.measured[0]!r}. Use sba-paired or equal"
        )
    if problem.purse and not procedure.extensible:
        raise ProblemError(
            f"procedure {describe(procedure)} plans for budgets that are fixed beforehand, and "
            "cannot spend a purse"
        )
    procedure.check(problem)
    return procedure


def require_extensible(procedure: Procedure) -> None:
    if not procedure.extensible:
        raise ProblemError(
            f"procedure {describe(procedure)} plans for the designs and budgets that it began "
            "with, so its runs cannot be extended"
        )


def configured(kind: type[Procedure], options: list[str]) -> Procedure:
    """An instance of `kind`, with options written as "name=value"."""
    known = [field.name for field in _fields(kind)]
    values: dict[str, Any] = {}
    for option in options:
        name, _, text = option.partition("=")
        name = name.replace("-", "_")
        if name not in known:
            raise ProblemError(
                f"{kind.__name__} has no option {name!r}; {checks.suggestion(name, known)}"
            )
        try:
            values[name] = json.loads(text.lower() or "true")
        except ValueError:
            values[name] = text
    return kind(**values)


def describe(procedure: Procedure) -> str:
    """Its name, with the options that differ from their defaults."""
    names = {kind: name for name, kind in BUILT_IN.items()}
    parts = [names.get(type(procedure), procedure.name)]
    for field in _fields(type(procedure)):
        if (value := getattr(procedure, field.name)) != field.default:
            parts.append(f"{field.name}={str(value).lower() if isinstance(value, bool) else value}")
    return ":".join(parts)


def _fields(kind: type) -> list[dataclasses.Field[Any]]:
    return [f for f in dataclasses.fields(kind) if f.init] if dataclasses.is_dataclass(kind) else []
