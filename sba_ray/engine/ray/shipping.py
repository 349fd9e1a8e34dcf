"""Hands each actor only the part of the problem that it runs."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sba_ray.adapters.snapshot import Shipment
from sba_ray.adapters.snapshot.files import Files
from sba_ray.engine.user_code import explain
from sba_ray.model.errors import RunError
from sba_ray.model.problem import Problem


def opened(shipment: Shipment, register: Path | None = None) -> tuple[Any, Files]:
    try:
        return shipment.open(register)
    except Exception as error:
        raise RunError(f"the problem could not be loaded on a node: {explain(error)}") from error


def without_code(problem: Problem) -> Problem:
    """The coordinator's part: all but the simulator and the sources."""
    inputs = {
        name: replace(
            input,
            source=None if input.source is None else _elsewhere,
            history=input.published or (),
        )
        for name, input in problem.inputs.items()
    }
    simulate = partial(_elsewhere)
    vars(simulate)["places"] = problem.places
    return replace(
        problem, inputs=inputs, simulate=simulate, setup=None, true_means=None, best=None
    )


def _elsewhere(*_: Any) -> Any:
    raise RunError("this part of the problem runs in another process")
